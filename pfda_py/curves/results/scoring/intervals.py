"""From the moments of predicted rows to the distribution of a new observation."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import TAIL_FACTORS, ErrorModel
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.core.families.counts import LogFamily
from pfda_py.curves.core.families.ordinal import Binary
from pfda_py.curves.core.families.quadrature import hermite
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.families.predictions import (
    CountPrediction,
    OrdinalPrediction,
    SharePrediction,
)
from pfda_py.results.prediction import MixedPrediction, NormalPrediction, Prediction, Probabilities

_SIZE_NODES = 7
_TAIL_NODES = 3
# Subjects that differ in the size of their errors also change it: by this share of the dispersion.
_DRIFT = 0.15


def prediction_of(
    model: CurveModel, estimate: Estimate, r: int, moments: Array, index: "pd.Index[Any]"
) -> Prediction:
    """For response r, from `Batch.moments` in the columns of `moments`."""
    mean, of_scores, variance, process, noise, doubts, of_size = moments.T
    structure, scaling = model.structure, model.response_scaling
    family, shape = structure.likelihoods[r], estimate.fit.parameters.shape[structure.shape_rows[r]]
    level = mean + scaling.centres[r], of_scores, variance, index
    if type(family) is Binary:
        return Probabilities.of(*level)
    if isinstance(family, Bounded) and family.name == "ordinal":
        return OrdinalPrediction.of(*level, family, shape, model.encoding.levels[r] or ())
    if isinstance(family, Bounded):
        return SharePrediction.of(OrdinalPrediction.of(*level, family, shape, (0, 1)))
    if isinstance(family, LogFamily):
        return CountPrediction.of(*level, family, shape)
    own = slice(-structure.n_responses - structure.n_shape, None)
    of_log_variance = estimate.covariance[own, own][r, r]
    df = max(2 / of_log_variance, estimate.n_subjects - 1)
    df = 1 / (1 / df + of_size) if of_size.any() else df
    size, units = np.exp(doubts / 2), scaling.scales[r] ** 2
    se_mean = np.sqrt(units * (variance + size * process))
    # The square of a t's scale is less than its variance.
    units = (
        units
        * (1 - 2 * of_size)
        * sum(p.weight * p.inflation for p in estimate.predictors_of(model))
    )
    se_obs = np.sqrt(units * (variance + size * (process + noise)))
    plain = mean * scaling.scales[r] + scaling.centres[r], se_mean, index, se_obs, df
    errors = structure.errors.get(r, ErrorModel())
    if not errors.n_hyperparameters:
        return NormalPrediction(*plain)
    (nodes, factors, chances), dispersion = _mixture(errors), errors.dispersion
    known = np.maximum(1 - doubts / dispersion, 0.0) if dispersion else doubts
    # The posterior of a log variance leans to the right of its mode.
    centres, spreads = known * doubts / 2, np.sqrt(doubts + _DRIFT * known * dispersion)
    sizes = np.exp(centres[:, None] + spreads[:, None] * nodes)
    variances = variance[:, None] + sizes * (process[:, None] + noise[:, None] * factors)
    return MixedPrediction(*plain, units[:, None] * variances, chances)


def _mixture(errors: ErrorModel) -> tuple[Array, Array, Array]:
    """Standard normal nodes of the log size, factors on the noise, and each pair's chance."""
    nodes, weights = hermite(_SIZE_NODES if errors.dispersion else 1)
    tail = errors.tail_chances[:_TAIL_NODES].copy()
    tail[-1] += 1 - tail.sum()
    factors = np.tile(TAIL_FACTORS[: len(tail)], len(nodes))
    return nodes.repeat(len(tail)), factors, np.outer(weights, tail).ravel()
