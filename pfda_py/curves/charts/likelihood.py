"""The penalised likelihood of Cole and Green (1992), with self-tuned penalties.

A row has three *levels*: log M, log S and L. Each is linear in its own coefficients. The rows
count as independent in the estimate, but not in its smoothing or in its covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import exprel

from pfda_py.arrays import Array

_MOST_STEPS, _MOST_HALVINGS = 300, 30
# A fit has settled when a step gains this little likelihood, and moves as few degrees of freedom.
_SETTLED = 5e-3
# A penalty moves by at most the first factor in a step, and by the second from its start.
_STRIDE, _RANGE = 10.0, 1e8


def standardised(logs: Array, levels: Array) -> Array:
    """The z-scores ((y / M)^L - 1) / (L S) of responses with these `logs`."""
    ratios = logs - levels[0]
    return ratios * exprel(levels[2] * ratios) / np.exp(levels[1])


def quantiles(z: Array, levels: Array) -> Array:
    """The responses M (1 + L S z)^(1 / L); zero or infinite where the distribution has ended."""
    power = np.where(levels[2] == 0, 1e-100, levels[2])
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(levels[0] + np.log1p(np.maximum(power * np.exp(levels[1]) * z, -1)) / power)


def log_jacobian(logs: Array, levels: Array) -> Array:
    """The log of the slope of each z-score by its response."""
    return levels[2] * (logs - levels[0]) - levels[1] - logs


@dataclass(frozen=True)
class Problem:
    """What is fitted.

    Attributes
    ----------
    logs, subjects : each row's log response, less a constant, and its subject's code.
    designs : a matrix for each level. The first column of each is a constant.
    roughness : (penalties, coefficients), the diagonal of each self-tuned penalty.
    ridge : the diagonal of a fixed one, for S = 1. The fit multiplies it by the usual S^2.
    """

    logs: Array
    subjects: Array
    designs: tuple[Array, Array, Array]
    roughness: Array
    ridge: Array

    @cached_property
    def parts(self) -> list[slice]:
        """Each level's coefficients."""
        ends = np.cumsum([each.shape[1] for each in self.designs])
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def by_subject(self) -> csr_array:
        """What sums the rows of each subject."""
        return csr_array((np.ones(len(self.logs)), (self.subjects, np.arange(len(self.logs)))))

    def scores(self, slopes: Array) -> Array:
        """Each row's gradient by the coefficients, from its `slopes` by the levels."""
        return np.hstack([x * each[:, None] for x, each in zip(self.designs, slopes, strict=True)])


