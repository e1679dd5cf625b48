"""Poisson counts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, pdtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.counts import CountFamily
from pfda_py.curves.core.families.quadrature import MOST_LOG


@dataclass(frozen=True)
class Poisson(CountFamily):
    """The variance of a count is its mean."""

    name = "poisson"

    def kernel(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        mean = np.exp(x)
        return y * x - mean, y - mean

    def bend(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        mean = np.exp(x)
        return y - mean, mean

    def constant(self, y: Array, shape: Array) -> Array:
        return -gammaln(y + 1)

    def up_to(self, y: Array, x: Array, shape: Array) -> Array:
        return pdtr(y, np.exp(x))

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        return rng.poisson(np.exp(np.minimum(level + outcomes.offset, MOST_LOG))) * 1.0
