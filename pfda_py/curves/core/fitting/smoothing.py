"""Choosing penalties by the Laplace approximation to their marginal likelihood."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.prior import Prior, inverse
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# Added to each curve's roughness, this keeps the optimum finite when the curve is a straight line.
_LEAST_ROUGHNESS = 0.5
# The optimum shrinks a mean's broad features, where subjects differ most, enough to spoil its band.
_UNDERSMOOTHING = np.array([4.0, 1.0])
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
    """Move the `free` penalties towards the optimum of the local quadratic model.

    The optimum is where each penalty's effective degrees of freedom equal its size at the
    estimate (Wood and Fasiolo, 2017). Newton steps on the logarithm of their ratio get there in
    fewer steps than the Fellner-Schall rule, which is the case of unit slope.
    """
    vector = prior.layout.pack(parameters)
    ranks = np.count_nonzero(prior.layout.roughness, axis=1)
    free = free.ravel() & (ranks > 0)
    relief = np.where(free.reshape(-1, 2), _UNDERSMOOTHING, 1.0)
    prior = Prior(prior.layout, prior.penalties * relief)
    share = _MOST_SHRINKAGE * sample.n_subjects if sample.is_dense else np.inf
    most = np.ravel([(np.inf, share * parameters.k[b.score_set]) for b in sample.structure.blocks])
    for _ in range(3):
        penalties = prior.penalties.ravel()
        covariance = inverse(information + prior.hessian(parameters))
        estimate = vector + covariance @ (gradient - prior.gradient(vector, parameters))
        weights = prior.layout.roughness * penalties[:, None]
        pulls, shrunk = weights * estimate, weights @ covariance.diagonal()
        size = pulls @ estimate
        edf, padded = np.maximum(ranks - shrunk, 1e-8), size + _LEAST_ROUGHNESS
        slope = (shrunk - (weights @ covariance**2 * weights).sum(axis=1)) / edf
        slope += (size - 2 * (pulls @ covariance * pulls).sum(axis=1)) / padded
        step = np.log(np.minimum(edf, most + _LEAST_ROUGHNESS) / padded) / np.maximum(slope, 0.3)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) * free
        moved = np.where(free, np.clip(penalties * np.exp(step), *_LIMITS), penalties)
        prior = Prior(prior.layout, moved.reshape(-1, 2))
        if np.abs(step).max() < 0.2:
            break
    return Prior(prior.layout, prior.penalties / relief)
