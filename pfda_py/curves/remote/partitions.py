"""A Dask frame dealt out by subject."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.table import Index, read_table
from pfda_py.errors import PfdaError

# Each row's partition, place in it and label in the caller's frame, and the partition it goes to.
PART, _ROW, _LABEL, _HOME = (f"__pfda_{name}" for name in ("part", "row", "label", "home"))
_OUT_OF_REACH = (
    "This needs the subjects of a Dask fit, which stay on its workers: the client has been closed "
    "or restarted, or the fit was pickled, as map_partitions does. Call fit.predict(dask_frame) "
    "while the client runs, pass the subjects' rows as given=, or leave out the subject's column "
    "to predict for new subjects."
)


def tasks(function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """A lazy call for each partition. Dask neither hashes nor searches what `function` holds."""
    call = dask.delayed(_Opaque(function), pure=False)
    return [call(*items) for items in zip(*columns, strict=True)]


def mapped(function: Callable[..., Any], token: str, frame: Any, *others: Any) -> Any:
    """`function` of the frames' partitions, side by side. Dask knows it by `token`."""
    meta = function(frame._meta, *(each._meta for each in others))
    call = _Opaque(function, token)
    return frame.map_partitions(call, *others, meta=meta, enforce_metadata=False)


class _Opaque:
    __name__ = "pfda"

    def __init__(self, function: Callable[..., Any], token: str = "") -> None:
        self.function, self.token = function, token or uuid4().hex

    def __call__(self, *items: Any) -> Any:
        return self.function(*items)

    def __dask_tokenize__(self) -> str:
        return self.token


def keys_of(ids: Index) -> Array:
    """A hash of each id, alike for 7, 7.0 and "7", so that it depends on no partition's dtype."""
    # pandas rounds a long number in text in a way that depends on the values beside it.
    numbers = np.array(ids if ids.dtype.kind in "biuf" else list(map(_number, ids.tolist())), float)
    keys, text = pd.util.hash_array(numbers + 0.0), np.isnan(numbers)
    words = np.array(list(map(str, ids[text])), dtype=object)
    keys[text] = pd.util.hash_array(words, categorize=False)
    return keys


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def row_keys(data: Any, subject: tuple[str, ...]) -> Array:
    """The key of each row's subject; 0 if it has none."""
    labels = read_ids(read_table(data, list(subject)), subject)
    return np.append(keys_of(labels.values), np.zeros(1, np.uint64))[labels.codes]


@dataclass(frozen=True)
class Partitions:
    """A Dask frame, dealt out by subject.

    Attributes
    ----------
    parts : lazy pandas frames, each with whole subjects; none in a pickled fit.
    subject : the columns that name a subject.
    meta : a part without rows.
    """

    parts: list[Any]
    subject: tuple[str, ...]
    meta: pd.DataFrame

    @classmethod
    def of(cls, frame: Any, subject: tuple[str, ...], count: int, *, keep: bool) -> "Partitions":
        """Deal the subjects into `count` partitions, and have the workers `keep` them."""
        rows = by_subject(frame, subject, count, uuid4().hex)
        parts = rows.to_delayed()
        return cls(list(dask.persist(*parts)) if keep else parts, subject, rows._meta)

    @property
    def reachable(self) -> list[Any]:
        """The `parts`, unless the workers that kept them are gone."""
        futures = (each for part in self.parts[:1] for each in part.dask.values())
        if not self.parts or any(hasattr(type(f), "cancelled") and f.cancelled() for f in futures):
            raise PfdaError(_OUT_OF_REACH)
        return self.parts

    def gather(self, function: Callable[[pd.DataFrame], Any]) -> tuple[Any, ...]:
        return dask.compute(*tasks(function, self.parts))

    def rows_of(self, keys: Array) -> pd.DataFrame:
        """The rows of the subjects with these keys."""
        if not len(keys):
            return self.meta
        parts = self.reachable
        homes = [parts[home] for home in np.unique(keys % np.uint64(len(parts))).tolist()]
        return pd.concat(dask.compute(*tasks(partial(having, self.subject, keys), homes)))


def having(subject: tuple[str, ...], keys: Array, part: pd.DataFrame) -> pd.DataFrame:
    """The rows of a pandas frame whose subjects have these keys."""
    return part[np.isin(row_keys(part, subject), keys)]


def by_subject(frame: Any, subject: tuple[str, ...], count: int, token: str) -> Any:
    """The frame in `count` partitions of whole subjects, with the place that each row came from."""
    meta = _tagged(frame._meta, subject, count)
    tagged = frame.map_partitions(_tagged, subject, count, meta=meta, enforce_metadata=False)
    return mapped(partial(_relabelled, frame._meta.index.name), token, dealt(tagged, _HOME, count))


def dealt(frame: Any, column: str, count: int) -> Any:
    """The rows, each in the partition that `column` numbers."""
    return frame.set_index(column, divisions=[*range(count), count - 1]).clear_divisions()


def as_given(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of any partitions, in the order and with the columns of the caller's frame."""
    return _in_order(rows).drop(columns=[PART, _ROW])


def _tagged(
    part: pd.DataFrame, subject: tuple[str, ...], count: int, partition_info: Any = None
) -> pd.DataFrame:
    keys = row_keys(part, subject) if len(part) else np.empty(0, np.uint64)
    place = partition_info["number"] if partition_info else 0
    tags = {PART: place, _ROW: np.arange(len(part)), _HOME: keys % np.uint64(count)}
    small = {name: np.asarray(values, np.int32) for name, values in tags.items()}
    return part.assign(**small, **{_LABEL: part.index}).reset_index(drop=True)


def _relabelled(name: Any, part: pd.DataFrame) -> pd.DataFrame:
    """In one order, however the rows arrived, so that a partition that is lost comes back alike."""
    return _in_order(part).set_index(_LABEL).rename_axis(name)


def _in_order(part: pd.DataFrame) -> pd.DataFrame:
    places = part[PART].to_numpy(np.int64) << 32 | part[_ROW].to_numpy(np.int64)
    return part.iloc[np.argsort(places, kind="stable")]
