"""Reading the data of a curve model."""
