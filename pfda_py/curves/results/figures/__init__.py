"""The plots of a curve fit. Each function returns the figure."""
