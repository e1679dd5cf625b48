"""A Gaussian response whose values at a limit are only known to lie there or beyond."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import LOWER, UPPER, Outcomes
from pfda_py.curves.core.families.intervals import IntervalFamily, Truncation

# In standard deviations of the response. A limit like log10(50) may have been rounded otherwise.
_TIED = 1e-6


@dataclass(frozen=True)
class Censored(IntervalFamily):
    """A value between its limits is an interval of no length, and counts by its density."""

    name, link, discrete = "gaussian", "identity", False

    def sides(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """The masks of the rows at their lower limit, and at their upper one."""
        limits = outcomes.extras
        return outcomes.values <= limits[:, LOWER] + _TIED, outcomes.values >= limits[
            :, UPPER
        ] - _TIED

    def ends(self, outcomes: Outcomes) -> tuple[Array, Array]:
        below, above = self.sides(outcomes)
        return np.where(below, -np.inf, outcomes.values), np.where(above, np.inf, outcomes.values)

    def match(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        hidden, part = self._hidden(outcomes, mean, variance)
        weights, pulls = (
            np.full(len(mean), 1 / outcomes.variance),
            outcomes.values / outcomes.variance,
        )
        weights[hidden], pulls[hidden] = super().match(*part)
        return weights, pulls

    def log_chance(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        (hidden, part), total = self._hidden(outcomes, mean, variance), outcomes.variance + variance
        chances = -(np.log(2 * np.pi * total) + (outcomes.values - mean) ** 2 / total) / 2
        chances[hidden] = super().log_chance(*part)
        return chances

    def slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        (hidden, part), total = self._hidden(outcomes, mean, variance), outcomes.variance + variance
        stretch = (outcomes.values - mean) ** 2 / total - 1
        stretch[hidden] = Truncation.of(*self.standard_ends(*part)[:2]).stretch
        return (stretch * outcomes.variance / total / 2)[None]

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        values = level + np.sqrt(outcomes.variance) * normals
        return np.clip(values, outcomes.extras[:, LOWER], outcomes.extras[:, UPPER])

    def _hidden(
        self, outcomes: Outcomes, mean: Array, variance: Array
    ) -> tuple[Array, tuple[Outcomes, Array, Array]]:
        """The censored rows, and the arguments cut to them."""
        rows = np.flatnonzero(np.logical_or(*self.sides(outcomes)))
        own = replace(outcomes, values=outcomes.values[rows], extras=outcomes.extras[rows])
        return rows, (own, mean[rows], variance[rows])
