"""The caller's data, whatever holds it, as named pandas columns."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.repairs import native, repaired
from pfda_py.errors import DataError, suggest

Column: TypeAlias = "pd.Series[Any]"
Index: TypeAlias = "pd.Index[Any]"


@dataclass(frozen=True)
class Table:
    """The columns that a model reads from the caller's data.

    Attributes
    ----------
    columns : the columns and index levels that were read, by name.
    index : the caller's index, which every column carries.
    available : the names of all the caller's columns and index levels, read or not.
    """

    columns: dict[str, Column]
    index: Index
    available: tuple[str, ...]

    def __getitem__(self, name: str) -> Column:
        if name not in self.columns:
            raise self._absent(name)
        return self.columns[name]

    def require(self, names: Iterable[str]) -> None:
        """Refuse a name that the caller's data do not have, whether or not it was read."""
        available = set(self.available)
        for name in names:
            if name not in available:
                raise self._absent(name)

    def require_rows(self) -> None:
        """Refuse data without rows. If none of the wanted columns is there, that is the fault."""
        if len(self.index) == 0 and (self.columns or not self.available):
            raise DataError("The data are empty: there are no rows to fit.")

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the columns, with a RangeIndex."""
        copies = {n: pd.Series(c.array, dtype=c.dtype, copy=True) for n, c in self.columns.items()}
        return pd.DataFrame(copies, copy=False)

    def _absent(self, name: str) -> DataError:
        return DataError(f"The data have no column {name!r}.{self._advice(name)}")

    def _advice(self, name: str) -> str:
        for other in self.available:
            for mark in ";\t,|":
                if mark in other and name in [part.strip(' "') for part in other.split(mark)]:
                    return f" One column is named {other[:80]!r}: read the file with sep={mark!r}."
            if other.strip() == name:
                return f" {other!r} has outer spaces: use data.rename(columns=str.strip)."
        columns = f" The columns are {listed(self.available, 10)}."
        if any(other.startswith("sep=") for other in self.available):
            return f"{columns} Skip the file's first line with skiprows=1, and give its sep=."
        unnamed = sum(other.startswith("Unnamed: ") for other in self.available)
        if unnamed and 2 * unnamed >= len(self.available):
            return f"{columns} If the file has lines above its header, read it with skiprows=."
        return suggest(name, self.available) or columns


def read_table(data: Any, names: list[str]) -> Table:
    """Take those of `names` that exist from a pandas or polars frame or a dict, without copying."""
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data, names)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if type(data).__module__.startswith("polars.") and hasattr(data, "lazy"):
        available = tuple(data.collect_schema().names())
        known = set(available)
        frame = data.lazy().select([n for n in dict.fromkeys(names) if n in known]).collect()
        return _from_columns({c.name: _from_polars(c) for c in frame.get_columns()}, available)
    if isinstance(data, Mapping):
        wanted = set(names)
        used = {str(name): values for name, values in data.items() if str(name) in wanted}
        return _from_columns(used, tuple(map(str, data)))
    if is_dask(data):
        raise DataError(
            "A Dask frame serves only to fit a curve model with pfda(), and to predict from that "
            "fit. Here, pass data.compute()."
        )
    raise DataError(
        "The data must be a pandas or polars frame or a dict of columns, with a row for each "
        f"observation, not {type(data).__name__}."
    )


def is_dask(data: Any) -> bool:
    """Whether it is a Dask frame, without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "columns")


def column_names(data: Any) -> list[str]:
    """Return the names of the caller's columns, without any index levels."""
    names = data.columns if isinstance(data, pd.DataFrame) else read_table(data, []).available
    return list(map(str, names))


def as_frame(data: Any) -> pd.DataFrame:
    """Return all of the caller's columns as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    return pd.DataFrame(read_table(data, column_names(data)).columns)


def take(column: Column, rows: Array) -> Column:
    """Return the rows of a boolean mask; the column itself if that is all of them."""
    return column if rows.all() else column.iloc[np.flatnonzero(rows)]


def plain(value: object) -> object:
    """Return a NumPy scalar as the Python one, which prints without its type."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def listed(values: Any, limit: int = 5) -> str:
    """Show the first few values in a message."""
    shown = ", ".join(repr(plain(value))[:60] for value in values[:limit])
    return shown + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def locate(faulty: Array, index: Index, noun: str = "row", label: str = "at index") -> str:
    """Say how many rows of a mask are faulty, and which is the first."""
    count, first = int(faulty.sum()), plain(index[int(faulty.argmax())])
    return f"{count:,} {noun}{'s' * (count != 1)} (first {label} {first!r})"


def _from_pandas(frame: pd.DataFrame, names: list[str]) -> Table:
    labels = list(frame.columns)
    headers = [str(label) for label in labels]
    levels = {str(name): i for i, name in enumerate(frame.index.names) if name is not None}
    counts, by_header = Counter(headers), dict(zip(headers, labels, strict=True))
    columns = {}
    for name in dict.fromkeys(names):
        if counts[name] > 1:
            raise DataError(f"The data have several columns named {name!r}. Keep or rename one.")
        if name in by_header:
            columns[name] = repaired(frame[by_header[name]])
        elif name in levels:
            level = frame.index.get_level_values(levels[name])
            columns[name] = repaired(pd.Series(level, frame.index))
    return Table(columns, frame.index, (*headers, *levels))


def _from_columns(columns: dict[str, Any], available: tuple[str, ...]) -> Table:
    columns = {name: native(values) for name, values in columns.items()}
    try:
        single_row = columns and all(map(pd.api.types.is_scalar, columns.values()))
        frame = pd.DataFrame(columns, index=pd.RangeIndex(1) if single_row else None, copy=False)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"The columns {listed(list(columns))} must be flat and of one length: {error}."
        ) from None
    return Table({name: repaired(frame[name]) for name in columns}, frame.index, available)


def _from_polars(column: Any) -> Any:
    """Convert by way of NumPy: polars' own conversion, which narwhals calls, needs pyarrow."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_numpy(), categories=column.dtype.categories.to_list())
    if kind == "Categorical":
        return pd.Categorical(column.to_numpy())
    if kind in ("Int128", "UInt128"):
        narrow = column.cast(int, strict=False)
        if narrow.null_count() > column.null_count():
            return np.array(column.to_list(), object)
        column = narrow
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    return column.to_numpy()
