"""What results add for counts, ordered categories and censored values."""
