"""Areas and extremes of curves whose values on a grid are jointly normal or t."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, stdtrit

from pfda_py.arrays import Array

FEATURES = ("area", "average", "maximum", "minimum", "time_of_maximum", "time_of_minimum")
_PAIRS = 1_000


@dataclass(frozen=True)
class Features:
    """The `estimates` (6,), `changes` (2, m) of the linear two, and `draws` (n, 4) of the rest."""

    estimates: Array
    changes: Array
    draws: Array

    def __sub__(self, other: "Features") -> "Features":
        return Features(
            self.estimates - other.estimates, self.changes - other.changes, self.draws - other.draws
        )

    def table(self, alpha: float, df: float) -> Array:
        """Estimate, se, lower and upper (6, 4)."""
        se = np.append(np.linalg.norm(self.changes, axis=1), self.draws.std(axis=0))
        margin = stdtrit(df, 1 - alpha / 2) * se[:2]
        lower, upper = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        linear, others = self.estimates[:2], self.estimates[2:]
        lower, upper = (
            np.append(linear - margin, np.minimum(lower, others)),
            np.append(linear + margin, np.maximum(upper, others)),
        )
        return np.column_stack([self.estimates, se, lower, upper])


def weights_of(grid: Array) -> Array:
    """Simpson's rule on an odd number of even points."""
    weights = np.where(np.arange(len(grid)) % 2, 4.0, 2.0)
    weights[[0, -1]] = 1.0
    return weights * (grid[1] - grid[0]) / 3


def features_of(
    grid: Array, curves: Array, rows: Array, covariance: Array, df: float
) -> list[Features]:
    """Of `curves` (n, grid), with derivatives `rows` (n, grid, p) by parameters of this covariance.

    The draws are the same on every call, and depend on the curves' own covariance alone.
    """
    values, vectors = np.linalg.eigh(covariance)
    changes = rows.reshape(-1, len(values)) @ (vectors * np.sqrt(np.maximum(values, 0.0)))
    axes, sizes, _ = np.linalg.svd(changes, full_matrices=False)
    changes = axes * sizes * np.where(np.sqrt(np.arange(2, len(axes) + 2)) @ axes < 0, -1, 1)
    normals = np.random.default_rng(0).standard_normal((len(sizes), _PAIRS))
    normals *= np.sqrt(df / chdtri(df, (np.arange(_PAIRS) + 0.5) / _PAIRS))
    linear = np.outer([1, 1 / np.ptp(grid)], weights_of(grid))
    found = []
    for curve, own in zip(curves, changes.reshape(*curves.shape, -1), strict=True):
        errors = (own @ normals).T
        extremes = _extremes(grid, np.vstack([curve, curve + errors, curve - errors]))
        found.append(Features(np.append(linear @ curve, extremes[0]), linear @ own, extremes[1:]))
    return found


def _extremes(grid: Array, curves: Array) -> Array:
    return np.column_stack(
        [
            curves.max(axis=1),
            curves.min(axis=1),
            grid[curves.argmax(axis=1)],
            grid[curves.argmin(axis=1)],
        ]
    )
