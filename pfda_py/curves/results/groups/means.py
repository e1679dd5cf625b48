"""Mean curves: overall and by group, their differences, and smooth terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.curves.results.groups.contrasts import t_bands
from pfda_py.curves.results.groups.levels import Levels
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.view import FitView
from pfda_py.design import Axis
from pfda_py.design.covariates.matrix import Piece
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results.bands import TUBE_POINTS, band_frame, check_alpha, read_points
from pfda_py.results.prediction import probability

Covariates = str | Mapping[str, Any]


def mean_curve(
    fit: FitView,
    at: Any = None,
    *,
    of: str | None = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
    covariates: Covariates = "zero",
    by: str | None = None,
) -> pd.DataFrame:
    query = fit.query(at, of, deriv, alpha, simultaneous)
    return _means(fit, levels_on(fit, query), covariates, by)


def probability_curve(
    fit: FitView,
    at: Any = None,
    *,
    of: str | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    covariates: Covariates = "zero",
    by: str | None = None,
) -> pd.DataFrame:
    query = fit.query(at, of, 0, alpha, simultaneous)
    probits = _means(fit, levels_on(fit, query, "probit"), covariates, by)
    density = np.exp(-(probits["estimate"] ** 2) / 2) / np.sqrt(2 * np.pi)
    return probits.apply(probability).assign(se=probits["se"] * density)


def difference(
    fit: FitView,
    by: str,
    at: Any = None,
    *,
    reference: Any = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
    of: str | None = None,
    covariates: Covariates = "mean",
    scale: str = "link",
) -> pd.DataFrame:
    check_choice("scale", scale, ("link", "probability"))
    query = fit.query(at, of, deriv, alpha, simultaneous)
    return _differences(fit, levels_on(fit, query, scale), covariates, by, reference)


def term_curve(
    fit: FitView,
    term: str,
    at: Any = None,
    *,
    of: str | None = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
) -> pd.DataFrame:
    piece, model = _smooth_piece(fit, term), fit.model
    *by, factor = (model.encoding.covariates.factors[i] for i in piece.factors)
    if by and by[0].levels is not None:
        of = model.block_names[piece.domain] if model.driver == "additive" else of
        options: dict[str, Any] = {"deriv": deriv, "alpha": alpha, "simultaneous": simultaneous}
        return difference(fit, by[0].variable.columns[0], at, of=of, **options).drop(
            columns="pvalue"
        )
    assert factor.spline is not None
    axis = (
        model.encoding.axes[piece.domain] if by else Axis.of(pd.Series([0.0]), factor.variable.name)
    )
    points, deriv = read_points(at, axis, factor.spline.domain), whole_number("deriv", deriv, 0)
    r = model.find_response(of)
    rows = _term_rows(fit, piece, r, points, deriv)
    grid = np.linspace(*factor.spline.domain, TUBE_POINTS)
    fine = _term_rows(fit, piece, r, grid, deriv) if simultaneous else None
    estimate, inference = rows @ fit.estimate.fit.parameters.fixed, fit.inference
    columns = t_bands(
        estimate, rows, inference.covariance, inference.dfs(rows), check_alpha(alpha), fine
    )
    return band_frame(columns[:, :4], axis.from_numbers(points))


def _smooth_piece(fit: FitView, term: str) -> Piece:
    covariates = fit.model.encoding.covariates
    pieces = {p.term: p for p in covariates.pieces if covariates.factors[p.factors[-1]].spline}
    if not pieces:
        raise PfdaError("The formula has no smooth term, such as s(age).")
    typed = {name.replace(" ", ""): name for name in pieces}.get(str(term).replace(" ", ""), term)
    check_choice("term", typed, pieces)
    return pieces[typed]


def _term_rows(fit: FitView, piece: Piece, r: int, points: Array, deriv: int) -> Array:
    model, covariates = fit.model, fit.model.encoding.covariates
    spline = covariates.factors[piece.factors[-1]].spline
    assert spline is not None
    columns = np.zeros((len(points), model.structure.n_covariates))
    columns[:, covariates.by_column([p is piece for p in covariates.pieces])] = spline(
        points, deriv
    )
    constant = [p.factors == piece.factors[:-1] for p in covariates.pieces]
    columns[:, covariates.by_column(constant)] = deriv == 0
    rows = np.zeros((len(points), model.structure.n_fixed))
    units = model.covariate_scaling.matrix * model.response_scaling.scales[r]
    rows[:, model.structure.covariate_rows[r]] = columns @ units
    return rows


def levels_on(fit: FitView, query: Query, scale: str = "link") -> Levels:
    return Levels(query, fit.inference, fit.estimate.covariance, scale)


def _means(fit: FitView, levels: Levels, covariates: Covariates, by: str | None) -> pd.DataFrame:
    query = levels.query
    if by is None:
        return band_frame(levels.bands(setting_of(fit, query, covariates))[:, :4], query.index)
    groups = groups_of(fit, query, covariates, by)
    columns = np.array([levels.bands(each)[:, :4] for each in groups.values()])
    return band_frame(columns, pd.Index(list(groups), name=by), query.index)


def _differences(
    fit: FitView, levels: Levels, covariates: Covariates, by: str, reference: Any
) -> pd.DataFrame:
    groups = groups_of(fit, levels.query, covariates, by)
    reference = next(iter(groups)) if reference is None else reference
    if pd.api.types.is_list_like(reference) or reference not in groups:
        raise PfdaError(f"reference={reference!r} is not among the levels {list(groups)}.")
    base = groups.pop(reference)
    columns = np.vstack([levels.bands(each, base) for each in groups.values()])
    frame = band_frame(columns[:, :4], pd.Index(list(groups), name=by), levels.query.index)
    return frame.assign(pvalue=columns[:, 4])


def setting_of(fit: FitView, query: Query, covariates: Covariates) -> Array:
    """The multipliers at which a curve is shown."""
    if not isinstance(covariates, Mapping):
        return query.reference(covariates)[0]
    average = query.reference("mean")[0]
    return fit.averages.multipliers(fit.model.encoding, average, covariates)


def groups_of(fit: FitView, query: Query, covariates: Covariates, by: str) -> dict[Any, Array]:
    """The multipliers of each level of a column, the reference's first."""
    if not isinstance(covariates, Mapping):
        check_choice("covariates", covariates, ("zero", "mean"))
        covariates = {}
    levels = fit.averages.levels(fit.model.encoding, by)
    if by in covariates:
        raise PfdaError(f"{by!r} is given both as by and in covariates. Leave one out.")
    return {level: setting_of(fit, query, {**covariates, by: level}) for level in levels}
