"""P values and intervals that allow for asking several questions at once."""

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from pfda_py.arrays import Array

ADJUSTMENTS = ("max_t", "holm", "bonferroni")
_DIRECTIONS, _QUANTILES = 2**16, 256


def adjusted(estimates: Array, covariance: Array, dfs: Array, alpha: float, method: str) -> Array:
    """Estimate, se, lower, upper and p value. A row without any variance is no question.

    Holm's method has no intervals of its own, and takes Bonferroni's.
    """
    se = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    asked = se > 1e-8 * se.max()
    count, dfs = max(asked.sum(), 1), np.minimum(dfs[asked], 1e7)
    sizes = np.abs(estimates[asked]) / se[asked]
    single, critical = 2 * stdtr(dfs, -sizes), stdtrit(dfs, 1 - alpha / 2 / count)
    found = np.minimum(count * single, 1.0)
    if method == "holm":
        order = np.argsort(single)
        found[order] = np.maximum.accumulate(single[order] * (count - np.arange(len(order))))
    if method == "max_t" and count > 1:
        reaches, rank = _reaches(covariance[np.ix_(asked, asked)] / np.outer(se[asked], se[asked]))

        def chance(levels: Array) -> Array:
            return fdtrc(rank, dfs, (levels / reaches[:, None]) ** 2 / rank).mean(axis=0)

        found, low = np.clip(chance(sizes), single, found), stdtrit(dfs, 1 - alpha / 2)
        for _ in range(20):
            leaves = chance(middle := (low + critical) / 2) > alpha
            low, critical = np.where(leaves, middle, low), np.where(leaves, critical, middle)
    margins, pvalues = np.zeros(len(se)), np.full(len(se), np.nan)
    margins[asked], pvalues[asked] = critical * se[asked], np.minimum(found, 1.0)
    return np.column_stack([estimates, se, estimates - margins, estimates + margins, pvalues])


def _reaches(correlation: Array) -> tuple[Array, int]:
    """Quantiles of the largest statistic for errors of length 1, and the errors' dimension.

    A multivariate t is a random direction times an independent length, whose square is an F. So
    only the directions are drawn, and always the same ones (Deak, 1980).
    """
    values, vectors = np.linalg.eigh(correlation)
    root = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, values > 1e-9 * values[-1]]
    normals = np.random.default_rng(0).standard_normal((_DIRECTIONS, root.shape[1]))
    largest = np.concatenate([np.abs(part @ root.T).max(axis=1) for part in np.split(normals, 16)])
    reaches = np.sort(largest / np.linalg.norm(normals, axis=1))
    return reaches.reshape(_QUANTILES, -1).mean(axis=1), root.shape[1]
