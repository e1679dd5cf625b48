"""Positions in each hand's own frame, and angles from quaternions (Cheng, 2016, 6.2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.table import as_frame, locate
from pfda_py.errors import DataError, check_choice, warn
from pfda_py.motion.recordings import Names, Recordings, read_columns

_MOST_REACH = 1.5


def normalize(
    data: Any,
    by: Names,
    *,
    left: Sequence[str],
    right: Sequence[str],
    belt: Sequence[str],
    arm_length: Any,
    down: str,
    sideways: str,
) -> pd.DataFrame:
    """Put each hand in arm lengths from its shoulder, with x running from left to right.

    Parameters
    ----------
    data : frame
    by : str or sequence
        The sessions. Each has its own calibration, and may hold several movements.
    left, right, belt : three column names each
        The hands' columns are replaced; the belt's stay as they are.
    arm_length : number, column, or Series by session
        In the units of the positions.
    down, sideways : str
        True-or-false columns that mark the calibration: the rows with the arms hanging down, and
        those in which each hand reaches furthest to its side.
    """
    sessions, origin = Recordings.read(data, by, None), read_columns(data, "belt", belt, 3)
    hands = np.stack(
        [read_columns(data, n, c, 3) - origin for n, c in (("left", left), ("right", right))], 1
    )
    lengths = sessions.each("arm_length", arm_length)
    sessions.refuse(lengths <= 0, "has an arm_length that is not positive")
    whole = ~np.isnan(hands).any(axis=(1, 2))
    hanging, reaching = (
        _marked(sessions, whole & (read_columns(data, "", n)[:, 0] > 0), n)
        for n in (down, sideways)
    )
    moved = np.full(hands.shape, np.nan)
    for run, length, low, wide in zip(sessions.runs, lengths, hanging, reaching, strict=True):
        shoulders = np.median(hands[low], axis=0) + np.array([0, length, 0])
        level = (hands[wide] - shoulders)[:, :, ::2]
        furthest = level[np.linalg.norm(level, axis=2).argmax(axis=0), [0, 1]]
        angle = np.arctan2(*(furthest[1] - furthest[0])[::-1])
        cosine, sine = np.cos(angle), np.sin(angle)
        turn = np.array([[cosine, 0, -sine], [0, 1, 0], [sine, 0, cosine]])
        moved[run] = (hands[run] - shoulders) / length @ turn
    frame = as_frame(data).assign(**dict(zip((*left, *right), moved.reshape(-1, 6).T, strict=True)))
    if (far := np.asarray((np.linalg.norm(moved, axis=2) > _MOST_REACH).any(axis=1))).any():
        warn(
            f"A hand is over {_MOST_REACH} arm lengths from its shoulder in "
            f"{locate(far, frame.index)}. Is arm_length in the units of the positions?"
        )
    return frame


def _marked(sessions: Recordings, marks: Array, name: str) -> list[Array]:
    rows = [run[marks[run]] for run in sessions.runs]
    sessions.refuse(
        np.array([not len(each) for each in rows]), f"has no complete row where {name!r} is true"
    )
    return rows


def angles(
    data: Any, quaternion: Sequence[str], *, axis: str = "z", prefix: str = ""
) -> pd.DataFrame:
    """Add the angles, in radians, of where each row's rotation sends one `axis` of a controller.

    `quaternion` names the columns (x, y, z, w), with w the cosine of half the turn. The columns
    ``direction_x``, ``_y`` and ``_z`` are the arcsines of the direction cosines. ``projection_xy``,
    ``_yz`` and ``_zx`` are the angles in those planes, from the first axis towards the second.

    Examples
    --------
    >>> turn = {"x": [-(0.5**0.5)], "y": [0.0], "z": [0.5**0.5], "w": [0.0]}
    >>> angles(turn, "x y z w".split()).direction_x.round(4).tolist()
    [-1.5708]
    """
    from scipy.spatial.transform import Rotation

    check_choice("axis", axis, ("x", "y", "z"))
    frame, turns = as_frame(data), read_columns(data, "quaternion", quaternion, 4)
    sizes, pointing = np.linalg.norm(turns, axis=1), np.full((len(turns), 3), np.nan)
    if (wrong := np.abs(sizes - 1) > 0.1).any():
        raise DataError(
            f"The quaternion has length {sizes[wrong][0]:.3g}, not 1, in "
            f"{locate(wrong, frame.index)}. Check its columns; mark a lost reading with NaN."
        )
    if (whole := ~np.isnan(sizes)).any():
        pointing[whole] = Rotation.from_quat(turns[whole]).as_matrix()[:, :, "xyz".index(axis)]
    cosines = dict(zip("xyz", np.clip(pointing, -1, 1).T, strict=True))
    columns = {f"direction_{a}": np.arcsin(values) for a, values in cosines.items()}
    columns |= {
        f"projection_{a}{b}": np.arctan2(cosines[b], cosines[a])
        for a, b in zip("xyz", "yzx", strict=True)
    }
    if taken := [prefix + name for name in columns if prefix + name in frame]:
        raise DataError(f"The data already have a column {taken[0]!r}. Give another prefix.")
    return frame.assign(**{prefix + name: values for name, values in columns.items()})
