"""Which consecutive subjects form each cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.weights import Weights


@dataclass(frozen=True)
class Nesting:
    """`sizes` has each cluster's number of subjects, which is at least 1."""

    sizes: Array

    @cached_property
    def offsets(self) -> Array:
        """Cluster c has the subjects ``offsets[c]:offsets[c + 1]``."""
        return np.append(0, np.cumsum(self.sizes))

    def of_clusters(self, weights: Weights) -> Weights:
        """Each cluster's weight, from those of the subjects."""
        return weights.take(self.offsets[:-1])

    def total(self, values: Array, axis: int = 0) -> Array:
        """Sum the subjects' values within clusters."""
        return np.add.reduceat(values, self.offsets[:-1], axis=axis)

    def spread(self, values: Array, axis: int = 0) -> Array:
        """Repeat each cluster's values for its subjects."""
        return np.repeat(values, self.sizes, axis=axis)

    def others(self, values: Array) -> Array:
        """For each subject, the sum over the rest of its cluster."""
        return self.spread(self.total(values)) - values
