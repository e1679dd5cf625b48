"""Curves on curves: a curve model whose covariates are the scores of predictor curves."""
