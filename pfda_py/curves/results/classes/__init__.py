"""The results of a model with latent classes."""
