"""The functional group lasso."""
