"""Successes in a known number of trials. The value is their share."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, betaincinv, betaln, ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import UPPER, Bounded, Family, Outcomes
from pfda_py.curves.core.families.quadrature import NARROW_NODES, QuadratureFamily, hermite


@dataclass(frozen=True)
class Binomial(Bounded, QuadratureFamily):
    """A row's `UPPER` limit is its number of trials, and y is (successes, failures)."""

    name, link, penalty_factor = "binomial", "probit", 1.0

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple[Family, float]:
        return cls(), float(np.mean(cls().on_link(Outcomes.bare(values, np.empty(0))) - offsets))

    def data(self, outcomes: Outcomes) -> Array:
        return np.rint(np.array([outcomes.values, 1 - outcomes.values]) * outcomes.extras[:, UPPER])

    def likeliest(self, y: Array, shape: Array) -> tuple[Array, Array]:
        level = self.errors.quantile((y[0] + 0.5) / (y.sum(axis=0) + 1))
        return level, self.bend(y + 0.5, level, shape)[1]

    def kernel(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        ones, zeros = self.errors.log_chance(x), self.errors.log_chance(-x)
        return y[0] * ones[0] + y[1] * zeros[0], y[0] * ones[1] - y[1] * zeros[1]

    def bend(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        ones, zeros = self.errors.log_chance(x), self.errors.log_chance(-x)
        return y[0] * ones[1] - y[1] * zeros[1], y[0] * ones[2] + y[1] * zeros[2]

    def constant(self, y: Array, shape: Array) -> Array:
        return -betaln(y[0] + 1, y[1] + 1) - np.log(y.sum(axis=0) + 1)

    def up_to(self, y: Array, x: Array, shape: Array) -> Array:
        failure = np.exp(self.errors.log_chance(-x)[0])
        return np.where(y[1] > 0, betainc(np.maximum(y[1], 1), y[0] + 1, failure), 1.0)

    def threshold(self, y: Array, shape: Array) -> tuple[Array, Array]:
        nodes, weights = hermite(NARROW_NODES)
        shares = betaincinv(y[0] + 1, np.maximum(y[1], 1), ndtr(nodes))
        return np.where(y[1] > 0, self.errors.quantile(shares), np.inf), weights

    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        """By symmetry, fewer successes are more failures."""
        flipped = replace(outcomes, values=1 - outcomes.values)
        at_least = self.cumulative(flipped, -mean - 2 * outcomes.offset, variance)
        return 1 - at_least, 1 - self.cumulative(outcomes, mean, variance)

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        trials = outcomes.extras[:, UPPER].astype(np.int64)
        chances = np.exp(self.errors.log_chance(level + outcomes.offset)[0])
        return rng.binomial(trials, chances) / np.maximum(trials, 1)

    def on_link(self, outcomes: Outcomes) -> Array:
        return self.errors.quantile(np.clip(outcomes.values, 0.02, 0.98)) - outcomes.offset


@dataclass(frozen=True)
class LogitBinomial(Binomial):
    link = "logit"
