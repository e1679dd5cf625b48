"""The subjects of a long frame, and columns that have one value for each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import is_text
from pfda_py.design.columns.table import Column, Index, Table, listed
from pfda_py.design.columns.variable import Inputs
from pfda_py.errors import DataError
from pfda_py.formula.expression import quoted

Key = Callable[[object], object]

_ADVICE = "Give it one value a subject, or write curve({name}) if it is a curve."


@dataclass(frozen=True)
class Subjects:
    """Which rows belong to which subject.

    Attributes
    ----------
    codes : ndarray, shape (n,)
        Each row's position in `ids`, or -1 if it names no subject.
    ids : pandas.Index
    rows : ndarray, shape (N,)
        One row of each subject.
    """

    codes: Array
    ids: Index
    rows: Array

    @classmethod
    def read(cls, table: Table, names: tuple[str, ...]) -> "Subjects":
        """Read the columns that identify a subject. Without any, each row is a subject."""
        if not names:
            rows = np.arange(len(table.index))
            return cls(rows, table.index.copy(), rows)
        labels = read_ids(table, names)
        rows = np.empty(len(labels.values) + 1, np.intp)
        rows[labels.codes[::-1]] = np.arange(len(labels.codes))[::-1]
        return cls(labels.codes, labels.values, rows[:-1])

    def collapse(self, inputs: Inputs, advice: str = _ADVICE, key: Key | None = None) -> Inputs:
        """Return one row a subject, refusing a column that varies within one.

        Labels count as one value if they have the same `key`.
        """
        collapsed = {}
        for name, column in inputs.items():
            rows, clash = self.compare(column, name, key)
            if clash is not None:
                raise self.clash_error(column, name, clash, advice.format(name=quoted(name)))
            collapsed[name] = column.take(rows)
        return collapsed

    def compare(
        self, column: Column, name: str, key: Key | None = None
    ) -> tuple[Array, list[int] | None]:
        """Check whether a column is constant within subjects.

        Returns a row of each subject, one with a value if there is any, and then two rows of one
        subject that disagree, or None.
        """
        values, present = comparable(column, name, key)
        if not len(self.rows):
            return self.rows, None
        present &= self.codes >= 0
        rows = self.rows
        if not present[rows].all():
            rows, given = rows.copy(), np.flatnonzero(present)[::-1]
            rows[self.codes[given]] = given
        first = values[rows][self.codes]
        differs = (values != first) & present
        row = int(differs.argmax())
        if differs[row] and values.dtype.kind == "f" and _alike(values[row], first[row]):
            differs &= ~_alike(values, first)
            row = int(differs.argmax())
        return rows, [int(rows[self.codes[row]]), row] if differs[row] else None

    def clash_error(self, column: Column, name: str, clash: list[int], advice: str) -> DataError:
        """Return the error for the two rows that `compare` found."""
        first, second = (listed([value]) for value in column.iloc[clash].tolist())
        return DataError(
            f"{name!r} must be constant within a subject, but {self.ids.name} "
            f"{listed(self.ids[self.codes[clash[:1]]])} has {first} and {second}. {advice} "
            "If ids restart at each site, name both columns, as in %|% site:id. "
            "For an outcome at each of a patient's visits, write %|% id/visit."
        )

    def recode(self, keep: Array) -> Array:
        """Return each row's position among the subjects of a mask, or -1."""
        if keep.all():
            return self.codes
        return np.asarray(np.append(np.where(keep, keep.cumsum() - 1, -1), -1)[self.codes])


def _alike(first: Array, second: Array) -> Array:
    """Whether numbers differ by rounding error at most."""
    return np.isclose(first, second, rtol=1e-14, atol=0.0)


def comparable(column: Column, name: str, key: Key | None = None) -> tuple[Array, Array]:
    """Return a tidied column as an array that compares quickly, and the mask of its values."""
    if not is_text(column):
        values = np.ascontiguousarray(column.values)
        return values, ~pd.isna(values)
    labels = read_labels(column, name)
    if key is None:
        return labels.codes, labels.codes >= 0
    seen: dict[object, int] = {}
    merged = [seen.setdefault(key(value), len(seen)) for value in labels.values.tolist()]
    return np.array([*merged, -1])[labels.codes], labels.codes >= 0
