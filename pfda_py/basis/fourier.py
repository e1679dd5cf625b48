"""Sines and cosines, for periodic curves."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.basis.base import Basis, gauss_legendre
from pfda_py.basis.knots import distinct_starts
from pfda_py.checks import MAX_KNOTS, as_domain, positive_number, sorted_sample, whole_number


@dataclass(frozen=True, eq=False)
class FourierBasis(Basis):
    """The functions 1, sin(a), cos(a), sin(2a), ..., with a = 2 pi (x - lower) / period.

    They repeat outside the domain. The roughness of a curve is its integrated squared second
    derivative times ``(period / size)**4``, which frees it of the units of x.

    Parameters
    ----------
    domain : (float, float)
    size : int
        The number of functions, at most 200. An odd size pairs every sine with its cosine.
    period : float, optional
        By default the length of the domain, so that a curve ends where it began.

    Examples
    --------
    >>> FourierBasis((0, 12), size=3)([2, 14]).round(3)
    array([[1.   , 0.866, 0.5  ],
           [1.   , 0.866, 0.5  ]])
    """

    domain: tuple[float, float]
    size: int
    period: float

    def __init__(self, domain: ArrayLike, size: int, period: float | None = None) -> None:
        lower, upper = as_domain(domain)
        self._store(
            domain=(lower, upper),
            size=whole_number("size", size, 1, MAX_KNOTS),
            period=upper - lower if period is None else positive_number("period", period),
        )

    @classmethod
    def from_data(cls, x: ArrayLike, size: int = 11, period: float | None = None) -> Self:
        """Cover the range of `x`, ignoring NaN.

        If `x` has too few distinct phases, the size shrinks to the largest odd number that they
        determine.

        Examples
        --------
        >>> basis = FourierBasis.from_data([0, 3, 6, 9, 12])
        >>> basis.size, basis.period
        (3, 12.0)
        """
        ordered = sorted_sample(x)
        basis = cls((ordered[0], ordered[-1]), size, period)
        phases = np.sort((ordered - ordered[0]) / basis.period % 1)
        # A whole turn is appended so that phases just short of it count as zero.
        count = distinct_starts(np.append(phases, 1.0)).size - 1
        supported = count - 1 + count % 2
        return basis if basis.size <= supported else cls(basis.domain, supported, period)

    @property
    def _frequencies(self) -> Array:
        return 2 * np.pi / self.period * (np.arange(1, self.size + 1) // 2)

    def _waves(self, offsets: Array, turns: int) -> Array:
        """Return the functions at distances from the lower end, `turns` quarter turns ahead."""
        cosine = 1 - np.arange(self.size) % 2
        angles = np.outer(offsets, self._frequencies)
        angles += (cosine + turns) % 4 * (np.pi / 2)
        return np.sin(angles, out=angles)

    def _values(self, x: Array, deriv: int) -> Array:
        return self._waves(x - self.domain[0], deriv) * self._frequencies**deriv

    def _integral(self, x: Array) -> Array:
        offsets = x - self.domain[0]
        integrals = self._waves(offsets, -1) - self._waves(np.zeros(1), -1)
        integrals[:, 1:] /= self._frequencies[1:]
        integrals[:, 0] = offsets
        return integrals

    def _gram_root(self, deriv: int) -> Array:
        # Whole periods are alike: integrate one of them, and the remainder.
        whole, remainder = divmod(self.domain[1] - self.domain[0], self.period)
        roots = []
        for length, repeats in ((self.period, whole), (remainder, 1.0)):
            nodes, weights = gauss_legendre(np.linspace(0, length, self.size + 1), 14)
            roots.append(self._waves(nodes, deriv) * np.sqrt(repeats * weights)[:, None])
        return np.vstack(roots) * self._frequencies**deriv

    def _penalty_root(self) -> Array:
        return self._gram_root(2) * (self.period / self.size) ** 2
