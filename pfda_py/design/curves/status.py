"""The status of an event, read without a guess at which of its values is the event."""

import re

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import lookalikes
from pfda_py.design.columns.numbers import is_missing_mark, is_text
from pfda_py.design.columns.table import Column, listed
from pfda_py.errors import DataError, warn
from pfda_py.formula import Expression

_CATEGORICAL = 'a categorical whose first level is "censored" and whose others are the causes'
_NO_EVENT = re.compile(
    r"cnsr|cens(or|$|[^a-z])|alive|living|surviv(ed|or|ing)|(event|disease).?free|no.?event"
    r"|lost.to|^lost$|^ltfu$",
    re.IGNORECASE,
)
_NEGATED = re.compile(r"(un|not|non)[^a-z]?(cens|alive)", re.IGNORECASE)


def read_causes(column: Column, source: Expression) -> tuple[Array, tuple[str, ...]]:
    """Each row's code, which is 0 for censoring, and the names of the causes from 1 on."""
    name, choice = source.name, f"{source.typed} == LEVEL, with the event's own value for LEVEL"
    if is_text(column):
        levels, merged = _levels(column)
        kept = list(dict.fromkeys(merged))
        if kept and not _is_censoring(kept[0]):
            raise DataError(
                f"The status {name!r} has the levels {listed(kept)}. Write {choice}. For "
                f"competing causes give {_CATEGORICAL}."
            )
        codes = np.array([*map(kept.index, merged), -1.0])[
            pd.Index(levels).get_indexer(pd.Index(column))
        ]
        return codes, tuple(map(str, kept[1:]))
    values = column.to_numpy(dtype=float)
    if not set(seen := np.unique(values).tolist()) <= {0, 1}:
        if seen == [1, 2]:
            choice = f"{source.typed} == 2 if 2 is the event, as in R, and otherwise == 1"
        raise DataError(
            f"The status {name!r} has the values {listed(seen)}, but must be 0 for censored and 1 "
            f"for the event. Write {choice}. For competing causes give {_CATEGORICAL}."
        )
    return values, (name if source.column else "event",)


def warn_of_status(column: Column, source: Expression) -> None:
    """Speak of spellings that were merged, and of events whose name says that they are none."""
    name, typed = source.name, source.typed
    if not is_text(column):
        if source.column and _means_no_event(name):
            warn(
                f"The status {name!r} is read as 1 for the event, but its name suggests that 1 is "
                f"for the censored. If so, write {typed} == 0. If not, write {typed} == 1."
            )
        return
    levels, merged = _levels(column)
    for level, kept in zip(levels, merged, strict=True):
        if level != kept:
            warn(f"The status {name!r} has both {level!r} and {kept!r}, which are taken as one.")
        elif not _is_censoring(level) and (_means_no_event(level) or is_missing_mark(level)):
            warn(
                f"The status {name!r} has the level {level!r}, which is fitted as a cause of the "
                f"event. If it is censoring, use .astype(object).replace({level!r}, 'censored')."
            )


def _levels(column: Column) -> tuple[list[object], list[object]]:
    """The levels, and for each the commonest of those that look like it."""
    levels = column.astype("category").cat.categories.tolist()
    counts = column.value_counts().to_dict()
    usual = {
        level: max(alike, key=lambda each: (_is_censoring(each), counts[each]))
        for alike in lookalikes(levels)
        for level in alike
    }
    if not isinstance(column.dtype, pd.CategoricalDtype):
        levels.sort(key=lambda level: not _is_censoring(level))
    return levels, [usual.get(level, level) for level in levels]


def _is_censoring(level: object) -> bool:
    return str(level).strip().lower() == "censored"


def _means_no_event(name: object) -> bool:
    return bool(_NO_EVENT.search(str(name))) and not _NEGATED.search(str(name))
