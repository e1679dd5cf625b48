"""Covariates that are functions of a domain, such as the `t` of ``arm:t`` or ``arm:bs(t)``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.design.columns.variable import Variable
from pfda_py.design.covariates.factors import Factor

_MOST_ROWS = 5_000
_UNEXPLAINED = 1e-3


@dataclass(frozen=True)
class Domain:
    """A domain's variable, and its values in the fitted rows."""

    variable: Variable
    points: Array

    def determines(self, factor: Factor) -> bool:
        """Whether the factor can be computed at any point of this domain."""
        own = factor.variable
        if factor.levels is not None:
            return False
        return own.name == self.variable.name or own.columns == (self.variable.expression.column,)

    def holds(self, factor: Factor, values: Array) -> bool:
        """Whether the factor is a function of this domain that a mean curve can follow."""
        if factor.variable.name == self.variable.name:
            return True
        if factor.variable.columns != self.variable.columns or not np.ptp(self.points):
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
