"""The covariates at which a curve is shown: given values, averages, or those that were observed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.query import Default, Query
from pfda_py.curves.results.view import FitView
from pfda_py.design.curves.settings import (
    incomplete_factors,
    membership_columns,
    pinned,
    settable_columns,
)
from pfda_py.errors import PfdaError, check_choice, warn
from pfda_py.wide import Matrix

Covariates = str | Mapping[str, Any]
By = str | Sequence[str]
_KINDS = ("zero", "mean", "observed", "equal")


ZERO, MEAN = Default("zero"), Default("mean")


@dataclass(frozen=True)
class Setting:
    """One pattern of covariates, or several to average over.

    Attributes
    ----------
    population : the model, in which a covariate that follows the domain may be held at a value.
    multipliers, shares : (patterns, q), and their weights, which sum to 1.
    variances : each pattern's sum of squared subjects' weights; zero if they are not a sample.
    levels : the chances of the levels of `spread`, for all patterns or for each.
    """

    population: Population
    multipliers: Matrix
    shares: Array
    variances: Array
    levels: Array = field(default_factory=lambda: np.ones(1))


def view_of_groups(fit: FitView) -> FitView:
    """The fit of one class for all, if setting a covariate would also move the classes' shares."""
    encoding = fit.model.encoding
    shared = membership_columns(encoding) & set(settable_columns(encoding, timed=True))
    return fit.pooled if shared else fit


def setting_of(
    fit: FitView, query: Query, covariates: Covariates, averaged: bool = False
) -> Setting:
    """If `averaged`, covariates that the caller leaves open are taken as observed."""
    if isinstance(covariates, Mapping):
        return _with_values(fit, query, covariates, averaged)
    check_choice("covariates", covariates, _KINDS)
    if _are_observed(covariates, averaged) or covariates == "equal":
        return _with_values(fit, query, {}, covariates != "equal", covariates == "equal")
    setting = Setting(fit.population, query.reference(covariates), np.ones(1), np.zeros(1))
    encoding = fit.model.encoding
    name, values = encoding.formula.spread, {}
    if covariates == "zero" and any(
        name in f.variable.columns for f in encoding.covariates.factors
    ):
        values = {str(name): fit.averages.levels(encoding, name)[0]}
    return _with_levels(fit, setting, values)


def groups_of(
    fit: FitView, query: Query, covariates: Covariates, by: By, averaged: bool = False
) -> dict[Any, Setting]:
    """The setting of each level of a column, or of each cell of several; the reference's first."""
    names = columns_of(by)
    levels = [fit.averages.levels(fit.model.encoding, name) for name in names]
    equal = covariates == "equal"
    if not isinstance(covariates, Mapping):
        check_choice("covariates", covariates, _KINDS)
        averaged, covariates = _are_observed(covariates, averaged), {}
    for name in (name for name in names if name in covariates):
        raise PfdaError(f"{name!r} is given both as by and in covariates. Leave one out.")
    return {
        cell[0] if len(names) == 1 else ":".join(map(str, cell)): _with_values(
            fit, query, {**covariates, **dict(zip(names, cell, strict=True))}, averaged, equal
        )
        for cell in product(*levels)
        if fit.averages.has_cell(fit.model.encoding, dict(zip(names, cell, strict=True)))
    }


def by_spread(fit: FitView, covariates: Covariates, by: By | None) -> By | None:
    """Each level of `spread` has its own centiles, so it makes groups unless it is set."""
    name, names = fit.model.encoding.formula.spread, [] if by is None else columns_of(by)
    if name and name not in (*names, *(covariates if isinstance(covariates, Mapping) else ())):
        return [*names, name]
    return by


def columns_of(by: By) -> list[str]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names or len(set(map(repr, names))) < len(names):
        raise PfdaError(f"by must name one column, or several different ones, not {by!r}.")
    return names  # type: ignore[return-value]


def group_index(by: By, labels: Any) -> "pd.Index[Any]":
    """A cell of several columns is named like "B:m"."""
    return pd.Index(list(labels), name=":".join(columns_of(by)))


def _are_observed(covariates: str, averaged: bool) -> bool:
    return covariates == "observed" or (averaged and isinstance(covariates, Default))


def _with_values(
    fit: FitView, query: Query, values: Mapping[str, Any], observed: bool, equal: bool = False
) -> Setting:
    return _with_levels(fit, _of_values(fit, query, values, observed, equal), values, equal)


def _with_levels(
    fit: FitView, setting: Setting, values: Mapping[str, Any], equal: bool = False
) -> Setting:
    """The level of `spread` is that in `values`, or each pattern's own, or else anyone's."""
    encoding = fit.model.encoding
    if not encoding.spread_levels:
        return setting
    certain = np.eye(len(encoding.spread_levels))
    if (name := str(encoding.formula.spread)) in values:
        return replace(setting, levels=certain[fit.level_place(values[name])])
    if len(setting.shares) > 1 and fit.patterns is not None:
        return replace(setting, levels=certain[fit.patterns.levels])
    shares = np.array([each.weight for each in fit.estimate.predictors])
    return replace(setting, levels=certain.mean(axis=0) if equal else shares)


def _of_values(
    fit: FitView, query: Query, values: Mapping[str, Any], observed: bool, equal: bool
) -> Setting:
    encoding, averages, population = fit.model.encoding, fit.averages, fit.population
    average = query.reference("mean", values)[0]
    if (held := pinned(encoding, values)) is not encoding:
        population = replace(population, model=replace(fit.model, encoding=held))
    block = fit.model.structure.blocks[query.block]
    for name, value in values.items():
        averages.warn_if_unseen(encoding, name, value, block.response, block.domain, query.points)
    if equal:
        balanced = averages.balanced(encoding).multipliers(encoding, None, values)
        return Setting(population, balanced[None], np.ones(1), np.zeros(1))
    left = set(settable_columns(encoding, timed=False)) - set(values)
    if left and (observed or incomplete_factors(encoding, values)):
        if (patterns := fit.patterns) is not None:
            multipliers = patterns.multipliers(encoding, values)
            if observed:
                return Setting(population, multipliers, patterns.shares, patterns.variances)
            return Setting(
                population, (patterns.shares @ multipliers)[None], np.ones(1), np.zeros(1)
            )
        if observed:
            warn(
                "This fit was saved without its subjects, so its curves are at the average "
                "covariates, not averaged over the observed ones."
            )
    return Setting(
        population, averages.multipliers(encoding, average, values)[None], np.ones(1), np.zeros(1)
    )
