"""A domain's axis: the caller's numbers, dates or durations, and the numbers that are fitted."""

import datetime
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import positive_number
from pfda_py.design.columns.labels import locate_labels, read_labels
from pfda_py.design.columns.numbers import as_quantity, is_clock, is_number, is_text, read_numbers
from pfda_py.design.columns.table import Column, Index, listed
from pfda_py.design.columns.visits import visits_in_order
from pfda_py.errors import DataError, PfdaError, warn

_KINDS = {"M": "date", "m": "duration"}
_MICROSECONDS_A_DAY = 86_400e6
# Data that cover less than this part of their circle were given a period in another unit.
_MOST_PERIOD = 20


@dataclass(frozen=True)
class Axis:
    """How a domain's values map to numbers.

    Attributes
    ----------
    name : str
        The domain's name.
    kind : {"number", "date", "duration"}
        Dates are fitted as days since 1970 (UTC), and durations as days.
    timezone : str or None
        The zone of dates that have one.
    period : float or None
        The length of the circle, if the domain is one.
    start : float or None
        For clock times that run through midnight: those before this are on the next day.
    visits : tuple of float
        The only points that the model knows, if it is one of scheduled visits.
    labels : tuple
        The names of those visits, if the domain has labels. Their numbers are then 1, 2, ...
    """

    name: str
    kind: str = "number"
    timezone: str | None = None
    period: float | None = None
    start: float | None = None
    visits: tuple[float, ...] = ()
    labels: tuple[object, ...] = ()

    @classmethod
    def of(cls, column: Column, name: str) -> "Axis":
        """Return the axis of a column that `as_quantity` has read, or that `names_visits`."""
        if is_text(column):
            labels = visits_in_order(column, name)
            return cls(name, visits=tuple(np.arange(1.0, len(labels) + 1).tolist()), labels=labels)
        _warn_of_packed_dates(column, name)
        if isinstance(column.dtype, pd.DatetimeTZDtype) and not _known_zone(column.dtype.tz):
            warn(
                f"The time zone of {name!r} has no name, so times without a zone will be read as "
                'UTC. Name it, as in .dt.tz_convert("Europe/Paris").'
            )
        return cls(name, kind_of(column), zone_name(column))

    def around(self, column: Column, period: Any) -> "Axis":
        """This axis as a circle if it has a `period`, and past midnight if the `column` runs so."""
        values = self.read(column)
        start = _evening_start(values) if self.kind == "duration" else None
        length = None if period is None else self._read_period(period, float(np.ptp(values)))
        return replace(self, period=length, start=start)

    def _read_period(self, period: Any, span: float) -> float:
        if isinstance(period, Real) or not self.unit:
            length = positive_number("period", period)
        else:
            length = positive_number("period", Axis("period", "duration").to_numbers(period)[0])
        if length > _MOST_PERIOD * span:
            advice = f' {self.name!r} is in days: for a day write period="24h".' * bool(self.unit)
            raise PfdaError(
                f"period={period!r} is {length / (span or 1):.0f} times as long as the "
                f"data.{advice}"
            )
        if self.unit and isinstance(period, Real) and not _is_usual_in_days(length):
            warn(
                f"period={length:g} is taken as {length:g} days, the unit of {self.name!r}. Name "
                f'its unit: period="{length:g}h" for hours, or "{length:g}D" for days. A day is '
                '"24h", and a year "365.25D".'
            )
        return length

    @property
    def unit(self) -> str | None:
        """The unit of the numbers: "days" for dates and durations, else None."""
        return None if self.kind == "number" else "days"

    def to_numbers(self, values: Any) -> Array:
        """Convert a scalar or a sequence in the caller's type to a 1-D float array.

        A date axis also takes text, and a duration axis days or text such as "36h" or "08:30".
        """
        try:
            column = pd.Series([values] if np.ndim(values) == 0 else values)
        except (ValueError, TypeError):
            raise DataError(f"Values of {self.name!r} must be one flat sequence.") from None
        if self.kind == "duration":
            if all(map(is_number, column)):
                return self._past_midnight(np.array(read_numbers(column, self.name)))
            column = self._parse_durations(column)
        return np.array(self.read(column))

    def from_numbers(self, numbers: Array) -> Index:
        """Convert numbers to an index in the caller's type, named after the domain."""
        numbers = np.atleast_1d(np.asarray(numbers, dtype=float))
        if self.labels:
            codes = np.clip(np.rint(numbers), 1, len(self.labels)).astype(np.intp) - 1
            visits = pd.Categorical.from_codes(codes, pd.Index(self.labels), ordered=True)
            return pd.CategoricalIndex(visits, name=self.name)
        if self.kind == "number":
            return pd.Index(numbers, name=self.name)
        durations = np.rint(numbers * _MICROSECONDS_A_DAY).astype("timedelta64[us]")
        if self.kind == "duration":
            return pd.TimedeltaIndex(durations, name=self.name)
        dates = pd.DatetimeIndex(np.datetime64(0, "us") + durations, name=self.name)
        return dates.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else dates

    def show(self, number: float) -> str:
        """One point, for a message."""
        plain = not (self.unit or self.labels)
        return f"{number:.4g}" if plain else _spelt(self.from_numbers(np.array(number))[0])

    def outside(self, points: Array, domain: tuple[float, float]) -> Array:
        """Return the mask of the points that lie beyond an interval by more than rounding.

        No point lies outside a circle.
        """
        slack = np.inf if self.period else 1e-9 * (domain[1] - domain[0])
        return (points < domain[0] - slack) | (points > domain[1] + slack)

    def describe(self, outside: Array, domain: tuple[float, float]) -> str:
        """Say that these points lie outside the fitted interval."""
        example, first, last = map(_spelt, self.from_numbers(np.array([outside[0], *domain])))
        return (
            f"{len(outside)} value(s) of {self.name!r}, such as {example}, lie outside the fitted "
            f"range, {first} to {last}."
        )

    def read(self, column: Column) -> Array:
        """Return a column as numbers, refusing one of another kind than this axis."""
        if self.labels:
            return self._read_labels(column)
        column = as_quantity(column, self.name)
        kind = kind_of(column)
        if kind != self.kind and column.notna().any():
            raise DataError(
                f"{self.name!r} was fitted on {self.kind}s, but is given {kind}s such as "
                f"{listed(column.dropna().iloc[:1].tolist())}. Give {self.kind}s."
            )
        if kind == self.kind == "date":
            column = self._align_zone(column)
        return self._past_midnight(read_numbers(column, self.name))

    def _read_labels(self, column: Column) -> Array:
        given = read_labels(column, self.name)
        places = locate_labels(pd.Index(self.labels), given.values)
        if (places < 0).any():
            raise DataError(
                f"{listed(given.values[places < 0])} is not among the visits of {self.name!r}, "
                f"which are {listed(self.labels, 10)}."
            )
        return np.append(places + 1.0, np.nan)[given.codes]

    def _past_midnight(self, days: Array) -> Array:
        return days if self.start is None else days + (days < self.start)

    def _align_zone(self, column: Column) -> Column:
        if column.dt.tz is not None and self.timezone is None:
            raise DataError(
                f"{self.name!r} was fitted without a time zone. "
                "Remove the zone with .dt.tz_localize(None), or .tz_localize(None) for one time."
            )
        if column.dt.tz is not None or self.timezone is None:
            return column
        local = column.dt.tz_localize(self.timezone, ambiguous="NaT", nonexistent="NaT")
        if (unclear := local.isna() & column.notna()).any():
            raise DataError(
                f"{self.name!r} has {column[unclear].iloc[0]}, which falls in a change of clocks "
                f"in {self.timezone}. Give it with its time zone."
            )
        return local

    def _parse_durations(self, column: Column) -> Column:
        if column.dtype.kind != "m" and all(map(is_clock, column.dropna())):
            return column
        try:
            if any(map(is_number, column.dropna())):
                raise ValueError("numbers are mixed with other values")
            return pd.to_timedelta(column)
        except (ValueError, TypeError) as error:
            raise DataError(f"Values of {self.name!r} must be durations: {error}.") from None


