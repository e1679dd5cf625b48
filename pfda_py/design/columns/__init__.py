"""The caller's columns, of any container and dtype, as numbers, labels and axes."""
