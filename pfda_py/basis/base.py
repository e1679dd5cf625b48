"""What every basis offers, and linear combinations of a basis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.checks import as_floats, as_vector, read_only, whole_number
from pfda_py.errors import PfdaError

# Beyond this, orthonormal functions would keep fewer than five correct digits.
_MAX_CONDITION = 1e11


class Basis(ABC):
    """A finite set of functions on an interval.

    Attributes
    ----------
    size : int
        The number of functions.
    domain : (float, float)
        The interval over which inner products and roughness are taken.

    Examples
    --------
    >>> from pfda_py.basis import BSplineBasis
    >>> basis = BSplineBasis([0, 1, 2]).orthonormal()
    >>> basis([0.5, 1.5]).shape
    (2, 5)
    >>> np.allclose(basis.gram(), np.eye(5))
    True
    """

    if TYPE_CHECKING:
        # Some bases hold these as dataclass fields, which a real property would block.
        @property
        def size(self) -> int: ...

        @property
        def domain(self) -> tuple[float, float]: ...

    @property
    def width(self) -> int:
        """The most functions that are non-zero at one point."""
        return self.size

    def __call__(self, x: ArrayLike, deriv: int = 0) -> Array:
        """Return the functions, or their `deriv`-th derivatives, at `x`: shape (n, size).

        Outside the domain a function continues along its tangent (a periodic one repeats).
        NaN gives a row of NaN.
        """
        points = as_vector("x", x)
        values = self._values(points, whole_number("deriv", deriv, 0))
        values[np.isnan(points)] = np.nan
        return values

    def local(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return only the functions that can be non-zero at each point.

        Returns
        -------
        first : (n,) intp array
            The index of the first such function.
        values : (width, n) C-contiguous array
            ``values[j, i]`` is function ``first[i] + j`` at ``x[i]``.
        """
        values = np.ascontiguousarray(self(x).T)
        return np.zeros(values.shape[1], dtype=np.intp), values

    def integral(self, x: ArrayLike) -> Array:
        """Return the integrals from the lower end of the domain to `x`: shape (n, size)."""
        points = as_vector("x", x)
        values = self._integral(points)
        values[np.isnan(points)] = np.nan
        return values

    def gram(self, deriv: int = 0) -> Array:
        """Return the integrals over the domain of products of the `deriv`-th derivatives."""
        root = self._gram_root(whole_number("deriv", deriv, 0))
        return root.T @ root

    def penalty(self) -> Array:
        """Return the matrix K for which c'Kc is the roughness of the curve with coefficients c."""
        root = self._penalty_root()
        return root.T @ root

    def diagonal_penalty(self) -> tuple[Array, Array]:
        """Return the eigenvalues of `penalty`, rising from exact zeros, and its eigenvectors."""
        _, singular, rotation = np.linalg.svd(upper_factor(self._penalty_root()))
        singular[singular < self._rank_tolerance * singular.max(initial=0.0)] = 0.0
        return np.pad(singular, (0, self.size - len(singular)))[::-1] ** 2, rotation[::-1].T

    @property
    def _rank_tolerance(self) -> float:
        """Singular values of the penalty's root below this share of the largest count as zero."""
        return 1e-6

    def orthonormal(self) -> "TransformedBasis":
        """Return this basis times the inverse of the upper Cholesky factor of its Gram matrix."""
        return self.transformed(np.linalg.inv(self._cholesky))

    def transformed(self, matrix: ArrayLike) -> "TransformedBasis":
        """Return the basis whose values are ``self(x) @ matrix``."""
        return TransformedBasis(self, as_floats("matrix", matrix))

    @cached_property
    def _cholesky(self) -> Array:
        # By QR: forming the Gram matrix would square the condition number.
        factor = upper_factor(self._gram_root(0))
        diagonal = factor.diagonal()
        singular = diagonal.size < self.size or not diagonal.all()
        if singular or np.linalg.cond(factor / np.abs(factor).max(axis=0)) > _MAX_CONDITION:
            raise PfdaError(
                f"The {self.size} basis functions are too nearly linearly dependent to be made "
                "orthonormal. Use fewer functions or, for a Gaussian basis, a smaller nu."
            )
        return factor * np.sign(diagonal)[:, None]

    def _store(self, **fields: object) -> None:
        """Replace fields of the frozen dataclass by their checked forms."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @abstractmethod
    def _values(self, x: Array, deriv: int) -> Array:
        """Return a new (n, size) array of derivatives."""

    @abstractmethod
    def _integral(self, x: Array) -> Array:
        """Return a new (n, size) array of integrals."""

    @abstractmethod
    def _gram_root(self, deriv: int) -> Array:
        """Return any R with R'R equal to the Gram matrix."""

    @abstractmethod
    def _penalty_root(self) -> Array:
        """Return any R with R'R equal to the penalty matrix."""


@dataclass(frozen=True, eq=False)
class TransformedBasis(Basis):
    """Linear combinations of the functions of another basis.

    Parameters
    ----------
    parent : Basis
    matrix : (parent.size, size) array
        The values are ``parent(x) @ matrix``. With M this matrix and K the parent's penalty,
        the penalty is M'KM.

    Examples
    --------
    >>> from pfda_py.basis import BSplineBasis
    >>> line = BSplineBasis([0, 1], order=2).transformed([[1, 0], [1, 1]])
    >>> line([0.25])
    array([[1.  , 0.25]])
    """

    parent: Basis
    matrix: Array

    def __post_init__(self) -> None:
        if not isinstance(self.parent, Basis):
            raise PfdaError(f"parent must be a basis, not {type(self.parent).__name__}.")
        matrix = as_floats("matrix", self.matrix)
        if matrix.ndim != 2 or matrix.shape[0] != self.parent.size or matrix.shape[1] == 0:
            raise PfdaError(
                f"matrix must have {self.parent.size} rows, one for each basis function, and "
                f"at least one column, but has shape {matrix.shape}."
            )
        if not np.isfinite(matrix).all():
            raise PfdaError("matrix must be finite, but holds NaN or infinity.")
        self._store(matrix=read_only(matrix))

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.matrix.shape[1]

    @property
    def domain(self) -> tuple[float, float]:
        """The parent's domain."""
        return self.parent.domain

    @property
    def _rank_tolerance(self) -> float:
        return self.parent._rank_tolerance

    def _values(self, x: Array, deriv: int) -> Array:
        return self.parent._values(x, deriv) @ self.matrix

    def _integral(self, x: Array) -> Array:
        return self.parent._integral(x) @ self.matrix

    def _gram_root(self, deriv: int) -> Array:
        return self.parent._gram_root(deriv) @ self.matrix

    def _penalty_root(self) -> Array:
        return self.parent._penalty_root() @ self.matrix


@cache
def _unit_rule(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_legendre(breaks: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a `count`-point rule on each interval between `breaks`."""
    nodes, weights = _unit_rule(count)
    lengths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + lengths * nodes).ravel(), (lengths * weights).ravel()


def upper_factor(matrix: Array) -> Array:
    """Return R of the QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
