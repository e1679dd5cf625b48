"""Reading the data of a model with a scalar response."""
