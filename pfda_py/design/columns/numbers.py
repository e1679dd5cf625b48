"""Columns of any dtype as plain numbers, dates or durations."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.dates import parse_clocks, parse_dates, spells_clock, spells_date
from pfda_py.design.columns.labels import factorize
from pfda_py.design.columns.table import Column, Index, locate, plain
from pfda_py.errors import DataError
from pfda_py.formula.functions import in_days

MISSING_MARKS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"})

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_TO_ASCII = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
_DATE = "It looks like a date: convert the column with pd.to_datetime, stating its format."
_CLOCK = "It looks like a clock time: as.numeric() reads a column of them, in days."
_MIXED: dict[str | None, str] = {_CLOCK: "It is a clock time among numbers: write all in one way."}
_LABEL = (
    "If these are value labels, read the file with convert_categoricals=False; otherwise map "
    "each label to its number."
)
_LIMIT = (
    "It looks like a detection limit. As the response of a curve model, censored(y, lower=limit) "
    "or censored(y, upper=limit) reads such text. Dropping those rows would bias the estimates."
)
_BELOW = re.compile(
    r"[<≤].*|b?l?lo[qd]|b[ld][qdl]|bql|n\.?d\.?|tnd|lo|low|neg(ative)?|below\b.*|less than\b.*"
    r"|(not |non-?|un)(detect|quantif)\w*|too low",
    re.IGNORECASE,
)
_ABOVE = re.compile(
    r"[>≥].*|a?ulo[qd]|alo?q|aql|tntc|hi|high|above\b.*|(more|greater) than\b.*|too high",
    re.IGNORECASE,
)
_CAUSES = {
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T ].*)?|\d{1,2}[- ][^\W\d]{3,9}[- ]\d{2,4}": _DATE,
    r"[-+]?\d{1,3}([ '\u2019\xa0\u202f]\d{3})+(\.\d+)?": (
        "It looks like a number with its thousands set apart: remove the separators."
    ),
    r"[-+]?\d[\d. ]*,[\d,.]+([eE][-+]?\d+)?": (
        "It looks like a decimal comma or a thousands separator: "
        "read the file with decimal=',' or thousands=','."
    ),
    r"[<>≤≥]=?\s*[-+]?[\d.,]+": _LIMIT,
    r"\d+:\d\d(:\d\d.*)?": "It looks like a clock time: write each as 08:30 or 08:30:15.",
    r"[$€£]\s*[\d.,]+|[-+]?[\d.,]+\s*[%$€£]": "It looks like a number with a unit: remove that.",
}
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def is_text(column: Column) -> bool:
    """Tell whether a tidied column holds labels: text, categories or other objects."""
    return column.dtype.kind not in "biufmM"


def is_number(value: object) -> bool:
    """Tell whether a value is a number or spells one."""
    return _NUMBER.fullmatch(spelling(value)) is not None


def is_date(value: object) -> bool:
    """Tell whether a value spells a date."""
    return spells_date(spelling(value), months=False)


def is_clock(value: object) -> bool:
    """Tell whether a value spells a clock time."""
    return spells_clock(spelling(value))


def is_missing_mark(value: object) -> bool:
    """Tell whether a value is text that stands for a missing number."""
    return isinstance(value, str) and value.strip().casefold() in MISSING_MARKS


def likely_cause(value: object) -> str | None:
    """Say why text that was meant as a number is not one, if it is of a familiar kind."""
    text = spelling(value)[:100]
    if spells_clock(text):
        return _CLOCK
    if spells_date(text, months=False):
        return _DATE
    return next((cause for form, cause in _CAUSES.items() if re.fullmatch(form, text)), None)


def beyond_a_limit(value: object) -> tuple[int, float]:
    """Read text such as "BLQ" or "<50": -1 below a limit, 1 above one, else 0; and any number."""
    text = spelling(value)[:100]
    side = -1 if _BELOW.fullmatch(text) else 1 if _ABOVE.fullmatch(text) else 0
    number = text.lstrip("<>≤≥= ")
    return side, float(number) if side and is_number(number) else np.nan


def mostly_numbers(values: list[Any]) -> list[Any]:
    """Return the distinct `values` that look like numbers if they are a majority, else none.

    Bounds with no number beside them, as "< 50" and ">= 50", are the names of groups.
    """
    given = [value for value in values if not is_missing_mark(value)]
    numeric = [value for value in given if is_number(value) or likely_cause(value)]
    if all(likely_cause(value) == _LIMIT for value in numeric):
        return []
    return numeric if 2 * len(numeric) > len(given) else []


def tidy(column: Column, name: str) -> Column:
    """Give numbers, dates and durations a NumPy dtype. Text and categories stay as they are."""
    dtype = column.dtype
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use its real part or its modulus.")
    if dtype == np.float16:
        return column.astype(float)
    if isinstance(dtype, np.dtype):
        return _tidy_objects(column, name) if dtype.kind == "O" else column
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Series(pd.PeriodIndex(column).to_timestamp(), column.index)
    if isinstance(dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | pd.StringDtype):
        return column
    if dtype.kind in "biuf":
        if dtype.kind == "f" or column.hasnans:
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
        return pd.Series(np.asarray(column), column.index)
    if dtype.kind in "mM":
        return _tidy_arrow_times(column)
    return column if pd.api.types.is_string_dtype(dtype) else tidy(column.astype(object), name)


def as_quantity(column: Column, name: str) -> Column:
    """Read a column that is computed with: as dates, as durations, or else as float64."""
    column = tidy(column, name)
    if labelled := isinstance(column.dtype, pd.CategoricalDtype):
        column = tidy(pd.Series(np.asarray(column), column.index), name)
    if is_text(column):
        return _parse_text(column, name, labelled=labelled)
    return column if column.dtype.kind in "mM" or column.dtype == float else column.astype(float)


def read_numbers(column: Column, name: str) -> Array:
    """Return a column as float64, NaN where missing. Dates count days from 1970 (UTC)."""
    return np.asarray(in_days(as_quantity(column, name)))


def check_finite(values: Array, name: str, index: Index) -> None:
    """Refuse infinite or undefined values in rows that have no missing input."""
    if np.isfinite(values).all():
        return
    by_row = values.reshape(len(values), -1)
    if (infinite := np.asarray(np.isinf(by_row).any(axis=1))).any():
        raise DataError(
            f"{name!r} is infinite in {locate(infinite, index)}. "
            "Correct or drop those rows; for the log of zero, try np.log1p."
        )
    undefined = np.asarray(np.isnan(by_row).any(axis=1))
    raise DataError(
        f"{name!r} is undefined in {locate(undefined, index)}, as the log or root of a negative "
        "number is. Correct or drop those rows, or change the transform."
    )


def spelling(value: object) -> str:
    """Return a value as text without outer spaces, with full-width digits and signs as ASCII."""
    text = str(value).strip()
    return text if text.isascii() else text.translate(_TO_ASCII)


def _tidy_objects(column: Column, name: str) -> Column:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    try:
        if kind in ("integer", "boolean") and not column.hasnans:
            with suppress(OverflowError):
                return column.astype(bool if kind == "boolean" else np.int64)
        if kind in _NUMERIC_OBJECTS or (kind != "string" and column.isna().all()):
            return column.where(column.notna(), np.nan).astype(float)
        if kind in ("date", "datetime", "datetime64"):
            aware = getattr(column.dropna().iloc[0], "tzinfo", None)
            dates = pd.to_datetime(column, utc=aware is not None)
            return dates if aware is None else dates.dt.tz_convert(aware)
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column)
        if kind == "time":
            return _parse_text(column, name)
    except DataError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{name!r} cannot be read as one kind of value: {error}") from None
    return column


def _tidy_arrow_times(column: Column) -> Column:
    dtype: Any = column.dtype
    unit = getattr(dtype.pyarrow_dtype, "unit", "s")
    if zone := getattr(dtype.pyarrow_dtype, "tz", None):
        return column.astype(pd.DatetimeTZDtype(unit, zone))  # type: ignore[arg-type]
    return column.astype(np.dtype(f"{dtype.kind}8[{unit}]"))


def _parse_text(column: Column, name: str, *, labelled: bool = False) -> Column:
    """Read each distinct value once, as a number, a date or a clock time."""
    codes, distinct = factorize(column, name)
    texts = [None if is_missing_mark(value) else spelling(value) for value in distinct.tolist()]
    texts.append(None)
    kind, spells = _kind_of([text for text in texts if text])
    valid = np.array([text is None or spells(text) for text in texts])
    if not valid.all():
        faulty = ~valid[codes]
        value = plain(distinct[codes[faulty.argmax()]])
        cause = likely_cause(value) if kind == "numbers" else None
        cause = cause or (_LIMIT if kind == "numbers" and beyond_a_limit(value)[0] else None)
        advice = _LABEL if labelled else "Correct it, or replace it with NaN to drop the row."
        raise DataError(
            f"{name!r} must hold {kind}, but has text such as {repr(value)[:60]} in "
            f"{locate(faulty, column.index)}. {_MIXED.get(cause, cause) or advice}"
        )
    if kind == "numbers":
        return pd.Series(np.array([float(text or "nan") for text in texts])[codes], column.index)
    times = parse_dates(texts, name) if kind == "dates" else parse_clocks(texts)
    return pd.Series(times.take(codes), column.index)


def _kind_of(texts: list[str]) -> tuple[str, Callable[[str], bool]]:
    """What most of the first values spell, and the test for it."""
    tests = {"numbers": is_number, "dates": spells_date, "clock times": spells_clock}
    kinds: list[tuple[str, Any]] = list(tests.items())
    return max(kinds, key=lambda kind: sum(map(kind[1], texts[:100])))
