"""Knots and roughness for given visit times, on a time scale that may be stretched at one end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis, FourierBasis, TransformedBasis
from pfda_py.basis.knots import distinct_starts

_TAIL = 0.02
_CELLS_AN_INTERVAL = 4
_MOST_INTERVALS_A_CELL = 2.0


@dataclass(frozen=True)
class Times:
    """The observed values of a domain, sorted in `ordered`, and the splines that suit them.

    A *stretch* s says that curves change exp(s) times faster at the start of `bulk` than at its
    end, as they would if they were smooth in log(t + constant). It may be negative.
    """

    ordered: Array

    @cached_property
    def distinct(self) -> Array:
        return self.ordered[distinct_starts(self.ordered)]

    @cached_property
    def bulk(self) -> tuple[float, float]:
        """The 2% and 98% quantiles, or the whole range if those are equal."""
        low, high = self._quantiles(np.array([_TAIL, 1 - _TAIL]))
        return (low, high) if low < high else (self.ordered[0], self.ordered[-1])

    @cached_property
    def lean(self) -> float:
        """The stretch that the visit times alone suggest.

        It is 85% of the stretch that would move the middle visits to the centre of the scale.
        """
        (low, high), middle = self.bulk, self._quantiles(np.linspace(0.3, 0.7, 9)).mean()
        share = np.clip((middle - low) / (high - low), 0.02, 0.98)
        return float(1.7 * np.log((1 - share) / share))

    def slowness(self, points: Array, stretch: float) -> Array:
        """How long a given change takes at each point, relative to the middle of the scale."""
        low, high = self.bulk
        share = np.clip((points - low) / (high - low), 0.0, 1.0)
        return np.exp(-stretch / 2) * (1 - share) + np.exp(stretch / 2) * share

    def spline(self, intervals: int, stretch: float = 0.0) -> BSplineBasis:
        """A cubic spline with at most this many intervals."""
        return self.penalised(self._knots(intervals, stretch), stretch)

    def waves(self, intervals: int, period: float) -> FourierBasis:
        """The Fourier series that is as fine as such a spline, over at least one whole period."""
        size = FourierBasis.from_data(self.distinct, intervals + 1 + intervals % 2, period).size
        low, high = self.ordered[[0, -1]]
        return FourierBasis((low, max(high, low + period)), size, period)

    def natural(self, stretch: float) -> TransformedBasis:
        """The natural cubic spline with a knot, and so a function, for each distinct time."""
        basis = self.penalised(np.append(self.distinct[:-1], self.ordered[-1]), stretch)
        ends = basis(basis.domain, 2)
        return basis.transformed(null_space(ends / np.abs(ends).max(axis=1, keepdims=True)))

    def penalised(self, knots: Array, stretch: float) -> BSplineBasis:
        """The cubic spline on `knots`, with a unit-free roughness on the stretched time scale."""
        unit = np.ptp(self.bulk) / (len(knots) - 1)
        ends = self.slowness(knots, stretch)
        return BSplineBasis(knots, 4, "integral", unit**4 * (ends[1:] * ends[:-1]) ** 1.5)

    def _knots(self, intervals: int, stretch: float) -> Array:
        """Knots whose density is proportional to the square root of the density of visits.

        The root keeps knots from crowding into a cluster of visits. Each cell between neighbouring
        quantiles gets at most two intervals, which is enough for a band to widen in a long gap.
        """
        edges = self._quantiles(np.linspace(0, 1, _CELLS_AN_INTERVAL * intervals + 1))
        if len(self.distinct) <= len(edges):
            edges = self.distinct
        edges = edges[distinct_starts(edges)]
        grid, clock = self._clock(stretch)
        edges = np.interp(edges, grid, clock)
        shares = np.append(0.0, np.cumsum(_capped(np.sqrt(np.diff(edges)), intervals)))
        count = max(int(shares[-1] + 1e-6), 1)
        knots = np.interp(
            np.interp(np.linspace(0, shares[-1], count + 1), shares, edges), clock, grid
        )
        knots[[0, -1]] = self.ordered[[0, -1]]
        return knots[distinct_starts(knots)]

    def _clock(self, stretch: float) -> tuple[Array, Array]:
        """Points of the domain, and their places on the stretched scale."""
        low, high = self.bulk
        steps = np.linspace(0, 1, 65)
        shares = np.expm1(stretch * steps) / np.expm1(stretch) if stretch else steps
        grid = np.r_[self.ordered[0], low + (high - low) * shares[:-1], high, self.ordered[-1]]
        rates = self.slowness((grid[1:] + grid[:-1]) / 2, stretch) * (high - low)
        return grid, np.append(0.0, np.cumsum(np.diff(grid) / rates))

    def _quantiles(self, levels: Array) -> Array:
        return self.ordered[np.round(levels * (len(self.ordered) - 1)).astype(np.intp)]


def _capped(masses: Array, total: int) -> Array:
    """Share out `total` in proportion to `masses`, with no share above the cap."""
    cap = _MOST_INTERVALS_A_CELL
    falling = np.sort(masses[masses > 0])[::-1]
    rates = (total - cap * np.arange(len(falling))) / np.cumsum(falling[::-1])[::-1]
    return np.minimum(masses * rates.max(), cap)
