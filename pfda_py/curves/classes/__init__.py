"""Latent classes of curves: their likelihood, fitting and results."""
