"""Association between two sets of columns: penalised canonical correlation, and other measures.

See Leurgans et al. (1993) and Cheng (2016, section 3.1).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.scalar.canonical import RATIOS, Spectrum, split_fold

_WEIGHTS = np.logspace(2, -12, 29)
_EVERY = 4


@dataclass(frozen=True)
class Ray:
    """Candidate penalties (roughness, ridge) that are `weights` times one `shape`."""

    shape: Array
    weights: Array

    @classmethod
    def at(cls, roughness: float, ridge: float) -> "Ray":
        return cls(np.array([roughness, ridge]), np.ones(1))

    @property
    def penalties(self) -> Array:
        return np.outer(self.weights, self.shape)


def rays(roughness: float | None, ridge: float | None) -> list[Ray]:
    """The grid of penalties for whichever of the two is None, largest first on each `Ray`."""
    if roughness is None and ridge is None:
        return [Ray(np.array([1.0, ratio]), _WEIGHTS) for ratio in RATIOS]
    if roughness is not None and ridge is not None:
        return [Ray.at(roughness, ridge)]
    if not (roughness or ridge):
        return [Ray(np.array([roughness is None, ridge is None], float), _WEIGHTS)]
    return [Ray.at(roughness or weight, ridge or weight) for weight in _WEIGHTS]


@dataclass(frozen=True)
class Side:
    """One side's centred `columns` (N, P), and their roughness and ridge `penalties` (2, P)."""

    columns: Array
    penalties: Array

    def spectrum(self, shape: Array) -> Spectrum:
        return Spectrum.of(self.columns / np.sqrt(len(self.columns) - 1), shape @ self.penalties)

    def split(self, fold: Array) -> tuple["Side", Array]:
        """The side without a fold, and the fold's rows, both centred at the training mean."""
        training, held = split_fold(self.columns, fold)
        return Side(training, self.penalties), held


@dataclass(frozen=True)
class Pairing:
    """Two sides, diagonalised so that each multiple of a penalty costs one small SVD.

    `left` and `right` are their decompositions, and `cross` is the cross-covariance matrix in those
    coordinates.
    """

    left: Spectrum
    right: Spectrum
    cross: Array

    @classmethod
    def of(cls, left: Side, right: Side, shape: Array) -> "Pairing":
        first, second = left.spectrum(shape), right.spectrum(shape)
        cross = (left.columns @ first.directions).T @ (right.columns @ second.directions)
        return cls(first, second, cross / (len(left.columns) - 1))

    def solve(self, weight: float, count: int) -> tuple[Array, Array, Array]:
        """Weights (P, count) of each side, and the penalised correlations that they maximise.

        Scores have variance 1. Pairs beyond the rank of either side are zero.
        """
        first, second = (
            np.sqrt(s.shrinkage(np.array([weight]))).T for s in (self.left, self.right)
        )
        u, values, vt = np.linalg.svd(first * self.cross * second.T, full_matrices=False)
        absent = max(count - len(values), 0)
        left, right = (
            np.pad(side.directions @ (c / np.linalg.norm(c, axis=0)), ((0, 0), (0, absent)))
            for side, c in ((self.left, first * u[:, :count]), (self.right, second * vt[:count].T))
        )
        return left, right, np.pad(values[:count], (0, absent))

    def gcv(self, weights: Array, count: int) -> Array:
        """GCV of a single left column regressed on the right, as a share of its variance."""
        return count * self.right.gcv(weights, self.cross[0], 1.0, count)


def held_out_moments(left: Side, right: Side, grid: list[Ray], count: int, fold: Array) -> Array:
    """Sums (candidates, 3, count) of uv, uu and vv over a fold's left and right scores u and v.

    The weights are fitted without the fold.
    """
    (first, first_out), (second, second_out) = left.split(fold), right.split(fold)
    moments = []
    for ray in grid:
        pairing = Pairing.of(first, second, ray.shape)
        for weight in ray.weights:
            a, b, _ = pairing.solve(weight, count)
            u, v = first_out @ a, second_out @ b
            moments.append(np.sum([u * v, u * u, v * v], axis=1))
    return np.array(moments)


def rv(left: Array, right: Array) -> float:
    """The RV coefficient of centred columns (Robert and Escoufier, 1976)."""
    sizes = np.linalg.norm(left.T @ left) * np.linalg.norm(right.T @ right)
    return float(np.square(left.T @ right).sum() / sizes)


def centred_distances(columns: Array) -> Array:
    """The doubly centred distances between rows, scaled to a sum of squares of 1.

    See Szekely, Rizzo and Bakirov (2007).
    """
    from scipy.spatial.distance import cdist

    distances = cdist(columns, columns)
    distances -= distances.mean(axis=0)
    distances -= distances.mean(axis=1, keepdims=True)
    return distances / np.linalg.norm(distances)


def distance_correlation(left: Array, right: Array) -> float:
    """The distance correlation, from the `centred_distances` of two sides."""
    return float(np.sqrt(max(float(np.vdot(left, right)), 0.0)))


def canonical_evidence(left: Side, right: Side, grid: list[Ray], orders: Iterable[Array]) -> Array:
    """The test statistic for each permutation, in `orders`, of the left side's subjects.

    At each candidate penalty, the first penalised correlation is standardised over the
    permutations. The statistic is the maximum over penalties, which allows for their choice.
    """
    parts = []
    for ray in grid:
        pairing = Pairing.of(left, right, ray.shape)
        first, second = (
            np.sqrt(s.shrinkage(ray.weights[::_EVERY])) for s in (pairing.left, pairing.right)
        )
        axes = left.columns @ pairing.left.directions, right.columns @ pairing.right.directions
        parts.append((*axes, first[:, :, None] * second[:, None]))
    rows = (
        [np.linalg.norm(u[order].T @ v * factors, 2, (1, 2)) for u, v, factors in parts]
        for order in orders
    )
    values = np.array([np.concatenate(row) for row in rows])
    spread = np.maximum(values.std(axis=0), 1e-6 * values.mean(axis=0) + 1e-300)
    return ((values - values.mean(axis=0)) / spread).max(axis=1)
