"""The basis of each predictor curve: the caller's, or a spline chosen from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis
from pfda_py.basis.placement import Times
from pfda_py.call import Arguments
from pfda_py.checks import by_name
from pfda_py.curves.bases import make_basis
from pfda_py.curves.core.structure import Block
from pfda_py.curves.tuning.knots.choice import KnotChoice
from pfda_py.design import CurveValues, ScalarDesign
from pfda_py.design.columns.table import listed
from pfda_py.errors import warn
from pfda_py.scalar.completion import Visits

_POINTS_A_KNOT = 3
_KNOT_RANGE = (11, 30)
_FINER_INTERVALS = (44, 66, 100, 150)
_POINTS_A_FUNCTION = 1.5
_ON_GRID = 0.95
_CLEAR_GAIN = 2.0
_NEAR_ENOUGH = 1.15
# Curves without noise gain from every knot. Below these shares of the variance between
# subjects, what a spline misses is worth no more knots, and no warning.
_NEGLIGIBLE, _HARMLESS = 1e-5, 1e-2


@dataclass(frozen=True)
class Choice:
    """The basis of one predictor curve.

    Attributes
    ----------
    visits : where the curve was observed, with the basis.
    chosen : whether the data chose the basis.
    smooth : whether the common grid is too short or uneven for least squares, and needs smoothing.
    guide : the same spline with the roughness that a curve model should use.
    advice : a better number of knots, if the caller's are clearly too few.
    """

    visits: Visits
    chosen: bool = False
    smooth: bool = False
    guide: Block | None = None
    advice: int | None = None


def choose_bases(design: ScalarDesign, arguments: Arguments, *, adapt: bool) -> list[Choice]:
    """Choose a basis for each curve. Without `adapt`, the curves' values play no part."""
    encoding, control, made = design.encoding, arguments.control, dict[Any, _Splines]()
    all_knots = by_name("knots", arguments.knots, encoding.curve_names)
    kinds = by_name("basis", arguments.basis, encoding.curve_names)
    choices = []
    for curve, axis, knots, kind in zip(
        design.cases.curves, encoding.axes, all_knots, kinds, strict=True
    ):
        if (key := (id(curve.points), id(knots), id(kind))) not in made:
            count = control.nknots if control.changed("nknots") else _usual_knots(curve)
            basis = make_basis(axis, curve.points, knots, kind, count)
            block = Block.from_basis(basis if basis is kind else _integral_roughness(basis))
            visits = Visits(block, curve.subjects, curve.points, len(design.cases.ids))
            made[key] = _Splines(visits, _usual_knots(curve) - 1)
        is_open = knots is None and kind is None and not control.changed("nknots")
        splines = made[key]
        choices.append(splines.judge(curve.values, is_open) if adapt else Choice(splines.given))
    return choices


def describe(names: Sequence[str], choices: Sequence[Choice]) -> list[str]:
    """Say what was chosen, and warn where the caller's knots are too few."""
    pairs, notes = list(zip(names, choices, strict=True)), []
    chosen = {name: _knot_count(each.visits) for name, each in pairs if each.chosen}
    if chosen:
        low, high = min(chosen.values()), max(chosen.values())
        count = low if low == high else f"{low} to {high}"
        notes.append(f"Splines on {count} knots were chosen from the data for {listed([*chosen])}.")
    if smoothed := [name for name, each in pairs if each.smooth]:
        notes.append(
            f"The grid of {listed(smoothed)} is short or uneven, so the curves were smoothed. "
            "In its gaps, curves and coefficients rest on smoothness alone."
        )
    if advice := {name: each.advice for name, each in pairs if each.advice}:
        notes.append(
            f"The knots are too few to follow the curves of {listed([*advice])}, so an effect of "
            f"their finer detail would be missed. Try knots={max(advice.values())}."
        )
        warn(notes[-1])
    return notes


