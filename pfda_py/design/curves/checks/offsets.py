"""Offsets that the response does not follow, as when an exposure lacks its log."""

import re
from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Table
from pfda_py.design.curves.encoding import Encoding, Rows
from pfda_py.design.curves.families import LOG_LINKED
from pfda_py.errors import DataError, warn

# Offsets that differ by this much make one row's exposure a trillion times another's.
_ABSURD_RANGE = np.log(1e12)
# The one-sided 1% point of the normal distribution.
_CLEAR = 2.33
_LOGGED = re.compile(r"log|(?<![a-z])(ln|l[_.])", re.IGNORECASE)
_EXPOSURE = re.compile(
    r"(?<![a-z])(p?y(ea)?r|person|month|week|day|hour|minute|time|dur|expos|follow|pop|area|effort)",
    re.IGNORECASE,
)


def check_offsets(rows: Rows, encoding: Encoding, table: Table, keep: Array) -> None:
    """Speak if an offset looks like an exposure, or doubles the variance of a response's logs."""
    if rows.offsets is None:
        return
    extras = encoding.extras
    names, unlogged = [variable.name for variable in extras.offsets], {}
    for variable in (v for v in extras.offsets if not _LOGGED.search(v.name)):
        values = replace(extras, offsets=(variable,)).read_offsets(table, keep, encoding.context)
        if values is not None and values.min() > 0:
            unlogged[variable.expression.typed] = values
    for r in np.flatnonzero(np.isin(encoding.families, LOG_LINKED)):
        seen = ~np.isnan(rows.responses[:, r])
        y, offsets, subjects = rows.responses[seen, r], rows.offsets[seen], rows.subjects[seen]
        span = (
            f"The offset {' + '.join(names)} runs from {offsets.min():.3g} to {offsets.max():.3g}"
        )
        if _is_not_followed(y, offsets):
            message = (
                f"{span}, and {encoding.response_names[r]!r} does not follow it. An offset is on "
                "the log scale"
            )
            first = next(iter(unlogged), None)
            message += f": write offset(log({first}))." if first else ", with the coefficient 1."
            if np.ptp(offsets) > _ABSURD_RANGE:
                raise DataError(message)
            warn(message)
            continue
        for name, values in unlogged.items():
            z = _preference(y, offsets + (np.log(values) - values)[seen], offsets, subjects)
            if z > (-_CLEAR if _EXPOSURE.search(name) else _CLEAR):
                warn(
                    f"{span}, and {name} looks like an exposure. An offset is on the log scale: "
                    f"write offset(log({name})). If it is a log already, put log in its name."
                )


def _is_not_followed(y: Array, offsets: Array) -> bool:
    logs = np.log(y + 0.5)
    # A log of a small count has a variance of about 1 that its own values do not show.
    return bool(np.var(logs - offsets) >= 2 * max(logs.var(), 1 / (1 + np.exp(logs).mean())))


def _preference(y: Array, first: Array, second: Array, subjects: Array) -> float:
    """The z statistic, over subjects, of the gain in Poisson likelihood from the `first` offset."""
    if max(np.ptp(first), np.ptp(second)) < 1e-9:
        return 0.0

    def likelihood(offsets: Array) -> Array:
        logs = offsets - np.logaddexp.reduce(offsets) + np.log(y.sum())
        return y * logs - np.exp(logs)

    gains = np.bincount(subjects, likelihood(first) - likelihood(second))
    return float(gains.sum() / (np.sqrt(len(gains)) * gains.std() or np.inf))
