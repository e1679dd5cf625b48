"""Choosing penalties and numbers of components."""
