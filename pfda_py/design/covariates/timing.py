"""Covariates that follow a domain: the `t` of ``arm:t``, a visit's label, a period's indicator."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.design.columns.variable import Variable
from pfda_py.design.covariates.factors import Factor

_MOST_ROWS, _MOST_VALUES, _TABLE_POINTS = 5_000, 100, 201
UNEXPLAINED = 1e-3
# A schedule that this share of the rows keep is taken as everyone's.
NEARLY_ALL = 0.9
# The default spline has ten intervals, so it can move across a gap of nearly a tenth of the domain.
_GAP = 1 / 12

Timing = tuple[Factor, bool]
"""A factor with any schedule, and whether the mean curve can stand in for its main effect."""


@dataclass(frozen=True)
class Domain:
    """A domain's `variable` and any `period`, with the fitted rows' `points` and `subjects`.

    `labels` are the names of its visits in their order, if it has names.
    """

    variable: Variable
    points: Array
    subjects: Array
    period: float | None = None
    labels: tuple[object, ...] = ()

    def timing(self, factor: Factor, values: Array) -> Timing | None:
        """None unless the time determines the factor's `values`, or nearly so."""
        own = factor.variable
        if factor.levels is None and own.name == self.variable.name:
            return factor, True
        if factor.levels is None and own.columns == (self.variable.expression.column,):
            return factor, self._spline_of(factor, values) is not None
        table = values.reshape(len(values), -1)
        if not np.ptp(self.points) or not self._changes_within_subjects(table[:, 0]):
            return None
        times, first, places = self._distinct
        if 2 * len(times) <= len(table) and np.array_equal(table, table[first][places]):
            held = len(np.unique(table[first], axis=0)) == len(times) and factor.levels is not None
            held = held or self._spline_of(factor, values) is not None
            return replace(factor, schedule=np.vstack([times, table[first].T])), held
        few = factor.levels is not None or len(pd.unique(table[:, 0])) <= _MOST_VALUES
        if few and (found := self._by_levels(factor, table)) is not None:
            return found
        schedule = None if factor.levels is not None else self._spline_of(factor, values)
        return None if schedule is None else (replace(factor, schedule=schedule), True)

    @cached_property
    def _distinct(self) -> tuple[Array, ...]:
        return np.unique(self.points, return_index=True, return_inverse=True)

    def _changes_within_subjects(self, values: Array) -> bool:
        """Whether it does so in most subjects that have several rows."""
        some = np.empty(self.subjects.max() + 1)
        some[self.subjects] = values
        changes = np.bincount(self.subjects, values != some[self.subjects]) > 0
        return bool(2 * changes.sum() > np.count_nonzero(np.bincount(self.subjects) > 1))

    def _by_levels(self, factor: Factor, table: Array) -> Timing | None:
        """For values that name visits, which a subject has once, or periods of several rows."""
        codes, levels = pd.factorize(table[:, 0])
        # Values that hardly repeat are measurements, however few the rows are.
        if len(levels) > min(_MOST_VALUES, len(codes) / 2):
            return None
        medians = pd.Series(self.points).groupby(codes).median().to_numpy()
        order, examples = np.argsort(medians), table[np.unique(codes, return_index=True)[1]]
        repeated = len(codes) - len(pd.unique(self.subjects * len(levels) + codes))
        if repeated <= (1 - NEARLY_ALL) * len(codes):
            scatter = np.mean((self.points - medians[codes]) ** 2)
            if scatter > (1 - NEARLY_ALL) * self.points.var():
                return None
            if self._shared_times(codes, medians, np.sqrt(scatter)) > 1 - NEARLY_ALL:
                return None
            schedule = np.vstack([medians[order], examples[order].T])
            return replace(factor, schedule=schedule), True
        # The periods in their order, each with its number of rows, against the rows in theirs.
        by_time, counts = np.argsort(self.points, kind="stable"), np.bincount(codes)[order]
        astray = np.count_nonzero(codes[by_time] != order.repeat(counts))
        if astray > (1 - NEARLY_ALL) * (len(codes) - counts.max()):
            return None
        ends = self.points[by_time[np.c_[np.cumsum(counts) - counts, np.cumsum(counts) - 1]]]
        held = not astray and (ends[1:, 0] - ends[:-1, 1]).min() >= _GAP * np.ptp(self.points)
        schedule = np.vstack([ends.ravel(), examples[order].repeat(2, axis=0).T])
        return replace(factor, schedule=schedule), bool(held)

    def _shared_times(self, codes: Array, medians: Array, scatter: float) -> float:
        """The share of rows whose time has another value in other subjects, as arm times week has.

        Where times scatter, those are values that lie together in time but never in one subject.
        """
        times, _, places = self._distinct
        if len(times) <= len(medians):
            cells = np.bincount(places * len(medians) + codes, minlength=len(times) * len(medians))
            return float(1 - cells.reshape(len(times), -1).max(axis=1).sum() / len(codes))
        has = csr_array((np.ones(len(codes)), (codes, self.subjects)))
        rivals = ((has @ has.T).toarray() == 0) & (np.abs(medians[:, None] - medians) <= scatter)
        counts = np.bincount(codes)
        return float(counts @ (rivals & (counts >= counts[:, None])).any(axis=1) / len(codes))

    def _spline_of(self, factor: Factor, values: Array) -> Array | None:
        """A table of times above the factor's columns, if a mean curve can follow those."""
        if not np.ptp(self.points):
            return None
        rows = np.argsort(self.points)[:: len(self.points) // _MOST_ROWS + 1]
        columns = factor.columns(values[rows], full=True)
        basis = BSplineBasis.from_data(self.points)
        splines = basis(self.points[rows])
        coefficients = np.linalg.lstsq(splines, columns, rcond=None)[0]
        left = np.mean((columns - splines @ coefficients) ** 2, axis=0)
        if np.any(left > UNEXPLAINED * columns.var(axis=0)) or len(rows) < 2 * basis.size:
            return None
        times = np.unique(np.quantile(self.points[rows], np.linspace(0, 1, _TABLE_POINTS)))
        return np.vstack([times, (basis(times) @ coefficients).T])
