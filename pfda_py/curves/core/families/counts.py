"""Families with a log link, and what those of counts share."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Family, Outcomes
from pfda_py.curves.core.families.quadrature import QuadratureFamily, hermite

_TAIL_NODES = 32


@dataclass(frozen=True)
class LogFamily(QuadratureFamily):
    """The level is the log of the mean."""

    link = "log"

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple[Family, float]:
        return cls(), float(np.mean(cls().on_link(Outcomes.bare(values, np.empty(0))) - offsets))

    def expected(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        return np.exp(np.minimum(mean + outcomes.offset + variance / 2, 700.0))


@dataclass(frozen=True)
class CountFamily(LogFamily):
    """Its values are whole numbers."""

    def likeliest(self, y: Array, shape: Array) -> tuple[Array, Array]:
        return np.log(y + 0.5), self.bend(y + 0.5, np.log(y + 0.5), shape)[1]

    def threshold(self, y: Array, shape: Array) -> tuple[Array, Array]:
        """Its density at x is y + 1 times the probability of y + 1."""
        nodes, weights = hermite(_TAIL_NODES)
        x = np.log(y + 1) + self.threshold_width(y, shape) * nodes
        heights = self.kernel(y + 1, x, shape)[0] + nodes**2 / 2
        chances = weights * np.exp(heights - heights.max(axis=0))
        return x, chances / chances.sum(axis=0)

    def threshold_width(self, y: Array, shape: Array) -> Array:
        return self.bend(y + 1, np.log(y + 1), shape)[1] ** -0.5

    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        lower = replace(outcomes, values=np.maximum(outcomes.values - 1, 0))
        below = self.cumulative(lower, mean, variance) * (outcomes.values > 0)
        return below, np.maximum(1 - self.cumulative(outcomes, mean, variance), 1e-16)

    def on_link(self, outcomes: Outcomes) -> Array:
        return np.log(outcomes.values + 0.5) - outcomes.offset
