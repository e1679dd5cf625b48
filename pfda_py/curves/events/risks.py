"""The chance of an event: a subject's, given its visits so far, and the population's."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import svd
from scipy.sparse import csr_array
from scipy.special import expit, logit

from pfda_py.arrays import Array
from pfda_py.checks import positive_number
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.events.fitting import hazard_of, with_baseline
from pfda_py.curves.events.follow_up import read_dates, read_spells
from pfda_py.curves.events.hazard import ENTRY, SPELLS, EventChunk
from pfda_py.curves.events.model import EventModel
from pfda_py.curves.events.spells import Spells
from pfda_py.curves.results.groups.settings import (
    MEAN,
    By,
    Covariates,
    Setting,
    columns_of,
    group_index,
    groups_of,
    setting_of,
)
from pfda_py.curves.results.view import FitView
from pfda_py.design import Axis
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import find_labels
from pfda_py.design.columns.table import as_frame, listed, read_table
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.results.bands import DEFAULT_POINTS, band_frame, normal_critical, standard_errors
from pfda_py.wide import dense

_TOLERANCE = 1e-6
# Competing causes share out the risk of each of so many stretches, by their hazards in its middle.
_STRETCHES = 8
_LATER_NODES = 16
# Where a cell of the hazard's grid is evaluated for a cubic: Chebyshev's extrema, ends included.
_CUBIC = np.array([0.0, 0.25, 0.75, 1.0])
# Patterns of covariates are halved so many times, into at most 512 groups of like hazard.
_HALVINGS = 9


def event_of(fit: FitView) -> EventModel:
    if fit.model.event is None:
        raise PfdaError(
            "The model has no event. Add one, as in y %&% Surv(time, status) ~ t %|% id."
        )
    return fit.model.event


def predict_risk(
    fit: FitView, given: Any, *, horizon: Any, landmark: Any = None, alpha: float = 0.05
) -> pd.DataFrame:
    event, length = event_of(fit), read_horizon(fit, horizon)
    ids, subjects, starts = histories(fit, given, landmark)
    steps = np.linspace(0, length, 2 if len(event.causes) == 1 else _STRETCHES + 1)
    risks, errors = np.hstack(
        [
            np.empty((2, 0, len(event.causes))),
            *(
                np.array([chances[-1].T, standard_errors(slopes[-1], _covariance(fit)).T])
                for chances, slopes in incidences(fit, subjects, starts + steps[:, None])
            ),
        ]
    )
    levels = [ids] if len(event.causes) == 1 else [ids, pd.Index(event.causes, name="cause")]
    return band_frame(chance_bands(risks, errors, alpha), *levels).drop(columns="se")


def read_horizon(fit: FitView, horizon: Any) -> float:
    if fit.model.encoding.axes[0].unit:
        horizon = Axis("horizon", "duration").to_numbers(horizon)[0]
    return positive_number("horizon", horizon)


def histories(
    fit: FitView, given: Any, landmark: Any
) -> tuple["pd.Index[Any]", Observations, Array]:
    """The subjects in a frame, their visits up to their landmarks, and those."""
    frame, encoding, axis = as_frame(given), fit.model.encoding, fit.model.encoding.axes[0]
    table, event = read_table(frame, list(encoding.predictor_columns)), event_of(fit)
    labels, end = read_ids(table, encoding.formula.subject_columns), np.inf
    starts, dates = np.full(len(labels.values), event.grid[0]), read_dates(encoding, table)
    if landmark is not None:
        if np.ndim(landmark) or not np.isfinite(end := axis.to_numbers(landmark)[0]):
            raise PfdaError(f"landmark must be one value of {axis.name!r}, not {landmark!r}.")
        starts = np.maximum(starts, end)
        if event.changing:
            # Otherwise a first value that was recorded later would be carried back.
            hidden = {
                name: frame[name].where(dates <= end)
                for name in event.changing
                if name not in (*encoding.domain_names, *encoding.formula.subject_columns)
            }
            table = read_table(frame.assign(**hidden), list(encoding.predictor_columns))
        frame = frame[dates <= end]
    spells = read_spells(encoding, table, labels, np.nextafter(end, np.inf), event.changing)[0]
    if (lacking := ~spells.is_known).any():
        early = " up to the landmark. Leave out those first seen after it, or choose a later one"
        raise DataError(
            f"A covariate is missing for {labels.values.name} {listed(labels.values[lacking])}"
            f"{early if event.changing and landmark is not None else ''}."
        )
    if event.changing:
        warn(f"The risks hold {listed(event.changing)} at its last value up to the landmark.")
    if landmark is None:
        np.maximum.at(starts, spells.owners, spells.starts)
    entries = np.full(len(starts), -np.inf)
    if event.of_entrants:
        # The event's own columns are not read, so a subject enters at its first row.
        dated, entries = np.isfinite(dates) & (labels.codes >= 0), np.full(len(starts), end)
        np.minimum.at(entries, labels.codes[dated], dates[dated])
        entries = np.where(entries < np.inf, entries, starts)
        starts = np.maximum(starts, entries)
    rows = encoding.encode(frame, responses=True) if len(frame) else None
    if rows is None or not len(rows.ids):
        return labels.values, _followed(fit.nobody.observations, spells, entries), starts
    places = find_labels(rows.ids, labels.values)
    if landmark is None:
        np.maximum.at(starts, np.flatnonzero(places >= 0)[rows.subjects], rows.domains[:, 0])
    return (
        labels.values,
        _followed(fit.model.observations(rows).take(places), spells, entries),
        starts,
    )


def _followed(
    subjects: Observations, spells: Spells, entries: Array | float = -np.inf
) -> Observations:
    """With the columns that the hazard reads. `incidences` sets the times."""
    columns = np.pad(spells.as_columns(), ((0, 0), (SPELLS.start, 0)), constant_values=-np.inf)
    columns[:, ENTRY] = entries
    return with_baseline(subjects, columns)


def incidences(
    fit: FitView, subjects: Observations, times: Array, shares: Array | None = None
) -> Any:
    """For each chunk, the chances of each cause by each of the rising `times` (m, subjects).

    They are given no event by the first. They have the shape (m, causes, subjects), and come with
    their slopes by the parameters on a last axis. With `shares`, they are summed over subjects.
    """
    event, extended, done = event_of(fit), fit.estimate.extended, 0
    assert extended is not None
    grid, axis = event.grid, fit.model.encoding.axes[0]
    if times.max(initial=-np.inf) > grid[-1] + 1e-9 * np.ptp(grid):
        end = axis.show(grid[-1])
        if times.max() > grid[-1] + np.ptp(grid):
            raise PfdaError(
                f"That reaches {axis.show(times.max())}, far beyond the fitted follow-up, which "
                f"ends at {end}. Is it in the units of {axis.name!r}?"
            )
        warn(
            f"The fitted follow-up ends at {end}. Beyond it the baseline hazard is held constant, "
            "and the curves are extrapolated."
        )
        grid = _prolonged(grid, times.max())
    structure = replace(fit.model.structure, extension=hazard_of(fit.model, grid))
    for chunk in Sample(structure, subjects).chunks:
        assert isinstance(chunk, EventChunk)
        own = slice(done, done := done + chunk.subjects.n_subjects)
        found = _incidences(chunk, extended.parameters, times[:, own])
        yield tuple(
            map(
                np.array,
                zip(
                    *(
                        each if shares is None else (each[0] @ shares[own], shares[own] @ each[1])
                        for each in found
                    ),
                    strict=True,
                ),
            )
        )


def _prolonged(grid: Array, end: float) -> Array:
    """The hazard's grid, with further nodes if the `end` is later."""
    return np.append(grid, np.linspace(grid[-1], end, _LATER_NODES)[1:]) if end > grid[-1] else grid


