"""Likelihood terms: what one response's rows say of their subjects' scores."""
