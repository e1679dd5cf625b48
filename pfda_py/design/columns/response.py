"""Responses: numbers, or categories that are coded from 0."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import Labels, fold, read_labels
from pfda_py.design.columns.numbers import (
    as_quantity,
    check_finite,
    is_missing_mark,
    is_number,
    is_text,
    likely_cause,
    read_numbers,
    spelling,
)
from pfda_py.design.columns.order import spelt_order
from pfda_py.design.columns.table import Column, Table, listed, locate, plain
from pfda_py.design.columns.variable import Inputs, Variable
from pfda_py.errors import DataError, warn

Levels = tuple[object, ...]


@dataclass(frozen=True)
class Response:
    """A response's values in the rows that have one.

    Attributes
    ----------
    name : str
    values : ndarray
        Float64; coded from 0 if there are `levels`.
    levels : tuple or None
        The categories in order, or None for numbers.
    numeric : bool
        Whether the caller gave numbers, which may be taken as continuous or binary.
    declared : str or None
        Its family, if that is settled.
    """

    name: str
    values: Array
    levels: Levels | None
    numeric: bool
    declared: str | None = None

    @property
    def family(self) -> str:
        """The name of its family."""
        return self.declared or ("gaussian" if self.levels is None else "binomial")

    def as_binary(self) -> "Response":
        """Code two distinct numbers as 0 and 1. Any other response is returned as it is."""
        low, high = float(self.values.min()), float(self.values.max())
        has_two = ((self.values == low) | (self.values == high)).all()
        if self.declared or self.levels is not None or not has_two:
            return self
        levels = tuple(int(value) if value.is_integer() else value for value in (low, high))
        return replace(self, values=(self.values == high).astype(float), levels=levels)

    def as_continuous(self, driver: str) -> "Response":
        """Take numbers that are all 0 or 1 as measurements."""
        if self.declared:
            return self
        if self.levels is not None and not self.numeric:
            raise DataError(
                f"{self.name!r} is binary ({listed(self.levels)}), but driver={driver!r} needs "
                "continuous responses. To fit it as one, code it 0 and 1 and name the driver."
            )
        return replace(self, levels=None)


def response_inputs(variable: Variable, table: Table) -> Inputs:
    """Read a response's columns, with text such as "NA" as missing."""
    return {name: _mask_marks(column, name) for name, column in variable.inputs(table).items()}


def read_response(column: Column, name: str) -> Response:
    """Read a column with no missing values, deciding whether it is binary."""
    if is_text(column) and (labels := _binary_labels(column, name)) is not None:
        levels = tuple(map(as_level, labels.values))
        check_varies(len(levels) > 1, name, levels[0])
        if any(map(str.isdigit, str(levels[0]))) and (order := spelt_order(levels)):
            warn(
                f"{name!r} is coded 1 for {levels[1]!r}, which comes last as text. To code 1 for "
                f"{levels[0]!r}, use pd.Categorical(column, {order})."
            )
        return Response(name, labels.codes.astype(float), (levels[0], levels[1]), numeric=False)
    values = measurements(column, name)
    low, high = values.min(), values.max()
    check_varies(low < high, name, column.iloc[0])
    if column.dtype.kind == "b":
        return Response(name, values, (False, True), numeric=False)
    response = Response(name, values, None, numeric=True)
    return response.as_binary() if (low, high) == (0, 1) else response


def code_response(column: Column, name: str, levels: Levels | None) -> Array:
    """Read new values, none of them missing, as the fitted response was read."""
    if levels is None:
        return measurements(column, name)
    labels = read_labels(column, name)
    known = {level_key(level): float(code) for code, level in enumerate(levels)}
    exact = {level: float(code) for code, level in enumerate(levels)}
    codes = [
        exact.get(value, known.get(level_key(value), np.nan)) for value in labels.values.tolist()
    ]
    values: Array = np.array([*codes, np.nan])[labels.codes]
    if (unseen := np.isnan(values)).any():
        raise DataError(
            f"{name!r} has values such as {plain(column.iloc[int(unseen.argmax())])!r} in "
            f"{locate(unseen, column.index)}, but was fitted with the levels {listed(levels)}."
        )
    return values


def measurements(column: Column, name: str) -> Array:
    """Read finite numbers."""
    column = as_quantity(column, name)
    if column.dtype.kind == "M":
        raise DataError(f"The response {name!r} holds dates. Subtract a starting date from it.")
    values = read_numbers(column, name)
    check_finite(values, name, column.index)
    return values


def _mask_marks(column: Column, name: str) -> Column:
    if not is_text(column):
        return column
    labels = read_labels(column, name)
    marked = np.array([*map(is_missing_mark, labels.values.tolist()), False])[labels.codes]
    return column.where(~marked) if marked.any() else column


def _binary_labels(column: Column, name: str) -> Labels | None:
    """Return the labels if there are at most two, or None if the column should be numbers."""
    labels = read_labels(column, name, declared_order=True)
    values = labels.values.tolist()
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if any(map(likely_cause, values[:100])):
        return None
    if any(map(is_number, values)) and not (declared and len(values) <= 2):
        return None
    folded = list(dict.fromkeys(map(fold, values)))
    if len(folded) > 2:
        raise DataError(
            f"The response {name!r} has {len(folded):,} categories: {listed(values)}. "
            "It must hold numbers or two categories: correct or merge the others. A curve model "
            "also takes ordered ones, as pd.Categorical(values, categories, ordered=True)."
        )
    return _merge_spellings(labels, folded if declared else sorted(folded))


def _merge_spellings(labels: Labels, folded: list[str]) -> Labels:
    """Merge "Yes" and "YES", keeping the commonest spelling."""
    groups = np.array([folded.index(fold(value)) for value in labels.values])
    counts = np.bincount(labels.codes)
    commonest = [np.argmax(counts * (groups == group)) for group in range(len(folded))]
    return Labels(groups[labels.codes], labels.values[np.array(commonest)])


def check_varies(varies: bool, name: str, value: object) -> None:
    """Refuse a constant response."""
    if not varies:
        raise DataError(
            f"The response {name!r} is constant: every usable row has {plain(value)!r}, "
            "so there is nothing to fit."
        )


def as_level(value: object) -> object:
    """A category as a plain number or text."""
    value = plain(value)
    return value if isinstance(value, int | float) else str(value).strip()


def level_key(value: Any) -> object:
    """Return a key that is equal for spellings of one value, such as "Yes" and "YES"."""
    return float(spelling(value)) if is_number(value) else fold(value)
