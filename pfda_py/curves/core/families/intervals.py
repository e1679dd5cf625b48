"""Families whose rows say that the level plus a normal error lies in an interval."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Family, Outcomes

# Beyond these many standard deviations a row says nothing, or its curvature is lost in rounding.
_SAFE, _WILD = 25.0, 1e3


@dataclass(frozen=True)
class Truncation:
    """A standard normal between `low` and `high`, whose density there is `at_low` and `at_high`."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> "Truncation":
        flipped = high < -low
        near = np.clip(np.where(flipped, -high, low), -_SAFE, _WILD)
        far = np.where(flipped, -low, high)
        at_near, at_far = np.sqrt(2 / np.pi) / erfcx(near * np.sqrt(0.5)), np.zeros(near.shape)
        if (closed := np.isfinite(far)).any():
            a, b = near[closed], np.maximum(far[closed], near[closed] + 1e-9)
            at_near[closed] /= -np.expm1(log_ndtr(-b) - log_ndtr(-a))
            at_far[closed] = at_near[closed] * np.exp((a - b) * (a + b) / 2)
        far = np.where(closed, far, 0.0)
        ends = np.where(flipped, [-far, -near, at_far, at_near], [near, far, at_near, at_far])
        return cls(*ends)

    @property
    def mean(self) -> Array:
        return self.at_low - self.at_high

    @property
    def stretch(self) -> Array:
        """The mean square less 1."""
        return self.low * self.at_low - self.high * self.at_high


def log_between(low: Array, high: Array) -> Array:
    """The log of the chance that a standard normal lies between two ends."""
    chances, far = log_ndtr(np.minimum(high, -low)), np.maximum(high, -low)
    closed = np.isfinite(far)
    chances[closed] += np.log(1e-300 - np.expm1(log_ndtr(-far[closed]) - chances[closed]))
    return chances


@dataclass(frozen=True)
class IntervalFamily(Family):
    """Its moments are those of a truncated normal."""

    @abstractmethod
    def ends(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """The interval of each row; an end may be infinite."""

    def standard_ends(
        self, outcomes: Outcomes, mean: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """The ends in standard deviations from the mean, and that deviation."""
        (low, high), deviation = self.ends(outcomes), np.sqrt(outcomes.variance + variance)
        return (low - mean) / deviation, (high - mean) / deviation, deviation

    def match(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        low, high, deviation = self.standard_ends(outcomes, mean, variance)
        part = Truncation.of(low, high)
        shrunk = np.clip(part.mean**2 - part.stretch, 0.0, 1.0)
        left = outcomes.variance + (1 - shrunk) * variance
        return shrunk / left, (shrunk * mean + part.mean * deviation) / left

    def log_chance(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        return log_between(*self.standard_ends(outcomes, mean, variance)[:2])

    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        low, high, _ = self.standard_ends(outcomes, mean, variance)
        return ndtr(low), ndtr(-high)
