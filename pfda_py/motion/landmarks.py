"""Each subject's landmarks: given, or found as peaks and troughs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.basis.diagonal import Diagonal
from pfda_py.design.columns.numbers import read_numbers
from pfda_py.errors import PfdaError
from pfda_py.motion.recordings import Recordings, as_names

KINDS = {"peak": 1.0, "trough": -1.0}
_GRID, _MOST_KNOTS = 2001, 60
# A bump of less than this share of the curve's range is no landmark.
_LEAST_PROMINENCE = 0.05
_GCV_INFLATION = 1.4


def landmark_names(landmarks: Any) -> tuple[str, ...] | None:
    """The kinds of landmark, or the columns, that `landmarks` names; None for a table of times."""
    if isinstance(landmarks, Mapping | pd.DataFrame | pd.Series):
        return None
    names = as_names(landmarks) if isinstance(landmarks, str | list | tuple) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise PfdaError(
            "landmarks must be 'peak', 'trough' or a list of them, columns that hold times, or a "
            f"frame or dict of times by subject, not {landmarks!r}."
        )
    return names


def are_found(names: tuple[str, ...] | None, subjects: Recordings) -> bool:
    """Whether the names ask for peaks and troughs to be found, rather than naming columns."""
    return names is not None and all(n in KINDS and n not in subjects.table.columns for n in names)


def read_landmarks(subjects: Recordings, landmarks: Any, on: str) -> pd.DataFrame:
    """The landmark times, a row a subject. They must rise and lie inside the subject's range."""
    names, (first, last) = landmark_names(landmarks), subjects.ends.T
    if names is not None and are_found(names, subjects):
        values = subjects.continuous(on, read_numbers(subjects.table[on], on))
        signs = [KINDS[name] for name in names]
        times = np.array([_find(*subjects.observed(values, run), signs) for run in subjects.runs])
        subjects.refuse(
            np.isnan(times).any(axis=1),
            f"has no clear {' then '.join(names)} of {on!r} between its first and last time. Give "
            "the landmarks' times, or drop it",
        )
        labels: Any = [f"{name}{j + 1}" if len(names) > 1 else name for j, name in enumerate(names)]
    else:
        if names is None:
            table = _table(subjects, landmarks)
        else:
            table = pd.DataFrame({name: subjects.constant(name).array for name in names})
        times = np.column_stack([subjects.axis.read(table[c]) for c in table])
        labels = table.columns
        subjects.refuse(
            np.isnan(times).any(axis=1), "lacks a landmark. Give it, or drop the subject"
        )
    subjects.refuse(
        np.asarray((np.diff(times) <= 0).any(axis=1)), "has landmarks out of order. They must rise"
    )
    subjects.refuse(
        (times[:, 0] <= first) | (times[:, -1] >= last),
        f"has a landmark that is not between its first and last {subjects.axis.name!r}",
    )
    return pd.DataFrame(times, subjects.subjects.ids, list(map(str, labels)))


def _table(subjects: Recordings, landmarks: Any) -> pd.DataFrame:
    if not isinstance(landmarks, pd.DataFrame):
        given = dict(landmarks)
        rows = [list(t) if pd.api.types.is_list_like(t) else [t] for t in given.values()]
        landmarks = pd.DataFrame(rows, list(given)).rename(columns=lambda j: f"landmark{j + 1}")
    if set(subjects.by) <= set(landmarks.columns):
        landmarks = landmarks.set_index(list(subjects.by))
    if not landmarks.shape[1]:
        raise PfdaError("landmarks has no column of times.")
    return subjects.aligned(landmarks)


def _find(times: Array, values: Array, signs: list[float]) -> Array:
    """The times of the most extreme sequence of peaks (sign 1) and troughs (-1) after smoothing."""
    from scipy.signal import find_peaks

    if len(times) < len(signs) + 2:
        return np.full(len(signs), np.nan)
    grid = np.linspace(times[0], times[-1], _GRID)
    curve = _smoothed(times, values, grid)
    least = max(_LEAST_PROMINENCE * np.ptp(curve), 1e-9 * np.abs(curve).max())
    paths: list[tuple[float, list[int]]] = [(0.0, [0])]
    for sign in signs:
        turns = find_peaks(sign * curve, prominence=least)[0].tolist()
        options = [
            [(total + sign * curve[j], [*path, j]) for total, path in paths if path[-1] < j]
            for j in turns
        ]
        paths = [max(each) for each in options if each]
    return grid[max(paths)[1][1:]] if paths else np.full(len(signs), np.nan)


def _smoothed(times: Array, values: Array, grid: Array) -> Array:
    """A spline whose penalty is chosen by generalised cross-validation."""
    basis = BSplineBasis(
        np.linspace(times[0], times[-1], min(len(times), _MOST_KNOTS)), roughness="integral"
    )
    design, centred = basis(times), values - values.mean()
    problem = Diagonal.of(design, basis._penalty_root())
    scores = centred @ design @ problem.directions
    penalties = np.logspace(0, -10, 41) / problem.roughness[problem.roughness > 0].min()
    factors = 1 / (1 + np.outer(penalties, problem.roughness))
    squares = np.maximum(centred @ centred - factors * (2 - factors) @ scores**2, 0.0)
    spare = np.maximum(len(times) - _GCV_INFLATION * factors.sum(axis=1), 1e-9)
    best = factors[(squares / spare**2).argmin()] if len(times) > 6 else factors[-1]
    return basis(grid) @ problem.directions @ (best * scores) + values.mean()
