"""The columns of ``within()`` and ``between()``, from each subject's average of a covariate."""

from collections.abc import Sequence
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
from pfda_py.formula.averages import part_columns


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
