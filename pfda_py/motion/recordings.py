"""A long frame cut into recordings, and a new frame made from points along them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design import Axis
from pfda_py.design.columns.ids import wanted_ids
from pfda_py.design.columns.numbers import as_quantity, check_finite, read_numbers, tidy
from pfda_py.design.columns.table import Table, column_names, listed, read_table
from pfda_py.design.scalar.subjects import Subjects
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.results.bands import check_size

Names = str | Sequence[str]

_CIRCULAR = re.compile(r"projection_(xy|yz|zx)$")


def as_names(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def read_columns(data: Any, argument: str, names: Names, count: int | None = None) -> Array:
    """Read the named columns as a matrix of numbers, NaN where missing."""
    names = as_names(names)
    if len(names) != (count or len(names)):
        raise PfdaError(f"{argument} must name {count} columns, not {list(names)}.")
    table = read_table(data, list(names))
    columns = [read_numbers(table[name], name) for name in names]
    for name, values in zip(names, columns, strict=True):
        check_finite(np.where(np.isnan(values), 0.0, values), name, table.index)
    return np.column_stack(columns)


@dataclass(frozen=True)
class Recordings:
    """A long frame, divided into recordings.

    Attributes
    ----------
    table : all the caller's columns.
    subjects : the recording of each row.
    by : the columns that identify a recording.
    axis : how times are converted to numbers.
    times : each row's time, or NaN if it lacks a time or a recording.
    """

    table: Table
    subjects: Subjects
    by: tuple[str, ...]
    axis: Axis
    times: Array

    @classmethod
    def read(cls, data: Any, by: Names, time: str | None, axis: Axis | None = None) -> "Recordings":
        """Read a long frame. If `time` is None, the row numbers serve as times."""
        by = as_names(by)
        table = read_table(data, [*by, *filter(None, [time]), *column_names(data)])
        if not len(table.index):
            raise DataError("The data are empty: there are no rows.")
        subjects, times = Subjects.read(table, by), np.arange(len(table.index), dtype=float)
        if time is not None:
            axis = axis or Axis.of(as_quantity(table[time], time), time)
            times = axis.read(table[time])
            check_finite(np.where(np.isnan(times), 0.0, times), time, table.index)
        return cls(
            table, subjects, by, axis or Axis(""), np.where(subjects.codes < 0, np.nan, times)
        )

    @cached_property
    def runs(self) -> list[Array]:
        """Each recording's rows, in time order."""
        rows = np.flatnonzero(~np.isnan(self.times))
        rows = rows[np.lexsort((self.times[rows], self.subjects.codes[rows]))]
        ends = np.searchsorted(self.subjects.codes[rows], np.arange(len(self.subjects.ids) + 1))
        return [rows[a:b] for a, b in pairwise(ends)]

    @cached_property
    def ends(self) -> Array:
        """(recordings, 2), the first and last time of each."""
        ends = np.array([self.times[rows[[0, -1]]] if len(rows) else [0, 0] for rows in self.runs])
        self.refuse(ends[:, 0] == ends[:, 1], f"has fewer than two values of {self.axis.name!r}")
        return ends

    def refuse(self, faulty: Array, fault: str) -> None:
        """Raise a `DataError` that names the first `faulty` recording, if there is one."""
        if faulty.any():
            ids = self.subjects.ids
            more = f" So it is for {faulty.sum() - 1} more." * bool(faulty.sum() > 1)
            raise DataError(f"{ids.name} {listed(ids[faulty][:1])} {fault}.{more}")

    def each(self, argument: str, value: Any, axis: Axis | None = None) -> Array:
        """A number for each recording, from one value, a column, or a Series by recording."""
        if isinstance(value, Mapping | pd.Series):
            column = self.aligned(pd.Series(value))
        elif isinstance(value, str):
            column = self.constant(value)
        else:
            column = pd.Series([value] * len(self.runs))
        numbers = axis.read(column) if axis else read_numbers(column, argument)
        self.refuse(~np.isfinite(numbers), f"has no {argument}")
        return numbers

    def aligned(self, values: Any) -> Any:
        """Reorder a Series or frame that is indexed by recording to match the recordings."""
        wanted = wanted_ids(list(values.index), len(self.by))
        if not wanted.is_unique:
            twice = listed(wanted[wanted.duplicated()][:1])
            raise DataError(f"{self.subjects.ids.name} {twice} is given twice.")
        return values.set_axis(wanted).reindex(self.subjects.ids)

    def constant(self, name: str) -> "pd.Series[Any]":
        """A column that has one value a recording."""
        column = tidy(self.table[name], name)
        return self.subjects.collapse({name: column}, "Give it one value a recording.")[name]

    def check_grid(self, points: int, unit: str) -> None:
        """Refuse a common grid that would make too large a frame; `unit` names the recordings."""
        count, width = len(self.runs), len(self.table.columns)
        check_size(f"{count:,} {unit} at {points:,} points", count * points * width)

    def resampled(self, at: Array, labels: Any, curves: Mapping[str, Array]) -> pd.DataFrame:
        """Build a long frame at the times `at` (recordings, points), labelled by `labels`.

        The columns in `curves` are given. Others are interpolated if they are numbers that vary,
        and otherwise taken from the nearest row.
        """
        columns: dict[str, Any] = {}
        for name, column in self.table.columns.items():
            rows, clash = self.subjects.compare(tidied := tidy(column, name), name)
            if name == self.axis.name:
                columns[name] = labels.take(np.tile(np.arange(len(labels)), len(at)))
            elif name in curves:
                columns[name] = curves[name].ravel()
            elif clash is None:
                columns[name] = column.iloc[rows.repeat(len(labels))].array
            elif tidied.dtype.kind in "iuf":
                columns[name] = self.interpolated(name, read_numbers(tidied, name), at).ravel()
            else:
                nearest = (
                    run[np.interp(t, self.times[run], np.arange(len(run))).round().astype(np.intp)]
                    for run, t in zip(self.runs, at, strict=True)
                )
                columns[name] = column.iloc[np.concatenate(list(nearest))].array
        order = [name for name in self.table.available if name in columns]
        return pd.DataFrame(columns)[list(dict.fromkeys(order))]

    def observed(self, values: Array, run: Array) -> tuple[Array, Array]:
        """A recording's distinct times that have a value, and the mean value at each."""
        run = run[~np.isnan(values[run])]
        times, codes = np.unique(self.times[run], return_inverse=True)
        return times, np.bincount(codes, values[run]) / np.bincount(codes)

    def continuous(self, name: str, values: Array) -> Array:
        """A column's values, without the jumps of a full turn if it is a projection of `angles`.

        A recording that jumps is put on the turn nearest to the mean direction of all. Another
        column that jumps like an angle is only warned of.
        """
        seen = ~np.isnan(values)
        runs = [run[seen[run]] for run in self.runs]
        jumps = np.array([np.abs(np.diff(values[run])).max(initial=0) for run in runs])
        largest = np.abs(values[seen]).max(initial=0)
        half = 180.0 if largest > 2 * np.pi + 1e-6 else np.pi
        if not _CIRCULAR.search(name):
            if largest <= half + 1e-6 and jumps.max(initial=0) > 1.9 * half:
                warn(
                    f"{name!r} jumps by a full turn, as an angle does at 180 degrees, and values "
                    "across the jump will be wrong. If it is one, use np.unwrap on each recording."
                )
            return values
        values = values.copy()
        centre = np.angle(np.exp(1j * np.pi / half * values[seen]).sum()) * half / np.pi
        for run in compress(runs, jumps > half):
            own = np.unwrap(values[run], period=2 * half)
            values[run] = own - 2 * half * np.round((own.mean() - centre) / (2 * half))
        return values

    def interpolated(self, name: str, values: Array, at: Array) -> Array:
        """Interpolate each recording at `at` by monotone cubics; NaN outside its range."""
        from scipy.interpolate import PchipInterpolator

        values, found = self.continuous(name, values), np.full(at.shape, np.nan)
        for i, run in enumerate(self.runs):
            times, own = self.observed(values, run)
            if len(times) > 1:
                found[i] = PchipInterpolator(times, own, extrapolate=False)(at[i])
        return found
