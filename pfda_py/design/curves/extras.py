"""Offsets and detection limits, read from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import factorize
from pfda_py.design.columns.numbers import beyond_a_limit, check_finite, is_text, read_numbers, tidy
from pfda_py.design.columns.table import Column, Table, locate
from pfda_py.design.columns.variable import Context, Inputs, Variable, complete
from pfda_py.errors import DataError, PfdaError
from pfda_py.formula import Expression
from pfda_py.formula.evaluate import evaluate
from pfda_py.formula.extras import ExtraTerms
from pfda_py.formula.functions import CONSTANTS

Limit = Variable | float
_NUMBERED = 2
_OPEN = (-np.inf, np.inf)


@dataclass(frozen=True)
class Extras:
    """The `offsets`, which add up, and for each response any `limits`.

    A share of successes is marked in `trials`, whose number is its upper limit.
    """

    offsets: tuple[Variable, ...] = ()
    limits: tuple[tuple[Limit, ...] | None, ...] = ()
    trials: tuple[bool, ...] = ()

    @classmethod
    def bind(cls, terms: ExtraTerms, table: Table, context: Context) -> "Extras":
        limits = (
            pair
            and tuple(_limit(e, none, table, context) for e, none in zip(pair, _OPEN, strict=True))
            for pair in terms.limits
        )
        offsets = tuple(Variable.bind(each, table, context) for each in terms.offsets)
        return cls(offsets, tuple(limits) if any(terms.limits) else (), terms.trials)

    @property
    def limit_variables(self) -> list[Variable]:
        return [end for pair in self.limits for end in pair or () if isinstance(end, Variable)]

    def is_censored(self, response: int) -> bool:
        return bool(self.limits and self.limits[response]) and not self.has_trials(response)

    def has_trials(self, response: int) -> bool:
        return bool(self.trials and self.trials[response])

    def decoded(
        self, table: Table, responses: Sequence[Variable]
    ) -> tuple[Table, dict[int, Array]]:
        """The table with numbers for text such as "BLQ" or "<50" in censored responses.

        Each such response gets a mark a row: negative below a limit, positive above one, and of
        size 2 if the text gave its own number.
        """
        marks, columns = {}, dict(table.columns)
        for r, variable in enumerate(responses):
            for name in variable.as_stored(table).columns if self.is_censored(r) else ():
                if name in columns and is_text(column := tidy(columns[name], name)):
                    codes, texts = factorize(column, name)
                    sides, numbers = np.array([*map(beyond_a_limit, texts), (0, 0)])[codes].T
                    if sides.any():
                        values = read_numbers(column.astype(object).mask(sides != 0), name)
                        # A word gets an ordinary value, which any transform can take.
                        usual = np.nanmax(values) if np.isfinite(values).any() else 1.0
                        filled = np.where(sides, np.nan_to_num(numbers, nan=usual), values)
                        columns[name] = pd.Series(filled, column.index)
                        marks[r] = sides * np.where(np.isnan(numbers), 1, _NUMBERED)
        return replace(table, columns=columns), marks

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


def within(
    column: Column, name: str, limits: Array, rows: Array, keep: Array, marks: Array | None
) -> Column:
    """A censored response in the `rows`, with what lies beyond a limit put at it.

    `limits` (kept rows, 2) are tightened in place where a row's own text gives a nearer one.
    """
    values, places = np.array(read_numbers(column, name)), np.flatnonzero(rows[keep])
    for end, side in enumerate(() if marks is None else (-1, 1)):
        assert marks is not None
        marked, numbered = marks[rows] * side > 0, marks[rows] * side == _NUMBERED
        nearer = np.minimum if side > 0 else np.maximum
        limits[places[numbered], end] = nearer(limits[places[numbered], end], values[numbered])
        if (lacking := marked & np.isinf(limits[places, end])).any():
            raise DataError(
                f"{name!r} is marked as {('below', 'above')[end]} a limit in "
                f"{locate(lacking, column.index)}. Give censored() {('lower', 'upper')[end]}=."
            )
        values[marked] = limits[places[marked], end]
    return pd.Series(np.clip(values, *limits[places].T), column.index)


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
