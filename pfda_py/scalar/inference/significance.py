"""Tests of whole terms, in directions that are chosen without a look at the response.

A curve's fitted weights follow the response, so a test of their effect rejects too often. Instead
we fit the other terms, and test whether the residuals depend on the curve's principal components.
For a Gaussian response that is an exact F test, and otherwise a score test with a fitted scale.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import fdtrc

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Settings
from pfda_py.scalar.effect import groups_of
from pfda_py.scalar.families import Family
from pfda_py.scalar.gfera.problem import RANK_TOLERANCE, SEPARATION_RIDGE
from pfda_py.scalar.gfera.solver import Problem, alternate
from pfda_py.scalar.inference.clusters import score_share
from pfda_py.scalar.model import Fitted, RandomEffect, ScalarModel

COLUMNS = ["statistic", "pvalue", "df_constraint", "df_denom"]
# An effect may lie in the first component or in faint ones, so several numbers of them are tried.
_LADDER = 4 ** np.arange(5)
# The usual rule for the size of a generalised linear model that its tests can bear.
_EVENTS_PER_COLUMN = 10


def term_tests(
    model: ScalarModel,
    fitted: Fitted,
    effect: RandomEffect | None,
    terms: Iterable[str],
    clusters: Array | None = None,
) -> Array:
    """A row of `COLUMNS` for each term, given all the others; NaN if the subjects are too few."""
    table = fitted.table
    if effect is not None:
        table = groups_of(effect.scaling, fitted).whiten(effect.kernel, table)[0]
    most, columns = _most_components(model, fitted), model.term_columns
    spans = {
        name: _principal(table[:, own])[:, :most] if name in model.curves else _span(table[:, own])
        for name, own in columns.items()
    }
    rows = []
    for name in terms:
        others = np.hstack([table[:, :1], *(spans[each] for each in spans if each != name)])
        roots, residuals = _null_fit(others, table[:, -1], model.family, fitted.trials)
        held = _span(others * roots[:, None])
        residuals = residuals - held @ (residuals @ held)
        own = (table[:, columns[name]] if name in model.curves else spans[name]) * roots[:, None]
        directions = _principal(own - held @ (held.T @ own), float(np.linalg.norm(own)))
        sizes = {directions.shape[1]}
        if name in model.curves:
            limit = most if clusters is None else min(most, (int(clusters.max()) + 1) // 2)
            sizes = set(np.minimum(_LADDER, min(*sizes, limit)).tolist())
        tests = np.array([_test(directions[:, :size], held, residuals, clusters) for size in sizes])
        best = tests[tests[:, 1].argmin()]
        best[1] = np.minimum(best[1] * len(tests), 1.0)
        rows.append(best)
    return np.reshape(rows, (-1, len(COLUMNS)))


def _most_components(model: ScalarModel, fitted: Fitted) -> int:
    """Each curve's equal share of half the degrees of freedom that the scalars leave."""
    y, terms = fitted.response, model.term_columns
    room = (len(y) - 1 - sum(len(terms[name]) for name in terms if name not in model.curves)) / 2
    if not model.family.is_linear:
        events = float(len(y))
        if not model.family.has_scale:
            trials = np.ones(len(y)) if fitted.trials is None else fitted.trials
            events = float(y @ trials)
            if model.family.name == "binomial":
                events = min(events, float((1 - y) @ trials))
        room = min(room, len(model.curves) * events / _EVENTS_PER_COLUMN)
    return max(int(room / max(len(model.curves), 1)), 1)


def _principal(columns: Array, size: float | None = None) -> Array:
    """Principal scores of length 1, but none that is nothing beside `size`."""
    scores, singular, _ = np.linalg.svd(columns, full_matrices=False)
    seen = singular > RANK_TOLERANCE * (size or singular.max(initial=0.0))
    return scores[:, seen]


def _span(columns: Array) -> Array:
    """Orthonormal columns with the same span, whatever the units."""
    return _principal(columns / (np.linalg.norm(columns, axis=0) + 1e-300))


def _null_fit(design: Array, y: Array, family: Family, trials: Array | None) -> tuple[Array, Array]:
    """The roots of the working weights, and the working response times those."""
    if family.is_linear:
        return np.ones(len(y)), y
    design = np.column_stack([design[:, 0], _span(design[:, 1:]) * np.sqrt(len(y))])
    size, ridge = design.shape[1], SEPARATION_RIDGE * (family.name == "binomial")
    problem = Problem(design, y, np.full(size, -1), np.zeros(size), family, ridge, trials)
    coefficients = problem.null()
    if size > 1:
        coefficients = alternate(problem, np.empty(0), coefficients, Settings(1e-6, 25))[0]
    weights, working = problem.working(coefficients)
    return np.sqrt(weights), np.sqrt(weights) * working


def _test(directions: Array, held: Array, residuals: Array, clusters: Array | None) -> list[float]:
    count = directions.shape[1]
    left = len(held) - held.shape[1] if clusters is None else int(clusters.max()) + 1
    if not 0 < count < left or not residuals.any():
        return [np.nan, np.nan, count, max(left - count, 0)]
    if clusters is None:
        share = np.square(residuals @ directions).sum() / (residuals @ residuals)
    else:
        share = score_share(directions, held, residuals, clusters)
    statistic = share / max(1 - share, 1e-16) * (left - count) / count
    return [statistic, fdtrc(count, left - count, statistic), count, left - count]
