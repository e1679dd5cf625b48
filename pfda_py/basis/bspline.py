"""B-splines in piecewise polynomial form (Qin 2000; Redd 2010, chapter IV).

SciPy's `BSpline` is not used because fits read `local`, which takes a third to a fifth of the time
of `BSpline.design_matrix` from 2,000 points on. Dense values and integrals reuse the same pieces.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.basis.base import Basis, gauss_legendre
from pfda_py.basis.knots import break_points, clamped, supported_knots
from pfda_py.checks import (
    MAX_KNOTS,
    as_vector,
    finite_vector,
    read_only,
    sorted_sample,
    whole_number,
)
from pfda_py.errors import PfdaError, check_choice

# The power form loses accuracy as the order grows.
_MAX_ORDER = 12


@dataclass(frozen=True, eq=False)
class BSplineBasis(Basis):
    """B-splines with exact derivatives, integrals and inner products.

    Parameters
    ----------
    knots : array_like
        Increasing break points with both ends, at most 200. The ends may be repeated.
    order : int
        The degree plus one, from 1 to 12. The default gives cubic splines.
    roughness : {"spacing", "integral"}
        "integral" penalises the integrated squared second derivative. "spacing" multiplies the
        part from each knot interval of width h by h**4, which frees it of the units of x.
    weights : array_like, optional
        A further positive factor on the roughness of each knot interval.

    Examples
    --------
    >>> basis = BSplineBasis([0, 2.5, 5])
    >>> basis.size, basis.domain
    (5, (0.0, 5.0))
    >>> basis([2.5])
    array([[0.  , 0.25, 0.5 , 0.25, 0.  ]])
    """

    knots: Array
    order: int = 4
    roughness: str = "spacing"
    weights: Array | None = None

    def __init__(
        self,
        knots: ArrayLike,
        order: int = 4,
        roughness: str = "spacing",
        weights: ArrayLike | None = None,
    ) -> None:
        check_choice("roughness", roughness, ("spacing", "integral"))
        self._store(
            knots=read_only(break_points(knots)),
            order=whole_number("order", order, 1, _MAX_ORDER),
            roughness=roughness,
            weights=None if weights is None else read_only(finite_vector("weights", weights)),
        )
        given, count = self.weights, self.knots.size - 1
        if given is not None and (given.size != count or given.min() <= 0):
            raise PfdaError(f"weights must be {count} positive numbers, one for each interval.")

    @classmethod
    def from_data(
        cls, x: ArrayLike, count: int = 11, *, order: int = 4, roughness: str = "spacing"
    ) -> Self:
        """Place `count` knots at quantiles of `x`, dropping duplicates and ignoring NaN.

        If the values of `x` cannot determine every coefficient, the basis gets fewer knots and
        then a lower order, so its size never exceeds the number of distinct values.

        Examples
        --------
        >>> BSplineBasis.from_data(range(101), count=3).knots
        array([  0.,  50., 100.])
        >>> BSplineBasis.from_data([0, 0, 1, 1, 2, 2]).order
        3
        """
        count = whole_number("The number of knots", count, 2, MAX_KNOTS)
        order = whole_number("order", order, 1, _MAX_ORDER)
        return cls(*supported_knots(sorted_sample(x), count, order), roughness)

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.knots.size + self.order - 2

    @property
    def domain(self) -> tuple[float, float]:
        """The first and last knot."""
        return float(self.knots[0]), float(self.knots[-1])

    @property
    def width(self) -> int:
        """The most functions that are non-zero at one point: the order."""
        return self.order

    def local(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the index of the first non-zero function, (n,), and the values, (order, n).

        Examples
        --------
        >>> first, values = BSplineBasis([0, 1, 2], order=2).local([1.25])
        >>> first.tolist(), values.tolist()
        ([1], [[0.75], [0.25]])
        """
        pieces = self._pieces
        piece, u = pieces.locate(as_vector("x", x))
        return pieces.first.take(piece), _horner(pieces.coefficients, piece, u)

    @property
    def _rank_tolerance(self) -> float:
        # Local functions keep their digits, and a long empty stretch bends very cheaply.
        return 1e-11

    @cached_property
    def _pieces(self) -> "_Pieces":
        return _Pieces.of(self.knots, self.order)

    def _values(self, x: Array, deriv: int) -> Array:
        return self._dense(self._pieces.derivative(deriv), *self._pieces.locate(x))

    def _integral(self, x: Array) -> Array:
        pieces = self._pieces
        antiderivative = pieces.antiderivative()
        inner = np.arange(1, self.knots.size)
        whole = self._dense(antiderivative, inner, np.ones(inner.size))
        before = np.vstack([np.zeros((2, self.size)), whole.cumsum(axis=0)])
        piece, u = pieces.locate(x)
        return before[piece] + self._dense(antiderivative, piece, u)

    def _gram_root(self, deriv: int) -> Array:
        # Nodes stay relative to their interval, so knots far from zero cost no digits.
        nodes, weights = gauss_legendre(np.array([0.0, 1.0]), self.order)
        lengths = np.diff(self.knots)
        piece = np.arange(1, self.knots.size).repeat(self.order)
        values = self._dense(self._pieces.derivative(deriv), piece, np.tile(nodes, lengths.size))
        return values * np.sqrt(np.outer(lengths, weights)).reshape(-1, 1)

    def _penalty_root(self) -> Array:
        root = self._gram_root(2)
        if self.roughness == "spacing":
            root *= np.diff(self.knots).repeat(self.order)[:, None] ** 2
        if self.weights is not None:
            root *= np.sqrt(self.weights).repeat(self.order)[:, None]
        return root

    def _dense(self, coefficients: Array, piece: Array, u: Array) -> Array:
        dense = np.zeros((u.size, self.size))
        start = np.arange(u.size) * self.size + self._pieces.first[piece]
        for offset, values in enumerate(_horner(coefficients, piece, u)):
            dense.reshape(-1)[start + offset] = values
        return dense


