"""Covariates that change during follow-up, as spells in which each subject's stay the same."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.events.tilting import Exposure, Tilt

_MOST_LOG = 60.0


@dataclass(frozen=True)
class Spells:
    """Sorted by their `owners`, and then by their `starts`. Each has a row of `multipliers`.

    Every subject's first spell starts at minus infinity. A spell holds at its end but not at its
    start, so a value that is recorded at the time of an event does not explain that event.
    """

    owners: Array
    starts: Array
    multipliers: Array

    @classmethod
    def constant(cls, multipliers: Array) -> "Spells":
        return cls(np.arange(len(multipliers)), np.full(len(multipliers), -np.inf), multipliers)

    @classmethod
    def from_columns(cls, columns: Array, width: int) -> "Spells":
        """The reverse of `as_columns`, for so many multipliers."""
        table = columns.reshape(len(columns), columns.shape[1] // (1 + width), 1 + width)
        used = table[..., 0] < np.inf
        return cls(np.nonzero(used)[0], table[used][:, 0], table[used][:, 1:])

    def as_columns(self) -> Array:
        """A row for each subject, with each spell's start and multipliers, padded by infinity."""
        places = np.arange(len(self.owners)) - self.firsts[self.owners]
        shape = len(self.firsts), places.max(initial=0) + 1, 1 + self.multipliers.shape[1]
        table = np.full(shape, np.inf)
        table[self.owners, places] = np.column_stack([self.starts, self.multipliers])
        return table.reshape(shape[0], shape[1] * shape[2])

    @cached_property
    def firsts(self) -> Array:
        return np.flatnonzero(self.starts == -np.inf)

    @cached_property
    def stops(self) -> Array:
        following = np.roll(self.starts, -1)
        return np.where(following == -np.inf, np.inf, following)

    @property
    def is_constant(self) -> bool:
        return len(self.firsts) == len(self.owners)

    @property
    def is_known(self) -> Array:
        """Whether each subject has a value of every covariate."""
        return ~np.isnan(self.multipliers[self.firsts].sum(axis=1))

    def take(self, subjects: Array) -> "Spells":
        return self.from_columns(self.as_columns()[subjects], self.multipliers.shape[1])

    def at(self, times: Array) -> Array:
        """The spell that each subject is in at its own time."""
        begun = self.totals(1 * (self.starts < times[self.owners]))
        return self.firsts + np.maximum(begun - 1, 0)

    def totals(self, values: Array) -> Array:
        """Sums over each subject's spells, which lie along the last axis."""
        return values if self.is_constant else np.add.reduceat(values, self.firsts, axis=-1)


class Period:
    """Time at risk, with `widths` (nodes, spells), that ends in each subject's `last` spell.

    Spells differ only in a factor of the hazard that is free of the scores. So they add up to one
    `Exposure` a subject, whose `events` and `is_wide` these are.
    """

    def __init__(
        self, spells: Spells, widths: Array, last: Array, events: Array, is_wide: bool
    ) -> None:
        self.spells, self.widths, self.last = spells, widths, last
        self.events, self.is_wide = events, is_wide

    def exposure(self, levels: Array, slopes: Array) -> Exposure:
        """For these log hazards (nodes, spells). `hazards` refers to the latest call."""
        spells, widths = self.spells, self.widths
        if not spells.is_constant:
            gaps = levels - levels[:, self.last[spells.owners]]
            weighted = widths * np.exp(np.minimum(gaps, _MOST_LOG))
            levels, widths = levels[:, self.last], spells.totals(weighted)
            self._shares = weighted / np.maximum(widths[:, spells.owners], 1e-300)
        return Exposure(levels, slopes, widths, self.events, self.is_wide)

    def hazards(self, tilt: Tilt) -> Array:
        """Those of the `tilt`, shared among the spells."""
        if self.spells.is_constant:
            return tilt.hazards
        return tilt.hazards[:, self.spells.owners] * self._shares

    def residuals(self, tilt: Tilt) -> Array:
        """Those of the `tilt`, shared among the spells."""
        if self.spells.is_constant:
            return tilt.residuals
        found = -self.hazards(tilt)
        found[:, self.last] += self.events
        return found