@dataclass(frozen=True)
class Point:
    """A `problem` at some `coefficients`, with the `weights` of its penalties."""

    problem: Problem
    coefficients: Array
    weights: Array

    @cached_property
    def levels(self) -> Array:
        pairs = zip(self.problem.designs, self.problem.parts, strict=True)
        return np.array([design @ self.coefficients[own] for design, own in pairs])

    @cached_property
    def z(self) -> Array:
        return standardised(self.problem.logs, self.levels)

    @property
    def penalty(self) -> Array:
        return self.weights @ self.problem.roughness + self.problem.ridge

    @cached_property
    def height(self) -> float:
        """The penalised log likelihood, up to a constant."""
        rows = log_jacobian(self.problem.logs, self.levels) - self.z**2 / 2
        return float(rows.sum() - self.penalty @ self.coefficients**2 / 2)

    @cached_property
    def slopes(self) -> Array:
        """Those of each row's log likelihood by its levels."""
        z, spread, power = self.z, np.exp(self.levels[1]), self.levels[2]
        ratios = self.problem.logs - self.levels[0]
        bend = (exprel(power * ratios + 1e-5) - exprel(power * ratios - 1e-5)) / 2e-5
        by_power = ratios - z * ratios**2 * bend / spread
        return np.array([z / spread + power * (z**2 - 1), z**2 - 1, by_power])

    @cached_property
    def row_information(self) -> Array:
        """(3, 3, rows): the slopes' covariance, from their first three Hermite terms in z."""
        spread, power, zero = np.exp(self.levels[1]), self.levels[2], 0 * self.z
        terms = np.array(
            [
                [1 / spread, zero, -spread / 2],
                [power, zero + 1, power * spread**2 / 2],
                [zero, zero, -spread / 2],
            ]
        )
        return np.einsum("h,han,hbn->abn", [1.0, 2.0, 6.0], terms, terms)

    @cached_property
    def information(self) -> Array:
        designs, parts = self.problem.designs, self.problem.parts
        whole = np.empty((len(self.coefficients),) * 2)
        for a, b in zip(*np.triu_indices(3), strict=True):
            whole[parts[a], parts[b]] = designs[a].T * self.row_information[a, b] @ designs[b]
            whole[parts[b], parts[a]] = whole[parts[a], parts[b]].T
        return whole

    @cached_property
    def inverse(self) -> Array:
        """That of the penalised information."""
        return _inverse(self.information + np.diag(self.penalty))

    @cached_property
    def median_inverse(self) -> Array:
        """The same for the median alone, as if S and L were known."""
        own = self.problem.parts[0]
        return _inverse(self.information[own, own] + np.diag(self.penalty[own]))

    @cached_property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        return (self.inverse * self.information).sum(axis=1)

    @cached_property
    def design_effects(self) -> Array:
        """For each penalty, how many times the repeats multiply the variance of what it shrinks."""
        problem = self.problem
        if problem.by_subject.shape[0] == len(problem.logs):
            return np.ones(len(self.weights))
        pulls = problem.scores(self.slopes) @ self.inverse
        together, apart = (np.square(x).sum(axis=0) for x in (problem.by_subject @ pulls, pulls))
        return (problem.roughness @ together + 1e-300) / (problem.roughness @ apart + 1e-300)

    def evidence(self, design_effect: float) -> float:
        """Laplace's log marginal likelihood, if so many rows are worth one independent row."""
        volume = np.log(self.penalty[self.penalty > 0]).sum() + np.linalg.slogdet(self.inverse)[1]
        return float(self.height / design_effect + volume / 2)

    def retuned(self) -> Array:
        """The weights after a step of Fellner and Schall towards the most marginal likelihood."""
        roughness = self.problem.roughness
        free = np.maximum((roughness > 0) @ self.edf, 1e-12) * self.design_effects
        wanted = free / (roughness @ self.coefficients**2 + 1e-100)
        return np.clip(wanted, self.weights / _STRIDE, self.weights * _STRIDE)

    def climbed(self, weights: Array) -> tuple["Point", float]:
        """The point after a step of Fisher's scoring under new `weights`, and its gain.

        As in REML, the spread is credited with each row's leverage on the median.
        """
        problem, median = self.problem, self.problem.designs[0]
        leverages = (median @ self.median_inverse * median).sum(axis=1)
        leverages *= np.exp(-2 * self.levels[1])
        start, slopes = replace(self, weights=weights), self.slopes + np.outer([0, 1, 0], leverages)
        gradient = np.hstack(list(map(np.matmul, slopes, problem.designs)))
        inverse = _inverse(self.information + np.diag(start.penalty))
        step = inverse @ (gradient - start.penalty * self.coefficients)
        best, most = start, 0.0
        for halvings in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                trial = replace(start, coefficients=self.coefficients + step / 2**halvings)
                gain = trial.height - start.height + leverages @ (trial.levels - start.levels)[1]
            if gain > most:
                best, most = trial, gain
            elif most:
                break
        return best, most

    @property
    def prior_effects(self) -> Array:
        """Each coefficient's design effect; 1 if it has no self-tuned penalty."""
        return 1 + (self.design_effects - 1) @ (self.problem.roughness > 0)

    def covariance(self) -> Array:
        """The sandwich by subjects, with the penalty as a prior (Wahba, 1983).

        The median's residuals are those that leave the subject out (CR3). CR2 would be too small
        here, as the rows' weights are estimated too.
        """
        problem, slopes = self.problem, self.slopes.copy()
        roots = np.sqrt(self.row_information[0, 0])
        order = np.argsort(problem.subjects, kind="stable")
        counts = np.bincount(problem.subjects)[problem.subjects[order]]
        for count in np.unique(counts):
            rows = order[counts == count].reshape(-1, count)
            white = problem.designs[0][rows] * roots[rows, None]
            leverages, axes = np.linalg.eigh(white @ self.median_inverse @ white.swapaxes(1, 2))
            turned = np.einsum("sij,si->sj", axes, slopes[0, rows] / roots[rows])
            turned /= np.maximum(1 - leverages, 1e-3)
            slopes[0, rows] = np.einsum("sij,sj->si", axes, turned) * roots[rows]
        scores = problem.by_subject @ problem.scores(slopes)
        meat = scores.T @ scores + np.diag(self.penalty * self.prior_effects)
        return self.inverse @ meat @ self.inverse


def maximised(problem: Problem, tick: Callable[[], None]) -> tuple[Point, int, bool]:
    """The estimate, the steps that it took, and whether it settled."""
    point = _start(problem)
    bounds = point.weights / _RANGE, point.weights * _RANGE
    for steps in range(1, _MOST_STEPS + 1):
        tick()
        # The penalties wait for a first fit, and in the end stand still, lest they go round.
        tuning = 2 < steps < _MOST_STEPS / 2
        weights = np.clip(point.retuned(), *bounds) if tuning else point.weights
        before, (point, gain) = point.edf, point.climbed(weights)
        if steps > 3 and max(gain, np.abs(point.edf - before).sum() / 3) < _SETTLED:
            return point, steps, True
    return point, steps, False


def _inverse(matrix: Array) -> Array:
    sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return np.linalg.inv(matrix / sizes + 1e-12 * np.eye(len(matrix))) / sizes


def _start(problem: Problem) -> Point:
    """A log-normal chart of one spread. Each penalty halves the middle one of its coefficients."""
    (median, spread, _), parts = problem.designs, problem.parts
    flat = Point(problem, np.zeros(parts[2].stop), np.ones(len(problem.roughness)))
    sizes = flat.information.diagonal()
    weights = np.array([np.median(sizes[r > 0] / r[r > 0]) for r in problem.roughness])
    of_median = problem.roughness[:, parts[0]].any(axis=1)
    coefficients, penalty = flat.coefficients.copy(), (weights @ problem.roughness)[parts[0]]
    coefficients[parts[0]] = np.linalg.solve(
        median.T @ median + np.diag(penalty), problem.logs @ median
    )
    variance = np.mean(np.square(problem.logs - median @ coefficients[parts[0]]))
    coefficients[parts[1].start] = np.log(variance) / 2 / spread[0, 0]
    # The spread and the power start with only their smoothest bend left free.
    stiff = np.array([np.max(sizes[r > 0] / r[r > 0]) for r in problem.roughness])
    problem = replace(problem, ridge=problem.ridge * variance)
    return Point(problem, coefficients, np.where(of_median, weights / variance, stiff))
