"""The covariance R = noise + share * K of rows in time order, with K exponential within subjects.

Subtracting from each row its predecessor times their correlation leaves a tridiagonal covariance
T = D R D'. So LAPACK does all subjects in one pass, linear in the rows, and tied times do no harm.
Columns of data come first: arrays are (m, rows).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.recursion import Recursion


@dataclass(frozen=True)
class Process:
    """A process beside independent noise.

    Attributes
    ----------
    lags : each row's distance from the row before, in ranges; huge for a subject's first.
    share, noise : the variance of the process, and that of each row's noise.
    """

    lags: Array
    share: float
    noise: Array

    @cached_property
    def decay(self) -> Array:
        """Each row's correlation with the row before, in K."""
        return np.exp(-self.lags)

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """T = L diag(pivots) L'; `lower[j]` is L[j, j - 1]."""
        carried = self.decay * _before(self.noise)
        diagonal = self.noise + self.decay * carried - self.share * np.expm1(-2 * self.lags)
        # The padding lets LAPACK take fewer than two rows.
        padded = np.concatenate([[1.0], diagonal, [1.0]]), np.concatenate([-carried, [0.0]])
        pivots, lower, _ = lapack.dpttrf(*padded)
        return np.maximum(pivots[1:-1], self.noise), lower[:-1]

    @cached_property
    def _elimination(self) -> Recursion:
        return Recursion(-self._factor[1])

    @cached_property
    def _memory(self) -> Recursion:
        return Recursion(self.decay)

    @property
    def innovation_variances(self) -> Array:
        """The variance of each row, given the rows before it."""
        return self._factor[0]

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.innovation_variances).sum())

    def at_full_weight(self, variances: Array) -> Array:
        """The variances of left-out rows, had their noise not been down-weighted."""
        return np.maximum(variances - self.noise, 0.0) + (1 - self.share)

    def whiten(self, columns: Array) -> Array:
        """W times the columns, where W'W is the inverse of R."""
        white = self._elimination.forward(self._differenced(columns))
        white /= np.sqrt(self.innovation_variances)
        return white

    def solve(self, columns: Array) -> Array:
        return self.solved(columns)[1]

    def solved(self, columns: Array) -> tuple[Array, Array]:
        """T^-1 D times the columns, and D' times that, which is R^-1 times them."""
        inner = self._elimination.forward(self._differenced(columns))
        inner /= self.innovation_variances
        inner = self._elimination.backward(inner)
        solved = inner.copy()
        solved[:, :-1] -= self.decay[1:] * inner[:, 1:]
        return inner, solved

    def _differenced(self, columns: Array) -> Array:
        differences = np.empty(columns.shape)
        differences[:, :1] = 0.0
        np.multiply(self.decay[1:], columns[:, :-1], out=differences[:, 1:])
        return np.subtract(columns, differences, out=differences)

    def times(self, columns: Array) -> Array:
        """R times the columns."""
        both = self._memory.forward(columns.copy()) + self._memory.backward(columns.copy())
        return (self.noise - self.share) * columns + self.share * both

    def shape_squares(self, columns: Array, inner: Array, solved: Array) -> Array:
        """The part of `slopes` that depends on the columns."""
        earlier = _before(self.noise)
        by_decay = _lagged_dot(inner, columns) - _lagged_dot(inner, inner) * earlier
        by_decay += _dot(inner, inner) * self.decay * (earlier - self.share)
        by_row, by_noise = _dot(solved, columns) / 2, self.noise * _dot(solved, solved) / 2
        return np.array([by_row, by_noise, by_decay * self.decay * self.lags])

    def range_times(self, columns: Array) -> Array:
        """The derivative of R by the log range, times the columns."""
        slopes, memory = self.decay * self.lags, self._memory
        rising = memory.forward(slopes * _before(memory.forward(columns.copy())))
        falling = memory.backward(_after(slopes * memory.backward(columns.copy())))
        return self.share * (rising + falling)

    @cached_property
    def _inverse_band(self) -> tuple[Array, Array]:
        """Entries [j, j] and [j - 1, j] of the inverse of T (Takahashi's recursion)."""
        pivots, lower = self._factor
        diagonal = Recursion(lower**2).backward(1 / pivots[None])[0]
        return diagonal, -lower * diagonal

    @cached_property
    def _tail(self) -> tuple[Array, Array]:
        """What row j's column of D keeps after elimination, and the inverse of T beyond it."""
        return _after(self.decay + self._factor[1]), _after(self._inverse_band[0])

    @cached_property
    def precision(self) -> Array:
        """The diagonal of the inverse of R."""
        rest, beyond = self._tail
        return 1 / self._factor[0] + rest**2 * beyond

    @property
    def neighbour_precision(self) -> Array:
        """Entries [j - 1, j] of the inverse of R."""
        (rest, beyond), (pivots, lower) = self._tail, self._factor
        return -_before(rest) * (1 / pivots + rest * beyond * _after(lower))

    def slopes(self, columns: Array, inner: Array, solved: Array) -> Array:
        """Derivatives of -(log det R + the sum of e'R^-1 e over the columns e) / 2.

        They are each row's share (3, rows), by the logs of its variance, the noise and the range.
        `inner` and `solved` are what `solved` gives for the columns.
        """
        (diagonal, upper), earlier = self._inverse_band, _before(self.noise)
        by_decay = upper * earlier - diagonal * self.decay * (earlier - self.share)
        by_noise, slopes = (
            self.noise * self.precision / 2,
            self.shape_squares(columns, inner, solved),
        )
        slopes[0] -= 0.5
        slopes[1] -= by_noise
        slopes[2] += by_decay * self.decay * self.lags
        return slopes

    def draw(self, rng: np.random.Generator) -> Array:
        """The process at each row, without the noise."""
        shocks = rng.standard_normal(len(self.lags)) * np.sqrt(-np.expm1(-2 * self.lags))
        return np.sqrt(self.share) * self._memory.forward(shocks[None])[0]


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("mn,mn->n", first, second)


def _lagged_dot(first: Array, second: Array) -> Array:
    """With each row of the first beside the row before of the second."""
    return np.append(np.zeros(min(first.shape[1], 1)), _dot(first[:, 1:], second[:, :-1]))


def _before(values: Array) -> Array:
    shifted = np.zeros(values.shape)
    shifted[..., 1:] = values[..., :-1]
    return shifted


def _after(values: Array) -> Array:
    shifted = np.zeros(values.shape)
    shifted[..., :-1] = values[..., 1:]
    return shifted
