"""Undoing what file readers leave in a column: bytes, byte order, and other programs' marks."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

# pandas reads the zero of a SAS transport file as the smallest IBM float.
_SAS_ZERO = 16.0**-65


def canonical(value: Any) -> Any:
    """Return bytes that spell text as text, and text in Unicode's composed form."""
    if isinstance(value, bytes):
        value = _decoded(value)
    if isinstance(value, str) and not value.isascii():
        return unicodedata.normalize("NFC", value)
    return value


def distinct(column: "pd.Series[Any]") -> tuple[Any, Any]:
    """Like ``factorize``, which by itself compares Python strings only up to a NUL."""
    if column.dtype != object and getattr(column.dtype, "storage", None) != "python":
        return column.factorize()
    codes, found = pd.factorize(np.append(column.to_numpy(dtype=object), np.array([None])))
    return codes[:-1], found


def native(values: Any) -> Any:
    """Return an array or a column in this machine's byte order."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return values.astype(dtype.newbyteorder("="))
    return values


def repaired(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """Return the column without the artefacts of file readers, or itself if it has none."""
    column = native(column)
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        arrow: Any = column.array
        column = arrow.__arrow_array__().to_pandas().set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _repair_categories(column)
    if column.dtype.kind == "f":
        return _repair_zeros(column)
    return _repair_text(column) if column.dtype.kind in "OSU" else column


def _decoded(value: bytes) -> str | bytes:
    try:
        text = value.decode()
    except UnicodeDecodeError:
        text = value.decode("latin-1")
    text = text.rstrip("\0 ")
    return text if text.isprintable() else value


def _repair_zeros(column: "pd.Series[Any]") -> "pd.Series[Any]":
    values = column.to_numpy(dtype=float, na_value=np.nan)
    zeros = (values > _SAS_ZERO * (1 - 1e-6)) & (values < _SAS_ZERO * (1 + 1e-6))
    return column.mask(zeros, 0.0) if zeros.any() else column


def _repair_categories(column: "pd.Series[Any]") -> "pd.Series[Any]":
    given = pd.Series(column.cat.categories)
    if (mended := repaired(given)) is given:
        return column
    codes, categories = mended.factorize()
    recoded = np.append(codes, -1)[column.cat.codes.to_numpy()]
    dtype = pd.CategoricalDtype(pd.Index(categories), column.cat.ordered)
    return pd.Series(pd.Categorical.from_codes(recoded, dtype=dtype), column.index)


def _repair_text(column: "pd.Series[Any]") -> "pd.Series[Any]":
    column = column.astype(object) if column.dtype.kind == "S" else column
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith(("mixed", "unknown")):
        marks = np.array([type(value).__name__ == "StataMissingValue" for value in column.tolist()])
        column = column.mask(marks).infer_objects() if marks.any() else column
    try:
        codes, found = distinct(column)
    except (TypeError, NotImplementedError):
        return column
    if all(canonical(value) is value for value in found.tolist()):
        return column
    mended = np.fromiter([*map(canonical, found.tolist()), None], object)
    return pd.Series(mended[codes], column.index, dtype=object)
