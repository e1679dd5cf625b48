"""From curve matrices or wide columns to the long frame that `pfda` takes."""

import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.numbers import as_quantity, is_date, is_number, read_numbers, tidy
from pfda_py.design.columns.table import Index, as_frame, listed, read_table
from pfda_py.errors import DataError, PfdaError, suggest, warn

_SEPARATORS = ("_", ".", " ", "")
_PART_OF_A_NUMBER = re.compile(r"((^|[\d_ ])[.,]|\N{MINUS SIGN})$")
_SUFFIX = r"(-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)"


def to_long(
    data: Any = None,
    curves: Mapping[str, Any] | Sequence[str] | str | None = None,
    *,
    domain: Any = None,
    subject: str = "id",
    time: str | Mapping[str, str] = "t",
) -> pd.DataFrame:
    """Turn data with a row a subject into a long frame with a row a point.

    Parameters
    ----------
    data : DataFrame, polars frame or dict of columns, optional
        A row for each subject. Columns that are not part of a curve are repeated on every row.
    curves : dict, str or list of str
        For each curve's name: an array or frame of shape (subjects, points), a list of columns
        of `data`, or a stub such as ``"x"`` for the columns ``x_1``, ``x_2.5``. Stubs may also be
        given alone. Arrays are matched to `data` by position, and frames by index.
    domain : sequence or dict, optional
        The points of every curve, or of some by name. By default the column labels or their
        suffixes if those are numbers, dates or durations, and otherwise 0, 1, 2 and so on.
    subject : str
        The column of ids. If `data` has none, it is made from the index.
    time : str or dict
        The name of the domain column, or a name for each curve. Curves that share a column
        are NaN at each other's points.

    Returns
    -------
    pandas.DataFrame
        The subject, the domains, the curves and then the scalars. Gaps are kept as NaN.

    Examples
    --------
    >>> wide = {"y": [0, 1], "x_1": [0.1, 0.3], "x_2.5": [0.2, None]}
    >>> to_long(wide, "x")
       id    t    x  y
    0   0  1.0  0.1  0
    1   0  2.5  0.2  0
    2   1  1.0  0.3  1
    3   1  2.5  NaN  1
    >>> to_long({"y": [0, 1]}, {"x": np.eye(2)}, domain=[850, 900]).shape
    (4, 4)
    """
    given = _named(curves)
    frame = _frame(data, given)
    ids = _ids(frame, subject)
    grids, times = _by_curve("domain", domain, given, None), _by_curve("time", time, given, "t")
    read = {name: _read_curve(name, given[name], grids[name], frame, ids) for name in given}
    scalars = _scalars(frame, subject, [c for curve in read.values() for c in curve.columns])
    axes = {
        axis: _union(axis, [read[name].grid for name in read if times[name] == axis])
        for axis in dict.fromkeys(times.values())
    }
    _check_names([subject, *axes, *read, *scalars.columns])
    length = max(map(len, axes.values()))
    rows = np.repeat(np.arange(len(ids)), length)
    columns = {
        subject: ids.take(rows),
        **{axis: _tile(grid, length, len(ids)) for axis, grid in axes.items()},
        **{name: curve.spread(axes[times[name]], length) for name, curve in read.items()},
    }
    repeated = scalars.take(rows).reset_index(drop=True)
    return pd.concat([pd.DataFrame(columns, copy=False), repeated], axis=1)


@dataclass(frozen=True)
class _Curve:
    """A curve's `matrix` with a row a subject, its `grid`, and the data `columns` that held it."""

    matrix: Array
    grid: Index
    columns: list[str]

    def spread(self, grid: Index, length: int) -> Array:
        values = np.full((len(self.matrix), length), np.nan)
        values[:, grid.get_indexer(self.grid)] = self.matrix
        return values.ravel()


def _named(curves: Any) -> dict[str, Any]:
    stubs = [curves] if isinstance(curves, str) else curves
    if _is_names(stubs):
        return {stub: stub for stub in stubs}
    if not isinstance(curves, Mapping) or not curves:
        raise PfdaError(
            "curves must name the curves: {'x': matrix}, {'x': ['a', 'b', 'c']}, or a stub such "
            "as 'x' for the columns x_1, x_2. Pass it second, or as curves=."
        )
    return dict(curves)


