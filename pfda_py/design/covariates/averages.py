"""The columns of ``within()`` and ``between()``, from each subject's average of a covariate."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels, locate_labels
from pfda_py.design.columns.numbers import check_finite, read_numbers
from pfda_py.design.columns.table import Table, read_table
from pfda_py.design.columns.variable import Variable, complete
from pfda_py.errors import DataError
from pfda_py.formula import Expression, ModelFormula
from pfda_py.formula.expression import part_of
from pfda_py.formula.functions import FUNCTIONS, is_stateful

_PARTS = ("within", "between")
_COLUMN = re.compile(r"(within|between)\((.+)\)")


def with_part_columns(formula: ModelFormula, taken: Collection[str]) -> ModelFormula:
    """The formula in which each such call is a column of that name, unless `context` has it."""

    def as_column(factor: Expression) -> Expression:
        match factor.syntax.tree:
            case ast.Call(ast.Name(name), [argument], []) if name in _PARTS and name not in taken:
                inner = part_of(factor, argument)
                calls = [FUNCTIONS.get(call) for call in inner.syntax.calls]
                if not inner.syntax.names or any(f is None or is_stateful(f) for f in calls):
                    raise factor.place.error(
                        f"{name}() takes a column, or a fixed function of columns such as log(z). "
                        "Compute anything else first."
                    )
                code = inner.typed
                if inner.column is None:
                    code = re.sub(r"`([^\W\d]\w*)`", r"\1", code)
                return Expression.of_column(f"{name}({code})", factor.place)
        return factor

    terms = (replace(t, factors=tuple(map(as_column, t.factors))) for t in formula.covariates)
    return replace(formula, covariates=tuple(terms))


def part_columns(formula: ModelFormula) -> dict[str, tuple[str, Expression]]:
    """Those columns by name, each with "within" or "between", and the variable that it splits."""
    matches = ((_COLUMN.fullmatch(each.column or ""), each.place) for each in formula.factors)
    return {m[0]: (m[1], Expression(m[2], place)) for m, place in matches if m}


def with_parts(table: Table, formula: ModelFormula, data: Any, known: Sequence[Any] = ()) -> Table:
    """A table of `data`, with those of these columns that it lacks and the ones that they read.

    A subject who has rows in a frame of `known` keeps its average in the first such frame.
    """
    for name, (part, inner) in part_columns(formula).items():
        if name in table.columns:
            continue
        own = read_table(data, [*inner.syntax.names, *formula.subject_columns])
        if not set(formula.subject_columns) <= set(own.columns):
            raise DataError(
                f"{name} needs the column {formula.subject!r}, to average each subject's rows. "
                f"Or give its values, in a column named {name!r}."
            )
        values, subjects, means = _averaged(inner, own, formula)
        for frame in reversed(known):
            earlier = read_table(frame, list(own.columns))
            if set(earlier.columns) == set(own.columns):
                _, others, theirs = _averaged(inner, earlier, formula)
                theirs = np.append(theirs, np.nan)[locate_labels(others.values, subjects.values)]
                means = np.where(np.isnan(theirs), means, theirs)
        usual = np.append(means, np.nan)[subjects.codes]
        # Rounding must not make a covariate that never changes seem to.
        change = np.where(np.isclose(values, usual, 1e-13, 0), 0.0, values - usual)
        column = pd.Series(change if part == "within" else usual, own.index)
        columns = own.columns | table.columns | {name: column}
        table = replace(table, columns=columns, index=own.index)
    return table


def _averaged(
    inner: Expression, table: Table, formula: ModelFormula
) -> tuple[Array, Labels, Array]:
    """Each row's value and subject, and each subject's average; NaN where there is none."""
    variable, subjects = Variable.bind(inner, table, {}), read_ids(table, formula.subject_columns)
    inputs = variable.inputs(table, quantity=True)
    seen, values = complete(inputs) & (subjects.codes >= 0), np.full(len(table.index), np.nan)
    if seen.any():
        column = variable.compute_column(inputs, seen, {})[0]
        values[seen] = read_numbers(column, variable.name)
        check_finite(values[seen], variable.name, column.index)
    means = pd.Series(values[seen]).groupby(subjects.codes[seen]).mean()
    return values, subjects, means.reindex(range(len(subjects.values))).to_numpy()
