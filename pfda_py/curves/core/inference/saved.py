"""The standard errors that fits saved in older formats keep.

In formats 2 to 4 they come from one step of restricted likelihood (MINQUE; Rao, 1971). In format 5,
those of events and classes come from a sandwich without any correction for leverage.
"""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.inference.sandwich import Sandwich, forms_of


@dataclass(frozen=True)
class Correction:
    """A `covariance`, beside that of the `working` model.

    Attributes
    ----------
    changes : (m, n_fixed, n_fixed), independent sampling errors of that estimate.
    penalty : (n_fixed,), the diagonal of the fixed effects' penalty.
    most_df : a bound on degrees of freedom, for models that were too large for that step.
    """

    covariance: Array
    working: Array
    changes: Array
    penalty: Array
    most_df: float = np.inf

    @classmethod
    def none(cls, covariance: Array, most_df: float = np.inf) -> "Correction":
        size = len(covariance)
        return cls(covariance, covariance, np.empty((0, size, size)), np.zeros(size), most_df)

    def dfs(self, rows: Array) -> Array:
        """Satterthwaite's degrees of freedom of each row's contrast."""
        if not len(self.changes):
            return np.full(len(rows), self.most_df, dtype=float)
        variances = (rows @ self.working * rows).sum(axis=1)
        errors = sum((np.square((rows @ each * rows).sum(axis=1)) for each in self.changes), 1e-300)
        with np.errstate(over="ignore"):
            return np.clip(
                np.where(variances > 0, 2 * variances**2 / errors, np.inf), 1.0, self.most_df
            )

    def moments(self, rows: Array) -> tuple[float, float]:
        """A1 and A2 of Kenward and Roger (1997), for rows that `working` makes orthonormal."""
        changes, count = rows @ self.changes @ rows.T, len(rows)
        first, second = np.square(np.einsum("mjj->m", changes)).sum(), np.square(changes).sum()
        return float(first + 2 * count**2 / self.most_df), float(second + 2 * count / self.most_df)


def uncorrected(covariance: Array, n: int) -> Sandwich:
    """From a covariance to which `n` units count as having given alike."""
    (values, vectors), size = np.linalg.eigh(covariance), len(covariance)
    root, slight = vectors * np.sqrt(np.maximum(values, 0.0)), np.eye(size) / np.sqrt(n)
    return Sandwich(covariance, covariance, np.zeros(size), root, forms_of(size, ()), slight, n)


def floored(robust: Array, model: Array, units: Array) -> Array:
    """With the `model`'s variances as a floor for the coefficients of the last parameters."""
    own = slice(len(robust) - units.shape[1], None)
    lacking = np.maximum((units @ (model - robust)[own, own] * units).sum(axis=1), 0.0)
    root = np.linalg.pinv(units) * np.sqrt(lacking)
    return robust + np.pad(root @ root.T, (own.start, 0))
