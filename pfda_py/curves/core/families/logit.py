"""Ordered categories by a cumulative logit, which is a mixture of probits of different scales."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Matched, Outcomes
from pfda_py.curves.core.families.intervals import Truncation, log_between
from pfda_py.curves.core.families.ordinal import Binary, Ordinal


@dataclass(frozen=True)
class LogitOrdinal(Ordinal):
    """The odds of being above any threshold are in proportion."""

    link = "logit"

    def matched(self, outcomes: Outcomes, mean: Array, variance: Array) -> Matched:
        parts, deviations, shares, chances = self._mixture(outcomes, mean, variance)
        slope = (shares * parts.mean / deviations).sum(axis=0)
        bend = slope**2 - (shares * parts.stretch / deviations**2).sum(axis=0)
        weights = np.maximum(bend, 0.0) / np.maximum(1 - variance * bend, 1e-12)
        return weights, slope * (1 + weights * variance) + weights * mean, lambda: chances

    def match(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.matched(outcomes, mean, variance)[:2]

    def log_chance(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        return self._mixture(outcomes, mean, variance)[3]

    def end_slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        parts, deviations, shares, _ = self._mixture(outcomes, mean, variance)
        return (np.array([parts.at_low, parts.at_high]) * shares / deviations).sum(axis=1)

    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        low, high = self.ends(outcomes)
        return self.errors.average(low - mean, variance), self.errors.average(mean - high, variance)

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        return super().observe(outcomes, level, rng.logistic(size=len(level)), rng)

    def _mixture(
        self, outcomes: Outcomes, mean: Array, variance: Array
    ) -> tuple[Truncation, Array, Array, Array]:
        """For each scale and row: the truncation, its deviation and its posterior share.

        Last come the rows' log probabilities.
        """
        deviations = np.sqrt(self.errors.scales[:, None] ** 2 + variance)
        low, high = ((end - mean) / deviations for end in self.ends(outcomes))
        heights = log_between(low, high) + np.log(self.errors.chances)[:, None]
        chances = logsumexp(heights, axis=0)
        return Truncation.of(low, high), deviations, np.exp(heights - chances), chances


@dataclass(frozen=True)
class LogitBinary(LogitOrdinal, Binary):
    """The sign of a latent logistic variable."""
