"""Standard errors of the fixed effects that hold when the covariance model is wrong."""
