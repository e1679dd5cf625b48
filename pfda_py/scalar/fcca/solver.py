"""Penalised canonical correlation between two sets of columns (Leurgans et al., 1993)."""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.scalar.canonical import RATIOS, Spectrum, gcv

_WEIGHTS = np.logspace(2, -12, 29)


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
        kept = np.delete(self.columns, fold, axis=0)
        centre = kept.mean(axis=0)
        return Side(kept - centre, self.penalties), self.columns[fold] - centre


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
        shrinkage = self.right.shrinkage(weights)
        unexplained = 1 - shrinkage * (2 - shrinkage) @ self.cross[0] ** 2
        return gcv(count * unexplained, shrinkage.sum(axis=1), count)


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


def held_out_correlations(moments: Array) -> Array:
    """Correlations from moments summed over folds; a pair's sign in a fold does not matter."""
    return moments[:, 0] / np.maximum(np.sqrt(moments[:, 1] * moments[:, 2]), 1e-300)
