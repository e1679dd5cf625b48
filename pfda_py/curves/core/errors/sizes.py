"""Subjects that differ in how far they stray, so that each needs intervals of its own width.

A subject's whole covariance is multiplied by a size that is inverse gamma with mean 1. That makes
its rows multivariate t (Lange, Little and Taylor, 1989), and leaves every prediction as it is.
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.weights import Weights

# Of log(df - 2). At the upper end the sizes are all but equal.
_BOUNDS = (-2.0, 6.0)


def distances(chunk: Chunk, given: Conditioned) -> Array:
    """Squared Mahalanobis distances and their degrees of freedom: (2, subjects, responses).

    Gaussian responses share the scores' part by what each says of them. The others have zeros.
    """
    structure, scores = given.structure, given.scores
    found = np.zeros((2, chunk.subjects.n_subjects, structure.n_responses))
    said = np.array([np.einsum("jjn->jn", each.whole) for each in scores.precisions])
    of_scores = np.array([scores.mean**2, 1 - np.einsum("jjn->jn", scores.covariance)])
    for r in np.flatnonzero(structure.gaussian).tolist():
        of_errors = chunk.residuals(given, r).by_subject(r)[:2]
        share = said[r] / np.maximum(said.sum(axis=0), 1e-300)
        found[..., r] = of_errors + (of_scores * share).sum(axis=1)
    return np.maximum(found, 0.0)


def estimate_size_df(sample: Sample, parameters: Parameters) -> Array:
    """Each response's degrees of freedom of the t; infinite unless sizes lower AIC."""
    found = np.hstack([distances(each, each.condition(parameters, 1e-4)) for each in sample.chunks])
    weights = sample.observations.weights
    return np.array([likeliest_df(each[0], each[1], weights) for each in found.transpose(2, 0, 1)])


def likeliest_df(squares: Array, counts: Array, weights: Weights) -> float:
    def gain(log_excess: float) -> float:
        """Of the t over the normal, in log likelihood."""
        excess, half = np.exp(log_excess), 1 + np.exp(log_excess) / 2
        heights = gammaln(half + counts / 2) - gammaln(half) - counts / 2 * np.log(excess / 2)
        heights -= (half + counts / 2) * np.log1p(squares / excess)
        return weights.total(heights + squares / 2)

    best = minimize_scalar(lambda x: -gain(x), bounds=_BOUNDS, method="bounded")
    return 2 + float(np.exp(best.x)) if -best.fun > 1 else np.inf


def posterior_sizes(squares: Array, counts: Array, df: Array) -> Array:
    """The mean of each size given the distances, and the reciprocal of its degrees of freedom.

    A subject without rows keeps the normal distribution that the fit reports.
    """
    seen = counts > 1e-9
    return np.array([1 + (squares - counts) / (df + counts - 2), seen / (df + counts)])