def _incidences(chunk: EventChunk, parameters: Any, times: Array) -> Any:
    """Each chance is a ratio of likelihoods, of the visits with two different ends."""
    count = len(chunk.hazard.log_rates)

    def ending(at: Array, cause: int) -> tuple[Array, Array]:
        chunk.follow(at, np.full(len(at), cause))
        return chunk.by_subject(parameters, _TOLERANCE)

    first, first_slopes = ending(times[0], 0)
    chances, slopes = np.zeros((count, len(first))), np.zeros((count, *first_slopes.shape))
    yield chances, slopes
    for start, stop in pairwise(times):
        logs, by_logs = ending(stop, 0)
        free = np.exp(np.minimum(logs - first, 0.0))
        lost = np.maximum(1 - free - chances.sum(axis=0), 0.0)
        by_lost = -free[:, None] * (by_logs - first_slopes) - slopes.sum(axis=0)
        parts, by_parts = np.ones(chances.shape), np.zeros(slopes.shape)
        if count > 1:
            heights, by_heights = map(
                np.array,
                zip(*(ending((start + stop) / 2, c + 1) for c in range(count)), strict=True),
            )
            parts = np.exp(heights - np.logaddexp.reduce(heights))
            by_parts = by_heights - (parts[..., None] * by_heights).sum(axis=0)
        chances, slopes = (
            chances + parts * lost,
            slopes + parts[..., None] * (by_lost + lost[:, None] * by_parts),
        )
        yield chances, slopes


