"""Regression of a scalar on curves. These modules work on arrays only."""
