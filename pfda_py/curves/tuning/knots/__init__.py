"""The default spline of the marginal method: its knots, roughness and size."""
