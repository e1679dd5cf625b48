"""Positive values, such as costs, whose standard deviation is in proportion to their mean."""

from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammainc, gammaincinv, gammaln, ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes, OwnParameters
from pfda_py.curves.core.families.counts import LogFamily
from pfda_py.curves.core.families.quadrature import MOST_LOG, NARROW_NODES, hermite

_FIRST_DISPERSION, _RIDGE = 0.3, 0.02


@dataclass(frozen=True)
class Gamma(LogFamily):
    """The variance is dispersion * mean^2. The shape is a shift of the log dispersion."""

    name, penalty_factor = "gamma", 1.0

    @property
    def ridge(self) -> tuple[float, ...]:
        return (_RIDGE,)

    def size(self, shape: Array) -> float:
        """The gamma distribution's own shape parameter, which is 1 / dispersion."""
        return float(np.exp(-np.clip(shape[0], -14, 6)) / _FIRST_DISPERSION)

    def own_parameters(self, shape: Array, levels: tuple[object, ...]) -> OwnParameters:
        return {"dispersion": (1 / self.size(shape), np.ones(1), np.inf)}

    def likeliest(self, y: Array, shape: Array) -> tuple[Array, Array]:
        return np.log(y), np.full(len(y), self.size(shape))

    def kernel(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        logs = np.minimum(np.log(y) - x, 300.0)
        return self.size(shape) * (logs - np.expm1(logs)), self.size(shape) * np.expm1(logs)

    def bend(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        slope = self.kernel(y, x, shape)[1]
        return slope, slope + self.size(shape)

    def constant(self, y: Array, shape: Array) -> Array:
        size = self.size(shape)
        return size * (np.log(size) - 1) - gammaln(size) - np.log(y)

    def by_shape(self, y: Array, x: Array, shape: Array) -> list[Array]:
        size = self.size(shape)
        return [size * (digamma(size) - np.log(size)) - self.kernel(y, x, shape)[0]]

    def up_to(self, y: Array, x: Array, shape: Array) -> Array:
        return gammainc(self.size(shape), self.size(shape) * y * np.exp(np.minimum(-x, 300.0)))

    def threshold(self, y: Array, shape: Array) -> tuple[Array, Array]:
        (nodes, weights), size = hermite(NARROW_NODES), self.size(shape)
        return np.log(y * size / np.maximum(gammaincinv(size, ndtr(nodes)), 1e-200)), weights

    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        below = self.cumulative(outcomes, mean, variance)
        return below, 1 - below

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        size, means = (
            self.size(outcomes.shape),
            np.exp(np.minimum(level + outcomes.offset, MOST_LOG)),
        )
        return np.maximum(rng.gamma(size, 1 / size, len(level)), 1e-100) * means

    def on_link(self, outcomes: Outcomes) -> Array:
        return np.log(outcomes.values) - outcomes.offset
