"""Columns of labels: subject ids and the levels of a category."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Column, Index, listed
from pfda_py.errors import DataError, warn


@dataclass(frozen=True)
class Labels:
    """Each row's position in `values`, or -1 where its label is missing."""

    codes: Array
    values: Index

    def take(self, rows: Array) -> "Labels":
        """Keep the rows of a boolean mask, and the values that they still use."""
        if rows.all():
            return self
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.values) + 1)[1:]
        return Labels(codes, self.values).select(np.flatnonzero(used))

    def select(self, positions: Array) -> "Labels":
        """Keep these values in this order. Rows with any other become missing."""
        recoded = np.full(len(self.values) + 1, -1, dtype=np.intp)
        recoded[positions] = np.arange(len(positions))
        return Labels(recoded[self.codes], self.values[positions])


def factorize(column: Column, name: str) -> tuple[Array, Index]:
    """Return codes, and the distinct values in a plain index."""
    try:
        codes, found = column.factorize()
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} must hold one value in each row, not lists or arrays. "
            "DataFrame.explode gives each value a row."
        ) from None
    values: Index = pd.Index(found, dtype=found.dtype)
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind == "O":
        values = pd.Index(values.tolist(), tupleize_cols=False)
    return codes.astype(np.intp, copy=False), values


def read_labels(column: Column, name: str, *, declared_order: bool = False) -> Labels:
    """Read labels, sorted or in a categorical's declared order. Blank text is missing."""
    labels = Labels(*factorize(column, name))
    values = labels.values
    order = np.arange(len(values))
    if declared_order and isinstance(column.dtype, pd.CategoricalDtype):
        order = column.dtype.categories.get_indexer(values).argsort()
    elif not values.is_monotonic_increasing:
        with suppress(TypeError):
            order = values.astype(str).argsort() if _is_mixed(values) else values.argsort()
    absent: Array = np.asarray(values.isna())
    if values.dtype.kind == "O":
        absent = absent | np.array([not str(value).strip() for value in values.tolist()], bool)
    if absent.any() or (np.diff(order) < 0).any():
        return labels.select(order[~absent[order]])
    return labels


def read_subjects(column: Column, name: str) -> Labels:
    """Read subject ids, sorted and named after their column."""
    labels = read_labels(column, name)
    return Labels(labels.codes, labels.values.rename(name))


def find_labels(known: Index, wanted: Index) -> Array:
    """Positions of `wanted`, -1 for strangers. One that differs only in type is likely a slip."""
    places = known.get_indexer(wanted)
    if (places < 0).any() and is_numeric_dtype(wanted) != is_numeric_dtype(known):
        strangers = wanted[places < 0][:100]
        if alike := strangers[strangers.astype(str).isin(known.astype(str))].tolist():
            warn(
                f"{wanted.name} {alike[0]!r} is taken for a new subject or group, though a known "
                "one is written the same. One is text, the other a number: give both one type."
            )
    return places


def fold(label: object) -> str:
    """Return a label without its letter case and outer spaces."""
    return str(label).strip().casefold()


def warn_of_lookalikes(values: Index, name: str, noun: str) -> None:
    """Warn of labels that are probably one label typed in two ways."""
    if values.dtype.kind != "O" or len(set(map(fold, values.tolist()))) == len(values):
        return
    groups = defaultdict(list)
    for value in values.tolist():
        groups[fold(value)].append(value)
    alike = [value for group in groups.values() if len(group) > 1 for value in group]
    warn(
        f"{name!r} has {noun} that differ only by case, outer spaces or type: {listed(alike, 6)}. "
        "They are kept apart. To merge them, use .astype(str).str.strip().str.lower()."
    )


def _is_mixed(values: Index) -> bool:
    return values.inferred_type.startswith("mixed")
