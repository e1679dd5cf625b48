"""Numbers that sum a curve up, and reference curves for single observations."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import finite_vector
from pfda_py.curves.checks.spreads import warn_of_one_spread
from pfda_py.curves.results.families.predictions import CountPrediction
from pfda_py.curves.results.groups.levels import Levels
from pfda_py.curves.results.groups.means import on_scale
from pfda_py.curves.results.groups.scales import Scale, response_scales, view_on
from pfda_py.curves.results.groups.settings import (
    MEAN,
    By,
    Covariates,
    Setting,
    by_spread,
    group_index,
    groups_of,
    setting_of,
    view_of_groups,
)
from pfda_py.curves.results.groups.shapes import FEATURES, Features, features_of, weights_of
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.scoring.classes import by_class, in_classes
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.view import FitView
from pfda_py.design import Rows
from pfda_py.design.curves.build import reread
from pfda_py.errors import DataError, PfdaError, check_choice
from pfda_py.results.bands import band_frame, standard_errors
from pfda_py.results.prediction import NormalPrediction, Prediction

LEVELS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
_GRID, _STEP = 401, 1e-6
_NAMES = pd.Index(FEATURES, name="feature")


def features(
    fit: FitView,
    *,
    by: By | None = None,
    subjects: Any = None,
    between: Any = None,
    deriv: int = 0,
    of: str | None = None,
    alpha: float = 0.05,
    covariates: Covariates = MEAN,
    scale: str = "link",
) -> pd.DataFrame:
    check_choice("scale", scale, ("link", "response"))
    fit = view_on(view_of_groups(fit), of, scale) if subjects is None else fit
    query = fit.query(between, of, deriv, alpha)
    if between is not None and (len(query.points) != 2 or query.points[0] >= query.points[1]):
        raise PfdaError(f"between must be (start, end) with start < end, not {between!r}.")
    if by is not None and subjects is not None:
        raise PfdaError("Give by for groups or subjects for subjects, not both.")
    grid = np.linspace(query.points[0], query.points[-1], _GRID)
    if subjects is not None:
        which = fit.find_subjects(subjects, of)

        def table(levels: Levels) -> pd.DataFrame:
            tables = np.array(list(_of_subjects(fit, levels.scale, query, grid, which, of)))
            _keep_in_range(tables, levels.scale, grid)
            return _dated(band_frame(tables, fit.units(of)[0].ids[which], _NAMES), query, 0)

        return on_scale(fit, query, scale, table)
    groups = (
        {None: setting_of(fit, query, covariates, scale != "link")}
        if by is None
        else groups_of(fit, query, covariates, by, scale != "link")
    )
    return on_scale(fit, query, scale, partial(_of_groups, grid, groups, by))


def _of_groups(
    grid: Array, groups: Mapping[Any, Setting], by: By | None, levels: Levels
) -> pd.DataFrame:
    curves, rows = map(
        np.array, zip(*(levels.linearised(grid, each) for each in groups.values()), strict=True)
    )
    areas, query = weights_of(grid) @ rows, levels.query
    dfs = np.minimum(levels.dfs(np.vstack([areas, areas[1:] - areas[0]])), 1e6)
    found: list[Features] = features_of(
        grid, curves, rows, levels.covariance(rows), float(dfs.min())
    )
    found += [each - found[0] for each in found[1:]]
    tables = np.array([each.table(query.alpha, df) for each, df in zip(found, dfs, strict=True)])
    _keep_in_range(tables[: len(groups)], levels.scale, grid)
    if by is None:
        return _dated(band_frame(tables, _NAMES), query, 0)
    reference, *others = groups
    labels = group_index(by, [*groups, *(f"{level} - {reference}" for level in others)])
    return _dated(band_frame(tables, labels.astype(object), _NAMES), query, len(others))


def _keep_in_range(tables: Array, scale: Scale, grid: Array) -> None:
    """Cut the intervals of areas, averages and extremes to the values that a scale can take."""
    lengths = np.array([[grid[-1] - grid[0]], [1.0], [1.0], [1.0]])
    with np.errstate(over="ignore"):
        low, high = scale.unlinked(np.array([-np.inf, np.inf]))[:, None, None] * lengths
    tables[:, :4, 2:] = np.clip(tables[:, :4, 2:], low, high)


def _of_subjects(
    fit: FitView, scale: Scale, query: Query, grid: Array, which: Array, of: str | None
) -> Iterator[Array]:
    query.warn_of_frozen_terms()
    units, multipliers = fit.units(of)
    # Of a Dask fit's subjects, only those that were named are here.
    count = len(units.ids) if fit.model.structure.n_levels > 1 else fit.estimate.n_subjects
    df = max(count - 1, 1)
    for batch in units.batches(which, uncertain=True):
        covariates = multipliers[which[batch.subjects]]
        codes = fit.spread_codes[which[batch.subjects]]
        for own, code, coefficients, covariance in zip(
            covariates, codes, *batch.smooth(query.block), strict=True
        ):
            rows, offset = fit.population.design(query.block, grid, query.deriv, own[None])
            level, variance = rows @ coefficients + offset, standard_errors(rows, covariance) ** 2
            curve, above = (
                scale.by_level[code].of_subject(grid, level + step, variance)
                for step in (0.0, _STEP)
            )
            if type(scale) is not Scale:
                rows = rows * (above - curve)[:, None] / _STEP
            yield features_of(grid, curve[None], rows[None], covariance, df)[0].table(
                query.alpha, df
            )


def centiles(
    fit: FitView,
    at: Any = None,
    levels: Sequence[float] = LEVELS,
    *,
    of: str | None = None,
    covariates: Covariates = "mean",
    by: By | None = None,
    scale: str = "link",
    given: Any = None,
) -> pd.DataFrame:
    if fit.model.has_two_domains:
        raise PfdaError("Centiles need one domain. zscores(new) places rows of an additive fit.")
    check_choice("scale", scale, ("link", "response"))
    check_settled(covariates)
    warn_of_one_spread(fit.estimate.notes)
    fit, shares = view_of_groups(fit) if given is None else fit, shares_of(levels)
    query, columns = fit.query(at, of), np.atleast_1d(levels).tolist()
    transform = fit.model.transforms[query.block] if scale == "response" else None
    if scale == "response" and transform is None:
        response_scales(fit, query.block)  # This refuses a transform that cannot be undone.

    def curves(setting: Setting, rows: Rows | None = None) -> pd.DataFrame:
        prediction = _reference(fit, query, setting, rows)
        ends = np.transpose(
            [
                prediction.conf_int(True, min(2 * p, 2 - 2 * p, 1 - 1e-12))[:, int(p > 0.5)]
                for p in shares
            ]
        )
        return pd.DataFrame(transform.undone(ends) if transform else ends, query.index, columns)

    if given is not None:
        rows, setting = one_subject(fit, given, covariates, by)
        return curves(setting, rows)
    if (by := by_spread(fit, covariates, by)) is None:
        return curves(setting_of(fit, query, covariates))
    groups = groups_of(fit, query, covariates, by)
    return pd.concat(
        {level: curves(each) for level, each in groups.items()}, names=[group_index(by, ()).name]
    )


def shares_of(levels: Sequence[float]) -> Array:
    """The levels of centiles as probabilities."""
    given = finite_vector("levels", levels)
    shares = given / 100 if given.max(initial=0) >= 1 else given
    if not len(shares) or shares.min() <= 0 or shares.max() >= 1:
        raise PfdaError(f"levels must lie between 0 and 1, or 0 and 100, not {levels!r}.")
    return shares


def check_settled(covariates: Covariates) -> None:
    if covariates == "observed":
        raise PfdaError(
            "Centiles are for given covariates: use 'mean', 'zero' or a dict of values."
        )


def one_subject(
    fit: FitView, given: Any, covariates: Covariates, by: By | None
) -> tuple[Rows, Setting]:
    """The rows of the one subject in `given`, and the setting of its average covariates."""
    if by is not None or covariates != "mean":
        raise PfdaError("The subject in given has its own covariates. Leave out by and covariates.")
    given = fit.with_subject(given)
    design = reread(fit.model.encoding, fit.model.driver, given, fitted=False)
    if design is None or len(design.rows.ids) > 1:
        count = 0 if design is None else len(design.rows.ids)
        raise DataError(f"given must hold the complete rows of one subject, but has {count}.")
    setting = Setting(fit.population, design.multipliers, np.ones(1), np.zeros(1))
    return fit.encode(given, responses=True), setting


def zscores(
    fit: FitView, new: Any, given: Any = None, *, of: str | None = None
) -> "pd.Series[float]":
    r, known = fit.model.find_response(of), () if given is None else (given,)
    rows = fit.encode(new, responses=True, known=known)
    warn_of_one_spread(fit.estimate.notes)
    subjects = fit.scored(given, rows, fit.nobody)
    moments = subjects.predict(rows, uncertain=True)[:, :, r].T
    whole = _continuous(fit, r, moments, rows.index[rows.positions])
    scores = in_classes(fit, r, whole, by_class(subjects, rows, r)).zscores(rows.responses[:, r])
    values, index = fit.spread(scores[:, None], rows, new)
    return pd.Series(values[:, 0], index, name="z")


def _reference(fit: FitView, query: Query, setting: Setting, rows: Rows | None) -> Prediction:
    """The distribution of an observation at each point: a new subject's, or that with `rows`."""
    model, structure = fit.model, fit.model.structure
    r = structure.blocks[query.block].response
    design = np.zeros((len(query.points), structure.n_responses, structure.n_fixed))
    own = setting.population.design(query.block, query.points, 0, setting.multipliers)[0]
    design[:, r] = own / model.response_scaling.scales[r]
    subjects, place = (fit.nobody, -1) if rows is None else (fit.subjects_of(rows), 0)
    (batch,) = subjects.batches(np.array([place]), uncertain=True)
    points = np.zeros(len(design), dtype=np.intp), query.points, design
    known = rows is None and model.encoding.spread_levels
    chances = setting.levels[:, None] if known else batch.weights
    classes = (
        np.column_stack([chance[points[0]], each.moments(*points)[:, :, r].T])
        for chance, each in zip(chances, batch.batches, strict=True)
    )
    whole = _continuous(fit, r, batch.moments(*points)[:, :, r].T, query.index)
    return in_classes(fit, r, whole, classes)


def _continuous(
    fit: FitView, r: int, moments: Array, index: "pd.Index[Any]"
) -> NormalPrediction | CountPrediction:
    prediction = prediction_of(fit.model, fit.estimate, r, moments, index)
    if not isinstance(prediction, NormalPrediction | CountPrediction):
        raise PfdaError(
            "Centiles and z scores need a continuous response or a count. See predict()."
        )
    return prediction


def _dated(table: pd.DataFrame, query: Query, differences: int) -> pd.DataFrame:
    """Times in the domain's own type. Their errors, and the last groups' differences, stay days."""
    model = query.population.model
    axis = model.encoding.axes[model.structure.blocks[query.block].domain]
    if not axis.unit:
        return table
    places = np.arange(len(table) - len(FEATURES) * differences)
    rows, dated = places[places % len(FEATURES) >= 4], table.astype(object)
    for column in (0, 2, 3):
        dated.iloc[rows, column] = list(axis.from_numbers(table.to_numpy()[rows, column]))
    return dated
