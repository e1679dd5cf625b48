"""Trials: named covariances over scheduled visits, tables by visit, and sensitivity to dropout."""
