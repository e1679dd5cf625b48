"""Which rows and subjects are unusual, and whether the model suits the rest."""
