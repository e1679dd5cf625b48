"""Signs that the data hold a mistake, or cannot support the model."""