def _covariance(fit: FitView) -> Array:
    assert fit.estimate.extended is not None
    return fit.estimate.extended.robust


def chance_bands(chances: Array, errors: Array, alpha: float) -> Array:
    """Band columns, with intervals for the log odds."""
    inner = np.clip(chances, 1e-12, 1 - 1e-12)
    margin = normal_critical(alpha) * errors / (inner * (1 - inner))
    lower, upper = (
        np.where(inner == chances, expit(logit(inner) + sign * margin), chances) for sign in (-1, 1)
    )
    return np.stack(
        [chances, errors, np.minimum(lower, chances), np.maximum(upper, chances)], axis=-1
    )


def survival_curve(
    fit: FitView,
    at: Any = None,
    by: By | None = None,
    *,
    alpha: float = 0.05,
    covariates: Covariates = MEAN,
) -> pd.DataFrame:
    event, axis = event_of(fit), fit.model.encoding.axes[0]
    points = (
        np.linspace(event.grid[0], event.grid[-1], DEFAULT_POINTS)
        if at is None
        else axis.to_numbers(at)
    )
    if not np.isfinite(points).all():
        raise DataError(f"at= holds a missing or infinite value of {axis.name!r}.")
    chosen = {
        *(() if by is None else columns_of(by)),
        *(covariates if isinstance(covariates, Mapping) else ()),
    }
    if unset := [name for name in event.changing if name not in chosen]:
        warn(
            f"{listed(unset)} changes during follow-up, but this curve holds it at one value "
            "throughout, so it is not the cohort's survival. Set it with by= or covariates=."
        )
    if event.of_entrants:
        warn(
            f"This curve is for subjects who enter at {axis.show(event.grid[0])}, and follows them "
            "far longer than most were seen. For those who enter later, use predict_risk()."
        )
    query = replace(fit.query(None, fit.model.block_names[0]), points=np.empty(0))
    settings = (
        {None: setting_of(fit, query, covariates, True)}
        if by is None
        else groups_of(fit, query, covariates, by, True)
    )
    columns = np.array(
        [chance_bands(*_of_population(fit, each, points), alpha) for each in settings.values()]
    )
    groups = [] if by is None else [group_index(by, settings)]
    causes = [] if len(event.causes) == 1 else [pd.Index(event.causes, name="cause")]
    return band_frame(columns, *groups, *causes, axis.from_numbers(points))


