"""An event time whose hazard follows the curves: its likelihood, fitting and results."""
