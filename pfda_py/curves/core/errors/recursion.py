"""First-order linear recursions along the rows, for all subjects at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pfda_py.arrays import Array

# Runs of up to 2^5 rows are summed by doubling, in blocks of columns that stay in the cache.
# LAPACK is faster on longer runs, and on few cells.
_MOST_DOUBLINGS, _BLOCK_CELLS, _FEW_CELLS = 5, 20_000, 3_000


@dataclass(frozen=True)
class Recursion:
    """`rates` link each row to the one before, and are zero at a subject's first.

    Both methods may overwrite their columns (m, rows).
    """

    rates: Array

    def forward(self, columns: Array) -> Array:
        """x[j] = columns[j] + rates[j] * x[j - 1]."""
        return self._run(columns, backward=False)

    def backward(self, columns: Array) -> Array:
        """x[j] = columns[j] + rates[j + 1] * x[j + 1]."""
        return self._run(columns, backward=True)

    @cached_property
    def _leaps(self) -> list[Array] | None:
        """The products of 1, 2, 4, ... rates (Kogge and Stone, 1973), unless runs are long."""
        leaps = [self.rates[1:]]
        while leaps[-1].any():
            if len(leaps) > _MOST_DOUBLINGS:
                return None
            step = 2 ** (len(leaps) - 1)
            leaps.append(leaps[-1][step:] * leaps[-1][:-step])
        return leaps[:-1]

    @cached_property
    def _band(self) -> Array:
        band = np.zeros((len(self.rates), 2))
        band[:-1, 1] = -self.rates[1:]
        return band.T

    def _run(self, columns: Array, *, backward: bool) -> Array:
        if not columns.size:
            return columns
        if columns.size <= _FEW_CELLS or (leaps := self._leaps) is None:
            options = {"uplo": "L", "trans": "NT"[backward], "diag": "U", "overwrite_b": True}
            return lapack.dtbtrs(self._band, columns.T, **options)[0].T
        size = _BLOCK_CELLS // columns.shape[1] + 1
        for start in range(0, len(columns), size):
            block = columns[start : start + size]
            for power, rates in enumerate(leaps):
                early, late = block[:, : -(2**power)], block[:, 2**power :]
                target, source = (early, late) if backward else (late, early)
                target += rates * source
        return columns
