"""The prior on a subject's scores: which sets there are, and which of them correlate.

Scores are standard normal, and independent within a set. Sets on one level correlate freely. With
two levels, a cluster's subjects share the sets of level 0, which come first and are independent of
each subject's own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array

Counts = tuple[int, ...]


@dataclass(frozen=True)
class ScoreSet:
    """Scores with common loadings.

    Attributes
    ----------
    blocks, rows : the blocks that they load on, and those blocks' curve coefficients.
    level : 0 if they belong to the independent units, and 1 for subjects within clusters.
    """

    blocks: tuple[int, ...]
    rows: slice
    level: int


@dataclass(frozen=True)
class ScorePrior:
    """The `sets`, level by level. Methods take k, the number of scores in each set."""

    sets: tuple[ScoreSet, ...]

    @cached_property
    def set_levels(self) -> Array:
        return np.array([each.level for each in self.sets])

    @property
    def n_levels(self) -> int:
        return 1 + self.sets[-1].level

    @property
    def is_correlated(self) -> bool:
        """Whether a level has several sets."""
        return len(self.sets) > self.n_levels

    @property
    def fewest(self) -> Counts:
        """The least k of each set. Subjects must differ, but clusters need not."""
        return tuple(int(each.level == self.n_levels - 1) for each in self.sets)

    def sets_of(self, block: int) -> list[int]:
        """The sets that load on a block, one for each level."""
        return [s for s, each in enumerate(self.sets) if block in each.blocks]

    def levels(self, k: Counts) -> Array:
        """The level of each score."""
        return np.repeat(self.set_levels, k)

    def n_shared(self, k: Counts) -> int:
        """How many of a subject's scores are its cluster's."""
        return sum(k[: len(k) - len(k) // self.n_levels])

    def same_level(self, k: Counts) -> Array:
        """The mask (K, K) of the pairs of scores that lie on one level."""
        levels = self.levels(k)
        return levels[:, None] == levels

    def correlated(self, k: Counts) -> tuple[Array, ...]:
        """The first and the second score of each pair whose correlation is free."""
        sets = np.repeat(np.arange(len(k)), k)
        return np.nonzero((sets[:, None] < sets) & self.same_level(k))
