"""The covariance of the estimates in white coordinates, kept by that of the free parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import without_rotations
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.structure import Structure
from pfda_py.wide import check_memory

_BATCH_CELLS = 1_000_000


@dataclass(frozen=True)
class WhiteCovariance:
    """Reads like the matrix, whose rows grow with the square of the correlated responses.

    Rotations of the scores, which change nothing, are projected out of it.

    Attributes
    ----------
    structure, parameters : the model.
    free : the covariance of the free parameters.
    """

    structure: Structure
    parameters: Parameters
    free: Array

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.structure, self.parameters.k)

    def __len__(self) -> int:
        return self._layout.white_size

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self)

    @cached_property
    def matrix(self) -> Array:
        """All of it."""
        self._check(2 * len(self))
        return self._white(self._white(self.free).T)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype, copy=bool(copy) or None)

    def __getitem__(self, key: tuple[Any, Any]) -> Array:
        """A block, by two slices or `numpy.ix_`.

        Only one that has entries of the factor needs the whole `matrix`.
        """
        places, factor = (
            [np.arange(len(self))[each].ravel() for each in key],
            self._layout.white_factor,
        )
        if any(((each >= factor.start) & (each < factor.stop)).any() for each in places):
            return self.matrix[key]
        first, second = (self._of_free(each) for each in places)
        return first @ self.free @ second.T

    def root(self) -> Array:
        """Changes (white coordinates, free parameters) whose outer products sum to the matrix."""
        self._check(3 * len(self.free))
        values, vectors = np.linalg.eigh(self.free)
        return self._white((vectors * np.sqrt(np.maximum(values, 0.0))).T).T

    def carried(self, slopes: Array) -> Array:
        """The covariance of functions that have these slopes (m, factor's entries)."""
        layout, white = self._layout, np.zeros((len(slopes), len(self)))
        white[:, layout.white_factor] = self._unrotated(slopes)
        free = layout.gradient(self.parameters, white)
        return free @ self.free @ free.T

    def _of_free(self, places: Array) -> Array:
        """The slopes, by the free parameters, of white coordinates outside the factor."""
        white = np.zeros((len(places), len(self)))
        white[np.arange(len(places)), places] = 1.0
        return self._layout.gradient(self.parameters, white)

    def _white(self, changes: Array) -> Array:
        """Carry changes (m, free parameters) to white coordinates."""
        layout, white = self._layout, np.empty((len(changes), len(self)))
        step = max(_BATCH_CELLS // len(self), 1)
        for own in (slice(start, start + step) for start in range(0, len(changes), step)):
            white[own] = layout.changes(self.parameters, changes[own])
            white[own, layout.white_factor] = self._unrotated(white[own, layout.white_factor])
        return white

    def _unrotated(self, changes: Array) -> Array:
        factor, levels = self.parameters.factor, self.structure.prior.levels(self.parameters.k)
        stack = changes.reshape(len(changes), *factor.shape)
        return without_rotations(factor, levels, stack).reshape(changes.shape)

    def _check(self, columns: int) -> None:
        work = f"The uncertainty of {sum(self.parameters.k)} components' loadings"
        check_memory(work, len(self) * columns, "Fit fewer responses together, or lower k.")
