"""Generalised functional extended redundancy analysis."""
