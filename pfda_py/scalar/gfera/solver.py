"""Generalised functional extended redundancy analysis (Hwang et al., 2013), on arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlogy

from pfda_py.arrays import Array, solve
from pfda_py.curves.core.fit import Settings
from pfda_py.scalar.families import Family

_MOST_ITERATIONS = 500
_BAND_DIVISOR = 15.0
_BAND_DIRECTIONS = 3
_PATH_TOLERANCE = 3e-3
_FOLD_ITERATIONS = 12
_PATH_ITERATIONS = 40
_MOST_UNSETTLED = 3


@dataclass(frozen=True)
class Problem:
    """A regression in coordinates where each component's columns are orthogonal, of mean square 1.

    A component's coefficients are then its loading times a unit vector of weights.

    Attributes
    ----------
    design : (N, P): the intercept, the covariates, then the components.
    owners : (P,), the component of each column, or -1.
    roughness : (P,), the penalty of a unit weight on each column.
    ridge : a penalty on every coefficient but the intercept, used under separation.
    response, family : (N,), and its family with the link.
    trials : (N,), if the responses are binomial shares of so many.
    """

    design: Array
    response: Array
    owners: Array
    roughness: Array
    family: Family
    ridge: float = 0.0
    trials: Array | None = None

    @cached_property
    def membership(self) -> Array:
        """(P, components): 1 where a column belongs to a component."""
        return (self.owners[:, None] == np.arange(self.owners.max() + 1)).astype(float)

    def take(self, rows: Array) -> "Problem":
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, design=self.design[rows], response=self.response[rows], trials=trials)

    def null(self) -> Array:
        """The coefficients of the model with an intercept alone."""
        coefficients = np.zeros(len(self.owners))
        coefficients[0] = self.family.glm.link(np.average(self.response, weights=self.trials))
        return coefficients

    def deviance(self, coefficients: Array) -> float:
        mean = self.family.mean(self.design @ coefficients)
        return self.family.deviance(self.response, mean, self.trials)

    def working(self, coefficients: Array) -> tuple[Array, Array]:
        """The IRLS weights and working response."""
        weights, working = self.family.working(self.response, self.design @ coefficients)
        return weights if self.trials is None else weights * self.trials, working

    def normal_equations(self, coefficients: Array) -> tuple[Array, Array]:
        """Z'WZ plus the ridge, and Z'Wt, for the IRLS weights W and working response t."""
        if self.family.is_linear:
            return self._linear
        weights, working = self.working(coefficients)
        scaled = self.design * np.sqrt(weights)[:, None]
        gram = scaled.T @ scaled
        gram.flat[len(gram) + 1 :: len(gram) + 1] += self.ridge
        return gram, (weights * working) @ self.design

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        return self.design.T @ self.design, self.response @ self.design

    def sizes(self, coefficients: Array) -> Array:
        """The loadings, without their signs."""
        return np.sqrt(coefficients**2 @ self.membership)

    def directions(self, coefficients: Array) -> Array:
        """(P, components): each component's unit weights."""
        sizes = np.maximum(self.sizes(coefficients), 1e-300)
        return self.membership * coefficients[:, None] / sizes

    def stiffness(self, penalties: Array, sizes: Array) -> Array:
        """The penalty of each coefficient that is equivalent to `penalties` on the unit weights."""
        return self.roughness * (self.membership @ (penalties / np.maximum(sizes, 1e-100) ** 2))

    def information(self, penalties: Array, coefficients: Array) -> tuple[Array, Array]:
        """The information at scale 1, without the penalties and with them."""
        gram, _ = self.normal_equations(coefficients)
        return gram, gram + np.diag(self.stiffness(penalties, self.sizes(coefficients)))


def alternate(
    problem: Problem, penalties: Array, start: Array, settings: Settings
) -> tuple[Array, bool]:
    """Alternate penalised steps for the weights with unpenalised ones for the loadings.

    Returns the coefficients, and whether they converged.
    """
    coefficients, plain = start, np.eye(len(start))[:, problem.owners < 0]
    deviance, pace, last = problem.deviance(start), 1.0, np.zeros(len(start))
    for _ in range(min(settings.max_iterations, _MOST_ITERATIONS)):
        settings.tick()
        gram, right = problem.normal_equations(coefficients)
        sizes = problem.sizes(coefficients)
        if not sizes.any():
            sizes = problem.sizes(right - gram @ coefficients) / gram[0, 0]
        weights = solve(gram + np.diag(problem.stiffness(penalties, sizes)), right)
        scores = np.hstack([plain, problem.directions(weights)])
        step = scores @ solve(scores.T @ gram @ scores, right @ scores) - coefficients
        if np.linalg.norm(step) <= settings.tolerance * np.linalg.norm(coefficients[1:]):
            return coefficients + step, True
        # A step that undoes the last one is a cycle, which shorter steps break.
        pace, last = pace / 2 if step @ last < -0.5 * (last @ last) else min(1.2 * pace, 1.0), step
        coefficients, deviance = _advance(problem, coefficients, pace * step, deviance)
    return coefficients, False


