"""The autoregression with unequal gaps (Cheng, 2016, equations 7.5 to 7.10), on arrays.

Each unit of time, y = x'gamma + alpha y_before + error. Over a gap of several, these add up.
"""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array, solve
from pfda_py.scalar.canonical import log_likelihood

_GRID = np.linspace(0.995, -0.995, 200)
LIMIT = 1 - 1e-9


@dataclass(frozen=True)
class Transitions:
    """Steps from one visit to a later one.

    Attributes
    ----------
    origins : the centred response at the start of each step.
    gaps : the length of each step, in whole units of time.
    columns : the covariates x at each unit of time of each step in turn, the latest first.
    """

    origins: Array
    gaps: Array
    columns: Array

    def at(self, alpha: float) -> tuple[Array, Array, Array]:
        """The design A, the origin's part of the mean, and the variance D over the error's."""
        weights = alpha ** ages(self.gaps)
        return (
            self._sums(weights[:, None] * self.columns),
            alpha**self.gaps * self.origins,
            self._sums(weights**2),
        )

    def slopes(self, gamma: Array, alpha: float) -> tuple[Array, Array]:
        """The mean's derivatives by (gamma, alpha), and that of log D by alpha."""
        age, (design, _, variances) = ages(self.gaps), self.at(alpha)
        rates = age * alpha ** np.maximum(age - 1, 0)
        by_alpha = self._sums(rates * (self.columns @ gamma))
        by_alpha += self.gaps * alpha ** (self.gaps - 1) * self.origins
        return np.column_stack([design, by_alpha]), self._sums(2 * rates * alpha**age) / variances

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, np.cumsum(self.gaps) - self.gaps) if len(values) else values


def ages(gaps: Array) -> Array:
    """Concatenate 0, 1, ..., gap - 1 for each of `gaps`."""
    return np.arange(gaps.sum()) - np.repeat(np.cumsum(gaps) - gaps, gaps)


def profile(steps: Transitions, y: Array, alpha: float) -> tuple[Array, float, float]:
    """gamma by weighted least squares, the error variance, and the log likelihood."""
    design, carried, variances = steps.at(alpha)
    weighted = design.T / variances
    gamma = solve(weighted @ design, weighted @ (y - carried))
    scale = max(float(np.mean((y - carried - design @ gamma) ** 2 / variances)), 1e-300)
    return gamma, scale, float(log_likelihood(scale * len(y), len(y)) - np.log(variances).sum() / 2)


def fit(steps: Transitions, y: Array) -> tuple[Array, Array, float, float]:
    """(gamma, alpha), their covariance, the error variance and the log likelihood.

    As in least squares, the covariance takes the variance on the residual degrees of freedom.
    """
    from scipy.optimize import minimize_scalar

    def loss(alpha: float) -> float:
        return -profile(steps, y, alpha)[2]

    # With even gaps alone the sign is not determined; the grid's order favours the positive.
    near = _GRID[np.round(list(map(loss, _GRID)), 8).argmin()]
    bounds = np.clip([near - 0.01, near + 0.01], -LIMIT, LIMIT)
    alpha = float(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).x)
    gamma, scale, llf = profile(steps, y, alpha)
    slopes, spreads = steps.slopes(gamma, alpha)
    information = slopes.T / steps.at(alpha)[2] @ slopes / scale
    information[-1, -1] += len(y) * spreads.var() / 2
    covariance = solve(information, np.eye(len(information))) * len(y) / (len(y) - len(information))
    return np.append(gamma, alpha), covariance, scale, llf
