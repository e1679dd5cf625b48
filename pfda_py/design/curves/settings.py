"""Covariates set to chosen values, with the others at their averages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.table import listed, read_table
from pfda_py.design.covariates.factors import Factor
from pfda_py.design.curves.build import Design
from pfda_py.design.curves.encoding import Encoding
from pfda_py.errors import PfdaError, suggest

_MOST_GROUPS = 20


@dataclass(frozen=True)
class Averages:
    """What curves by group need to know of the fitted rows.

    Attributes
    ----------
    factors : for each factor, the average of its full columns.
    groups : by column, its values if they are few: the reference, and then the others.
    """

    factors: tuple[Array, ...]
    groups: dict[str, tuple[Any, ...]]

    @classmethod
    def of(cls, design: Design) -> "Averages":
        encoding, covariates = design.encoding, design.encoding.covariates
        if not covariates.factors:
            return cls((), {})
        table = read_table(design.frame, list(design.frame.columns))
        keep = np.zeros(len(table.index), dtype=bool)
        keep[design.rows.positions] = True
        inputs, means = covariates.inputs(table), []
        groups: dict[str, tuple[Any, ...]] = {}
        read = covariates.read(inputs, keep, encoding.context)
        for factor, columns, values in zip(covariates.factors, inputs, read, strict=True):
            if factor.levels is None:
                means.append(np.average(values, axis=0, weights=design.rows.row_weights))
            else:
                counts = np.bincount(values, design.rows.row_weights, len(factor.levels))
                means.append(counts / counts.sum())
            for name, column in columns.items():
                typed = table[name] if table[name].dtype.kind in "biu" else column
                if name not in groups and (found := _groups(factor, typed[keep])):
                    groups[name] = found
        return cls(tuple(means), groups)

    def levels(self, encoding: Encoding, name: object) -> tuple[Any, ...]:
        """The groups of a column."""
        _check_settable(encoding, name)
        if name not in self.groups:
            raise PfdaError(
                f"{name!r} has over {_MOST_GROUPS} values, so it makes no groups. Set one, as in "
                f"mean_curve(covariates={{{name!r}: 1}})."
            )
        return self.groups[str(name)]

    def multipliers(self, encoding: Encoding, average: Array, settings: Mapping[str, Any]) -> Array:
        """The `average` multipliers, with these columns set."""
        covariates, values = encoding.covariates, dict[int, Array]()
        for name, value in settings.items():
            _check_settable(encoding, name)
            if pd.api.types.is_list_like(value) or pd.isna(value):
                raise PfdaError(f"{name!r} must be set to one value, not {value!r}. Or use by=.")
        table = read_table({name: [value] for name, value in settings.items()}, list(settings))
        for i, factor in enumerate(covariates.factors):
            if given := set(factor.variable.columns) & set(settings):
                if absent := set(factor.variable.columns) - given:
                    raise PfdaError(
                        f"{factor.variable.name!r} also needs {listed(sorted(absent))}."
                    )
                inputs = factor.variable.inputs(table, quantity=factor.levels is None)
                values[i] = factor.read(
                    factor.variable.compute(inputs, np.ones(1, bool), encoding.context)[0]
                )
        parts = []
        for piece in covariates.pieces:
            product: Array = np.ones(1)
            for i, full in zip(piece.factors, piece.full, strict=True):
                row = self._row(covariates.factors[i], i, values.get(i), full)
                product = np.kron(np.ones(len(row)) if i in piece.timed else row, product)
            parts.append(product if values.keys() & set(piece.factors) else product * np.nan)
        chosen = np.concatenate([np.empty(0), *parts])
        return np.where(np.isnan(chosen), average, chosen)

    def _row(self, factor: Factor, place: int, value: Array | None, full: bool) -> Array:
        if value is not None:
            return factor.columns(value, full=full)[0]
        mean = self.factors[place]
        if factor.contrasts is None:
            return factor.columns(mean[None], full=full)[0]
        return mean if full else mean @ factor.contrasts


def _groups(factor: Factor, column: "pd.Series[Any]") -> tuple[Any, ...]:
    if factor.levels is None and column.iloc[:1000].nunique() > _MOST_GROUPS:
        return ()
    distinct = column.drop_duplicates().tolist()
    if (
        factor.levels is not None
        and factor.contrasts is not None
        and set(distinct) == set(factor.levels)
    ):
        return tuple(
            factor.levels[np.argsort(factor.contrasts.any(axis=1), kind="stable")].tolist()
        )
    return (
        tuple(sorted(distinct, key=lambda v: (str(type(v)), v)))
        if len(distinct) <= _MOST_GROUPS
        else ()
    )


def _check_settable(encoding: Encoding, name: object) -> None:
    covariates = encoding.covariates
    timed = {i for piece in covariates.pieces for i in piece.timed}
    used = {i for piece in covariates.pieces for i in piece.factors} - timed
    names = [column for i in sorted(used) for column in covariates.factors[i].variable.columns]
    if not isinstance(name, str) or name not in names:
        known = f"which are {listed(list(dict.fromkeys(names)), 10)}" if names else "which has none"
        raise PfdaError(
            f"{name!r} is not among the covariates of the formula, {known}.{suggest(name, names)} "
            f"To compare groups, add a term such as s({encoding.domain_names[0]}, by=arm)."
        )
