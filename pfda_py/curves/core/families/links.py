"""The probit and logit links, as distributions of a latent error."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtr, ndtri

from pfda_py.arrays import Array


class Link(ABC):
    """The error is a mixture of normals with these `scales` and `chances`, and this `variance`."""

    scales: Array
    chances: Array
    variance: float

    def average(self, mean: Array, variance: Array | float) -> Array:
        """The chance that a normal level with these moments, plus the error, is positive."""
        parts = zip(self.scales, self.chances, strict=True)
        return np.asarray(
            sum(chance * ndtr(mean / np.sqrt(s**2 + variance)) for s, chance in parts)
        )

    def between(self, low: Array, high: Array, variance: Array | float) -> Array:
        """The chance that the error, plus a normal of this variance, lies between two ends."""
        # It is taken in the nearer tail, which keeps its precision.
        upper, lower = np.minimum(high, -low), np.minimum(low, -high)
        return np.maximum(self.average(upper, variance) - self.average(lower, variance), 1e-300)

    def slopes(self, mean: Array, variance: Array) -> Array:
        """Those of `average`, by the mean and by the variance."""
        slopes = np.zeros((2, *mean.shape))
        for scale, chance in zip(self.scales, self.chances, strict=True):
            total = scale**2 + variance
            density = chance * np.exp(-(mean**2) / total / 2) / np.sqrt(2 * np.pi * total)
            slopes += density, -density * mean / total / 2
        return slopes

    @abstractmethod
    def quantile(self, chances: Array) -> Array:
        """The link function."""

    @abstractmethod
    def log_chance(self, x: Array) -> tuple[Array, Array, Array]:
        """The log of the inverse link, its slope, and minus its second derivative."""


class Probit(Link):
    scales, chances, variance = np.ones(1), np.ones(1), 1.0

    def quantile(self, chances: Array) -> Array:
        return ndtri(chances)

    def log_chance(self, x: Array) -> tuple[Array, Array, Array]:
        logs = log_ndtr(x)
        slope = np.exp(-(x**2) / 2 - logs) / np.sqrt(2 * np.pi)
        return logs, slope, np.clip(slope * (x + slope), 0.0, 1.0)


class Logit(Link):
    """A logistic variable is a normal one times twice a Kolmogorov one (Stefanski, 1991).

    The trapezoidal rule on the log of that scale gives its distribution to about 1e-5.
    """

    scales, variance = np.geomspace(0.72, 5.6, 10), np.pi**2 / 3
    _terms = np.arange(1, 40)[:, None]
    _heights = -((-1.0) ** _terms) * (_terms * scales) ** 2 * np.exp(-((_terms * scales) ** 2) / 2)
    chances = _heights.sum(axis=0) / _heights.sum()

    def quantile(self, chances: Array) -> Array:
        return logit(chances)

    def log_chance(self, x: Array) -> tuple[Array, Array, Array]:
        return log_expit(x), expit(-x), expit(x) * expit(-x)


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Logit()}
