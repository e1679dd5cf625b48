"""Covariates that are functions of a domain, such as the `t` of ``arm:t`` or ``arm:bs(t)``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.design.columns.variable import Variable
from pfda_py.design.covariates.factors import Factor

_MOST_ROWS = 5_000
_UNEXPLAINED = 1e-3


@dataclass(frozen=True)
class Domain:
    """A domain's `variable`, and its values `points` in the fitted rows."""

    variable: Variable
    points: Array

    def determines(self, factor: Factor) -> bool:
        """Whether the factor can be computed at any point of this domain."""
        own = factor.variable
        if factor.levels is not None:
            return factor.schedule is not None and self._follows(factor.schedule)
        return own.name == self.variable.name or own.columns == (self.variable.expression.column,)

    def holds(self, factor: Factor, values: Array) -> bool:
        """Whether the factor is a function of this domain that a mean curve can follow."""
        if factor.variable.name == self.variable.name or factor.schedule is not None:
            return self.determines(factor)
        return factor.variable.columns == self.variable.columns and self._can_follow(factor, values)

    def scheduled(self, factor: Factor, codes: Array) -> Factor:
        """Add a `schedule` to a categorical factor whose level is determined by the time."""
        if factor.levels is None or factor.schedule is not None:
            return factor
        times, first, places = np.unique(self.points, return_index=True, return_inverse=True)
        if (codes != codes[first][places]).any() or 2 * len(times) > len(codes):
            return factor
        if len(times) > len(factor.levels) and not self._can_follow(factor, codes):
            return factor
        return replace(factor, schedule=np.array([times, codes[first]]))

    def _follows(self, schedule: Array) -> bool:
        return np.array_equal(np.unique(self.points), schedule[0])

    def _can_follow(self, factor: Factor, values: Array) -> bool:
        if not np.ptp(self.points):
            return False
        rows = np.argsort(self.points)[:: len(self.points) // _MOST_ROWS + 1]
        columns = factor.columns(values[rows], full=True)
        columns = columns - columns.mean(axis=0)
        splines = BSplineBasis.from_data(self.points)(self.points[rows])
        left = columns - splines @ np.linalg.lstsq(splines, columns, rcond=None)[0]
        return bool(np.all((left**2).sum(axis=0) <= _UNEXPLAINED * (columns**2).sum(axis=0)))


def domain_of(factor: Factor, domains: Sequence[Domain]) -> int:
    """The place of the domain that determines a factor, or -1."""
    return next((d for d, domain in enumerate(domains) if domain.determines(factor)), -1)