def _of_population(fit: FitView, setting: Setting, points: Array) -> tuple[Array, Array]:
    """The survival, or with several causes their incidences: (causes, points), with errors."""
    grid, several = event_of(fit).grid, len(event_of(fit).causes) > 1
    (multipliers, shares), points = _merged(fit, setting), np.maximum(points, grid[0])
    between = grid[grid < points.max(initial=grid[0])][::2] if several else []
    nodes, weights = _interpolation(grid, points)
    times, places = np.unique(np.r_[nodes, grid[0], between], return_inverse=True)
    subjects = _followed(fit.nobody.observations, Spells.constant(multipliers))
    found = incidences(fit, subjects, times[:, None].repeat(len(shares), axis=1), shares)
    chances, slopes = (
        np.sum(each, axis=0)[places[: len(nodes)]] for each in zip(*found, strict=True)
    )
    chances, covariance = np.clip(weights @ chances, 0.0, 1.0), _covariance(fit)
    errors = [standard_errors(weights @ each, covariance) for each in slopes.swapaxes(0, 1)]
    return (chances if several else 1 - chances).T, np.array(errors)


def _interpolation(grid: Array, points: Array) -> tuple[Array, csr_array]:
    """The times at which to evaluate a chance, and what takes those values to the `points`.

    Within a cell of the grid the hazard is linear in time, so a chance is smooth and changes
    little. If that needs fewer evaluations than the points do, it is read from a cubic in each.
    """
    end, rows = points.max(initial=grid[0]), np.arange(len(points))
    edges = _prolonged(grid, end)
    edges = np.append(edges[edges < end], end)
    nodes = np.outer(edges[:-1], 1 - _CUBIC) + np.outer(edges[1:], _CUBIC)
    if not 0 < len(np.unique(nodes)) < len(np.unique(points)):
        return points, csr_array((np.ones(len(rows)), (rows, rows)), (len(rows),) * 2)
    cells, size = np.maximum(np.searchsorted(edges, points) - 1, 0), len(_CUBIC)
    shares = (points - edges[cells]) / np.diff(edges)[cells]
    weights = np.ones((len(points), size))
    for j, other in permutations(range(size), 2):
        weights[:, j] *= (shares - _CUBIC[other]) / (_CUBIC[j] - _CUBIC[other])
    places = rows.repeat(size), (size * cells[:, None] + np.arange(size)).ravel()
    return nodes.ravel(), csr_array((weights.ravel(), places), (len(points), nodes.size))


def _merged(fit: FitView, setting: Setting) -> tuple[Array, Array]:
    """The multipliers and shares of the patterns, or of groups of them if they are many.

    A group stands at its mean. The log hazard is linear in the multipliers, so the error of an
    average is of second order in the spread of log hazards within the groups.
    """
    multipliers, shares = setting.multipliers, setting.shares
    if len(shares) <= 2**_HALVINGS:
        return dense(multipliers), shares
    assert fit.estimate.extended is not None
    hazard, parameters = hazard_of(fit.model, event_of(fit).grid), fit.estimate.extended.parameters
    units = np.eye(multipliers.shape[1] + 1, multipliers.shape[1], -1)
    logs = hazard.logs(parameters, units, hazard.values(fit.model.structure, parameters, units))[0]
    axes, sizes, _ = svd((logs[:, 1:] - logs[:, :1]).T, full_matrices=False)
    groups = _neighbours(multipliers @ (axes * sizes)[:, sizes >= 1e-10 * sizes[0]], shares)
    totals = np.bincount(groups, shares)
    means = csr_array((shares / totals[groups], (groups, np.arange(len(groups)))))
    return dense(means @ multipliers), totals


def _neighbours(points: Array, weights: Array) -> Array:
    """A group for each row of `points`, by cutting every group at its mean where it is widest."""
    rows, groups = np.arange(len(points)), np.zeros(len(points), int)
    for _ in range(_HALVINGS):
        means = csr_array((weights / np.bincount(groups, weights)[groups], (groups, rows)))
        gaps = points - (means @ points)[groups]
        widest = (means @ gaps**2).argmax(axis=1)[groups]
        groups = np.unique(2 * groups + (gaps[rows, widest] > 0), return_inverse=True)[1]
    return groups
