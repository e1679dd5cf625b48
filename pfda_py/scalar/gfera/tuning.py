"""Choosing the penalties of gfera by cross-validation or an information criterion."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Settings
from pfda_py.running import parallel_map
from pfda_py.scalar.gfera.solver import Problem, alternate, degrees_of_freedom

_PATH_TOLERANCE = 3e-3
_FOLD_ITERATIONS = 12
_PATH_ITERATIONS = 40
_MOST_UNSETTLED = 3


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
    weights, working = problem.family.working(problem.response, problem.design @ coefficients)
    bends = np.where(
        problem.membership * problem.roughness[:, None] > 0, problem.roughness[:, None], np.inf
    )
    units = weights @ (working - coefficients[0]) ** 2 / bends.min(axis=0)
    span = (problem.roughness * (problem.membership @ (units * np.isnan(given)))).max()
    lowest = np.log10(np.sum(weights * (working - coefficients[0]) ** 2) / max(span, 1e-300)) - 6
    rows: list[tuple[Array, Array, float]] = []
    unsettled = 0
    for power in np.arange(1.5, min(lowest, 1), -0.5):
        penalties = np.where(np.isnan(given), units * 10**power, given)
        solution = alternate(problem, penalties, coefficients, settings)
        coefficients = solution.coefficients
        # The penalty loses its hold as loadings grow: they may jump to a new level, or run away.
        unsettled = unsettled + 1 if rows and not solution.converged else 0
        if unsettled == _MOST_UNSETTLED:
            break
        if unsettled:
            continue
        shares = degrees_of_freedom(problem, penalties, coefficients)
        rows.append((penalties, coefficients, shares.sum()))
        if shares.sum() > 0.5 * n or shares[problem.membership @ np.isnan(given) > 0].min() > 0.9:
            break
    return Path(*map(np.array, zip(*rows, strict=True)))


def cross_validate(
    problem: Problem, path: Path, folds: list[Array], settings: Settings, n_jobs: int
) -> Array:
    """The deviance (folds, penalties) of each fold under the fits to the others."""
    brief = settings.loosened(_PATH_TOLERANCE).capped(_FOLD_ITERATIONS)
    return np.array(list(parallel_map(partial(_fold, problem, path, brief), folds, n_jobs)))


def _fold(problem: Problem, path: Path, settings: Settings, fold: Array) -> Array:
    others = np.ones(len(problem.response), dtype=bool)
    others[fold] = False
    training, held = problem.take(others), problem.take(fold)
    deviances, shift = [], np.zeros(len(problem.owners))
    for penalties, whole in zip(path.penalties, path.coefficients, strict=True):
        start = whole + shift if np.isfinite(training.deviance(whole + shift)) else whole
        coefficients = alternate(training, penalties, start, settings).coefficients
        deviances.append(held.deviance(coefficients))
        shift = coefficients - whole
    return np.array(deviances)
