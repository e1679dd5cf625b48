"""Saved fits: a zip file of JSON and NumPy arrays, read without pickle."""
