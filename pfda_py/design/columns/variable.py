"""An expression tied to the columns that it reads and the state that it has learnt."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import as_quantity, is_number, is_text, tidy
from pfda_py.design.columns.table import Column, Index, Table, take
from pfda_py.errors import DataError, FormulaError, PfdaError, warn
from pfda_py.formula import Expression
from pfda_py.formula.categories import Categories, find_level
from pfda_py.formula.evaluate import check_calls, evaluate
from pfda_py.formula.expression import quoted
from pfda_py.formula.functions import CONSTANTS, FUNCTIONS, is_stateful

Context = Mapping[str, Any]
Inputs = dict[str, Column]


@dataclass(frozen=True)
class Variable:
    """One variable of a model.

    Attributes
    ----------
    expression : Expression
    columns, context_names : tuple of str
        The names that come from the data and from `context`. They are settled at the fit, so a
        column of new data never shadows a name in `context`.
    state : dict
        What transforms such as ``scale()`` learnt from the fitted rows.
    """

    expression: Expression
    columns: tuple[str, ...]
    context_names: tuple[str, ...]
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def bind(cls, expression: Expression, table: Table, context: Context) -> "Variable":
        """Settle where each name comes from: the data, else `context`, else a constant."""
        check_calls(expression, context)
        syntax = expression.syntax
        outside = [name for name in syntax.names if name not in table.columns]
        known = {name for name in outside if name in context or name in CONSTANTS}
        columns = tuple(name for name in syntax.names if name not in known) or syntax.names
        borrowed = [name for name in outside if name in context and name not in columns]
        borrowed += [name for name in syntax.calls if callable(context.get(name))]
        if "as.numeric" in syntax.calls and "as.numeric" not in borrowed:
            _check_counted_levels(expression, table)
        return cls(expression, columns, tuple(borrowed))

    @property
    def name(self) -> str:
        """The variable as a user would read it."""
        return self.expression.name

    @property
    def learns(self) -> bool:
        """Whether it may call a transform with a state, such as ``scale()``."""
        calls = self.expression.syntax.calls
        return any(name in self.context_names or is_stateful(FUNCTIONS[name]) for name in calls)

    def as_stored(self, table: Table) -> "Variable":
        """Read a column named like the expression instead, if the data lack its inputs."""
        if self.name not in table.columns or set(self.columns) <= set(table.columns):
            return self
        return Variable(Expression.of_column(self.name, self.expression.place), (self.name,), ())

    def check(self, context: Context) -> None:
        """Refuse to go on if a name from `context` is gone or a call is not allowed."""
        for name in self.context_names:
            if name not in context:
                raise FormulaError(
                    f"{self.name!r} was fitted with {name!r} from `context`. "
                    f"Pass it again, as context={{{name!r}: ...}}."
                )
        check_calls(self.expression, context)

    def inputs(self, table: Table, *, quantity: bool = False) -> Inputs:
        """Read the columns, NaN where missing. `quantity` reads a plain column as numbers."""
        syntax = self.expression.syntax
        numeric = self.columns if quantity and self.expression.column else syntax.quantities
        return {
            name: (as_quantity if name in numeric else _as_given)(table[name], name)
            for name in self.columns
        }

    def compute(self, inputs: Inputs, rows: Array, context: Context) -> tuple[Any, "Variable"]:
        """Evaluate on the rows of a mask. Return the value, and the variable with its state.

        The value is a Series, `Categories` of one, or a frame when there are several columns.
        """
        columns = {name: take(column, rows) for name, column in inputs.items()}
        if (column := self.expression.column) is not None:
            return columns[column], self
        self.check(context)
        state = _thaw(self.state)
        try:
            own = {name: context[name] for name in self.context_names}
            # A function from `context` may write into its argument.
            given = {name: c.copy() for name, c in columns.items()} if own else columns
            value = evaluate(self.expression, given, own, state)
            value = _shape(value, columns[self.columns[0]].index, self.name)
        except PfdaError:
            raise
        except Exception as error:
            raise DataError(f"{self.name!r} cannot be computed: {error}") from error
        return value, replace(self, state=_freeze(state))

    def compute_column(
        self, inputs: Inputs, rows: Array, context: Context
    ) -> tuple[Column, "Variable"]:
        """Like `compute`, for a response, a domain or a curve, which must be a single column."""
        value, learnt = self.compute(inputs, rows, context)
        if isinstance(value, Categories):
            value = _as_categorical(value, self.name)
        if isinstance(value, pd.DataFrame):
            if value.shape[1] != 1:
                raise DataError(
                    f"{self.name!r} gives {value.shape[1]} columns, but must give one here."
                )
            value = value.iloc[:, 0]
        return value, learnt


def checked_context(context: object) -> Context:
    """Return the caller's `context` as a mapping."""
    if context is not None and not isinstance(context, Mapping):
        raise PfdaError(f"context must be a dict of names, not {type(context).__name__}.")
    return context or {}


