"""Standard errors that trust the covariance, with degrees of freedom from its uncertainty.

Named covariances have them, and so do fits that were saved in formats 1 to 4.
"""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array


@dataclass(frozen=True)
class ModelBased:
    """A `covariance`, beside that of the `working` model.

    Attributes
    ----------
    changes : (m, n_fixed, n_fixed), independent sampling errors of that estimate.
    penalty : (n_fixed,), the diagonal of the fixed effects' penalty.
    most_df : a bound on degrees of freedom, for models that were too large for `changes`.
    ddf : "kenward_roger" or "satterthwaite", if `joint` tests are to follow that method.
    """

    covariance: Array
    working: Array
    changes: Array
    penalty: Array
    most_df: float = np.inf
    ddf: str | None = None

    @classmethod
    def none(cls, covariance: Array, most_df: float = np.inf) -> "ModelBased":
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

    def joint(self, rows: Array, values: Array) -> tuple[float, float]:
        """The F statistic and its denominator's degrees of freedom, for independent `rows`.

        They are those of Kenward and Roger (1997), or of Fai and Cornelius (1996).
        """
        count, (sizes, axes) = len(rows), np.linalg.eigh(rows @ self.working @ rows.T)
        statistic = float(values @ np.linalg.solve(rows @ self.covariance @ rows.T, values)) / count
        dfs = self.dfs(white := (axes / np.sqrt(sizes)).T @ rows)
        if count == 1 or dfs.min() <= 2:
            return statistic, float(dfs.min())
        if self.ddf == "satterthwaite":
            mean = np.sum(dfs / (dfs - 2))
            return statistic, float(2 * mean / (mean - count))
        first, second = self.moments(white)
        b = (first + 6 * second) / (2 * count)
        g = ((count + 1) * first - (count + 4) * second) / ((count + 2) * second)
        c = np.array([g, count - g, count + 2 - g]) * b / (3 * count + 2 * (1 - g))
        rho = (1 - second / count) ** 2 * (1 + c[0]) / ((1 - c[1]) ** 2 * (1 - c[2]))
        df = 4 + (count + 2) / (rho - 1)
        if not (df > 2 and second < count):
            return statistic, float(dfs.min())
        return statistic * df * (1 - second / count) / (df - 2), float(df)
