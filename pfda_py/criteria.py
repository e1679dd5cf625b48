"""Information criteria."""

import numpy as np
from scipy.special import gammaln


def information_criterion(name: str, llf: float, edf: float, n_rows: float) -> float:
    """AIC or BIC."""
    return float(-2 * llf + edf * (2 if name == "AIC" else np.log(n_rows)))


def extended_bic(rss: float, edf: float, size: int, count: int, candidates: int) -> float:
    """The extended BIC of Chen and Chen (2008), with gamma 1/2.

    The regression has `size` of the `candidates` terms, and n = `count` subjects. The penalty is
    multiplied by n / (n - edf - 2), as in the corrected AIC. Without that, the end of a long path
    through many candidates always looks best.
    """
    spare = count - edf - 2
    if size and spare < 1e-6:
        return np.inf
    subsets = gammaln(candidates + 1) - gammaln(size + 1) - gammaln(candidates - size + 1)
    penalty = (np.log(count) * edf + subsets) * count / max(spare, 1e-6)
    return float(count * np.log(max(rss, 1e-300) / count) + penalty)
