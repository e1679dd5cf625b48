"""Rows that are not Gaussian, as the Gaussian rows that stand in for them."""
