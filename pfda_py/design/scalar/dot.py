"""What ``.`` stands for in the data at hand."""

from collections.abc import Sequence

import pandas as pd

from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import as_quantity, is_text, mostly_numbers, tidy
from pfda_py.design.columns.table import Column, Table, listed
from pfda_py.design.scalar.subjects import Subjects, comparable
from pfda_py.errors import warn


def sort_columns(
    names: Sequence[str], table: Table, subjects: Subjects
) -> tuple[list[str], list[str], list[str]]:
    """Return the names of the curves, of the scalars, and of the columns that are constant."""
    curves: list[str] = []
    scalars: list[str] = []
    constants: list[str] = []
    for name in names:
        column = tidy(table[name], name)
        rows, clash = subjects.compare(column, name)
        if clash is not None and _spells_numbers(column, name):
            numbers = as_quantity(column, name)
            column = column if subjects.compare(numbers, name)[1] is None else numbers
        if clash is None:
            (constants if is_constant(column.take(rows), name) else scalars).append(name)
        elif is_text(column) or column.dtype.kind == "M":
            shown = name if name.isidentifier() else f"`{name}`"
            advice = f"Only numbers can be a curve: remove it from `.` by writing . - {shown}."
            raise subjects.clash_error(column, name, clash, advice)
        else:
            curves.append(name)
    return curves, scalars, constants


def _spells_numbers(column: Column, name: str) -> bool:
    if not is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return bool(mostly_numbers(read_labels(column, name).values.tolist()))


def is_constant(column: Column, name: str) -> bool:
    """Tell whether a tidied column has fewer than two distinct values."""
    values, present = comparable(column, name)
    values = values[present]
    return bool((values == values[:1]).all())


def warn_of_constants(names: Sequence[str]) -> None:
    """Say which columns ``.`` leaves out."""
    if names:
        warn(
            f"`.` leaves out columns that are constant or empty: {listed(names)}. "
            "To silence this, remove each by writing . - name."
        )
