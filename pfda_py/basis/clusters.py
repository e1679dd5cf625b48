"""Deterministic k-means in one dimension."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis.knots import distinct_starts

_MAX_ROUNDS = 1000
# A value midway between two centres joins the lower one, however the units round it.
_MIDWAY = 0.5 + 1e-5


def k_means(ordered: Array, count: int) -> tuple[Array, Array]:
    """Return the means and standard deviations of at most `count` clusters of sorted values."""
    lower, length = ordered[0], ordered[-1] - ordered[0]
    unit = (ordered - lower) / length
    starts = distinct_starts(ordered)
    count = min(count, starts.size)
    cuts = _lloyd(unit, np.append(starts[np.arange(count) * starts.size // count], unit.size))
    clusters = np.split(unit, cuts[1:-1])
    means, deviations = np.array([(values.mean(), values.std()) for values in clusters]).T
    return lower + length * means, length * deviations


def _lloyd(unit: Array, cuts: Array) -> Array:
    """Run Lloyd's algorithm on the cuts until they converge, or would leave a cluster empty."""
    totals = np.append(0.0, unit.cumsum())
    for _ in range(_MAX_ROUNDS):
        means = np.diff(totals[cuts]) / np.diff(cuts)
        moved = cuts.copy()
        moved[1:-1] = unit.searchsorted(means[:-1] + _MIDWAY * np.diff(means))
        if (moved == cuts).all() or (moved[1:] <= moved[:-1]).any():
            break
        cuts = moved
    return cuts
