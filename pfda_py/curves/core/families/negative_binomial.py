"""Negative binomial counts: Poisson ones whose mean has a gamma factor."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, digamma

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes, OwnParameters
from pfda_py.curves.core.families.counts import CountFamily
from pfda_py.curves.core.families.quadrature import MOST_LOG

_FIRST_DISPERSION, _RIDGE = 0.3, 0.1


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """The variance is mean + dispersion * mean^2. The shape is a shift of the log dispersion."""

    name = "negative_binomial"

    @property
    def ridge(self) -> tuple[float, ...]:
        return (_RIDGE,)

    def dispersion(self, shape: Array) -> float:
        return float(_FIRST_DISPERSION * np.exp(np.clip(shape[0], -18, 8)))

    def own_parameters(self, shape: Array, levels: tuple[object, ...]) -> OwnParameters:
        return {"dispersion": (self.dispersion(shape), np.eye(len(shape))[0], np.inf)}

    def kernel(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        dispersion = self.dispersion(shape)
        # In this form no two terms of the size of a large count cancel.
        odds, size = dispersion * np.exp(np.maximum(x, -300.0)), 1 / dispersion
        return -y * np.log1p(1 / odds) - size * np.log1p(odds), (y - size * odds) / (1 + odds)

    def bend(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        dispersion, mean = self.dispersion(shape), np.exp(x)
        share = 1 / (1 + dispersion * mean)
        return (y - mean) * share, mean * (1 + dispersion * y) * share**2

    def constant(self, y: Array, shape: Array) -> Array:
        size = 1 / self.dispersion(shape)
        return -betaln(y + 1, size) - np.log(y + size)

    def up_to(self, y: Array, x: Array, shape: Array) -> Array:
        dispersion = self.dispersion(shape)
        return betainc(1 / dispersion, y + 1, 1 / (1 + dispersion * np.exp(x)))

    def by_shape(self, y: Array, x: Array, shape: Array) -> list[Array]:
        size, mean = 1 / self.dispersion(shape), np.exp(x)
        logs = digamma(size) - digamma(y + size) + np.log1p(mean / size)
        return [size * (logs + (y - mean) / (size + mean))]

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        dispersion = self.dispersion(outcomes.shape)
        factors = rng.gamma(1 / dispersion, dispersion, len(level))
        return (
            rng.poisson(np.exp(np.minimum(level + outcomes.offset, MOST_LOG - 8)) * factors) * 1.0
        )
