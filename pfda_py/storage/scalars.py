"""Single values as JSON: numbers and text, and the other things that ids and levels can be."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from pfda_py.errors import PfdaError

_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
# Subclasses come before their parents.
_TEXTS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, str, float),
    "Timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "Timedelta": (datetime.timedelta, lambda span: str(pd.Timedelta(span)), pd.Timedelta),
    "Decimal": (Decimal, str, Decimal),
    "UUID": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def write_scalar(value: Any) -> Any:
    """A plain JSON value, or a one-key object that names the kind."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Interval):
        return {"Interval": [write_scalar(value.left), write_scalar(value.right), value.closed]}
    if isinstance(value, pd.Period):
        return {"Period": [value.ordinal, value.freqstr]}
    for name, (kind, to_text, _) in _TEXTS.items():
        if isinstance(value, kind):
            return {name: to_text(value)}
    raise PfdaError(
        f"A {type(value).__name__} cannot be saved. If it is an id, an index label or a level, "
        "turn that column into text and fit again; otherwise use pickle."
    )


def read_scalar(kind: str, body: Any) -> Any:
    """The inverse of `write_scalar`, for its objects."""
    if kind == "missing":
        return _MISSING[body]
    if kind == "Interval":
        ends = [read_scalar(*end.popitem()) if isinstance(end, dict) else end for end in body[:2]]
        return pd.Interval(ends[0], ends[1], body[2])
    if kind == "Period":
        return pd.Period(ordinal=body[0], freq=body[1])
    return _TEXTS[kind][2](body)
