"""Two levels that vary in the same directions.

If curves vary in more directions than there are components, the likelihood gains most by spending
each component on a direction of its own. A direction in which both levels vary then goes wholly to
one of them, which can reverse their shares. The span of all the components is still right.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# In log likelihood. A step that gains this little moves under a third of a standard error.
_SETTLED = 0.05


def with_common_span(sample: Sample, fit: Fit) -> Fit:
    """Let each level vary freely in the span of both levels' components, if that lowers AIC.

    EM estimates the two covariances of the scores. It stops early if its gains, which fall
    geometrically, cannot pay for the added parameters.
    """
    k, total = fit.parameters.k, sum(fit.parameters.k)
    if not sample.structure.is_restricted or sample.structure.prior.set_levels.tolist() != [0, 1]:
        return fit
    added = total * (total + 1) // 2
    if not all(k) or total > sample.structure.n_curve:
        return fit
    halves = np.tile(fit.parameters.loadings, 2) / np.sqrt(2)
    parameters = replace(
        fit.parameters, loadings=halves, correlation=np.eye(2 * total), k=(total, total)
    )
    heights = [sample.llf(parameters)]
    while len(heights) < 3 or heights[-1] - heights[-2] > _SETTLED:
        sums = sample.total(partial(_second_moments, parameters, sample.tolerance))
        roots = np.linalg.cholesky(sums / sample.owners[:, None, None])
        levels = zip(np.hsplit(parameters.loadings, 2), roots, strict=True)
        parameters = replace(parameters, loadings=np.hstack([own @ root for own, root in levels]))
        heights.append(sample.llf(parameters))
        if len(heights) > 2 and _limit(*heights[-3:]) < fit.llf + added:
            return fit
    if heights[-1] < fit.llf + added:
        return fit
    return replace(
        fit, parameters=parameters, llf=heights[-1], edf=fit.edf + added, information=None
    )


def _limit(first: float, second: float, third: float) -> float:
    """Where a sequence with geometrically falling gains ends (Aitken, 1926)."""
    before, gain = second - first, third - second
    return third + gain**2 / (before - gain) if before > gain else np.inf


def _second_moments(parameters: Parameters, tolerance: float, chunk: Chunk) -> Array:
    """The sums of E[zz'] over the clusters' scores, and over the subjects' own."""
    scores = chunk.condition(parameters, tolerance).scores
    assert scores.nesting is not None
    second = scores.weights.times(scores.covariance + scores.mean[:, None] * scores.mean)
    outer, inner = parameters.columns
    return np.array(
        [second[outer, outer, scores.nesting.offsets[:-1]].sum(2), second[inner, inner].sum(2)]
    )
