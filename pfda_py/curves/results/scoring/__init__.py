"""Scoring subjects: their curves, predictions and intervals."""