def _is_names(value: Any, labels: Container[Any] = ()) -> bool:
    """Whether `value` lists columns: by text, or by other `labels` such as 850 and 900."""
    if not isinstance(value, list | tuple | pd.Index) or not len(value):
        return False
    return all(isinstance(item, str) or (np.ndim(item) == 0 and item in labels) for item in value)


def _by_curve(argument: str, value: Any, names: Mapping[str, Any], default: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for name in value:
        if name not in names:
            raise PfdaError(f"{argument} names {name!r}, which is no curve.{suggest(name, names)}")
    return {name: value.get(name, default) for name in names}


def _frame(data: Any, curves: dict[str, Any]) -> pd.DataFrame:
    """Return the scalars; without any, a frame that only says who the subjects are."""
    if data is not None:
        return data.to_frame() if isinstance(data, pd.Series) else as_frame(data)
    for name, value in curves.items():
        if isinstance(value, str) or _is_names(value):
            raise PfdaError(f"The curve {name!r} names columns, so pass their frame as data.")
        if isinstance(value, pd.DataFrame):
            return pd.DataFrame(index=value.index)
    name, value = next(iter(curves.items()))
    return pd.DataFrame(index=pd.RangeIndex(len(_as_matrix(name, value))))


def _ids(frame: pd.DataFrame, subject: str) -> Index:
    found = read_table(frame, [subject]).columns
    ids: Index = pd.Index(found[subject]) if found else frame.index.to_flat_index()
    source = repr(subject) if found else "The index"
    if ids.hasnans or ids.has_duplicates:
        fault = "a missing id" if ids.hasnans else f"{listed(ids[ids.duplicated()], 1)} repeated"
        raise DataError(
            f"{source} must tell the rows apart, but has {fault}. Give one row a subject, and "
            "name the ids with subject= or number the rows with reset_index(drop=True)."
        )
    return ids.rename(subject)


def _scalars(frame: pd.DataFrame, subject: str, used: list[str]) -> pd.DataFrame:
    """Return the other columns and, unless the ids were made from it, the named index levels."""
    taken = {subject, *used}
    scalars = frame.loc[:, [str(label) not in taken for label in frame.columns]]
    if frame.index.nlevels == 1 and subject not in frame.columns:
        return scalars
    levels = [n for n in frame.index.names if n not in {None, *taken, *frame.columns}]
    return scalars.reset_index(levels) if levels else scalars


def _read_curve(name: str, value: Any, grid: Any, frame: pd.DataFrame, ids: Index) -> _Curve:
    columns: list[str] = []
    if isinstance(value, str):
        columns, suffixes = _stub_columns(value, frame)
        matrix = _select(frame, columns).set_axis(suffixes, axis=1)
    elif _is_names(value, frame.columns):
        columns = list(map(str, value))
        matrix = _select(frame, columns).set_axis(list(value), axis=1)
    elif isinstance(value, pd.DataFrame):
        matrix = _align(name, value, ids if value.index.name == ids.name else frame.index)
    else:
        matrix = _as_matrix(name, value)
    if len(matrix) != len(ids) or not matrix.shape[1]:
        raise DataError(
            f"The curve {name!r} has shape {matrix.shape}, but needs a row for each of "
            f"{len(ids):,} subjects and a column for each point."
            + " Transpose it."
            * (matrix.shape[1] == len(ids))
        )
    return _Curve(_numbers(name, matrix), _grid(name, grid, matrix.columns), columns)


def _stub_columns(stub: str, frame: pd.DataFrame) -> tuple[list[str], list[float]]:
    """Return the columns of a stub and their points, in increasing order."""
    headers = list(map(str, frame.columns))
    for separator in _SEPARATORS:
        matches = map(re.compile(re.escape(stub + separator) + _SUFFIX).fullmatch, headers)
        if suffixes := {match[0]: match[1] for match in matches if match}:
            points = _suffix_points(stub + separator, list(suffixes.values()))
            found = sorted(zip(points, suffixes, strict=True))
            return [column for _, column in found], [point for point, _ in found]
    stubs = {re.sub(rf"[_. ]?{_SUFFIX}$", "", header) for header in headers} - set(headers)
    raise DataError(
        f"No column is named {stub!r} and a number, like {stub}_1.{suggest(stub, sorted(stubs))} "
        "To list a curve's columns, pass curves={'x': ['a', 'b', 'c']}."
    )


def _select(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    table = read_table(frame, names)
    return pd.concat([table[name] for name in names], axis=1, keys=names)


def _align(name: str, matrix: pd.DataFrame, index: Index) -> pd.DataFrame:
    if matrix.index.equals(index) or len(matrix) != len(index):
        return matrix
    if matrix.index.is_unique and index.is_unique and index.isin(matrix.index).all():
        return matrix.reindex(index)
    raise DataError(
        f"The curve {name!r} has the index {listed(matrix.index, 3)}, but the subjects have "
        f"{listed(index, 3)}. To match rows by position, pass it with .to_numpy()."
    )


def _as_matrix(name: str, value: Any) -> pd.DataFrame:
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise DataError(f"The rows of the curve {name!r} differ in length. Pad with NaN.") from None
    if array.ndim != 2:
        raise DataError(f"The curve {name!r} has shape {array.shape}, not (subjects, points).")
    return pd.DataFrame(array, copy=False)


def _numbers(name: str, matrix: pd.DataFrame) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in matrix.dtypes):
        return matrix.to_numpy(dtype=float)
    return np.column_stack([read_numbers(column, name) for _, column in matrix.items()])


def _grid(name: str, given: Any, labels: Index) -> Index:
    if given is None:
        given = _labelled_points(name, labels)
    if np.ndim(given) != 1 or len(given) != len(labels):
        raise DataError(
            f"The curve {name!r} has {len(labels):,} columns, but its domain has shape "
            f"{np.shape(given)}. Give one point a column; for several grids, a dict by curve."
        )
    grid: Index = pd.Index(as_quantity(pd.Series(given), f"domain of {name}"))
    if grid.hasnans or grid.has_duplicates:
        fault = "a missing point" if grid.hasnans else f"{listed(grid[grid.duplicated()], 1)} twice"
        raise DataError(f"The domain of {name!r} has {fault}. Give each column its own point.")
    return grid


def _labelled_points(name: str, labels: Index) -> Any:
    """Read labels such as 850, "850", "nm_850", "850nm" or dates as points; else count from 0."""
    if labels.nlevels == 1 and tidy(pd.Series(labels), "labels").dtype.kind in "iufmM":
        return labels
    if all(map(is_number, labels)) or all(map(is_date, labels)):
        return labels
    matches = (re.fullmatch(rf"(.*?){_SUFFIX}(\D*)", str(label)) for label in labels)
    parts = [match for match in matches if match]
    alike = len(parts) == len(labels) and len({part.group(1, 3) for part in parts}) == 1
    if alike and not _PART_OF_A_NUMBER.search(parts[0][1]):
        return _suffix_points(parts[0][1], [part[2] for part in parts])
    if parts:
        warn(
            f"The labels of {name!r}, {listed(labels, 3)}, cannot be read as points, so its "
            "columns are placed at 0, 1, 2 and so on. Give the points with domain=."
        )
    return np.arange(len(labels))


def _suffix_points(prefix: str, suffixes: list[str]) -> list[float]:
    """Read suffixes as points. A hyphen before every number, as in x-1, x-2, is not a minus."""
    joined = prefix[-1:].isalnum() and all(suffix.startswith("-") for suffix in suffixes)
    points = [float(suffix[joined:]) for suffix in suffixes]
    if joined and len(points) > 1 and points == sorted(points, reverse=True):
        warn(
            f"{prefix + suffixes[0]!r} is read as the point {points[0]:g}, which reverses the "
            "curve. If the hyphen is a minus sign, list the columns and give domain=."
        )
    return points


def _union(axis: str, grids: list[Index]) -> Index:
    union = grids[0].append(grids[1:]).unique()
    if union.dtype.kind == "O":
        raise DataError(
            f"The curves over {axis!r} have domains of different kinds, such as numbers and "
            "dates. Give each its own column, as in time={'x': 't', 'w': 's'}."
        )
    return union.sort_values()


def _tile(grid: Index, length: int, count: int) -> Any:
    padded = pd.Series(grid).reindex(range(length))
    return padded.array.take(np.tile(np.arange(length), count))


def _check_names(names: list[Any]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(
            f"The long frame would have two columns named {listed(repeated)}. "
            "Rename the curve or the column, or pass another time= or subject=."
        )
