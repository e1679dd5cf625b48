"""Penalised least squares for a single curve."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.basis.base import Basis, upper_factor
from pfda_py.basis.diagonal import Diagonal
from pfda_py.checks import finite_vector, positive_number
from pfda_py.errors import DataError, PfdaError

_CHUNK_ROWS = 30_000


@dataclass(frozen=True, eq=False)
class SmoothCurve:
    """A fitted curve: call it with points, and `deriv` for a derivative.

    Attributes
    ----------
    basis : Basis
    coefficients : (basis.size,) array
    penalty : float
        The multiplier of the roughness.
    df : float
        The effective degrees of freedom: the trace of the hat matrix.
    """

    basis: Basis
    coefficients: Array
    penalty: float
    df: float

    def __call__(self, x: ArrayLike, deriv: int = 0) -> Array:
        """Return the curve, or its `deriv`-th derivative, at `x`."""
        return self.basis(x, deriv) @ self.coefficients

    def integral(self, x: ArrayLike) -> Array:
        """Return the area under the curve from the lower end of the domain to `x`."""
        return self.basis.integral(x) @ self.coefficients


def penalized_least_squares(
    basis: Basis,
    x: ArrayLike,
    y: ArrayLike,
    penalty: float = 0.0,
    *,
    df: float | None = None,
    weights: ArrayLike | None = None,
) -> SmoothCurve:
    """Minimise ``sum(weights * (y - basis(x) @ c)**2) + penalty * c @ basis.penalty() @ c``.

    Where the data leave the curve open, the smoothest solution is returned.

    Parameters
    ----------
    basis : Basis
    x, y : (n,) array_like
    penalty : float
        Zero or more.
    df : float, optional
        In place of `penalty`: the effective degrees of freedom that the fit is to have.
    weights : (n,) array_like, optional
        Zero or more; by default all one.

    Examples
    --------
    >>> from pfda_py.basis import BSplineBasis
    >>> x = np.linspace(0, 2, 21)
    >>> basis = BSplineBasis([0, 1, 2])
    >>> penalized_least_squares(basis, x, x**2)([1.5], deriv=1).round(6)
    array([3.])
    >>> round(penalized_least_squares(basis, x, x**2, df=3).df, 6)
    3.0
    """
    if not isinstance(basis, Basis):
        raise PfdaError(f"basis must be a basis such as BSplineBasis(knots), not {basis!r}.")
    penalty = positive_number("penalty", penalty, or_zero=True)
    if df is not None and penalty > 0:
        raise PfdaError("Give either penalty or df, not both.")
    triangle = _reduce(basis, *_observations(x, y, weights))
    problem = Diagonal.of(triangle[:, :-1], basis._penalty_root())
    if df is not None:
        penalty = problem.penalty_for(positive_number("df", df))
    unpenalised = triangle[:, -1] @ triangle[:, :-1] @ problem.directions
    coefficients = problem.directions @ (problem.shrinkage(penalty) * unpenalised)
    return SmoothCurve(basis, coefficients, penalty, float(problem.shrinkage(penalty).sum()))


def _observations(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None) -> tuple[Array, ...]:
    x, y = finite_vector("x", x), finite_vector("y", y)
    weights = np.ones(x.size) if weights is None else finite_vector("weights", weights)
    for name, values in (("y", y), ("weights", weights)):
        if values.size != x.size:
            raise DataError(f"x has {x.size} values, but {name} has {values.size}.")
    if (weights < 0).any():
        raise DataError(f"weights cannot be negative, but one is {weights.min():g}.")
    if not weights.any():
        raise DataError("There is no observation with a positive weight.")
    return x, y, weights


def _reduce(basis: Basis, x: Array, y: Array, weights: Array) -> Array:
    """Return the triangular factor of the weighted [basis(x), y], built a chunk at a time."""
    triangle = np.empty((0, basis.size + 1))
    for start in range(0, x.size, _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        chunk = np.column_stack([basis(x[rows]), y[rows]]) * np.sqrt(weights[rows, None])
        triangle = upper_factor(np.vstack([triangle, chunk]))
    return triangle
