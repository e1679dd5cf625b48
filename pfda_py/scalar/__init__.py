"""Models of a scalar response on curves and scalars, and what they share."""
