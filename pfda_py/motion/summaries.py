"""Speed, range of movement and synchrony of two hands (Cheng, 2016, 6.4.1)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.design.columns.labels import fold
from pfda_py.motion.recordings import Names, Recordings, read_columns

_SIDES = ("left", "right")
_COLUMNS = [
    "speed_paretic",
    "speed_other",
    "range_paretic",
    "range_other",
    "sd_ratio",
    "cross_correlation",
]


def kinematics(
    data: Any,
    by: Names,
    time: str,
    *,
    left: Sequence[str],
    right: Sequence[str],
    paretic: str,
    lags: int = 5,
) -> pd.DataFrame:
    """The kinematic variables, a row a recording, from the rows that have both hands.

    `paretic` is "left", "right", or a column of those. A hand's displacement is its distance from
    where it started.

    Returns
    -------
    DataFrame
        The `by` columns, so that it merges with the curves, and these.
        speed_paretic, speed_other: the length of the path over the time taken.
        range_paretic, range_other: the greatest displacement.
        sd_ratio: the standard deviation of the paretic hand's displacement over the other's.
        cross_correlation: of the displacements, the one of largest size within `lags` rows.
    """
    recordings, lags = Recordings.read(data, by, time), whole_number("lags", lags, 0)
    hands = np.stack(
        [read_columns(data, n, c, 3) for n, c in zip(_SIDES, (left, right), strict=True)], 1
    )
    named = paretic in _SIDES and paretic not in recordings.table.columns
    sides = (
        [paretic] * len(recordings.runs) if named else list(map(fold, recordings.constant(paretic)))
    )
    recordings.refuse(
        ~np.isin(sides, _SIDES), f"has a value of {paretic!r} other than 'left' and 'right'"
    )
    runs = [run[~np.isnan(hands[run]).any(axis=(1, 2))] for run in recordings.runs]
    spans = np.array([np.ptp(recordings.times[run]) if len(run) else 0.0 for run in runs])
    recordings.refuse(spans == 0, "has fewer than two times with both hands")
    rows = [
        _of_hands(hands[run][:, :: 1 if side == "left" else -1], span, lags)
        for run, side, span in zip(runs, sides, spans, strict=True)
    ]
    ids = {
        name: recordings.table[name].iloc[recordings.subjects.rows].array for name in recordings.by
    }
    return pd.DataFrame(ids).join(pd.DataFrame(rows, columns=_COLUMNS))


def _of_hands(hands: Array, span: float, lags: int) -> list[float]:
    """The kinematic variables of one recording, from positions (moments, 2, 3).

    The paretic hand comes first. The cross-correlation is NaN if a hand never moves.
    """
    moved = np.linalg.norm(hands - hands[0], axis=2)
    speeds = np.linalg.norm(np.diff(hands, axis=0), axis=2).sum(axis=0) / span
    (first, second), spreads = (moved - moved.mean(axis=0)).T, moved.std(axis=0)
    count = len(first)
    products = np.correlate(np.pad(first, min(lags, count - 1)), second, "valid")
    ratio = spreads[0] / spreads[1] if spreads[1] else np.nan
    extreme = max(products, key=abs) / count / spreads.prod() if spreads.all() else np.nan
    return [*speeds, *np.ptp(moved, axis=0), ratio, extreme]
