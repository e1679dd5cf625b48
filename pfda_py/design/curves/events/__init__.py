"""Event times, read beside the curves."""
