"""Families whose rows' moments come from adaptive Gauss-Hermite quadrature."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Family, Matched, Outcomes

MOST_LOG = 40.0
# A wide posterior is also skewed, and needs more nodes.
_NODES, _WIDE = (5, 16), 0.12
NARROW_NODES = 12
_NEWTON_STEPS, _NEAR = 40, 0.02
_BLOCK_CELLS = 40_000


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights (count, 1) of the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], weights[:, None] / weights.sum()


@dataclass(frozen=True)
class Tilted:
    """The posterior of the level in some `rows`, at the nodes ``centre + steps``.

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
class QuadratureFamily(Family):
    """A subclass gives the distribution of the `data` y at a known level `x`, offset included."""

    inaccuracy, penalty_factor = 1e-7, 3.3

    def data(self, outcomes: Outcomes) -> Array:
        """What the other methods take as y, with the rows on its last axis."""
        return outcomes.values

    @abstractmethod
    def likeliest(self, y: Array, shape: Array) -> tuple[Array, Array]:
        """A finite level near the one that each row favours, and its information there."""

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
        shaped = len(self.by_shape(self.data(outcomes)[..., :0], mean[:0], outcomes.shape))
        for part in self._tilted(outcomes, mean, variance) if shaped else ():
            terms = self.by_shape(
                self.data(outcomes)[..., part.rows], part.centre + part.steps, outcomes.shape
            )
            slopes[1 : 1 + shaped, part.rows] = [part.average(term) for term in terms]
        return slopes

    def cumulative(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        """The chance of each value or less.

        That is the chance that the level lies below a random `threshold`. The narrower of the two
        is integrated out.
        """
        (nodes, weights), y, shape = hermite(NARROW_NODES), self.data(outcomes), outcomes.shape
        mean, deviation, found = mean + outcomes.offset, np.sqrt(variance), np.empty(len(mean))
        narrow = deviation <= self.threshold_width(y, shape)
        for rows in in_blocks(narrow, NARROW_NODES):
            x = np.minimum(mean[rows] + deviation[rows] * nodes, MOST_LOG)
            found[rows] = (weights * self.up_to(y[..., rows], x, shape)).sum(axis=0)
        for rows in in_blocks(~narrow, NARROW_NODES):
            x, chances = self.threshold(y[..., rows], shape)
            found[rows] = (chances * ndtr((x - mean[rows]) / deviation[rows])).sum(axis=0)
        return np.minimum(found, 1.0)

    @abstractmethod
    def threshold(self, y: Array, shape: Array) -> tuple[Array, Array]:
        """Nodes and weights (m, rows) of a variable that exceeds x with the chance `up_to`."""

    def threshold_width(self, y: Array, shape: Array) -> Array:
        """About its standard deviation."""
        return np.maximum(self.likeliest(y, shape)[1], 1e-12) ** -0.5

    def _completed(self, outcomes: Outcomes, chances: Array) -> Array:
        return chances + self.constant(self.data(outcomes), outcomes.shape)

    def _tilted(self, outcomes: Outcomes, mean: Array, variance: Array) -> Iterator[Tilted]:
        mean, variance = mean + outcomes.offset, np.maximum(variance, 1e-10)
        mode, spread = self._mode(outcomes, mean, variance)
        wide = spread > _WIDE
        for count, mask in zip(_NODES, (~wide, wide), strict=True):
            nodes, weights = hermite(count)
            for rows in in_blocks(mask, count):
                centre, steps = mode[rows], np.sqrt(spread[rows]) * nodes
                heights, slopes = self.kernel(
                    self.data(outcomes)[..., rows], centre + steps, outcomes.shape
                )
                heights -= (steps + (centre - mean[rows])) ** 2 / (2 * variance[rows])
                heights += nodes**2 / 2 + np.log(weights)
                top = heights.max(axis=0)
                chances = np.exp(heights - top)
                total = chances.sum(axis=0)
                log_total = top + np.log(total * np.sqrt(spread[rows] / variance[rows]))
                yield Tilted(rows, centre, steps, chances / total, slopes, log_total)

    def _mode(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Of each posterior, with the variance that its curvature gives."""
        y, precision = self.data(outcomes), 1 / variance
        own, weight = self.likeliest(y, outcomes.shape)
        mode = np.minimum((mean * precision + own * weight) / (precision + weight), MOST_LOG)
        spread, rows = np.empty(len(mean)), slice(None)
        for _ in range(_NEWTON_STEPS):
            slope, bend = self.bend(y[..., rows], mode[rows], outcomes.shape)
            spread[rows] = local = 1 / (precision[rows] + bend)
            step = (slope - (mode[rows] - mean[rows]) * precision[rows]) * local
            mode[rows] += np.clip(step, -2.0, 1.0)
            if not len(
                rows := np.arange(len(mean))[rows][step**2 > _NEAR**2 * np.minimum(local, 1)]
            ):
                break
        return mode, spread


def in_blocks(mask: Array, nodes: int) -> list[Array]:
    """The rows of a mask, in runs whose nodes stay in the processor's cache."""
    rows, size = np.flatnonzero(mask), _BLOCK_CELLS // nodes
    return [rows[start : start + size] for start in range(0, len(rows), size)]
