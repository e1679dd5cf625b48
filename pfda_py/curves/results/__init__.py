"""The result of a curve model."""
