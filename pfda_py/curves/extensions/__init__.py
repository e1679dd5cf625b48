"""From the fit of the curves alone to one with an event time, or with latent classes."""
