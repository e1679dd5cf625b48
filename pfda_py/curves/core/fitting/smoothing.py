"""Choosing penalties by the Laplace approximation to their marginal likelihood."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.penalty import PenalisedRows, Penalty, inverse
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# Added to each curve's roughness, this keeps the optimum finite when the curve is a straight line.
_LEAST_ROUGHNESS = 0.5
# The same for random intercepts, whose variance is reported: with d degrees of freedom it rises by
# about this share of 1 / d.
_LEAST_SPREAD = 0.01
# The optimum shrinks a mean's broad features, where subjects differ most, enough to spoil its band.
_UNDERSMOOTHING = 4.0
# A component penalty of size s a subject and component also divides the variances by 1 + s. Few
# subjects with dense curves would drive s above 1.
_MOST_SHRINKAGE = 0.25
# A bend of over three standard errors lowers the penalty by itself. So with this bound on the
# shrinkage, the mean loses at most a third of a standard error.
_MOST_LEAK = 0.1
_LIMITS = (1e-10, 1e12)
_LONGEST_STEP = 2.5


class Damper:
    """Shortens the steps of any penalty that swings to and fro, as the fit answers each step."""

    def __init__(self) -> None:
        self._last: Array | float = 0.0
        self._longest: Array | float = np.inf

    def towards(self, penalty: Penalty, proposed: Penalty) -> tuple[Penalty, float]:
        """The next penalties, and the largest change of their logarithms."""
        before, after = (
            np.append(each.penalties, each.smooth_penalties) for each in (penalty, proposed)
        )
        steps = np.log(np.maximum(after, _LIMITS[0]) / np.maximum(before, _LIMITS[0]))
        swings = (steps * self._last < 0) & (np.minimum(np.abs(steps), np.abs(self._last)) > 1)
        self._longest = np.where(swings, np.abs(self._last) / 2, self._longest)
        self._last = np.clip(steps, -self._longest, self._longest)
        return penalty.with_values(after * np.exp(self._last - steps)), np.abs(self._last).max()


def update_penalties(
    penalty: Penalty,
    free: Array,
    parameters: Parameters,
    gradient: Array,
    information: Information,
    sample: Sample,
    bounds_mean: bool,
) -> Penalty:
    """Move the `free` penalties, and the smooth terms', to the local quadratic model's optimum.

    The optimum is where each penalty's effective degrees of freedom equal its size at the
    estimate (Wood and Fasiolo, 2017). Newton steps on the logarithm of their ratio get there in
    fewer steps than the Fellner-Schall rule, which is the case of unit slope. The default counts
    the components' degrees of freedom as Takeuchi's criterion does.
    """
    layout, count = penalty.layout, len(penalty.smooth_penalties)
    vector, ranks = layout.pack(parameters), np.count_nonzero(layout.roughness, axis=1)
    free = np.append(free, np.ones(count, dtype=bool)) & (ranks > 0)
    reliefs, limits = _reliefs_and_limits(sample, parameters.k)
    random = np.isin(np.arange(len(free)) - reliefs.size, sample.structure.intercepts)
    relief = np.where(free & ~random, np.append(reliefs, [_UNDERSMOOTHING] * count), 1.0)
    least = np.where(random, _LEAST_SPREAD, _LEAST_ROUGHNESS)
    most = np.append(limits, [np.inf] * count)

    penalties = np.append(penalty.penalties, penalty.smooth_penalties) * relief
    highest = np.full(limits.shape, _LIMITS[1])
    if bounds_mean:
        highest[:, 0] = _largest_mean_penalties(sample, parameters) * _UNDERSMOOTHING
    highest = np.append(highest, [np.inf] * count).clip(*_LIMITS)
    posterior = PenalisedRows(penalty, parameters, information.matrix)
    rows, roughness = posterior.rows, layout.roughness[:, posterior.rows]
    for _ in range(3):
        moved = penalty.with_values(penalties)
        whole, covariance = posterior.at(moved)
        estimate = vector[rows] + whole @ (gradient - moved.gradient(vector, parameters))
        weights = roughness * penalties[:, None]
        pulls, shrunk = weights * estimate, weights @ covariance.diagonal()
        size = pulls @ estimate
        edf, padded = np.maximum(ranks - shrunk, 1e-8), size + least
        slope = (shrunk - (weights @ covariance**2 * weights).sum(axis=1)) / edf
        slope += (size - 2 * (pulls @ covariance * pulls).sum(axis=1)) / padded
        edf = np.maximum(edf, (roughness > 0) @ information.seen_shares(whole, rows))
        step = np.log(np.minimum(edf, most + _LEAST_ROUGHNESS) / padded) / np.maximum(slope, 0.3)
        step = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) * free
        bounded = np.clip(penalties * np.exp(step), _LIMITS[0], highest)
        step, penalties = step * (bounded < highest), np.where(free, bounded, penalties)
        if np.abs(step).max() < 0.2:
            break
    return penalty.with_values(penalties / relief)


def penalties_at(sample: Sample, parameters: Parameters, penalties: Array) -> Array:
    """The `penalties`, with the components' at the optimum if these were their estimates."""
    information, penalty = (
        sample.rough_information(parameters),
        Penalty.at(sample.structure, parameters, penalties),
    )
    own = penalty.layout.loadings
    roughness, fisher = penalty.layout.roughness[1, own], information.matrix[own, own]
    if not (roughness.any() and penalties[0, 1]):
        return penalties
    size, value = roughness @ penalty.layout.pack(parameters)[own] ** 2, penalties[0, 1]
    for _ in range(5):
        variances = inverse(fisher + np.diag(penalty.ridge[own] + value * roughness)).diagonal()
        edf = np.count_nonzero(roughness) - value * roughness @ variances
        value = np.clip(max(edf, 0.0) / max(size, _LIMITS[0]), *_LIMITS)
    return np.array([[penalties[0, 0], value]])


def _largest_mean_penalties(sample: Sample, parameters: Parameters) -> Array:
    """For each block, the largest penalty that shrinks the mean along no component by too much.

    What the mean loses along a component passes into the scores, which then do not average zero.
    """
    factor = parameters.factor / np.sqrt(np.repeat(sample.owners, parameters.k))
    roughness = sample.structure.roughness
    bends = (factor[own].T * roughness[own] @ factor[own] for own in sample.structure.block_rows)
    largest = [np.linalg.eigvalsh(each).max(initial=0.1 / _LIMITS[1]) for each in bends]
    return _MOST_LEAK / (1 - _MOST_LEAK) / np.array(largest)


def _reliefs_and_limits(sample: Sample, k: tuple[int, ...]) -> tuple[Array, Array]:
    """For each penalty, what divides its optimum, and the most that it may take from the llf."""
    structure = sample.structure
    reliefs, limits = np.full((2, len(structure.blocks), structure.n_penalties), np.inf)
    for b, block in enumerate(structure.blocks):
        factor = structure.likelihoods[block.response].penalty_factor
        reliefs[b, 0], reliefs[b, 1:] = _UNDERSMOOTHING, 1 / factor
        if sample.is_dense:
            limits[b, 1:] = _MOST_SHRINKAGE * (sample.owners * k)[structure.prior.sets_of(b)]
    return reliefs, limits