def kind_of(column: Column) -> str:
    """The kind of axis of a column that `as_quantity` has read."""
    return _KINDS.get(column.dtype.kind, "number")


def _spelt(point: object) -> str:
    """A point as text, without the time of day if that is midnight."""
    return re.sub(r" 00:00:00([+-][\d:]+)?$", "", str(point))


def _is_usual_in_days(length: float) -> bool:
    """Whether it is at most a day, some weeks, a month or a year."""
    return length <= 1 or length in (7, 14, 21) or 28 <= length <= 31 or 364 <= length <= 366


def _evening_start(days: Array) -> float | None:
    """The middle of the day's long pause, if times of day run through midnight at their usual pace.

    Each side of that pause must have a tenth of the rows, and two distinct times.
    """
    times = np.unique(days)
    if len(times) < 4 or times[0] < 0 or times[-1] >= 1:
        return None
    gaps, midnight = np.diff(times), 1 + times[0] - times[-1]
    longest, usual = int(gaps.argmax()), np.sort(gaps)[-2]
    start = (times[longest] + times[longest + 1]) / 2
    runs_through = midnight <= 1.5 * usual and gaps[longest] > 2 * max(midnight, usual)
    both_sides = 0 < longest < len(gaps) - 1 and 0.1 <= np.mean(days < start) <= 0.9
    return float(start) if runs_through and both_sides else None


def zone_name(column: Column) -> str | None:
    """Return a name that pandas can turn back into the column's zone, or failing that UTC."""
    if not isinstance(column.dtype, pd.DatetimeTZDtype):
        return None
    return _known_zone(column.dtype.tz) or "UTC"


def _known_zone(zone: Any) -> str | None:
    names = [str(zone)]
    # dateutil names a zone only by its file.
    if path := getattr(zone, "_filename", None):
        names += [each.rpartition("zoneinfo/")[2] for each in (path, os.path.realpath(path))]
    elif (offset := zone.utcoffset(None)) is not None:
        names.append(str(datetime.timezone(offset)))
    for name in names:
        with suppress(ValueError, KeyError, TypeError, OSError):
            if name and not name.startswith("/") and pd.Timestamp(0, tz=name).tz:
                return name
    return None


def _warn_of_packed_dates(column: Column, name: str) -> None:
    if column.dtype.kind != "f" or not 19000101 <= column.min() <= column.max() <= 21001231:
        return
    values = column.dropna().unique()
    months, days = values // 100 % 100, values % 100
    if ((months >= 1) & (months <= 12) & np.isin(days, np.arange(1, 32))).all():
        warn(
            f"{name!r} is fitted as numbers, but values such as {values[0]:.0f} look like dates. "
            'If they are, convert it with pd.to_datetime(column.astype("Int64").astype("string")).'
        )
