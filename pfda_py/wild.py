"""The one rule for wild values: ranked by size, they lie beyond a gap, as a long tail does not."""

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array

LEVEL = 0.01


def without_wild(columns: Array) -> Array:
    """The columns with NaN for their wild values, which would otherwise set their scales."""
    kept = columns.copy()
    for values in kept.T:
        seen = np.flatnonzero(~np.isnan(values))
        values[seen[wild_places(values[seen] - np.median(values[seen]))]] = np.nan
    return kept


def wild_places(residuals: Array) -> Array:
    """Those of a few wild residuals. More than 1% of them, and more than two, may be real."""
    sizes, bound = np.abs(residuals), normal_bound(len(residuals))
    if not (scale := robust_scale(sizes)):
        return np.empty(0, np.intp)
    found = beyond_a_gap(sizes / scale, sizes > bound * scale, bound)
    return found if len(found) <= max(2, len(sizes) / 100) else found[:0]


def robust_scale(sizes: Array) -> float:
    """The standard deviation of residuals of these sizes; from the top decile if most are exact."""
    middle, high = np.quantile(sizes, [0.5, 0.9])
    return float(max(middle / ndtri(0.75), high / 4))


def normal_bound(count: int) -> float:
    """The size that none of so many normal residuals should pass."""
    return float(-ndtri(LEVEL / 2 / count))


def beyond_a_gap(sizes: Array, suspect: Array, bound: float) -> Array:
    """The suspects above the last gap. No normal residual should pass the `bound`.

    In a Pareto tail, j * log(size[j] / size[j + 1]) is exponential with one mean for all ranks j,
    which the ranks that follow estimate (Bhattacharya, Kallitsis and Stoev, 2019). The excess of
    that mean over a normal sample's sets how much more than twofold a gap must be.
    """
    if not suspect.any():
        return np.flatnonzero(suspect)
    following = min(int(2 * np.sqrt(len(sizes))), len(sizes) - suspect.sum() - 1)
    if following < 1:
        return np.empty(0, np.intp)
    ranked = largest(sizes, suspect.sum() + following + 1)
    logs, places = np.log(np.maximum(sizes[ranked], 1e-300)), np.arange(1, following + 1)
    normal = np.log(-ndtri((np.append(places, following + 1) - 0.5) / len(sizes) / 2))
    for rank in range(int(suspect[ranked].argmin()), 0, -1):
        gap = logs[rank - 1] - max(logs[rank], np.log(bound)) - np.log(2)
        if gap > 0:
            excess = logs[rank : rank + following + 1] - normal
            heaviness = np.mean(excess[:-1] - excess[-1])
            if rank * gap > heaviness * np.log(rank * (rank + 1) / LEVEL):
                return ranked[:rank]
    return ranked[:0]


def largest(values: Array, count: int) -> Array:
    """The places of the `count` largest values, from the largest down."""
    places = np.argpartition(-values, min(count, len(values) - 1))[:count]
    return places[np.argsort(-values[places], kind="stable")]
