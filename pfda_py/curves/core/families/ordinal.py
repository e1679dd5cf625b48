"""Ordered categories by a cumulative probit. A binary response is the case of two."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Bounded, Family, Outcomes, OwnParameters
from pfda_py.curves.core.families.intervals import IntervalFamily, Truncation

_RIDGE = 0.02


@dataclass(frozen=True)
class Ordinal(Bounded, IntervalFamily):
    """Values are codes from 0. The first threshold is 0, as the mean curve holds the constant.

    The shape is the log of each gap between thresholds, over its starting value in `gaps`.
    """

    name, link, penalty_factor = "ordinal", "probit", 3.3
    gaps: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple[Family, float]:
        cuts = cls().errors.quantile(
            np.bincount(values.astype(np.intp)).cumsum()[:-1] / len(values)
        )
        return cls(np.diff(cuts)), float(-cuts[0] - offsets.mean())

    @property
    def ridge(self) -> tuple[float, ...]:
        return (_RIDGE,) * len(self.gaps)

    def thresholds(self, shape: Array) -> Array:
        return np.append(0.0, np.cumsum(self.gaps * np.exp(shape)))

    def own_parameters(self, shape: Array, levels: tuple[object, ...]) -> OwnParameters:
        cuts = self.thresholds(shape)
        slopes = (
            np.tri(len(cuts), len(shape), -1) * np.diff(cuts) / np.maximum(cuts, 1e-300)[:, None]
        )
        rows = zip(pairwise(levels), cuts, slopes, strict=True) if len(shape) else ()
        return {f"{a}|{b}": (cut, own, np.inf) for (a, b), cut, own in rows}

    def ends(self, outcomes: Outcomes) -> tuple[Array, Array]:
        cuts, codes = (
            np.r_[-np.inf, self.thresholds(outcomes.shape), np.inf],
            outcomes.values.astype(int),
        )
        return cuts[codes] - outcomes.offset, cuts[codes + 1] - outcomes.offset

    def slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        slopes = np.zeros((1 + len(self.gaps), len(mean)))
        if len(self.gaps):
            at_low, at_high = self.end_slopes(outcomes, mean, variance)
            above = outcomes.values - np.arange(len(self.gaps))[:, None]
            slopes[1:] = (above > 0) * at_high - (above > 1) * at_low
            slopes[1:] *= np.diff(self.thresholds(outcomes.shape))[:, None]
        return slopes

    def end_slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        """The latent density at each row's lower and upper end, over the row's probability."""
        low, high, deviation = self.standard_ends(outcomes, mean, variance)
        part = Truncation.of(low, high)
        return np.array([part.at_low, part.at_high]) / deviation

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        return (
            np.searchsorted(self.thresholds(outcomes.shape), level + outcomes.offset + normals)
            * 1.0
        )

    def on_link(self, outcomes: Outcomes) -> Array:
        return np.mean(np.clip(self.ends(outcomes), *self._outer(outcomes)), axis=0)

    def _outer(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """Ends for the first and last category, to make them as wide as the others."""
        last = self.thresholds(outcomes.shape)[-1]
        width = last / len(self.gaps) if len(self.gaps) else 1.0
        return -width - outcomes.offset, last + width - outcomes.offset


@dataclass(frozen=True)
class Binary(Ordinal):
    """The sign of a latent normal."""

    name, penalty_factor = "binomial", 1.0

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple[Family, float]:
        return cls(), float(-offsets.mean())
