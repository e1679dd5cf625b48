"""Functional predictors: each one's observed values, sorted by subject and point."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import Axis
from pfda_py.design.columns.numbers import as_quantity, check_finite, read_numbers
from pfda_py.design.columns.table import Column, Table
from pfda_py.design.columns.variable import Context, Inputs, Variable, complete
from pfda_py.design.curves.encoding import read_domain
from pfda_py.errors import DataError


@dataclass(frozen=True)
class CurveValues:
    """The observed values of one curve, sorted by subject and then by point.

    Curves that are observed in the same rows over one domain share `subjects` and `points`.

    Attributes
    ----------
    subjects : ndarray, shape (n,)
        Codes from 0 to N - 1. A subject may have no value.
    points, values : ndarray, shape (n,)
    """

    subjects: Array
    points: Array
    values: Array


@dataclass(frozen=True)
class CurveVariable:
    """How a curve is read: the variables `value` and `domain`, and the fitted `axis`."""

    value: Variable
    domain: Variable
    axis: Axis | None = None


def read_curves(
    curves: Sequence[CurveVariable], table: Table, codes: Array, context: Context
) -> tuple[tuple[CurveValues, ...], tuple[CurveVariable, ...]]:
    """Read the rows whose subject code is not -1. Also return what the variables learnt."""
    domains: dict[str, _Domain] = {}
    observed, learnt = [], []
    for curve in curves:
        if (key := curve.domain.expression.key) not in domains:
            domains[key] = _Domain.read(curve, table, codes, context)
        domain = domains[key]
        inputs = curve.value.inputs(table, quantity=True)
        rows = domain.rows & complete(inputs)
        values, variable = compute_numbers(curve.value, inputs, rows, context, dates=False)
        layout = domain.layout(rows)
        values = values.copy() if layout.order is None else values[layout.order]
        observed.append(CurveValues(layout.subjects, layout.points, values))
        learnt.append(CurveVariable(variable, domain.variable, domain.axis))
    return tuple(observed), tuple(learnt)


def compute_numbers(
    variable: Variable, inputs: Inputs, rows: Array, context: Context, *, dates: bool = True
) -> tuple[Array, Variable]:
    """Evaluate a variable on the rows of a mask, as one column of finite numbers."""
    if not rows.any():
        return np.empty(0), variable
    column, learnt = variable.compute_column(inputs, rows, context)
    _check_numeric(column, variable.name, dates=dates)
    values = read_numbers(column, learnt.name)
    check_finite(values, learnt.name, column.index)
    return values, learnt


def numbers_by_row(variable: Variable, table: Table, context: Context) -> Array:
    """A variable's value in every row of a table; NaN where an input is missing."""
    inputs, values = variable.inputs(table, quantity=True), np.full(len(table.index), np.nan)
    rows = complete(inputs)
    values[rows] = compute_numbers(variable, inputs, rows, context)[0]
    return values


def check_curve(observed: CurveValues, curve: CurveVariable, axis: Axis) -> None:
    """Refuse a curve with no value, one point or one value."""
    name, points, values = curve.value.name, observed.points, observed.values
    if not len(values):
        raise DataError(
            f"The curve {name!r} is missing everywhere: no usable row has both it and "
            f"{axis.name!r}. Leave it out, or name its own domain, as in curve({name}, s)."
        )
    if points.min() == points.max():
        raise DataError(
            f"The curve {name!r} is observed at only one value of {axis.name!r}: "
            f"{axis.from_numbers(points[:1])[0]}. A curve needs at least two; give it as a scalar."
        )
    if values.min() == values.max():
        raise DataError(
            f"The curve {name!r} is constant: it is always {values[0]:g}. Leave it out."
        )


def _check_numeric(column: Column, name: str, *, dates: bool) -> None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(f"{name!r} gives categories where numbers are needed. Make it a covariate.")
    if column.dtype.kind == "M" and not dates:
        raise DataError(f"The curve {name!r} holds dates. Subtract a starting date from it.")


@dataclass(frozen=True)
class _Layout:
    """The `subjects` and `points` of some rows, sorted by subject and then by point.

    `order` sorts other values of those rows likewise, and is None if they are already sorted.
    """

    subjects: Array
    points: Array
    order: Array | None

    @classmethod
    def sort(cls, subjects: Array, points: Array) -> "_Layout":
        later, same = subjects[1:] > subjects[:-1], subjects[1:] == subjects[:-1]
        if (later | (same & (points[1:] >= points[:-1]))).all():
            return cls(subjects, points.copy(), None)
        # One integer key sorts several times faster than np.lexsort does.
        ranks, distinct = pd.factorize(points, sort=True)
        order = np.argsort(subjects.astype(np.int64, copy=False) * len(distinct) + ranks)
        return cls(subjects[order], points[order], order)

    def subset(self, mask: Array) -> "_Layout":
        if self.order is None:
            return _Layout(self.subjects[mask], self.points[mask], None)
        kept = mask[self.order]
        order = (mask.cumsum() - 1)[self.order[kept]]
        return _Layout(self.subjects[kept], self.points[kept], order)


@dataclass(frozen=True)
class _Domain:
    """A domain, read and sorted once for all of its curves.

    Attributes
    ----------
    variable, axis : how it is read.
    rows : the mask of the rows that have a usable subject and a value of the domain.
    whole : the layout of those rows.
    subsets : cached layouts for curves with gaps, keyed by their masks of rows.
    """

    variable: Variable
    axis: Axis
    rows: Array
    whole: _Layout
    subsets: dict[bytes, _Layout] = field(default_factory=dict)

    @classmethod
    def read(cls, curve: CurveVariable, table: Table, codes: Array, context: Context) -> "_Domain":
        variable, axis, points = curve.domain, curve.axis, np.empty(0)
        inputs = variable.inputs(table, quantity=True)
        rows = (codes >= 0) & complete(inputs)
        if rows.any():
            column, variable = variable.compute_column(inputs, rows, context)
            column = as_quantity(column, variable.name)
            axis = axis or Axis.of(column, variable.name)
            points = read_domain(column, axis)
        return cls(variable, axis or Axis(variable.name), rows, _Layout.sort(codes[rows], points))

    def layout(self, rows: Array) -> _Layout:
        if np.count_nonzero(rows) == len(self.whole.points):
            return self.whole
        if (key := np.packbits(rows).tobytes()) not in self.subsets:
            self.subsets[key] = self.whole.subset(rows[self.rows])
        return self.subsets[key]
