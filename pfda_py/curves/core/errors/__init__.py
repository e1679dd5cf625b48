"""Errors that are serially correlated, of varying size or heavy-tailed."""
