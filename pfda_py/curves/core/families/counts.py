"""Families of counts with a log link. Their moments come from adaptive Gauss-Hermite quadrature."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.special import ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Family, Matched, Outcomes

MOST_LOG = 40.0
# A wide posterior is also skewed, and needs more nodes.
_NODES, _WIDE = (5, 16), 0.12
_NARROW_NODES, _TAIL_NODES = 12, 32
_NEWTON_STEPS, _NEAR = 40, 0.02
_BLOCK_CELLS = 40_000


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights (count, 1) of the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], weights[:, None] / weights.sum()


@dataclass(frozen=True)
class Tilted:
    """The posterior of the log mean in some `rows`, at the nodes ``centre + steps``.

    Attributes
    ----------
    centre, steps : each row's mode, and the nodes' distances from it (nodes, rows).
    chances, slopes : the posterior weight of each node, and the log probability's slope there.
    log_total : the log of the integral, without the family's `constant`.
    """

    rows: Array
    centre: Array
    steps: Array
    chances: Array
    slopes: Array
    log_total: Array

    def average(self, values: Array) -> Array:
        return np.einsum("mn,mn->n", self.chances, values)


@dataclass(frozen=True)
class CountFamily(Family):
    """A subclass gives the distribution at a known log mean `x`."""

    link, inaccuracy, penalty_factor = "log", 1e-7, 3.3

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple[Family, float]:
        return cls(), float(np.mean(np.log(values + 0.5) - offsets))

    @abstractmethod
    def kernel(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        """The log probability without `constant`, and its slope by x."""

    @abstractmethod
    def bend(self, y: Array, x: Array, shape: Array) -> tuple[Array, Array]:
        """That slope, and minus its own slope."""

    @abstractmethod
    def constant(self, y: Array, shape: Array) -> Array:
        """The terms of the log probability that are free of x."""

    @abstractmethod
    def up_to(self, y: Array, x: Array, shape: Array) -> Array:
        """The chance of y or less."""

    def by_shape(self, y: Array, x: Array, shape: Array) -> list[Array]:
        """Derivatives of the log probability by each number of the shape."""
        return []

    def match(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.matched(outcomes, mean, variance)[:2]

    def matched(self, outcomes: Outcomes, mean: Array, variance: Array) -> Matched:
        """By Stein's identity, the row is the posterior regression of the slope on the level."""
        weights, pulls, chances = np.empty((3, len(mean)))
        for part in self._tilted(outcomes, mean, variance):
            shift = part.average(part.steps)
            weighted = part.chances * (part.steps - shift)
            spread = np.einsum("mn,mn->n", weighted, part.steps)
            weights[part.rows] = own = -np.einsum("mn,mn->n", weighted, part.slopes) / spread
            pulls[part.rows] = part.average(part.slopes) + own * (part.centre + shift)
            chances[part.rows] = part.log_total
        return (
            weights,
            pulls - weights * outcomes.offset,
            partial(self._completed, outcomes, chances),
        )

    def log_chance(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        return self.matched(outcomes, mean, variance)[2]()

    def slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        slopes = np.zeros((1 + len(self.ridge), len(mean)))
        for part in self._tilted(outcomes, mean, variance) if self.ridge else ():
            terms = self.by_shape(
                outcomes.values[part.rows], part.centre + part.steps, outcomes.shape
            )
            slopes[1:, part.rows] = [part.average(term) for term in terms]
        return slopes

    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        lower = replace(outcomes, values=np.maximum(outcomes.values - 1, 0))
        below = self.cumulative(lower, mean, variance) * (outcomes.values > 0)
        return below, 1 - self.cumulative(outcomes, mean, variance)

    def cumulative(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        """The chance of each value or less.

        That is the chance that the log mean lies below a variable whose density at x is y + 1 times
        the probability of y + 1. The narrower of the two is integrated out.
        """
        (nodes, weights), shape = hermite(_NARROW_NODES), outcomes.shape
        y, mean, deviation = outcomes.values, mean + outcomes.offset, np.sqrt(variance)
        width, found = self.bend(y + 1, np.log(y + 1), shape)[1] ** -0.5, np.empty(len(y))
        for rows in _blocks(deviation <= width, _NARROW_NODES):
            x = np.minimum(mean[rows] + deviation[rows] * nodes, MOST_LOG)
            found[rows] = (weights * self.up_to(y[rows], x, shape)).sum(axis=0)
        nodes, weights = hermite(_TAIL_NODES)
        for rows in _blocks(~(deviation <= width), _TAIL_NODES):
            x = np.log(y[rows] + 1) + width[rows] * nodes
            heights = self.kernel(y[rows] + 1, x, shape)[0] + nodes**2 / 2
            chances = weights * np.exp(heights - heights.max(axis=0))
            below = ndtr((x - mean[rows]) / deviation[rows])
            found[rows] = (chances * below).sum(axis=0) / chances.sum(axis=0)
        return np.minimum(found, 1.0)

    def expected(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        return np.exp(np.minimum(mean + outcomes.offset + variance / 2, 700.0))

    def on_link(self, outcomes: Outcomes) -> Array:
        return np.log(outcomes.values + 0.5) - outcomes.offset

    def _completed(self, outcomes: Outcomes, chances: Array) -> Array:
        return chances + self.constant(outcomes.values, outcomes.shape)

    def _tilted(self, outcomes: Outcomes, mean: Array, variance: Array) -> Iterator[Tilted]:
        mean, variance = mean + outcomes.offset, np.maximum(variance, 1e-10)
        mode, spread = self._mode(outcomes, mean, variance)
        wide = spread > _WIDE
        for count, mask in zip(_NODES, (~wide, wide), strict=True):
            nodes, weights = hermite(count)
            for rows in _blocks(mask, count):
                centre, steps = mode[rows], np.sqrt(spread[rows]) * nodes
                heights, slopes = self.kernel(outcomes.values[rows], centre + steps, outcomes.shape)
                heights -= (steps + (centre - mean[rows])) ** 2 / (2 * variance[rows])
                heights += nodes**2 / 2 + np.log(weights)
                top = heights.max(axis=0)
                chances = np.exp(heights - top)
                total = chances.sum(axis=0)
                log_total = top + np.log(total * np.sqrt(spread[rows] / variance[rows]))
                yield Tilted(rows, centre, steps, chances / total, slopes, log_total)

    def _mode(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Of each posterior, with the variance that its curvature gives."""
        y, precision = outcomes.values, 1 / variance
        own = np.log(y + 0.5)
        weight = self.bend(y + 0.5, own, outcomes.shape)[1]
        mode = np.minimum((mean * precision + own * weight) / (precision + weight), MOST_LOG)
        spread, rows = np.empty(len(y)), slice(None)
        for _ in range(_NEWTON_STEPS):
            slope, bend = self.bend(y[rows], mode[rows], outcomes.shape)
            spread[rows] = local = 1 / (precision[rows] + bend)
            step = (slope - (mode[rows] - mean[rows]) * precision[rows]) * local
            mode[rows] += np.clip(step, -2.0, 1.0)
            if not len(rows := np.arange(len(y))[rows][step**2 > _NEAR**2 * np.minimum(local, 1)]):
                break
        return mode, spread


def _blocks(mask: Array, nodes: int) -> list[Array]:
    """The rows of a mask, in runs whose nodes stay in the processor's cache."""
    rows, size = np.flatnonzero(mask), _BLOCK_CELLS // nodes
    return [rows[start : start + size] for start in range(0, len(rows), size)]