def function_names(context: Context) -> list[str]:
    """The names of the caller's functions, which override special terms of the same name."""
    return [name for name, value in context.items() if callable(value)]


def complete(inputs: Inputs) -> Array:
    """Return the mask of the rows in which no input is missing."""
    gaps: Array = np.logical_or.reduce([pd.isna(column.array) for column in inputs.values()])
    return ~gaps


def is_logical(value: Any, inputs: Inputs, expression: Expression) -> bool:
    """Whether a variable holds truth values, even if missing ones have made its column numbers."""
    if expression.column in inputs and inputs[expression.column].attrs.get("logical"):
        return True
    return isinstance(value, pd.Series) and value.dtype.kind == "b"


def _check_counted_levels(expression: Expression, table: Table) -> None:
    """Speak if ``as.numeric()`` reads the labels of a categorical, where R counts its levels."""
    for node in ast.walk(expression.syntax.tree):
        match node:
            case ast.Call(ast.Name("as.numeric"), [ast.Name(name)]) if name in table.columns:
                if not isinstance((column := table[name]).dtype, pd.CategoricalDtype):
                    continue
                advice = (
                    f"To number the levels 1, 2, 3 as R does, write as.integer({quoted(name)})."
                )
                try:
                    labels = as_quantity(column, name)
                except DataError as error:
                    words = f"as.numeric() reads labels, and those of {name!r} are no numbers."
                    some = any(map(is_number, column.cat.categories))
                    raise DataError(f"{error if some else words} {advice}") from None
                if (labels != column.cat.codes + 1)[labels.notna()].any():
                    warn(
                        f"as.numeric() gives the values that label {name!r}. {advice} "
                        f"For the values without this warning, write I(1 * {quoted(name)})."
                    )


def _as_given(column: Column, name: str) -> Column:
    given, column = column, tidy(column, name)
    if column.dtype != given.dtype and pd.api.types.infer_dtype(given, skipna=True) == "boolean":
        column.attrs["logical"] = True
    if not is_text(column):
        return column
    present = read_labels(column, name).codes >= 0
    return column if present.all() else column.where(present)


def _shape(value: Any, index: Index, name: str) -> Any:
    """Put a result on the index of its rows, by position."""
    if isinstance(value, Categories):
        values = _shape(value.values, index, name)
        if not isinstance(values, pd.Series):
            raise DataError(f"{name!r} needs a single column to make categories of.")
        return replace(value, values=values)
    names = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = pd.DataFrame(value)
    if np.ndim(value) not in (1, 2) or len(value) != len(index) or np.size(value) == 0:
        raise DataError(f"{name!r} must give one value for each row of the data.")
    if np.ndim(value) == 2:
        return pd.DataFrame(value, columns=names).astype(float).set_axis(index)
    return tidy(pd.Series(value).set_axis(index), name)


def _as_categorical(value: Categories, name: str) -> Column:
    column: Column = value.values.astype("category")
    # Levels that these rows lack keep their places, so that all rows are coded alike.
    labels = column.cat.categories.tolist()
    if value.levels is not None:
        labels = column.cat.remove_unused_categories().cat.categories.tolist()
    named = [*(() if value.levels is None else value.levels)]
    named += [each for each in value.references if isinstance(each, str)]
    labels += [each for each in dict.fromkeys(named) if find_level(each, labels) is None]
    try:
        return column.cat.set_categories(value.arranged(labels))
    except ValueError as error:
        raise DataError(f"{name!r} has values that are not among its levels: {error}") from None


@dataclass(frozen=True)
class Pairs:
    """The `keys` and `values` of a dict whose keys are not all text, as ``poly()`` keeps one."""

    keys: tuple[Any, ...]
    values: tuple[Any, ...]


def _freeze(value: Any) -> Any:
    """A state that needs no pickle: scalars, tuples, arrays, dicts with text keys and `Pairs`."""
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: _freeze(item) for key, item in value.items()}
        return Pairs(_freeze(list(value)), _freeze(list(value.values())))
    if isinstance(value, list | tuple):
        return tuple(map(_freeze, value))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        return value.item() if value.ndim == 0 else np.array(value)
    if isinstance(value, int | float | str | None):
        return value
    raise PfdaError(
        f"A stateful transform may remember numbers, text and arrays, not {type(value).__name__}."
    )


def _thaw(value: Any) -> Any:
    """Return a fresh copy of a frozen state, in the form that the transforms wrote."""
    if isinstance(value, Pairs):
        return dict(zip(value.keys, map(_thaw, value.values), strict=True))
    if isinstance(value, dict):
        return {key: _thaw(item) for key, item in value.items()}
    return list(map(_thaw, value)) if isinstance(value, tuple) else value
