"""Covariate terms as a matrix."""