def _advance(problem: Problem, start: Array, step: Array, deviance: float) -> tuple[Array, float]:
    """Halve a step until the means are valid and the deviance is less than doubled."""
    if problem.family.is_linear:
        return start + step, deviance
    for length in 0.5 ** np.arange(30):
        if (reached := problem.deviance(start + length * step)) < 2 * deviance + 1e-9:
            return start + length * step, reached
    return start, deviance


def degrees_of_freedom(problem: Problem, penalties: Array, coefficients: Array) -> Array:
    """Each column's share of the trace of the smoother."""
    gram, penalised = problem.information(penalties, coefficients)
    return solve(penalised, gram).diagonal()


def band_penalties(problem: Problem, penalties: Array, coefficients: Array) -> Array:
    """The reduced penalties from which confidence bands are computed.

    The penalty that predicts best often smooths the weights to straight lines, and its bands cover
    too seldom. So it is divided by 15, and lowered further if needed until the three smoothest
    penalised directions are shrunk by at most half.
    """
    information = problem.normal_equations(coefficients)[0].diagonal()
    reduced = penalties / _BAND_DIVISOR
    for j, size in enumerate(problem.sizes(coefficients)):
        own = (problem.owners == j) & (problem.roughness > 0)
        if own.any():
            halving = np.sort(information[own] / problem.roughness[own])[::-1] * size**2
            reduced[j] = min(reduced[j], halving[:_BAND_DIRECTIONS][-1])
    return reduced


def likelihood(problem: Problem, coefficients: Array, edf: float) -> tuple[float, float]:
    """The log likelihood and the scale, by the conventions of statsmodels' GLM."""
    family, y = problem.family, problem.response
    mean = family.mean(problem.design @ coefficients)
    if (n := problem.trials) is not None:
        ones, zeros = n * y, n * (1 - y)
        ways = gammaln(n + 1) - gammaln(ones + 1) - gammaln(zeros + 1)
        return float(np.sum(ways + xlogy(ones, mean) + xlogy(zeros, 1 - mean))), 1.0
    pearson = max(float(np.sum((y - mean) ** 2 / family.glm.variance(mean))), 1e-300)
    scale = pearson / max(len(y) - edf, 1e-8) if family.has_scale else 1.0
    llf = family.glm.loglike(y, mean, scale=pearson / len(y) if family.is_linear else scale)
    return float(llf), scale


@dataclass(frozen=True)
class Path:
    """Fits to all subjects along a path of falling penalties.

    `penalties`, `coefficients` and `edf` have a row for each fit.
    """

    penalties: Array
    coefficients: Array
    edf: Array


def follow(problem: Problem, given: Array, settings: Settings) -> Path:
    """Fit a path on which the penalties to be chosen (NaN) fall by half a power of ten a step.

    They keep fixed ratios, at which each curve's smoothest penalised direction is shrunk equally,
    so the range suits any units. The path ends once little shrinkage is left, or the degrees of
    freedom exceed half the number of subjects.
    """
    settings = settings.loosened(_PATH_TOLERANCE).capped(_PATH_ITERATIONS)
    coefficients, n = problem.null(), len(problem.response)
    weights, working = problem.working(coefficients)
    total = weights @ (working - coefficients[0]) ** 2
    bends = problem.membership * problem.roughness[:, None]
    units = total / bends.min(axis=0, where=bends > 0, initial=np.inf)
    span = (problem.roughness * (problem.membership @ (units * np.isnan(given)))).max()
    lowest = np.log10(total / max(span, 1e-300)) - 6
    rows: list[tuple[Array, Array, float]] = []
    unsettled = 0
    for power in np.arange(1.5, min(lowest, 1), -0.5):
        penalties = np.where(np.isnan(given), units * 10**power, given)
        coefficients, converged = alternate(problem, penalties, coefficients, settings)
        # The penalty loses its hold as loadings grow: they may jump to a new level, or run away.
        unsettled = unsettled + 1 if rows and not converged else 0
        if unsettled == _MOST_UNSETTLED:
            break
        if unsettled:
            continue
        shares = degrees_of_freedom(problem, penalties, coefficients)
        rows.append((penalties, coefficients, shares.sum()))
        if shares.sum() > 0.5 * n or shares[problem.membership @ np.isnan(given) > 0].min() > 0.9:
            break
    return Path(*map(np.array, zip(*rows, strict=True)))


def held_out_deviances(problem: Problem, path: Path, settings: Settings, fold: Array) -> Array:
    """A fold's deviance at each penalty of the path, under the fits to the other subjects."""
    settings = settings.loosened(_PATH_TOLERANCE).capped(_FOLD_ITERATIONS)
    others = np.ones(len(problem.response), dtype=bool)
    others[fold] = False
    training, held = problem.take(others), problem.take(fold)
    deviances, shift = [], np.zeros(len(problem.owners))
    for penalties, whole in zip(path.penalties, path.coefficients, strict=True):
        start = whole + shift if np.isfinite(training.deviance(whole + shift)) else whole
        coefficients = alternate(training, penalties, start, settings)[0]
        deviances.append(held.deviance(coefficients))
        shift = coefficients - whole
    return np.array(deviances)