@dataclass(frozen=True)
class _Pieces:
    """A polynomial in u = (x - origin) / length for each interval, and a tangent at each end.

    Attributes
    ----------
    edges : (pieces - 1,), the boundaries between pieces.
    origins, lengths : (pieces,), which define u on each piece.
    first : (pieces,), the index of the first function that is not zero there.
    coefficients : (powers, order, pieces), of the powers of u in each such function.
    """

    edges: Array
    origins: Array
    lengths: Array
    first: Array
    coefficients: Array

    @classmethod
    def of(cls, knots: Array, order: int) -> Self:
        inner = _interval_polynomials(knots, order)
        coefficients = np.zeros((max(order, 2), order, knots.size + 1))
        coefficients[:order, :, 1:-1] = inner
        coefficients[:2, :, 0] = coefficients[:2, :, 1]
        coefficients[0, -1, -1] = 1.0
        coefficients[1, :, -1] = np.arange(order) @ inner[:, :, -1]
        first = np.arange(-1, knots.size, dtype=np.intp).clip(0, knots.size - 2)
        edges = np.append(knots[:-1], np.nextafter(knots[-1], np.inf))
        return cls(edges, np.append(knots[0], knots), np.diff(knots)[first], first, coefficients)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Return the piece of each point, and its u."""
        if x.size > 256 * self.edges.size:
            # Counting has no branches to mispredict, and beats bisection on unsorted points.
            x = np.ascontiguousarray(x)
            passed = np.zeros(x.size, dtype=np.uint8)
            for edge in self.edges:
                passed += (x >= edge).view(np.uint8)
            piece = passed.astype(np.intp)
        else:
            piece = self.edges.searchsorted(x, side="right")
        u = x - self.origins.take(piece)
        u /= self.lengths.take(piece)
        return piece, u

    def derivative(self, deriv: int) -> Array:
        """Return the coefficients of the `deriv`-th derivative with respect to x."""
        if deriv >= len(self.coefficients):
            return np.zeros_like(self.coefficients[:1])
        coefficients = self.coefficients
        for _ in range(deriv):
            powers = np.arange(1, len(coefficients))[:, None, None]
            coefficients = coefficients[1:] * powers / self.lengths
        return coefficients

    def antiderivative(self) -> Array:
        """Return the coefficients of the integral from each piece's origin."""
        powers = np.arange(1, len(self.coefficients) + 1)[:, None, None]
        raised = self.coefficients * self.lengths / powers
        return np.concatenate([np.zeros_like(raised[:1]), raised])


def _interval_polynomials(knots: Array, order: int) -> Array:
    """Run the Cox-de Boor recursion on coefficients: shape (powers, functions, intervals)."""
    sequence, lengths = clamped(knots, order), np.diff(knots)
    interval = np.arange(lengths.size) + order - 1
    polynomials = np.ones((1, 1, lengths.size))
    for degree in range(1, order):
        start = interval + np.arange(1 - degree, 1)[:, None]
        span = sequence[start + degree] - sequence[start]
        rising = np.zeros((degree + 1, degree, lengths.size))
        rising[:-1] = polynomials * ((knots[:-1] - sequence[start]) / span)
        rising[1:] += polynomials * (lengths / span)
        raised = np.zeros((degree + 1, degree + 1, lengths.size))
        raised[:-1, :-1] = polynomials
        raised[:, :-1] -= rising
        raised[:, 1:] += rising
        polynomials = raised
    return polynomials


def _horner(coefficients: Array, piece: Array, u: Array) -> Array:
    """Evaluate each point's own polynomials: shape (functions, n)."""
    values = np.empty((coefficients.shape[1], u.size))
    term = np.empty(u.size)
    for row, by_power in zip(values, coefficients[::-1].swapaxes(0, 1), strict=True):
        # mode="clip" only spares the bounds check and its buffer.
        by_power[0].take(piece, out=row, mode="clip")
        for table in by_power[1:]:
            row *= u
            row += table.take(piece, out=term, mode="clip")
    return values
