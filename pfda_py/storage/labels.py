"""pandas indexes and frames as arrays, tuples and scalars, and back."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.design.columns.axis import zone_name


def flatten(value: "pd.Index[Any] | pd.DataFrame") -> dict[str, Any]:
    """The parts of an index, or of a frame whose own index does not matter."""
    if isinstance(value, pd.DataFrame):
        return {"columns": {name: _flatten_column(value[name]) for name in map(str, value)}}
    if isinstance(value, pd.MultiIndex):
        return {"levels": tuple(value.get_level_values(i) for i in range(value.nlevels))}
    if isinstance(value, pd.RangeIndex):
        return {"name": value.name, "range": (value.start, value.stop, value.step)}
    return {
        "name": value.name,
        "values": _flatten_column(pd.Series(value.array, dtype=value.dtype)),
    }


def restore(parts: dict[str, Any]) -> "pd.Index[Any] | pd.DataFrame":
    """The inverse of `flatten`."""
    if "columns" in parts:
        columns = {name: _restore_column(c) for name, c in parts["columns"].items()}
        if len(set(map(len, columns.values()))) > 1:
            raise ValueError("the columns of a frame differ in length")
        return pd.DataFrame(columns)
    if "levels" in parts:
        return pd.MultiIndex.from_arrays(list(parts["levels"]))
    if "range" in parts:
        return pd.RangeIndex(range(*parts["range"]), name=parts["name"])
    column = _restore_column(parts["values"])
    return pd.Index(column, dtype=column.dtype, name=parts["name"], tupleize_cols=False)


def _flatten_column(column: "pd.Series[Any]") -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": column.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return {"codes": codes, "categories": dtype.categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"array": column.dt.tz_convert(None).to_numpy(), "zone": zone_name(column)}
    codes, distinct = pd.factorize(column)
    return {"codes": codes, "distinct": tuple(distinct), "dtype": _name(dtype)}


def _name(dtype: Any) -> str:
    """``str`` leaves out a string type's storage, whose default differs between pandas 2 and 3."""
    return f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype)


def _restore_column(parts: dict[str, Any]) -> "pd.Series[Any]":
    if "zone" in parts:
        return pd.Series(parts["array"]).dt.tz_localize("UTC").dt.tz_convert(parts["zone"])
    if "array" in parts:
        return pd.Series(parts["array"])
    if "categories" in parts:
        return pd.Series(
            pd.Categorical.from_codes(parts["codes"], parts["categories"], parts["ordered"])
        )
    distinct = pd.Series([*parts["distinct"], None], dtype=object)
    column = distinct.iloc[parts["codes"]].reset_index(drop=True)
    try:
        typed = column.astype(parts["dtype"])
    except (TypeError, ValueError, ImportError, NotImplementedError):
        # The type belongs to another version of pandas, or to a library that is not here.
        return column.infer_objects()
    return typed.mask(column.isna()) if column.isna().any() else typed
