"""Mean curves: overall and by group, their differences, and smooth terms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.results.groups.contrasts import t_bands
from pfda_py.curves.results.groups.levels import Levels
from pfda_py.curves.results.groups.multiplicity import ADJUSTMENTS
from pfda_py.curves.results.groups.scales import Scale, response_scales, view_on
from pfda_py.curves.results.groups.settings import (
    MEAN,
    ZERO,
    By,
    Covariates,
    columns_of,
    group_index,
    groups_of,
    setting_of,
    view_of_groups,
)
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.view import FitView
from pfda_py.design import Axis
from pfda_py.design.covariates.matrix import Piece
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results.bands import TUBE_POINTS, band_frame, check_alpha, read_points


def mean_curve(
    fit: FitView,
    at: Any = None,
    *,
    of: str | None = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
    covariates: Covariates = ZERO,
    by: By | None = None,
    scale: str = "link",
    since: Any = None,
) -> pd.DataFrame:
    check_choice("scale", scale, ("link", "response"))
    fit = view_on(view_of_groups(fit), of, scale)
    query = fit.query(at, of, deriv, alpha, simultaneous).changing(since)
    return _means(fit, query, scale, covariates, by, scale == "response")


def probability_curve(
    fit: FitView,
    at: Any = None,
    *,
    of: str | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    covariates: Covariates = ZERO,
    by: By | None = None,
) -> pd.DataFrame:
    query = fit.pooled.query(at, of, 0, alpha, simultaneous)
    return _means(fit.pooled, query, "probability", covariates, by, by is not None)


def difference(
    fit: FitView,
    by: By,
    at: Any = None,
    *,
    reference: Any = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
    of: str | None = None,
    covariates: Covariates = MEAN,
    scale: str = "link",
    since: Any = None,
    pairwise: bool = False,
    adjust: str | None = None,
) -> pd.DataFrame:
    check_choice("scale", scale, ("link", "response", "ratio", "probability"))
    check_comparison(pairwise, adjust, simultaneous)
    if (
        adjust
        and scale != "link"
        and fit.model.encoding.families[fit.model.find_response(of)] == "ordinal"
    ):
        raise PfdaError("adjust does not span ordered categories. Leave out scale=, or adjust=.")
    fit = view_on(view_of_groups(fit), of, scale)
    query = fit.query(at, of, deriv, alpha, simultaneous).changing(since)
    groups = groups_of(fit, query, covariates, by, scale != "link")
    table = partial(compared, groups, by, reference, scale == "ratio", pairwise, adjust)
    return on_scale(fit, query, scale, table)


def check_comparison(pairwise: bool, adjust: str | None, simultaneous: bool) -> None:
    check_choice("adjust", adjust, (None, *ADJUSTMENTS))
    check_choice("pairwise", pairwise, (False, True))
    if adjust and simultaneous:
        raise PfdaError("adjust covers the rows returned, and simultaneous all times. Give one.")


def compared(
    groups: Mapping[Any, Any],
    by: By,
    reference: Any,
    ratio: bool,
    pairwise: bool,
    adjust: str | None,
    levels: Levels,
) -> pd.DataFrame:
    """The table of `difference`, from each group's setting."""
    base = reference_among(list(groups), by, reference)
    others, sign = [level for level in groups if level != base], "/" if ratio else "-"
    pairs = {level: (groups[level], groups[base]) for level in others}
    if pairwise:
        both = combinations([base, *others], 2)
        pairs = {f"{b} {sign} {a}": (groups[b], groups[a]) for a, b in both}
    columns = levels.compared(list(pairs.values()), ratio, adjust)
    name = levels.scale.fit.model.encoding.spread_only
    if columns_of(by) == [name] and not columns[:, 1].any():
        raise PfdaError(
            f"{name!r} is not in the formula, so its levels share this curve. Add it, to compare "
            "them."
        )
    frame = band_frame(columns[:, :4], group_index(by, pairs), levels.query.index)
    return frame.assign(pvalue=columns[:, 4])


