"""Information criteria."""

import numpy as np


def information_criterion(name: str, llf: float, edf: float, n_rows: int) -> float:
    """AIC or BIC."""
    return float(-2 * llf + edf * (2 if name == "AIC" else np.log(n_rows)))
