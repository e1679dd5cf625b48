"""Cutting recordings to one movement, and smoothing them onto a common grid (Cheng, 2016, 6.3)."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.basis import BSplineBasis, penalized_least_squares
from pfda_py.checks import MAX_KNOTS, positive_number, whole_number
from pfda_py.design.columns.table import as_frame
from pfda_py.motion.recordings import Names, Recordings, as_names, read_columns

_ORDER, _LEAST_SIZE, _POINTS_A_FUNCTION = 6, 9, 3


def segment(
    data: Any, by: Names, time: str, *, start: Any, end: Any, rescale: bool = False
) -> pd.DataFrame:
    """Keep each recording's rows from `start` to `end`, both included.

    Each is one time for all, a column, or a Series or dict by recording. If `rescale`, time then
    runs from 0 to 1; take `kinematics` before that.

    Examples
    --------
    >>> data = {"id": [1] * 4, "t": [0, 1, 2, 3], "x": [5, 6, 7, 8]}
    >>> segment(data, "id", "t", start=1, end={1: 3}, rescale=True).t.tolist()
    [0.0, 0.5, 1.0]
    """
    recordings = Recordings.read(data, by, time)
    first, last = (
        recordings.each(n, v, recordings.axis) for n, v in (("start", start), ("end", end))
    )
    codes, times = recordings.subjects.codes, recordings.times
    kept = (times >= first[codes]) & (times <= last[codes])
    counts = np.bincount(codes[kept], minlength=len(first))
    recordings.refuse(
        (counts < 2) | (first >= last), "has fewer than two rows from its start to its end"
    )
    frame = as_frame(data)[kept].copy()
    if rescale:
        frame[time] = ((times - first[codes]) / (last - first)[codes])[kept]
    return frame


def smooth(
    data: Any, by: Names, time: str, columns: Names, *, points: int = 100, penalty: float = 1e-7
) -> pd.DataFrame:
    """Smooth `columns` within each recording, and give them at even `points` of time from 0 to 1.

    A curve of k values gets max(k // 3, 9) B-splines of order 6, with `penalty` on its integrated
    squared second derivative. It is NaN before its first value and after its last. Other columns
    are carried along: interpolated if they are numbers that vary, and else from the nearest row.
    A projection of `angles` that crosses 180 degrees is continued beyond it.
    """
    recordings, names = Recordings.read(data, by, time), as_names(columns)
    values = read_columns(data, "columns", names)
    penalty = positive_number("penalty", penalty, or_zero=True)
    values = np.column_stack(list(map(recordings.continuous, names, values.T)))
    count, (first, last) = whole_number("points", points, 2), recordings.ends.T
    recordings.check_grid(count, "recordings")
    grid, curves = np.linspace(0, 1, count), np.full((len(names), len(first), count), np.nan)
    for i, run in enumerate(recordings.runs):
        for j, own in enumerate(values[run].T):
            t = (recordings.times[run[~np.isnan(own)]] - first[i]) / (last[i] - first[i])
            if len(t) and t[-1] > t[0]:
                size = int(np.clip(len(t) // _POINTS_A_FUNCTION, _LEAST_SIZE, MAX_KNOTS))
                basis = BSplineBasis(np.linspace(0, 1, size - _ORDER + 2), _ORDER, "integral")
                curve = penalized_least_squares(basis, t, own[~np.isnan(own)], penalty)
                inside = (grid >= t[0]) & (grid <= t[-1])
                curves[j, i, inside] = curve(grid[inside])
    at = np.linspace(first, last, count, axis=1)
    return recordings.resampled(at, pd.Index(grid), dict(zip(names, curves, strict=True)))