def reference_among(levels: list[Any], by: By, reference: Any) -> Any:
    """The first level by default. A cell may be named by a tuple."""
    if isinstance(reference, tuple) and not isinstance(by, str):
        reference = ":".join(map(str, reference))
    if reference is not None and (pd.api.types.is_list_like(reference) or reference not in levels):
        raise PfdaError(f"reference={reference!r} is not among the levels {levels}.")
    return levels[0] if reference is None else reference


def on_scale(
    fit: FitView, query: Query, scale: str, table: Callable[[Levels], pd.DataFrame]
) -> pd.DataFrame:
    """The `table` on a scale. Ordered categories make one more level, before the index's last."""
    r = fit.model.structure.blocks[query.block].response
    if scale == "probability" and not isinstance(fit.model.structure.likelihoods[r], Bounded):
        raise PfdaError("A probability curve needs a binary or ordinal response over one domain.")
    scales = (
        {None: Scale(fit, query.block)} if scale == "link" else response_scales(fit, query.block)
    )
    next(iter(scales.values())).warn_if_unseen(query.points)
    tables = {category: table(Levels(query, each)) for category, each in scales.items()}
    if None in tables:
        return tables[None]
    whole = pd.concat(tables, names=[fit.model.encoding.response_names[r]])
    if whole.index.nlevels == 2:
        return whole
    order = np.argsort(pd.factorize(whole.index.get_level_values(1))[0], kind="stable")
    return whole.swaplevel(0, 1).iloc[order]


def _means(
    fit: FitView, query: Query, scale: str, covariates: Covariates, by: By | None, averaged: bool
) -> pd.DataFrame:
    if by is None:
        groups = {None: setting_of(fit, query, covariates, averaged)}
    else:
        groups = groups_of(fit, query, covariates, by, averaged)
    return on_scale(fit, query, scale, partial(bands_of, groups, by))


def bands_of(groups: Mapping[Any, Any], by: By | None, levels: Levels) -> pd.DataFrame:
    """The table of `mean_curve`, from each group's setting."""
    outer = [] if by is None else [group_index(by, groups)]
    bands = np.array(list(map(levels.bands, groups.values())))
    return band_frame(bands, *outer, levels.query.index)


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
    piece, model = smooth_piece(fit, term), fit.model
    *by, factor = (model.encoding.covariates.factors[i] for i in piece.factors)
    if by and by[0].levels is not None:
        of = model.block_names[piece.domain] if model.has_two_domains else of
        options: dict[str, Any] = {"deriv": deriv, "alpha": alpha, "simultaneous": simultaneous}
        # Like a coefficient, a term describes subjects within a class.
        fit = replace(fit, estimate=replace(fit.estimate, pooled=None)) if model.classes else fit
        return difference(fit, by[0].variable.columns, at, of=of, **options).drop(columns="pvalue")
    assert factor.spline is not None
    axis = (
        model.encoding.axes[piece.domain] if by else Axis.of(pd.Series([0.0]), factor.variable.name)
    )
    points, deriv = read_points(at, axis, factor.spline.domain), whole_number("deriv", deriv, 0)
    r = model.find_response(of)
    rows = term_rows(fit, piece, r, points, deriv)
    grid = np.linspace(*factor.spline.domain, TUBE_POINTS)
    fine = term_rows(fit, piece, r, grid, deriv) if simultaneous else None
    estimate, inference = rows @ fit.estimate.fit.parameters.fixed, fit.inference
    columns = t_bands(
        estimate, rows, inference.covariance, inference.dfs(rows), check_alpha(alpha), fine
    )
    return band_frame(columns[:, :4], axis.from_numbers(points))


def smooth_piece(fit: FitView, term: str) -> Piece:
    covariates = fit.model.encoding.covariates
    pieces = {p.term: p for p in covariates.pieces if covariates.factors[p.factors[-1]].spline}
    if not pieces:
        raise PfdaError("The formula has no smooth term, such as s(age).")
    typed = {name.replace(" ", ""): name for name in pieces}.get(str(term).replace(" ", ""), term)
    check_choice("term", typed, pieces)
    return pieces[typed]


def term_rows(fit: FitView, piece: Piece, r: int, points: Array, deriv: int) -> Array:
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
