"""Landmark registration (Ramsay and Silverman, 2005; Cheng, 2016, 6.3), and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.design import Axis
from pfda_py.errors import PfdaError, check_choice, warn
from pfda_py.formula import ModelFormula, parse_formula
from pfda_py.motion.landmarks import are_found, landmark_names, read_landmarks
from pfda_py.motion.recordings import Recordings, read_columns
from pfda_py.results import drawing
from pfda_py.results.bands import DEFAULT_POINTS
from pfda_py.results.drawing import Figure
from pfda_py.results.saving import Saveable, present

_MOST_DRAWN = 60


@dataclass(frozen=True)
class Template:
    """What every subject is aligned to.

    Attributes
    ----------
    formula, axis : the columns that are read, and how times are converted to numbers.
    on : the response in which peaks and troughs are found.
    names : the kinds of landmark or their columns; None if they were given as a table.
    labels : the name of each landmark in the results.
    anchors : the average first time, the average time of each landmark, and the average last time.
    points : the size of the common grid.
    """

    formula: ModelFormula
    axis: Axis
    on: str
    names: tuple[str, ...] | None
    labels: tuple[str, ...]
    anchors: Array
    points: int

    @property
    def grid(self) -> Array:
        return np.linspace(self.anchors[0], self.anchors[-1], self.points)

    def align(self, subjects: Recordings, landmarks: pd.DataFrame) -> "Aligned":
        from scipy.interpolate import PchipInterpolator

        if landmarks.shape[1] != len(self.labels):
            raise PfdaError(
                f"Each subject needs {len(self.labels)} landmark(s), not {landmarks.shape[1]}."
            )
        first, last = subjects.ends.T[:, :, None]
        subjects.check_grid(self.points, "subjects")
        own = np.hstack([first, landmarks.to_numpy(), last])
        warps = np.clip(PchipInterpolator(self.anchors, own, axis=1)(self.grid), first, last)
        warps[:, -1:] = last
        curves = {}
        for name in self.formula.responses:
            (values,) = read_columns(subjects.table.columns, "", name).T
            curves[name] = subjects.interpolated(name, values, warps)
        data = subjects.resampled(warps, self.axis.from_numbers(self.grid), curves)
        return Aligned(data, landmarks.index, landmarks.to_numpy(), warps)


@dataclass(frozen=True)
class Aligned:
    """Subjects after registration.

    Attributes
    ----------
    data : the long frame on the common grid.
    ids : the subjects.
    landmarks : (subjects, landmarks), in each subject's own time.
    warps : (subjects, points), each subject's own time at each point of the common grid.
    """

    data: pd.DataFrame
    ids: "pd.Index[Any]"
    landmarks: Array
    warps: Array


class Registration(Saveable):
    """The result of `register`."""

    def __init__(self, template: Template, aligned: Aligned | None) -> None:
        self._template, self._aligned = template, aligned

    @property
    def data(self) -> pd.DataFrame:
        """A long frame with the caller's columns, on a common grid of aligned time."""
        return present(self._aligned).data.copy()

    @property
    def warps(self) -> pd.DataFrame:
        """The warping functions, with a row for each row of `data`.

        The columns are the subject, the aligned time, the subject's own time `warp`, and `delay`.
        The delay is own time minus aligned time, in days for dates.
        """
        template, aligned = self._template, present(self._aligned)
        frame = aligned.data[[*template.formula.subject_columns, template.axis.name]]
        delay = (aligned.warps - template.grid).ravel()
        return frame.assign(warp=template.axis.from_numbers(aligned.warps.ravel()), delay=delay)

    @property
    def landmarks(self) -> pd.DataFrame:
        """Each subject's landmarks, in its own time."""
        template, aligned = self._template, present(self._aligned)
        times = map(template.axis.from_numbers, aligned.landmarks.T)
        return pd.DataFrame(dict(zip(template.labels, times, strict=True))).set_axis(aligned.ids)

    @property
    def targets(self) -> "pd.Series[Any]":
        """The aligned time of each landmark: the average of the subjects'."""
        template = self._template
        return pd.Series(template.axis.from_numbers(template.anchors[1:-1]), list(template.labels))

    def align(self, new: Any, *, landmarks: Any = None) -> "Registration":
        """Register other subjects to the same `targets` and grid.

        Their landmarks are found or read as before. If those were given as a table, pass
        `landmarks` for the new subjects.
        """
        template = self._template
        if landmarks is None and template.names is None:
            raise PfdaError(
                "The landmarks were given as a table: pass landmarks= for these subjects."
            )
        subjects = Recordings.read(
            new, template.formula.subject_columns, template.axis.name, template.axis
        )
        found = read_landmarks(
            subjects, template.names if landmarks is None else landmarks, template.on
        )
        return Registration(template, template.align(subjects, found))

    def transform(self, new: Any, *, landmarks: Any = None) -> pd.DataFrame:
        """Register other subjects as `align` does, and return their aligned `data`."""
        return self.align(new, landmarks=landmarks).data

    def plot(self, *, of: str | None = None) -> Figure:
        """Up to 60 subjects' curves of the response `of` before and after, and their warps."""
        template, aligned, panels = self._template, present(self._aligned), drawing.panels(3)
        check_choice("of", name := template.on if of is None else of, template.formula.responses)
        grid = template.axis.from_numbers(template.grid)
        curves = aligned.data[name].to_numpy().reshape(aligned.warps.shape)
        for i in range(0, len(curves), len(curves) // _MOST_DRAWN + 1):
            own = drawing.positions(template.axis.from_numbers(aligned.warps[i]))
            common = drawing.positions(grid)
            for ax, (x, y) in zip(
                panels, [(own, curves[i]), (common, curves[i]), (common, own)], strict=True
            ):
                ax.plot(x, y, color=f"C{i % 10}", linewidth=0.7, alpha=0.7)
        for target in drawing.positions(template.axis.from_numbers(template.anchors[1:-1])):
            panels[1].axvline(target, color="0.3", linestyle=":")
        drawing.finish(panels[0], "Before", grid, name)
        drawing.finish(panels[1], "Aligned", grid, name)
        return drawing.finish(panels[2], "Warps", grid, f"own {drawing.domain_label(grid)}")

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self._template, self._aligned

    def __repr__(self) -> str:
        return f"<Registration by {', '.join(self._template.labels)}: {self._template.formula}>"


def register(
    formula: str,
    data: Any,
    *,
    landmarks: Any = None,
    on: str | None = None,
    points: int | None = None,
) -> Registration:
    """Warp each subject's time so that its landmarks and its ends meet the averages.

    One smooth, rising warp serves all of a subject's columns.

    Parameters
    ----------
    formula : str
        Such as ``"x %&% y ~ t %|% id"``, of plain columns.
    data : frame
        A row for each point. Subjects may differ in their times, and have gaps.
    landmarks : optional
        "peak" (the default), "trough", or a list of them in the order in which they come. Or their
        times: as columns of `data`, or a frame or dict by subject.
    on : str, optional
        The response in which peaks and troughs are found; by default the first.
    points : int, optional
        Of the common grid; by default the median subject's rows, and at least 101.

    Examples
    --------
    >>> t = np.linspace(0, 1, 50)
    >>> bumps = np.exp(-50 * (t - [[0.4], [0.6]]) ** 2)
    >>> data = {"id": np.repeat([1, 2], 50), "t": np.tile(t, 2), "y": bumps.ravel()}
    >>> aligned = register("y ~ t %|% id", data)
    >>> aligned.landmarks.peak.round(2).tolist(), aligned.targets.round(2).tolist()
    ([0.4, 0.6], [0.5])
    """
    parsed = parse_formula(formula)
    plain = all(each.column for each in parsed.expressions)
    if not plain or parsed.is_scalar or parsed.covariates or len(parsed.domains) > 1:
        raise PfdaError("register takes plain columns and no covariates: x %&% y ~ t %|% id.")
    check_choice("on", channel := parsed.responses[0] if on is None else on, parsed.responses)
    subjects = Recordings.read(data, parsed.subject_columns, parsed.domains[0])
    landmarks = "peak" if landmarks is None else landmarks
    found, names = read_landmarks(subjects, landmarks, channel), landmark_names(landmarks)
    if on is not None and not are_found(names, subjects):
        warn("on is not used: the landmarks' times are given.")
    first, last = subjects.ends.mean(axis=0)
    anchors = np.r_[first, found.mean(), last]
    typical = int(np.median(list(map(len, subjects.runs))))
    count = max(typical, DEFAULT_POINTS) if points is None else whole_number("points", points, 2)
    template = Template(parsed, subjects.axis, channel, names, tuple(found.columns), anchors, count)
    return Registration(template, template.align(subjects, found))
