"""The results of a model with an event time."""
