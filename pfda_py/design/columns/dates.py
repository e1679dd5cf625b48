"""Dates and clock times that are written as text.

pandas gets them only in ISO form. Left to guess, it reads 01/02/2020 as January in a column that
has 13/02/2020, puts the year 45 in 2045, and refuses SAS's 05JAN2020:08:30:00 and the time 08:30.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfda_py.errors import DataError

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTHS = {name[:n]: str(i) for i, name in enumerate(_MONTH_NAMES, 1) for n in (3, 4, 9)}
_ISO = re.compile(r"\d{4}([-/])\d\d\1\d\d([T ]\d\d:\d\d[\d:.]* ?(Z|[-+][\d:]+)?)?", re.ASCII)
_TIME = r"(?P<h>\d{1,4}):(?P<m>[0-5]\d)(:(?P<s>[0-5]\d(\.\d+)?))?( ?(?P<half>[ap])\.?m\.?)?"
_CLOCK = re.compile(rf"((?P<days>\d{{1,5}}) days?,? )?{_TIME}")
_WRITTEN = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<day>.{5,30}?)"
    rf"((t|:|,? | at ){_TIME} ?(?P<zone>z|utc|gmt|[-+]\d\d(:?\d\d)?)?)?"
)
_DAY, _NAME, _GAP = r"(?P<b>\d\d?)(st|nd|rd|th)?", r"(?P<a>[a-z]{3,9})", r"[-/., ]{0,2}"
_FORMS = [
    (re.compile(pattern), kind)
    for pattern, kind in (
        (r"(?P<y>\d{4})[-/.年] ?(?P<a>\d\d?)[-/.月] ?(?P<b>\d\d?)[.日]?", "year-first"),
        (r"(?P<a>\d\d?)(?P<gap>[-/.] ?)(?P<b>\d\d?)(?P=gap)(?P<y>\d{4}|\d\d)", "year-last"),
        (rf"{_DAY}( of)?{_GAP}{_NAME}{_GAP}(?P<y>\d{{4}}|\d\d)", "named"),
        (rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}(?P<y>\d{{4}}|\d\d)", "named"),
        (rf"(?P<y>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}", "named"),
        (rf"{_NAME}{_GAP}(?P<y>\d{{4}})", "month"),
        (r"(?P<y>(19|20)\d\d)[-/](?P<a>0[1-9]|1[0-2])", "month"),
    )
]
_YEAR_AFTER_TIME = re.compile(r"( \d\d:\d\d:\d\d)( \d{4})$")
_UNCLEAR_YEARS = range(40, 69)


class _Date(NamedTuple):
    """The parts of a date, as text.

    Attributes
    ----------
    kind : "year-first", "year-last", "named" (the month is a word) or "month" (there is no day).
    year, month, day : if the kind is "year-last", month and day may be the other way round.
    time : the time of day and its zone in ISO form, or empty.
    """

    kind: str
    year: str
    month: str
    day: str
    time: str

    def iso(self, *, swap: bool = False) -> str:
        month, day = (self.day, self.month) if swap and self.kind == "year-last" else self[2:4]
        century = "" if len(self.year) == 4 else "20" if self.year < "69" else "19"
        return f"{century}{self.year}-{month:0>2}-{day:0>2}{self.time}"


def spells_date(text: str, *, months: bool = True) -> bool:
    """Tell whether text is a date in a known spelling, or with `months` a month and year."""
    if _ISO.fullmatch(text):
        return True
    date = _split(text)
    return date is not None and (months or date.kind != "month")


def spells_clock(text: str) -> bool:
    """Tell whether text is a time such as 08:30, 8:30 pm or 36:00:00."""
    return (match := _CLOCK.fullmatch(text.lower())) is not None and _hour(match) is not None


def parse_clocks(texts: list[Any]) -> pd.TimedeltaIndex:
    """Read clock times, or None, as durations since midnight."""
    seconds = np.array([_seconds(text) if text else np.nan for text in texts])
    return pd.TimedeltaIndex(np.rint(seconds * 1e6).astype("timedelta64[us]"))


def parse_dates(texts: list[Any], name: str) -> pd.DatetimeIndex:
    """Read dates, or None, refusing a column that can be read in two ways."""
    if all(_ISO.fullmatch(text) for text in texts if text):
        return _from_iso(texts, name)
    split = [_split(text) if text else None for text in texts]
    dates = {text: date for text, date in zip(texts, split, strict=True) if date}
    swap = _is_day_first(dates, name)
    parsed = _from_iso([date and date.iso(swap=swap) for date in split], name)
    _check_short_years(dates, name, swap)
    return parsed


def _hour(match: re.Match[str]) -> int | None:
    hour = int(match["h"])
    if not match["half"]:
        return hour
    return hour % 12 + 12 * (match["half"] == "p") if hour <= 12 else None


def _seconds(text: str) -> float:
    match: Any = _CLOCK.fullmatch(text.lower())
    hours = 24 * int(match["days"] or 0) + (_hour(match) or 0)
    return 3600 * hours + 60 * int(match["m"]) + float(match["s"] or 0)


def _split(text: str) -> _Date | None:
    text = " ".join(text[:100].lower().split())
    whole = _WRITTEN.fullmatch(_YEAR_AFTER_TIME.sub(r"\2\1", text))
    if whole is None or (whole["h"] and _hour(whole) is None):
        return None
    for form, kind in _FORMS:
        if match := form.fullmatch(whole["day"]):
            month = match["a"] if match["a"].isdigit() else _MONTHS.get(match["a"])
            day = match.groupdict().get("b", "1")
            return _Date(kind, match["y"], month, day, _iso_time(whole)) if month else None
    return None


def _iso_time(match: re.Match[str]) -> str:
    if not match["h"]:
        return ""
    zone = "Z" if (match["zone"] or "").isalpha() else match["zone"] or ""
    return f" {_hour(match):02}:{match['m']}:{match['s'] or '00'}{zone}"


def _is_day_first(dates: dict[str, _Date], name: str) -> bool:
    open_ = {text: date for text, date in dates.items() if date.kind == "year-last"}
    if not open_:
        return False
    # A spreadsheet rewrites the dates that it can read, with day and month perhaps swapped.
    if other := next((text for text in dates if text not in open_), None):
        raise _mixed(name, next(iter(open_)), other)
    day_first = next((text for text, date in open_.items() if int(date.month) > 12), None)
    month_first = next((text for text, date in open_.items() if int(date.day) > 12), None)
    if day_first and month_first and day_first != month_first:
        raise _mixed(name, day_first, month_first)
    unclear = next((text for text, d in open_.items() if int(d.day) != int(d.month)), None)
    if unclear and not (day_first or month_first):
        raise DataError(
            f"{name!r} has dates such as {unclear!r} that read both day-first and month-first. "
            "Convert the column with pd.to_datetime(column, dayfirst=True), or dayfirst=False."
        )
    return day_first is not None


def _mixed(name: str, first: str, second: str) -> DataError:
    return DataError(
        f"{name!r} has dates in different orders, such as {first!r} and {second!r}. "
        "Write them all in one way."
    )


def _check_short_years(dates: dict[str, _Date], name: str, swap: bool) -> None:
    """Refuse two-digit years whose century is in doubt, or that could be the days."""
    short = {text: date for text, date in dates.items() if len(date.year) == 2}
    doubtful = [text for text, date in short.items() if int(date.year) in _UNCLEAR_YEARS]
    years = {int(date.year) for date in short.values()}
    firsts = {int(text[:2]) if text[:2].isdigit() else -1 for text in short}
    month_between = swap or all(date.kind == "named" for date in short.values())
    may_lead = short and month_between and -1 not in firsts and years <= set(range(1, 32))
    if doubtful or (may_lead and max(firsts) - min(firsts) < max(years) - min(years)):
        raise DataError(
            f"{name!r} has dates such as {(doubtful or list(short))[0]!r} whose year is unclear. "
            "Write the years with four digits."
        )


def _from_iso(texts: list[Any], name: str) -> pd.DatetimeIndex:
    zoned = {bool(re.search(r":\d\d[.\d]* ?(Z|[-+][\d:]+)$", text)) for text in texts if text}
    if len(zoned) > 1:
        raise DataError(f"{name!r} mixes dates with and without a time zone. Use one or the other.")
    try:
        return pd.to_datetime(texts, format="ISO8601", utc=zoned.pop())
    except ValueError as error:
        reason = str(error).partition(". You might")[0]
        raise DataError(f"{name!r} has a date that cannot be read: {reason}.") from None
