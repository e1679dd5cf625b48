"""A Dask frame dealt out by subject, and rows sent back to where they came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.table import Index, read_table

# Each row's partition, place in it and label in the caller's frame, and the partition it goes to.
_PART, _ROW, _LABEL, _HOME = (f"__pfda_{name}" for name in ("part", "row", "label", "home"))


def tasks(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """A lazy call for each partition. Dask neither hashes nor searches what `function` holds."""
    call = dask.delayed(_Opaque(function), pure=False)
    return [call(*items) for items in zip(*columns, strict=True)]


class _Opaque:
    __name__ = "pfda"

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *items: Any) -> Any:
        return self.function(*items)


def keys_of(ids: Index) -> Array:
    """A hash of each id, alike for 7, 7.0 and "7", so that it depends on no partition's dtype."""
    numbers = pd.to_numeric(pd.Series(ids), errors="coerce").to_numpy(float, na_value=np.nan)
    keys, text = pd.util.hash_array(numbers + 0.0), np.isnan(numbers)
    keys[text] = pd.util.hash_array(np.array(list(map(str, ids[text])), dtype=object))
    return keys


def row_keys(data: Any, subject: tuple[str, ...]) -> Array:
    """The key of each row's subject; 0 if it has none."""
    labels = read_ids(read_table(data, list(subject)), subject)
    return np.append(keys_of(labels.values), np.zeros(1, np.uint64))[labels.codes]


@dataclass(frozen=True)
class Partitions:
    """A Dask frame, dealt out by subject.

    Attributes
    ----------
    parts : lazy pandas frames, each with whole subjects.
    subject : the columns that name a subject.
    empty, divisions : the columns and the divisions of the frame that they came from.
    """

    parts: list[Any]
    subject: tuple[str, ...]
    empty: pd.DataFrame
    divisions: tuple[Any, ...]

    @classmethod
    def of(cls, frame: Any, subject: tuple[str, ...], count: int, *, keep: bool) -> "Partitions":
        """Deal the subjects into `count` partitions, and have the workers `keep` them."""
        empty, tag = frame._meta, partial(_tagged, subject, count)
        tagged = tasks(tag, frame.to_delayed(), range(frame.npartitions))
        dealt = _dealt(tagged, tag(empty, 0), _HOME, count)
        parts = tasks(partial(_in_order, empty.index.name), dealt)
        return cls(list(dask.persist(*parts)) if keep else parts, subject, empty, frame.divisions)

    def gather(self, function: Callable[[pd.DataFrame], Any]) -> tuple[Any, ...]:
        return dask.compute(*tasks(function, self.parts))

    def rows_of(self, keys: Array) -> pd.DataFrame:
        """The rows of the subjects with these keys."""
        subject, homes = self.subject, np.unique(keys % np.uint64(len(self.parts))).tolist()
        parts = tasks(
            lambda part: part[np.isin(row_keys(part, subject), keys)],
            [self.parts[home] for home in homes],
        )
        return pd.concat(dask.compute(*parts)) if homes else self.empty

    def by_row(self, function: Callable[..., Any], example: Any, *others: "Partitions") -> Any:
        """Values of rows, in the caller's partitions and order and under the caller's index.

        `function` takes a partition with a plain index and those of the `others`. It returns a
        Series or frame like `example` for some of those rows, or None.
        """
        example, columns = example.iloc[:0], [each.parts for each in (self, *others)]
        label = partial(_labelled, function, len(pd.DataFrame(example).columns))
        meta = label(_in_order(None, _tagged(self.subject, 1, self.empty, 0)))
        dealt = _dealt(tasks(label, *columns), meta, _PART, len(self.divisions) - 1)
        restore = partial(_restored, example, self.empty.index.name)
        return dd.from_delayed(
            tasks(restore, dealt), restore(meta), self.divisions, verify_meta=False
        )


def _dealt(parts: list[Any], meta: pd.DataFrame, column: str, count: int) -> list[Any]:
    """The rows, each in the partition that `column` numbers."""
    frame = dd.from_delayed(parts, meta, verify_meta=False)
    return frame.set_index(column, divisions=[*range(count), count - 1]).to_delayed()


def _tagged(subject: tuple[str, ...], count: int, part: pd.DataFrame, place: int) -> pd.DataFrame:
    keys = row_keys(part, subject) if len(part) else np.empty(0, np.uint64)
    tags = {_PART: place, _ROW: np.arange(len(part)), _HOME: keys % np.uint64(count)}
    small = {name: np.asarray(values, np.int32) for name, values in tags.items()}
    return part.assign(**small, **{_LABEL: part.index}).reset_index(drop=True)


def _in_order(name: Any, part: pd.DataFrame) -> pd.DataFrame:
    """In one order, however the rows arrived, so that a partition that is lost comes back alike."""
    order = np.argsort(part[_PART].to_numpy(np.int64) << 32 | part[_ROW].to_numpy(), kind="stable")
    return part.iloc[order].set_index(_LABEL).rename_axis(name)


def _labelled(function: Callable[..., Any], width: int, part: pd.DataFrame, *others: Any) -> Any:
    tags = part[[_PART, _ROW]].assign(**{_LABEL: part.index})
    plain = part.reset_index(drop=part.index.name in (None, *part.columns))
    found = function(plain, *others) if len(part) else None
    rows = [] if found is None else found.index
    values = np.empty((0, width)) if found is None else found.to_numpy(float).reshape(-1, width)
    columns = {str(j): column for j, column in enumerate(values.T)}
    return tags.iloc[rows].reset_index(drop=True).assign(**columns)


def _restored(example: Any, name: Any, part: pd.DataFrame) -> Any:
    values = part.sort_values(_ROW).set_index(_LABEL).rename_axis(name)
    values = values.drop(columns=[_PART, _ROW], errors="ignore")
    if example.ndim == 1:
        return values.iloc[:, 0].rename(example.name)
    return values.set_axis(example.columns, axis=1)
