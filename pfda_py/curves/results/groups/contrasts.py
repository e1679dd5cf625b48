"""Tests and bands of linear functions of the fixed effects, by t and F."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from pfda_py.arrays import Array
from pfda_py.curves.core.inference.model_based import ModelBased
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.results.bands import path_length, standard_errors

Inference = Sandwich | ModelBased
# On so few degrees of freedom an F statistic has no variance, and its test next to no power.
_FEWEST_DF = 4


@dataclass(frozen=True)
class Joint:
    """An F `statistic` on `df` and `df_denom` degrees of freedom."""

    statistic: float
    df: float
    df_denom: float

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df_denom):
            return float(chdtrc(self.df, self.statistic * self.df))
        return float(fdtrc(self.df, self.df_denom, self.statistic))


def joint_test(inference: Inference, rows: Array, values: Array) -> Joint:
    """Test that contrasts `rows`, whose estimates less their null values are `values`, are zero."""
    turn = _orthonormal(inference, rows)
    if isinstance(inference, ModelBased) and inference.ddf:
        turn = np.eye(len(rows)) if len(turn) == len(rows) else turn
        statistic, df = inference.joint(turn @ rows, turn @ values)
        return Joint(statistic, len(turn), df)
    rows, values, count = turn @ rows, turn @ values, len(turn)
    covariance, (first, second) = rows @ inference.covariance @ rows.T, inference.moments(rows)
    # The error of the covariance is taken as Wishart, which is Hotelling's case, times a scalar.
    wishart = max(count * second - first, 0.0) / max(count * (count + 2) * (count - 1), 1)
    wishart = min(wishart, 1 / count)
    scalar = max(first - 2 * count * wishart, 0.0) / (2 * count**2)
    kept = 1 - (count - 1) * wishart
    spread = wishart / kept + scalar
    if isinstance(inference, Sandwich) and count > 1 and spread * _FEWEST_DF >= 1:
        return _box_test(values, covariance, count * (count + 1) / second)
    wald = values @ np.linalg.pinv(covariance, hermitian=True) @ values
    return Joint(float(wald * kept / count), count, max(1 / spread, 1.0) if spread else np.inf)


def _box_test(values: Array, covariance: Array, df: float) -> Joint:
    """The test of Greenhouse and Geisser (1959), which does not invert the `covariance`.

    That has `df` degrees of freedom, and would be the identity if the working model were right.
    """
    total = max(covariance.trace(), 1e-150)
    count = max(total**2 / max(np.square(covariance).sum(), 1e-300), 1.0)
    return Joint(float(values @ values / total), float(count), float(count * df))


def term_test(inference: Inference, rows: Array, fixed: Array, smoothed: Array) -> Joint:
    """Like `joint_test` against zero, on the directions that a penalty leaves free (Wood, 2013)."""
    if not smoothed.any():
        return joint_test(inference, rows, rows @ fixed)
    rows = _orthonormal(inference, rows) @ rows
    kept, turn = _freedom(inference, rows, smoothed)
    rows = turn[:, -max(int(kept.sum() + 0.5), 1) :].T @ rows
    return joint_test(inference, rows, rows @ fixed)


def effective_df(inference: Inference, rows: Array, smoothed: Array) -> float:
    return float(_freedom(inference, _orthonormal(inference, rows) @ rows, smoothed)[0].sum())


def _freedom(inference: Inference, rows: Array, smoothed: Array) -> tuple[Array, Array]:
    """The rising shares of orthonormal contrasts' variance that are not a smooth term's prior."""
    gain = getattr(inference, "gain", None)
    pushed = rows @ (inference.working if gain is None else gain)
    return np.linalg.eigh(np.eye(len(rows)) - pushed * (inference.penalty * smoothed) @ pushed.T)


def _orthonormal(inference: Inference, rows: Array) -> Array:
    """Combinations of the rows, without repeats, that the working covariance makes orthonormal."""
    sizes = np.maximum(standard_errors(rows, inference.working), 1e-300)
    turn = orth(rows / sizes[:, None], 1e-12).T / sizes
    basis = turn @ rows
    values, vectors = np.linalg.eigh(basis @ inference.working @ basis.T)
    real = values > 1e-14 * values.max()
    return (vectors[:, real] / np.sqrt(values[real])).T @ turn


def t_bands(
    estimate: Array, rows: Array, covariance: Array, dfs: Array, alpha: float, fine: Array | None
) -> Array:
    """Estimate, se, lower, upper and p value (points, 5); simultaneous over any `fine` grid."""
    se = standard_errors(rows, covariance)
    length = 0.0 if fine is None else path_length(fine, covariance)
    dfs = np.minimum(dfs, 1e12)

    def chance(level: Array) -> Array:
        """Of leaving the band, by the tube formula for a t process (Sun and Loader, 1994)."""
        return length / np.pi * np.exp(-dfs / 2 * np.log1p(level**2 / dfs)) + 2 * stdtr(dfs, -level)

    critical = stdtrit(dfs, 1 - alpha / 2)
    if fine is not None:
        low, critical = critical, critical * 200
        for _ in range(45):
            middle = np.sqrt(low * critical)
            leaves = chance(middle) > alpha
            low, critical = np.where(leaves, middle, low), np.where(leaves, critical, middle)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalues = np.minimum(chance(np.abs(estimate) / se), 1.0)
    return np.column_stack(
        [estimate, se, estimate - critical * se, estimate + critical * se, pvalues]
    )
