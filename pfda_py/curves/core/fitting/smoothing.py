"""Choosing penalties by the Laplace approximation to their marginal likelihood."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.prior import Prior, inverse
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# Added to each curve's roughness, this keeps the optimum finite when the curve is a straight line.
_LEAST_ROUGHNESS = 0.5
# The optimum shrinks a mean's broad features, where subjects differ most, enough to spoil its band.
_UNDERSMOOTHING = 4.0
# A component penalty of size s a subject and component also divides the variances by 1 + s. Few
# subjects with dense curves would drive s above 1.
_MOST_SHRINKAGE = 0.25
_LIMITS = (1e-10, 1e12)
_LONGEST_STEP = 2.5


def update_penalties(
    prior: Prior,
    free: Array,
    parameters: Parameters,
    gradient: Array,
    information: Array,
    sample: Sample,
) -> Prior:
    """Move the `free` penalties, and the smooth terms', to the local quadratic model's optimum.

    The optimum is where each penalty's effective degrees of freedom equal its size at the
    estimate (Wood and Fasiolo, 2017). Newton steps on the logarithm of their ratio get there in
    fewer steps than the Fellner-Schall rule, which is the case of unit slope.
    """
    layout, count = prior.layout, len(prior.stiffness)
    vector, ranks = layout.pack(parameters), np.count_nonzero(layout.roughness, axis=1)
    free = np.append(free, np.ones(count, dtype=bool)) & (ranks > 0)
    reliefs, limits = _reliefs_and_limits(sample, parameters.k)
    relief = np.where(free, np.append(reliefs, [_UNDERSMOOTHING] * count), 1.0)
    most = np.append(limits, [np.inf] * count)

    def with_values(values: Array) -> Prior:
        return Prior(
            layout,
            values[: len(values) - count].reshape(limits.shape),
            values[len(values) - count :],
        )

    penalties = np.append(prior.penalties, prior.stiffness) * relief
    for _ in range(3):
        moved = with_values(penalties)
        covariance = inverse(information + moved.hessian(parameters))
        estimate = vector + covariance @ (gradient - moved.gradient(vector, parameters))
        weights = layout.roughness * penalties[:, None]
        pulls, shrunk = weights * estimate, weights @ covariance.diagonal()
        size = pulls @ estimate
        edf, padded = np.maximum(ranks - shrunk, 1e-8), size + _LEAST_ROUGHNESS
        slope = (shrunk - (weights @ covariance**2 * weights).sum(axis=1)) / edf
        slope += (size - 2 * (pulls @ covariance * pulls).sum(axis=1)) / padded
        step = np.log(np.minimum(edf, most + _LEAST_ROUGHNESS) / padded) / np.maximum(slope, 0.3)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) * free
        penalties = np.where(free, np.clip(penalties * np.exp(step), *_LIMITS), penalties)
        if np.abs(step).max() < 0.2:
            break
    return with_values(penalties / relief)


def _reliefs_and_limits(sample: Sample, k: tuple[int, ...]) -> tuple[Array, Array]:
    """For each penalty, what divides its optimum, and the most that it may take from the llf."""
    structure = sample.structure
    reliefs, limits = np.full((2, len(structure.blocks), structure.n_penalties), np.inf)
    for b, block in enumerate(structure.blocks):
        family = structure.families[block.response]
        reliefs[b, 0], reliefs[b, 1:] = _UNDERSMOOTHING, 1 / family.stiffening if family else 1.0
        if sample.is_dense:
            scores = _MOST_SHRINKAGE * np.multiply(sample.owners, k)
            limits[b, 1:] = scores if structure.nested else scores[block.score_set]
    return reliefs, limits
