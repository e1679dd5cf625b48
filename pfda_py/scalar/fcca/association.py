"""Other measures of association between two sides (Cheng, 2016, 3.1), and permutation tests."""

from collections.abc import Iterable

import numpy as np

from pfda_py.arrays import Array
from pfda_py.scalar.fcca.solver import Pairing, Ray, Side

_EVERY = 4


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
    values = np.array(
        [
            np.concatenate(
                [np.linalg.norm(u[order].T @ v * factors, 2, (1, 2)) for u, v, factors in parts]
            )
            for order in orders
        ]
    )
    spread = np.maximum(values.std(axis=0), 1e-6 * values.mean(axis=0) + 1e-300)
    return ((values - values.mean(axis=0)) / spread).max(axis=1)
