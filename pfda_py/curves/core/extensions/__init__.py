"""What joins a subject's visits in its likelihood: an event time, or a latent class."""
