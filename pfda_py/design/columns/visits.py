"""A domain of visits' labels, such as "Week 2", and the order that they have."""

import re
from collections.abc import Sequence

import pandas as pd

from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import is_date, is_missing_mark, is_text, tidy
from pfda_py.design.columns.table import Column, listed
from pfda_py.errors import DataError, warn

_MOST_VISITS = 100
_NUMBERED = re.compile(r"\s*([^\W\d_][^\d]*?)[\s_]*(-?\d+(?:\.\d+)?)(\D*)")
_WITH_UNIT = re.compile(r"\d+(?:\.\d+)?\s*(?![ap]m$)[^\W\d_]+", re.IGNORECASE)


def names_visits(column: Column, name: str) -> bool:
    """Whether a column has a few repeated labels that begin with a letter, and are no dates.

    In an ordered categorical they may also be like "3 months". Such labels in no declared order are
    refused, and so is a single visit.
    """
    if column.dtype.kind in "biufmM" or not is_text(column := tidy(column, name)):
        return False
    values = read_labels(column, name).values
    # Numbers among the labels are times of which only some have a value label, as Stata allows.
    if not all(isinstance(each, str) for each in values):
        return False
    labels = [each.strip() for each in values]
    worded = sum(label[0].isalpha() and not re.search(r"\d{4}", label) for label in labels)
    with_unit = sum(bool(_WITH_UNIT.fullmatch(label)) and not is_date(label) for label in labels)
    if len(labels) == 1 and (worded or with_unit) and not is_missing_mark(labels[0]):
        raise DataError(
            f"{name!r} is {listed(labels)} in every row, but a curve needs at least two visits."
        )
    if not 2 <= len(labels) <= min(_MOST_VISITS, len(column) / 2):
        return False
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if with_unit and worded + with_unit == len(labels):
        if not ordered and worded <= with_unit:
            raise _unknown_order(labels, name)
        return True
    return worded > (0 if ordered else len(labels) / 2)


def visits_in_order(column: Column, name: str) -> tuple[object, ...]:
    """That of a categorical, or else of the numbers in the names, after any baseline."""
    labels = read_labels(column, name, declared_order=True).values.tolist()
    numbered = _by_numbers(labels)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if not column.dtype.ordered and numbered not in (None, labels):
            warn(
                f"The visits of {name!r} are taken in the order of its categories, "
                f"{listed(labels, 6)}. For that of their numbers, give "
                f"data.astype({{{name!r}: 'string'}})."
            )
        elif not (column.dtype.ordered or numbered) and labels == sorted(labels, key=str):
            warn(
                f"The visits of {name!r} are taken in the order of the alphabet, "
                f"{listed(labels, 6)}. Give their order: data[{name!r}] = "
                f"pd.Categorical(data[{name!r}], [first, second, ...], ordered=True)."
            )
        return tuple(labels)
    if numbered is None:
        raise _unknown_order(labels, name)
    return tuple(numbered)


def _unknown_order(labels: Sequence[object], name: str) -> DataError:
    return DataError(
        f"{name!r} must hold numbers, dates, or visits in a known order, but has text such as "
        f"{listed(labels)}. If these are visits, give their order: data[{name!r}] = "
        f"pd.Categorical(data[{name!r}], [first, second, ...], ordered=True)."
    )


def _by_numbers(labels: list[object]) -> list[object] | None:
    """None unless the labels differ in a number alone, as "Day 7" and "Week 2" do not."""
    first = [label for label in labels if str(label).strip().lower() == "baseline"]
    parts = {each: _NUMBERED.fullmatch(str(each)) for each in labels if each not in first}
    matches = {label: match for label, match in parts.items() if match}
    if len(matches) < len(parts) or len({(m[1].lower(), m[3]) for m in matches.values()}) > 1:
        return None
    # In "visit-2" the dash joins two words, but in "day -2", or beside "day1", it is a sign.
    joined = all(m.end(1) == m.start(2) and m[2].startswith("-") for m in matches.values())
    numbers = {label: float(m[2][joined:]) for label, m in matches.items()}
    if len(set(numbers.values())) < len(numbers) or (first and min(numbers.values()) < 0):
        return None
    return first + sorted(numbers, key=numbers.__getitem__)
