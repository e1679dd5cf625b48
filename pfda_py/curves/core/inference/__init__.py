"""Covariances of the fixed effects that hold in small samples, and how precise they are."""
