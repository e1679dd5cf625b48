"""Functional canonical correlation."""