@dataclass(frozen=True)
class _Splines:
    """The candidate splines, shared by curves that have the same points and arguments.

    `given` is in the caller's basis, or else on quantile knots. `usual` is the default number of
    knot intervals.
    """

    given: Visits
    usual: int

    def judge(self, values: Array, is_open: bool) -> Choice:
        """Choose the spline if `is_open`; otherwise check that the caller's has enough knots."""
        basis = self.given.block.basis.parent
        if not isinstance(basis, BSplineBasis) or not (is_open or basis.order >= 4):
            return Choice(self.given)
        if len(self._times.distinct) < 3 or np.ptp(values) == 0:
            return Choice(self.given)
        values = (values - values.mean()) / values.std()
        return (self._on_grid if self._gridded else self._scattered)(values, is_open)

    def _scattered(self, values: Array, is_open: bool) -> Choice:
        """Choose as a curve model would, since one may be needed to complete irregular curves."""
        given = self.given
        choice = KnotChoice.of(given.observations(values, np.unique(given.subjects)))
        count = choice.basis.size - 2
        if not is_open:
            too_few = choice.shortfall(given.block.basis.parent)
            return Choice(given, advice=count if too_few else None)
        spline = choice.times.spline(max(self.usual, count - 1), choice.stretch)
        return Choice(self._in(spline), chosen=True, guide=Block.from_basis(spline))

    def _on_grid(self, values: Array, is_open: bool) -> Choice:
        """Choose for curves on a common grid, from their deviations from the mean curve."""
        table = self.given.table(values)
        table = table - table.mean(axis=0)
        finer = self._finer(table, _NEGLIGIBLE if is_open else _HARMLESS)
        if not is_open:
            return Choice(self.given, advice=_knot_count(finer) if finer else None)
        visits = finer or (self.given if self.given.grid_suffices else self._usual)
        return Choice(visits, chosen=True, smooth=not visits.grid_suffices)

    def _finer(self, table: Array, share: float) -> Visits | None:
        """The smallest spline with nearly the least residual variance, if it is clearly better."""
        if not self._larger_splines:
            return None
        floor = share * np.mean(table**2)
        left = np.array([each.leftover(table) + floor for each in self._larger_splines])
        if self.given.leftover(table) + floor <= _CLEAR_GAIN * left.min():
            return None
        return self._larger_splines[np.argmax(left < _NEAR_ENOUGH * left.min())]

    @cached_property
    def _usual(self) -> Visits:
        return self._in(self._times.spline(self.usual))

    @cached_property
    def _larger_splines(self) -> list[Visits]:
        """The splines larger than the given basis that leave enough residuals to compare."""
        least, most = self.given.block.size, len(self.given.grid[0]) / _POINTS_A_FUNCTION
        counts = [n for n in (self.usual, *_FINER_INTERVALS) if least < n + 3 <= most]
        return [self._in(self._times.spline(n)) for n in counts]

    @cached_property
    def _gridded(self) -> bool:
        """Whether a common grid has at least three points and nearly all the observations."""
        given, grid = self.given, self.given.grid[0]
        if not given.share_grid or len(Times(grid).distinct) < 3:
            return False
        whole = len(given.grid[1]) == given.count
        return whole or bool(np.isin(given.points, grid).mean() >= _ON_GRID)

    @cached_property
    def _times(self) -> Times:
        if self._gridded:
            return Times(np.union1d(self.given.grid[0], self.given.block.basis.domain))
        return Times(np.sort(self.given.points))

    def _in(self, spline: BSplineBasis) -> Visits:
        return replace(self.given, block=Block.from_basis(_integral_roughness(spline)))


def _usual_knots(curve: CurveValues) -> int:
    return int(np.clip(np.median(np.bincount(curve.subjects)) // _POINTS_A_KNOT, *_KNOT_RANGE))


def _integral_roughness(basis: Basis) -> Basis:
    """Give a B-spline basis the integrated squared second derivative as its roughness."""
    if isinstance(basis, BSplineBasis):
        return BSplineBasis(basis.knots, basis.order, "integral")
    return basis


def _knot_count(visits: Visits) -> int:
    """The number of knots of a cubic spline."""
    return visits.block.size - 2
