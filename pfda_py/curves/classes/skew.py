"""Whether classes fit the subjects better than one skewed population (Bauer and Curran, 2003).

Along each direction that separates the classes, a mixture of normals is set against the
sinh-arcsinh distribution of Jones and Pewsey (2009), which has one mode, any skew and any tail.
Both describe the true scores, and are judged by the likelihood of the rows. Estimated scores would
not do: those of binary responses and counts pile up at a floor, which looks like skew.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.classes.mixture import normalised
from pfda_py.curves.classes.starts import Scores
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# A score's distribution is a sum of normals of this width, this far apart, in standard deviations.
_STEP, _MARGIN = 0.2, 1.0


def could_be_one_population(sample: Sample, scores: Scores, chances: Array, separate: bool) -> bool:
    """By BIC, from the `chances` (classes, subjects) of classes with any `separate` spreads."""
    some, chances = sample.take(scores.subjects), chances[:, scores.subjects]
    count, n = chances.shape
    centres = (scores.mean - scores.mean.mean(axis=1, keepdims=True)) @ chances.T
    axes = np.linalg.svd(centres / np.sqrt(chances.sum(axis=1) + 1e-12))[0][:, : count - 1]
    # The directions were chosen to suit the mixture, so it pays for all that each class adds.
    charge = (count - 1) * (2 + separate) * np.log(n) / 2
    for axis in axes.T:
        line = axis @ scores.mean
        grid = np.arange(line.min() - _MARGIN, line.max() + _MARGIN, _STEP)
        given = _likelihoods(some, scores.parameters, scores.axes @ axis, grid)
        if _mixture_llf(given, grid, line, chances, separate) - _skewed_llf(given, grid) >= charge:
            return False
    return True


def _likelihoods(sample: Sample, one: Parameters, axis: Array, grid: Array) -> Array:
    """(grid, subjects), up to a factor a subject, if its score on an `axis` is near there."""
    curve = one.factor @ axis
    narrow = one.factor - (1 - _STEP) * np.outer(curve, axis)
    one = replace(one, loadings=narrow, correlation=np.eye(len(axis)))
    shift = np.pad(curve, (0, len(one.fixed) - len(curve)))
    moved = (replace(one, fixed=one.fixed + point * shift) for point in grid)
    with np.errstate(all="ignore"):
        logs = [
            np.concatenate([each.subject_llfs(each.condition(own, 1e-2)) for each in sample.chunks])
            for own in moved
        ]
    return normalised(np.nan_to_num(np.array(logs), nan=-1e300))[0]


def _highest(
    given: Array, log_density: Callable[[Array], Array], start: Array, bounds: list[Array]
) -> float:
    """The greatest log likelihood of a distribution on the grid."""
    from scipy.optimize import minimize

    def loss(vector: Array) -> float:
        return -float(np.log(normalised(log_density(vector))[0] @ given + 1e-300).sum())

    return -float(minimize(loss, start, method="L-BFGS-B", bounds=bounds, tol=1e-5).fun)


def _mixture_llf(given: Array, grid: Array, line: Array, chances: Array, separate: bool) -> float:
    """It starts from the classes' moments of the estimated scores in `line`."""
    count, sizes = len(chances), chances.sum(axis=1) + 1e-12
    means = chances @ line / sizes
    variances = (chances * (line - means[:, None]) ** 2).sum(axis=1) / sizes
    variances = variances if separate else np.array([np.average(variances, weights=sizes)])

    def log_density(vector: Array) -> Array:
        logits, centres, logs = np.split(vector[:, None], [count, 2 * count])
        return normalised(logits - ((grid - centres) ** 2 / np.exp(logs) + logs) / 2)[1]

    least = 2 * np.log(_STEP / 2)
    start = np.r_[np.log(sizes), means, np.log(variances + np.exp(least))]
    bounds = [np.array([-np.inf, np.inf])] * 2 * count + [np.array([least, 5])] * len(variances)
    return _highest(given, log_density, start, bounds)


def _skewed_llf(given: Array, grid: Array) -> float:
    def log_density(vector: Array) -> Array:
        centre, log_scale, skew, tail = vector
        standard = (grid - centre) / np.exp(log_scale)
        inner = tail * np.arcsinh(standard) - skew
        return np.log(np.cosh(inner)) - (np.log1p(standard**2) + np.sinh(inner) ** 2) / 2

    # Above 1 the tail parameter only flattens the top.
    bounds = list(np.array([(-5, 5), (-8, 3), (-10, 10), (0.05, 2)]))
    starts = (np.array([-skew / 2, -1.0, skew, 0.7]) for skew in (-1.0, 1.0))
    return max(_highest(given, log_density, start, bounds) for start in starts)
