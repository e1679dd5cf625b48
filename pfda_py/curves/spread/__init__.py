"""Groups of subjects that differ in how much they vary."""
