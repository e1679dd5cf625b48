"""Subjects alone or in clusters, and the information of their covariance in either case."""
