"""A chart's curves by group: L, M and S, centiles, and medians or means with their bands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.charts.likelihood import quantiles
from pfda_py.curves.charts.model import shape_design, spread_codes
from pfda_py.curves.charts.view import ChartView
from pfda_py.curves.results.groups import features as reference
from pfda_py.curves.results.groups.levels import Levels, Linearised
from pfda_py.curves.results.groups.scales import Scale
from pfda_py.curves.results.groups.settings import (
    By,
    Covariates,
    Setting,
    by_spread,
    columns_of,
    group_index,
    groups_of,
    setting_of,
)
from pfda_py.curves.results.query import Query
from pfda_py.errors import PfdaError, warn

_STEP = 1e-4


@dataclass(frozen=True)
class Group:
    """A `setting` of the covariates, and the `code` of its level of `spread` if that is set."""

    setting: Setting
    code: int | None


@dataclass(frozen=True)
class _Median(Scale):
    """Undoes the log of the median of a `fit`. The other parameters are those of S and L."""

    fit: ChartView

    @property
    def covariance(self) -> Array:
        return self.fit.chart.covariance

    @cached_property
    def by_level(self) -> tuple[Scale, ...]:
        """A median does not depend on the spread."""
        return (self,)

    def spreads(self, points: Array) -> tuple[Array, Array]:
        return np.empty((0, len(points))), np.empty(
            (0, len(points), self.fit.chart.coefficients.size)
        )

    def average(self, level: Array, spreads: Array) -> Array:
        return np.exp([level, level])

    def linked(self, values: Array) -> tuple[Array, Array]:
        return np.log(values), 1 / values

    def unlinked(self, values: Array) -> Array:
        return np.exp(values)


@dataclass(frozen=True)
class ChartLevels(Levels):
    """The median of each `Group` on its own `scale`, or if `of_means` its mean."""

    scale: _Median
    of_means: bool

    @classmethod
    def of(cls, fit: ChartView, query: Query, of_means: bool) -> "ChartLevels":
        return cls(query, _Median(fit, 0), of_means)

    def __post_init__(self) -> None:
        if self.query.deriv > 2:
            raise PfdaError("Under family='lms', deriv is 0, 1 or 2.")

    def linearised(self, points: Array, setting: Any) -> Linearised:
        """Derivatives are central differences."""
        order, step = self.query.deriv, _STEP * self.scale.fit.model.structure.blocks[0].length
        around = (self._curve(points + step * (j - order / 2), setting) for j in range(order + 1))
        values, slopes = (np.diff(x, order, axis=0)[0] for x in zip(*around, strict=True))
        return values / step**order, slopes / step**order

    def bands(self, setting: Any) -> Array:
        if not self.query.deriv:
            return super().bands(setting)
        return self._bands(lambda points: self.linearised(points, setting))[:, :4]

    def _curve(self, points: Array, group: Group) -> Linearised:
        fit, plain = self.scale.fit, Levels(replace(self.query, deriv=0), self.scale)
        medians, slopes = plain.linearised(points, replace(group.setting, levels=np.ones(1)))
        if not self.of_means:
            return medians, slopes
        if group.code is None:
            name = fit.model.encoding.formula.spread
            raise PfdaError(f"The mean depends on the spread, so give by={name!r}, or set {name}.")
        levels = fit.levels_at(np.log(medians), points, group.code)
        means, *moved = (
            fit.chart.expected(0.0, 1.0, levels + _STEP * way[:, None])
            for way in np.diag([0.0, 1.0, 1.0])
        )
        design, first = shape_design(fit.model, points, group.code), fit.model.structure.n_fixed
        slopes *= (means / medians)[:, None]
        slopes[:, first : len(fit.chart.covariance)] = np.hstack(
            [design * (each - means)[:, None] / _STEP for each in moved]
        )
        return means, slopes


def groups(
    fit: ChartView, query: Query, covariates: Covariates, by: By | None, averaged: bool = False
) -> dict[Any, Group]:
    """Those of `by`; or one for all, under None."""
    encoding, values = fit.model.encoding, covariates if isinstance(covariates, Mapping) else {}
    name = encoding.formula.spread

    def code(cell: Mapping[Any, Any]) -> int | None:
        if name not in cell:
            return None if name else 0
        return fit.level_place(cell[name])

    if by is None:
        return {None: Group(setting_of(fit, query, covariates, averaged), code(values))}
    settings, names = groups_of(fit, query, covariates, by, averaged), columns_of(by)
    cells = {
        ":".join(map(str, cell)): {**values, **dict(zip(names, cell, strict=True))}
        for cell in product(*(fit.averages.groups[each] for each in names))
    }
    return {label: Group(each, code(cells[str(label)])) for label, each in settings.items()}


def lms_table(fit: ChartView, at: Any, by: By | None, covariates: Covariates) -> pd.DataFrame:
    def table(levels: Array, index: "pd.Index[Any]") -> pd.DataFrame:
        return pd.DataFrame({"L": levels[2], "M": np.exp(levels[0]), "S": np.exp(levels[1])}, index)

    return _by_group(fit, fit.query(at, None), covariates, by, table)


def centiles(
    fit: ChartView,
    at: Any,
    levels: Any,
    of: str | None,
    covariates: Covariates,
    by: By | None,
    given: Any,
) -> pd.DataFrame:
    query, shares = fit.query(at, of), reference.shares_of(levels)

    def table(lms: Array, index: "pd.Index[Any]", z: Array | None = None) -> pd.DataFrame:
        z = ndtri(shares)[:, None] if z is None else z
        if (lms[2] * np.exp(lms[1]) * z <= -1).any():
            warn("A centile lies beyond the end of its Box-Cox distribution, at zero or infinity.")
        return pd.DataFrame(quantiles(z, lms).T, index, np.atleast_1d(levels).tolist())

    if given is None:
        return _by_group(fit, query, covariates, by, table)
    rows, setting = reference.one_subject(fit, given, covariates, by)
    z = reference.centiles(fit.curves, query.index, levels, given=given).to_numpy().T
    code = int(np.ravel(spread_codes(rows))[0])
    return table(_levels(fit, query, Group(setting, code)), query.index, z)


def _by_group(
    fit: ChartView,
    query: Query,
    covariates: Covariates,
    by: By | None,
    table: Callable[[Array, "pd.Index[Any]"], pd.DataFrame],
) -> pd.DataFrame:
    reference.check_settled(covariates)
    by = by_spread(fit, covariates, by)
    found = groups(fit, query, covariates, by).items()
    tables = {label: table(_levels(fit, query, each), query.index) for label, each in found}
    return tables[None] if by is None else pd.concat(tables, names=[group_index(by, ()).name])


def _levels(fit: ChartView, query: Query, group: Group) -> Array:
    design, offset = group.setting.population.design(0, query.points, 0, group.setting.multipliers)
    logs = design @ fit.estimate.fit.parameters.fixed + offset
    return fit.levels_at(logs, query.points, group.code or 0)
