"""The one weighted sum by which subjects are reduced."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfda_py.arrays import Array


@dataclass(frozen=True)
class Weights:
    """How much each subject counts, or each of its rows. `values` is None if all count once.

    Every sum over subjects in the likelihood, its derivatives and the sandwich goes through here.
    """

    values: Array | None = None

    def take(self, which: Array | slice) -> "Weights":
        return self if self.values is None else Weights(self.values[which])

    def filled(self, count: int) -> Array:
        """The weights of so many items, as numbers."""
        return np.ones(count) if self.values is None else self.values

    def count(self, items: int) -> float:
        """The total weight of so many items."""
        return items if self.values is None else float(self.values.sum())

    def times(self, array: Array, axis: int = -1) -> Array:
        """The array with each item along `axis` multiplied by its weight."""
        if self.values is None:
            return array
        return array * self.values.reshape(-1, *[1] * (array.ndim - 1 - axis % array.ndim))

    def total(self, array: Array, axis: int = -1) -> Any:
        """The weighted sum along `axis`."""
        return self.times(array, axis).sum(axis=axis)

    def contract(self, left: Array, right: Array, axes: Any = (0, 0)) -> Array:
        """`numpy.tensordot` of two arrays whose first axis is the items', with weights."""
        return np.tensordot(self.times(left, 0), right, axes)


EQUAL = Weights()
