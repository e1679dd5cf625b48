"""Counts of which each is, with a fixed chance, a zero whatever its level (Lambert, 1992)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Matched, Outcomes, OwnParameters
from pfda_py.curves.core.families.counts import CountFamily
from pfda_py.curves.core.families.negative_binomial import NegativeBinomial
from pfda_py.curves.core.families.poisson import Poisson

_FIRST_LOGIT, _RIDGE = -2.0, 0.05


@dataclass(frozen=True)
class ZeroInflated(CountFamily):
    """Stands before a family of counts. Its shape ends with a shift of the logit of that chance."""

    is_concave = False

    @property
    def ridge(self) -> tuple[float, ...]:
        return (*super().ridge, _RIDGE)

    def extra_share(self, shape: Array) -> float:
        return float(expit(_FIRST_LOGIT + shape[-1]))

    def own_parameters(self, shape: Array, levels: tuple[object, ...]) -> OwnParameters:
        others = super().own_parameters(shape, levels)
        return others | {"extra zeros": (self.extra_share(shape), np.eye(len(shape))[-1], 1.0)}

    def matched(self, outcomes: Outcomes, mean: Array, variance: Array) -> Matched:
        """A zero's log probability has the derivatives of a mixture of two parts."""
        weights, pulls, chances, counted = self._parts(outcomes, mean, variance)
        zeros = np.flatnonzero(outcomes.values == 0)
        share, centre, spread = counted[zeros], mean[zeros], variance[zeros]
        shrinkage = 1 + weights[zeros] * spread
        slope = (pulls[zeros] - weights[zeros] * centre) / shrinkage
        bend = share * (weights[zeros] / shrinkage - (1 - share) * slope**2)
        weights[zeros] = own = bend / (1 - spread * bend)
        pulls[zeros] = share * slope * (1 + own * spread) + own * centre
        return weights, pulls, lambda: chances

    def slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        counted = self._parts(outcomes, mean, variance)[3]
        slopes = super().slopes(outcomes, mean, variance) * counted
        slopes[-1] = 1 - counted - self.extra_share(outcomes.shape)
        return slopes

    def _parts(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, ...]:
        """The count's site, each value's log probability, and its chance of being a count."""
        weights, pulls, as_count = super().matched(outcomes, mean, variance)
        logit = _FIRST_LOGIT + outcomes.shape[-1]
        own = as_count() + log_expit(-logit)
        chances = np.where(outcomes.values == 0, np.logaddexp(own, log_expit(logit)), own)
        return weights, pulls, chances, np.exp(own - chances)

    def cumulative(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        share = self.extra_share(outcomes.shape)
        return share + (1 - share) * super().cumulative(outcomes, mean, variance)

    def expected(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        return (1 - self.extra_share(outcomes.shape)) * super().expected(outcomes, mean, variance)

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        counts = super().observe(outcomes, level, normals, rng)
        return counts * (rng.random(len(level)) >= self.extra_share(outcomes.shape))


@dataclass(frozen=True)
class ZeroInflatedPoisson(ZeroInflated, Poisson):
    name = "zero_inflated_poisson"


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(ZeroInflated, NegativeBinomial):
    name = "zero_inflated_negative_binomial"
