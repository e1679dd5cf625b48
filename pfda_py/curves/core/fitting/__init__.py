"""The estimators of the curve model, and their uncertainty."""
