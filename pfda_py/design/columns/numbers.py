"""Columns of any dtype as plain numbers, dates or durations."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import factorize
from pfda_py.design.columns.table import Column, Index, locate, plain
from pfda_py.errors import DataError
from pfda_py.formula.functions import in_days

MISSING_MARKS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"})

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ]\d\d:\d\d.*)?")
_CAUSES = {
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([T ].*)?|\d{1,2}[- ][^\W\d]{3,9}[- ]\d{2,4}": (
        "It looks like a date: convert the column with pd.to_datetime, stating its format."
    ),
    r"[-+]?\d[\d. ]*,[\d,.]+([eE][-+]?\d+)?": (
        "It looks like a decimal comma or a thousands separator: "
        "read the file with decimal=',' or thousands=','."
    ),
    r"[<>≤≥]=?\s*[-+]?[\d.,]+": (
        "It looks like a detection limit: replace it with a number, or with NaN to drop the row."
    ),
    r"\d+:\d\d(:\d\d.*)?": "It looks like a time of day: convert the column with pd.to_timedelta.",
    r"[$€£]\s*[\d.,]+|[-+]?[\d.,]+\s*[%$€£]": "It looks like a number with a unit: remove that.",
}
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def is_text(column: Column) -> bool:
    """Tell whether a tidied column holds labels: text, categories or other objects."""
    return column.dtype.kind not in "biufmM"


def is_number(value: object) -> bool:
    """Tell whether a value is a number or spells one."""
    return _NUMBER.fullmatch(str(value).strip()) is not None


def is_date(value: object) -> bool:
    """Tell whether a value spells a year-first date."""
    return _ISO_DATE.fullmatch(str(value).strip()) is not None


def is_missing_mark(value: object) -> bool:
    """Tell whether a value is text that stands for a missing number."""
    return isinstance(value, str) and value.strip().casefold() in MISSING_MARKS


def likely_cause(value: object) -> str | None:
    """Say why text that was meant as a number is not one, if it is of a familiar kind."""
    text = str(value).strip()[:100]
    return next((cause for form, cause in _CAUSES.items() if re.fullmatch(form, text)), None)


def mostly_numbers(values: list[Any]) -> list[Any]:
    """Return those of some distinct values that were meant as numbers, if they are the most."""
    given = [value for value in values if not is_missing_mark(value)]
    numeric = [value for value in given if is_number(value) or likely_cause(value)]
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
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = tidy(pd.Series(np.asarray(column), column.index), name)
    if is_text(column):
        return _parse_text(column, name)
    return column if column.dtype.kind in "mM" or column.dtype == float else column.astype(float)


def read_numbers(column: Column, name: str) -> Array:
    """Return a column as float64, NaN where missing. Dates count days from 1970 (UTC)."""
    return np.asarray(in_days(as_quantity(column, name)))


def check_finite(values: Array, name: str, index: Index) -> None:
    """Refuse infinite or undefined values in rows that have no missing input."""
    if np.isfinite(values).all():
        return
    infinite = _by_row(np.isinf(values))
    if infinite.any():
        raise DataError(
            f"{name!r} is infinite in {locate(infinite, index)}. "
            "Correct or drop those rows; for the log of zero, try np.log1p."
        )
    undefined = _by_row(np.isnan(values))
    raise DataError(
        f"{name!r} is undefined in {locate(undefined, index)}, as the log or root of a negative "
        "number is. Correct or drop those rows, or change the transform."
    )


def _by_row(mask: Array) -> Array:
    return np.asarray(mask.reshape(len(mask), -1).any(axis=1))


def _tidy_objects(column: Column, name: str) -> Column:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    try:
        if kind in ("integer", "boolean") and not column.hasnans:
            return column.astype(bool if kind == "boolean" else np.int64)
        if kind in _NUMERIC_OBJECTS or (kind != "string" and column.isna().all()):
            return column.where(column.notna(), np.nan).astype(float)
        if kind in ("date", "datetime", "datetime64"):
            aware = getattr(column.dropna().iloc[0], "tzinfo", None)
            dates = pd.to_datetime(column, utc=aware is not None)
            return dates if aware is None else dates.dt.tz_convert(aware)
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"{name!r} cannot be read as one kind of value: {error}") from None
    return column


def _tidy_arrow_times(column: Column) -> Column:
    dtype: Any = column.dtype
    unit = getattr(dtype.pyarrow_dtype, "unit", "s")
    if zone := getattr(dtype.pyarrow_dtype, "tz", None):
        return column.astype(pd.DatetimeTZDtype(unit, zone))  # type: ignore[arg-type]
    return column.astype(np.dtype(f"{dtype.kind}8[{unit}]"))


def _parse_text(column: Column, name: str) -> Column:
    """Read each distinct value once, as a number or as a year-first date."""
    codes, distinct = factorize(column, name)
    texts = [None if is_missing_mark(value) else str(value).strip() for value in distinct.tolist()]
    present = [text for text in texts if text is not None]
    if present and all(map(is_date, present)):
        return pd.Series(_parse_dates([*texts, None], name).take(codes), column.index)
    valid = np.array([text is None or is_number(text) for text in (*texts, None)])
    if not valid.all():
        faulty = ~valid[codes]
        value = plain(distinct[codes[faulty.argmax()]])
        advice = likely_cause(value) or "Correct it, or replace it with NaN to drop the row."
        raise DataError(
            f"{name!r} must hold numbers, but has text such as {repr(value)[:60]} in "
            f"{locate(faulty, column.index)}. {advice}"
        )
    numbers = np.array([float(text or "nan") for text in (*texts, None)])
    return pd.Series(numbers[codes], column.index)


def _parse_dates(texts: list[Any], name: str) -> pd.DatetimeIndex:
    zoned = {bool(re.search(r":\d\d[.\d]* ?(Z|[-+][\d:]+)$", text)) for text in texts if text}
    if len(zoned) > 1:
        raise DataError(f"{name!r} mixes dates with and without a time zone. Use one or the other.")
    try:
        return pd.to_datetime(texts, format="ISO8601", utc=zoned.pop())
    except ValueError as error:
        reason = str(error).partition(". You might")[0]
        raise DataError(f"{name!r} has a date that cannot be read: {reason}.") from None
