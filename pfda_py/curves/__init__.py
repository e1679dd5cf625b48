"""Models for sparse curves: from a design to a result."""
