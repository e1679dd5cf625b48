"""Offsets and detection limits, read from the data."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.numbers import check_finite, read_numbers
from pfda_py.design.columns.table import Column, Table, locate
from pfda_py.design.columns.variable import Context, Inputs, Variable, complete
from pfda_py.errors import DataError, PfdaError
from pfda_py.formula import Expression
from pfda_py.formula.evaluate import evaluate
from pfda_py.formula.extras import ExtraTerms
from pfda_py.formula.functions import CONSTANTS

Limit = Variable | float
_OPEN = (-np.inf, np.inf)


@dataclass(frozen=True)
class Extras:
    """The `offsets`, which add up, and for each response its `limits` if it is censored."""

    offsets: tuple[Variable, ...] = ()
    limits: tuple[tuple[Limit, ...] | None, ...] = ()

    @classmethod
    def bind(cls, terms: ExtraTerms, table: Table, context: Context) -> "Extras":
        limits = (
            pair
            and tuple(_limit(e, none, table, context) for e, none in zip(pair, _OPEN, strict=True))
            for pair in terms.limits
        )
        offsets = tuple(Variable.bind(each, table, context) for each in terms.offsets)
        return cls(offsets, tuple(limits) if any(terms.limits) else ())

    @property
    def limit_variables(self) -> list[Variable]:
        return [end for pair in self.limits for end in pair or () if isinstance(end, Variable)]

    def is_censored(self, response: int) -> bool:
        return bool(self.limits and self.limits[response])

    def inputs(self, table: Table) -> list[Inputs]:
        """The columns without which a row cannot be used."""
        return [variable.inputs(table, quantity=True) for variable in self.offsets]

    def learnt(self, table: Table, keep: Array, context: Context) -> "Extras":
        """With what transforms such as ``mean()`` learn from these rows."""

        def learn(variable: Variable) -> Variable:
            return _column(variable, table, keep, context)[1] if variable.learns else variable

        limits = (
            pair and tuple(learn(end) if isinstance(end, Variable) else end for end in pair)
            for pair in self.limits
        )
        return replace(self, offsets=tuple(map(learn, self.offsets)), limits=tuple(limits))

    def read_offsets(self, table: Table, keep: Array, context: Context) -> Array | None:
        """Their sum at the kept rows."""
        total = None
        for variable in self.offsets:
            values, index = _column(variable, table, keep, context)[0], table.index[keep]
            if (empty := values == -np.inf).any():
                raise DataError(
                    f"The offset {variable.name!r} is infinite in {locate(empty, index)}, as the "
                    "log of a zero exposure is. Nothing can be counted there: drop those rows."
                )
            check_finite(values, variable.name, index)
            total = values if total is None else total + values
        return total

    def read_limits(
        self, table: Table, keep: Array, context: Context, *, required: bool
    ) -> Array | None:
        """(rows, responses, 2), infinite where a row has no limit."""
        if not self.limits:
            return None
        limits: Array = np.tile(np.array(_OPEN), (int(keep.sum()), len(self.limits), 1))
        for r, pair in enumerate(self.limits):
            for side, end in enumerate(pair or ()):
                if not isinstance(end, Variable):
                    limits[:, r, side] = end
                elif required or set(end.columns) <= set(table.columns):
                    values = _column(end, table, keep, context)[0]
                    limits[:, r, side] = np.where(np.isnan(values), _OPEN[side], values)
        crossed = np.asarray((limits[..., 0] >= limits[..., 1]).any(axis=1))
        if crossed.any():
            raise DataError(f"The limits meet or cross in {locate(crossed, table.index[keep])}.")
        return limits


def within(column: Column, name: str, limits: Array) -> Column:
    """A censored response, with what lies beyond a limit put at it. That may be the log of zero."""
    return pd.Series(np.clip(read_numbers(column, name), *limits.T), column.index)


def check_censoring(column: Column, name: str, limits: Array) -> None:
    """Refuse a response that is hardly ever seen."""
    values = column.to_numpy()
    if (seen := np.count_nonzero((values > limits[:, 0]) & (values < limits[:, 1]))) < 2:
        raise DataError(
            f"{'All' if not seen else 'All but one'} of the {len(values):,} values of {name!r} are "
            "censored, so there is nothing to fit. Is the limit on the scale of the response, as "
            "in censored(log(y), lower=log(50))?"
        )


def _column(
    variable: Variable, table: Table, keep: Array, context: Context
) -> tuple[Array, Variable]:
    """Numbers at the kept rows, NaN where an input is missing."""
    inputs, values = variable.inputs(table, quantity=True), np.full(len(keep), np.nan)
    if (rows := keep & complete(inputs)).any():
        column, variable = variable.compute_column(inputs, rows, context)
        values[rows] = read_numbers(column, variable.name)
    return values[keep], variable


def _limit(expression: Expression | None, none: float, table: Table, context: Context) -> Limit:
    """A number if it is the same for any rows, as ``log(50)`` and ``min(y)`` are."""
    if expression is None:
        return none
    names = [
        n
        for n in expression.syntax.names
        if n in table.columns or n not in {**CONSTANTS, **context}
    ]
    variable = Variable(expression, tuple(names), ())
    inputs = variable.inputs(table, quantity=True)
    rows = complete(inputs) if inputs else slice(None)
    try:
        value = evaluate(expression, {name: c[rows] for name, c in inputs.items()}, context, {})
    except PfdaError:
        raise
    except Exception as error:
        raise DataError(f"The limit {expression.name!r} cannot be computed: {error}") from error
    if names and np.ndim(value):
        return Variable.bind(expression, table, context)
    if not isinstance(value, Real) or np.isnan(float(value)):
        raise expression.place.error(f"The limit {expression.name} must be a number or a column.")
    return float(value)
