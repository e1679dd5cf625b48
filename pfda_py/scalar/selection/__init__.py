"""Selection among curves and scalars."""
