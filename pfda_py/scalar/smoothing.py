"""A curve model for a common grid that is too short or uneven for least squares."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis.diagonal import Diagonal

_PENALTIES = 60
_MARGIN = 1e3


def smoothed_moments(
    design: Array, diagonal: Diagonal, table: Array, least_variance: float
) -> tuple[Array, Array, float]:
    """The mean and covariance of the curves' coefficients, and the error variance.

    Each row of `table` is fitted by a smoothing spline, all with one penalty. As in a step of EM,
    their posterior covariance is added to that of the fits, so the result has full rank.
    """
    mean = table.mean(axis=0)
    axes, centred = design @ diagonal.directions, table - mean
    scores = centred @ axes
    spare = len(axes) - axes.shape[1]
    rest = np.sum((centred - scores @ axes.T) ** 2) if spare else 0.0
    penalty, noise = _restricted_fit(diagonal, scores, rest, spare, least_variance)
    shrinkage = diagonal.shrinkage(penalty)
    spread = np.cov((scores * shrinkage).T) + noise * np.diag(shrinkage)
    covariance = diagonal.directions @ spread @ diagonal.directions.T
    covariance += diagonal.unseen @ diagonal.unseen.T * noise / penalty
    centre = diagonal.directions @ (diagonal.shrinkage(penalty / len(table)) * (mean @ axes))
    return centre, covariance, noise


def _restricted_fit(
    diagonal: Diagonal, scores: Array, rest: float, spare: int, least_variance: float
) -> tuple[float, float]:
    """The penalty and the error variance, from the restricted likelihood of all subjects.

    They are posterior means on the log scale, since three points leave that likelihood flat.
    """
    bends, subjects = diagonal.roughness > 0, len(scores) - 1
    roughness, squares = diagonal.roughness[bends], np.sum(scores[:, bends] ** 2, axis=0)
    # Without residuals, bends pass for noise. A coefficient would swell to undo their shrinkage.
    most = _MARGIN / roughness.min() if spare else np.exp(-np.log(roughness).mean())
    penalties = np.geomspace(1 / _MARGIN / roughness.max(), most, _PENALTIES)
    removed = 1 / (1 + 1 / np.outer(penalties, roughness))
    count = subjects * (len(roughness) + spare)
    noises = np.maximum((rest + removed @ squares) / count, least_variance)
    likelihoods = (subjects * np.log(removed).sum(axis=1) - count * np.log(noises)) / 2
    weights = np.exp(likelihoods - likelihoods.max())
    penalty, noise = np.exp(np.log([penalties, noises]) @ weights / weights.sum())
    return float(penalty), float(noise)
