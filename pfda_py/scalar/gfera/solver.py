"""Generalised functional extended redundancy analysis (Hwang et al., 2013), on arrays."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array, solve
from pfda_py.curves.core.fit import Settings
from pfda_py.scalar.families import Family

_MOST_ITERATIONS = 500
_BAND_DIVISOR = 15.0
_BAND_DIRECTIONS = 3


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
    """

    design: Array
    response: Array
    owners: Array
    roughness: Array
    family: Family
    ridge: float = 0.0

    @cached_property
    def membership(self) -> Array:
        """(P, components): 1 where a column belongs to a component."""
        return (self.owners[:, None] == np.arange(self.owners.max() + 1)).astype(float)

    def take(self, rows: Array) -> "Problem":
        return replace(self, design=self.design[rows], response=self.response[rows])

    def null(self) -> Array:
        """The coefficients of the model with an intercept alone."""
        coefficients = np.zeros(len(self.owners))
        coefficients[0] = self.family.glm.link(self.response.mean())
        return coefficients

    def deviance(self, coefficients: Array) -> float:
        return self.family.deviance(self.response, self.family.mean(self.design @ coefficients))

    def normal_equations(self, coefficients: Array) -> tuple[Array, Array]:
        """Z'WZ plus the ridge, and Z'Wt, for the IRLS weights W and working response t."""
        if self.family.is_linear:
            return self._linear
        weights, working = self.family.working(self.response, self.design @ coefficients)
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
        return (
            self.membership * coefficients[:, None] / np.maximum(self.sizes(coefficients), 1e-300)
        )

    def stiffness(self, penalties: Array, sizes: Array) -> Array:
        """The penalty of each coefficient that is equivalent to `penalties` on the unit weights."""
        return self.roughness * (self.membership @ (penalties / np.maximum(sizes, 1e-100) ** 2))


@dataclass(frozen=True)
class Solution:
    """The `coefficients` after some `iterations`, and whether they `converged`."""

    coefficients: Array
    iterations: int
    converged: bool


def alternate(problem: Problem, penalties: Array, start: Array, settings: Settings) -> Solution:
    """Alternate penalised steps for the weights with unpenalised ones for the loadings."""
    coefficients, plain = start, np.eye(len(start))[:, problem.owners < 0]
    deviance, pace, last = problem.deviance(start), 1.0, np.zeros(len(start))
    for iteration in range(1, min(settings.max_iterations, _MOST_ITERATIONS) + 1):
        settings.tick()
        gram, right = problem.normal_equations(coefficients)
        sizes = problem.sizes(coefficients)
        if not sizes.any():
            sizes = problem.sizes(right - gram @ coefficients) / gram[0, 0]
        weights = solve(gram + np.diag(problem.stiffness(penalties, sizes)), right)
        scores = np.hstack([plain, problem.directions(weights)])
        step = scores @ solve(scores.T @ gram @ scores, right @ scores) - coefficients
        if np.linalg.norm(step) <= settings.tolerance * np.linalg.norm(coefficients[1:]):
            return Solution(coefficients + step, iteration, True)
        # A step that undoes the last one is a cycle, which shorter steps break.
        pace, last = pace / 2 if step @ last < -0.5 * (last @ last) else min(1.2 * pace, 1.0), step
        coefficients, deviance = _advance(problem, coefficients, pace * step, deviance)
    return Solution(coefficients, iteration, False)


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
    gram, _ = problem.normal_equations(coefficients)
    stiffness = problem.stiffness(penalties, problem.sizes(coefficients))
    return solve(gram + np.diag(stiffness), gram).diagonal()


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


def covariance(problem: Problem, penalties: Array, coefficients: Array) -> Array:
    """The inverse of information plus penalty, at scale 1."""
    gram, _ = problem.normal_equations(coefficients)
    stiffness = problem.stiffness(penalties, problem.sizes(coefficients))
    return solve(gram + np.diag(stiffness), np.eye(len(gram)))


def likelihood(problem: Problem, coefficients: Array, edf: float) -> tuple[float, float]:
    """The log likelihood and the scale, by the conventions of statsmodels' GLM."""
    family, y = problem.family, problem.response
    mean = family.mean(problem.design @ coefficients)
    pearson = max(float(np.sum((y - mean) ** 2 / family.glm.variance(mean))), 1e-300)
    scale = pearson / max(len(y) - edf, 1e-8) if family.has_scale else 1.0
    return float(
        family.glm.loglike(y, mean, scale=pearson / len(y) if family.is_linear else scale)
    ), scale
