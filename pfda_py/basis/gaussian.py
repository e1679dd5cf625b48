"""Gaussian radial basis functions (Kayano and Konishi 2009)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.basis.base import Basis, gauss_legendre
from pfda_py.basis.knots import distinct_starts
from pfda_py.checks import (
    MAX_KNOTS,
    as_domain,
    finite_vector,
    positive_number,
    read_only,
    sorted_sample,
    whole_number,
)
from pfda_py.errors import PfdaError, check_choice

_MAX_ROUNDS = 1000
# A value midway between two centres joins the lower one, however the units round it.
_MIDWAY = 0.5 + 1e-5


@dataclass(frozen=True, eq=False)
class GaussianBasis(Basis):
    """The functions ``exp(-(x - centre)**2 / (2 * nu * width**2))``.

    Parameters
    ----------
    centres : array_like
        Increasing positions, at most 200.
    widths : array_like
        A positive width for each centre, or one for all.
    nu : float
        Widens every function. Larger values give smoother curves.
    domain : (float, float)
    roughness : {"differences", "spacing"}
        "differences" penalises squared second differences of the coefficients in the
        orthonormalised basis. "spacing" penalises the integrated squared second derivative, times
        h**4 with h the length of the domain over the size.

    Examples
    --------
    >>> basis = GaussianBasis([0.25, 0.75], 0.25, nu=4, domain=(0, 1))
    >>> basis([0.25]).round(4)
    array([[1.    , 0.6065]])
    """

    centres: Array
    widths: Array
    nu: float
    domain: tuple[float, float]
    roughness: str = "differences"

    def __init__(
        self,
        centres: ArrayLike,
        widths: ArrayLike,
        nu: float,
        domain: ArrayLike,
        roughness: str = "differences",
    ) -> None:
        check_choice("roughness", roughness, ("differences", "spacing"))
        centres, widths = finite_vector("centres", centres), finite_vector("widths", widths)
        whole_number("The number of centres", centres.size, 1, MAX_KNOTS)
        if (np.diff(centres) < 0).any():
            raise PfdaError("centres must increase, since the penalty compares neighbours.")
        if widths.size not in (1, centres.size):
            raise PfdaError(f"There are {centres.size} centres but {widths.size} widths.")
        positive_number("Each width", float(widths.min()))
        self._store(
            centres=read_only(centres),
            widths=read_only(np.broadcast_to(widths, centres.shape)),
            nu=positive_number("nu", nu),
            domain=as_domain(domain),
            roughness=roughness,
        )

    @classmethod
    def from_data(
        cls, x: ArrayLike, size: int = 10, nu: float = 20.0, *, roughness: str = "differences"
    ) -> Self:
        """Take centres and widths from the means and deviations of k-means clusters of `x`.

        No width is less than a quarter of the distance to the nearest other centre. The size
        shrinks to the number of distinct values. NaN is ignored.

        Examples
        --------
        >>> GaussianBasis.from_data([0, 2, 10, 12], size=2).centres.round(6)
        array([ 1., 11.])
        """
        size = whole_number("size", size, 1, MAX_KNOTS)
        ordered = sorted_sample(x)
        centres, widths = _k_means(ordered, size)
        if centres.size > 1:
            gaps = np.diff(centres, prepend=-np.inf, append=np.inf)
            widths = np.maximum(widths, np.minimum(gaps[:-1], gaps[1:]) / 4)
        return cls(centres, widths, nu, (ordered[0], ordered[-1]), roughness)

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.centres.size

    @property
    def _scales(self) -> Array:
        return self.widths * np.sqrt(self.nu)

    def _values(self, x: Array, deriv: int) -> Array:
        nearest = x.clip(*self.domain)
        distances = nearest[:, None] - self.centres
        values = _bell(distances, self._scales, deriv)
        outside = np.flatnonzero(nearest != x)
        if deriv == 0:
            slopes = _bell(distances[outside], self._scales, 1)
            values[outside] += (x - nearest)[outside, None] * slopes
        elif deriv > 1:
            values[outside] = 0.0
        return values

    def _integral(self, x: Array) -> Array:
        from scipy.special import erf

        nearest, unit = x.clip(*self.domain), self._scales * np.sqrt(2)
        start, stop = self.domain[0] - self.centres, nearest[:, None] - self.centres
        inside = unit * np.sqrt(np.pi) / 2 * (erf(stop / unit) - erf(start / unit))
        beyond = (x - nearest)[:, None]
        return inside + beyond * (self._values(nearest, 0) + beyond * self._values(nearest, 1) / 2)

    def _gram_root(self, deriv: int) -> Array:
        lower, upper = self.domain
        centres = self.centres - lower
        # Wherever a function is above rounding error, a panel is at most one of its scales long.
        breaks = (centres + np.arange(-9, 10)[:, None] * self._scales).clip(0, upper - lower)
        nodes, weights = gauss_legendre(np.union1d(breaks, [0, upper - lower]), 12)
        return _bell(nodes[:, None] - centres, self._scales, deriv) * np.sqrt(weights)[:, None]

    def _penalty_root(self) -> Array:
        if self.roughness == "differences":
            return np.diff(self._cholesky, n=2, axis=0)
        return self._gram_root(2) * (np.ptp(self.domain) / self.size) ** 2


def _bell(distances: Array, scales: Array, deriv: int) -> Array:
    """Return a derivative of exp(-z**2 / 2), z = distance / scale, by Hermite polynomials."""
    z = distances / scales
    values = np.exp(-z * z / 2)
    if deriv:
        values *= np.polynomial.hermite_e.hermeval(z, [0] * deriv + [1]) / (-scales) ** deriv
    return values


def _k_means(ordered: Array, count: int) -> tuple[Array, Array]:
    """Return the means and standard deviations of at most `count` clusters of sorted values."""
    lower, length = ordered[0], ordered[-1] - ordered[0]
    unit = (ordered - lower) / length
    starts = distinct_starts(ordered)
    count = min(count, starts.size)
    cuts = _lloyd(unit, np.append(starts[np.arange(count) * starts.size // count], unit.size))
    clusters = np.split(unit, cuts[1:-1])
    means, deviations = np.array([(values.mean(), values.std()) for values in clusters]).T
    return lower + length * means, length * deviations


def _lloyd(unit: Array, cuts: Array) -> Array:
    """Run Lloyd's algorithm on the cuts until they converge, or would leave a cluster empty."""
    totals = np.append(0.0, unit.cumsum())
    for _ in range(_MAX_ROUNDS):
        means = np.diff(totals[cuts]) / np.diff(cuts)
        moved = cuts.copy()
        moved[1:-1] = unit.searchsorted(means[:-1] + _MIDWAY * np.diff(means))
        if (moved == cuts).all() or (moved[1:] <= moved[:-1]).any():
            break
        cuts = moved
    return cuts
