"""A Gaussian response whose values at a limit are only known to lie there or beyond."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import LOWER, UPPER, Seen
from pfda_py.curves.core.families.intervals import IntervalFamily, Truncation

# In standard deviations of the response. A limit like log10(50) may have been rounded otherwise.
_TIED = 1e-6


@dataclass(frozen=True)
class Censored(IntervalFamily):
    """A value between its limits is an interval of no length, and counts by its density."""

    name, link, discrete = "gaussian", "identity", False

    def sides(self, seen: Seen) -> tuple[Array, Array]:
        """The masks of the rows at their lower limit, and at their upper one."""
        limits = seen.extras
        return seen.values <= limits[:, LOWER] + _TIED, seen.values >= limits[:, UPPER] - _TIED

    def ends(self, seen: Seen) -> tuple[Array, Array]:
        below, above = self.sides(seen)
        return np.where(below, -np.inf, seen.values), np.where(above, np.inf, seen.values)

    def match(self, seen: Seen, mean: Array, variance: Array) -> tuple[Array, Array]:
        hidden, part = self._hidden(seen, mean, variance)
        weights, pulls = np.full(len(mean), 1 / seen.variance), seen.values / seen.variance
        weights[hidden], pulls[hidden] = super().match(*part)
        return weights, pulls

    def log_chance(self, seen: Seen, mean: Array, variance: Array) -> Array:
        (hidden, part), total = self._hidden(seen, mean, variance), seen.variance + variance
        chances = -(np.log(2 * np.pi * total) + (seen.values - mean) ** 2 / total) / 2
        chances[hidden] = super().log_chance(*part)
        return chances

    def slopes(self, seen: Seen, mean: Array, variance: Array) -> Array:
        (hidden, part), total = self._hidden(seen, mean, variance), seen.variance + variance
        stretch = (seen.values - mean) ** 2 / total - 1
        stretch[hidden] = Truncation.of(*self.standard_ends(*part)[:2]).stretch
        return (stretch * seen.variance / total / 2)[None]

    def observe(self, seen: Seen, level: Array, normals: Array, rng: np.random.Generator) -> Array:
        values = level + np.sqrt(seen.variance) * normals
        return np.clip(values, seen.extras[:, LOWER], seen.extras[:, UPPER])

    def _hidden(
        self, seen: Seen, mean: Array, variance: Array
    ) -> tuple[Array, tuple[Seen, Array, Array]]:
        """The censored rows, and the arguments cut to them."""
        rows = np.flatnonzero(np.logical_or(*self.sides(seen)))
        own = replace(seen, values=seen.values[rows], extras=seen.extras[rows])
        return rows, (own, mean[rows], variance[rows])
