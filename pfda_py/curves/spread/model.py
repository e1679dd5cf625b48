"""Each level of a column scales the variances of a model whose shapes all levels share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, helmert

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.structure import Extension, Structure


@dataclass(frozen=True)
class Spread(Extension):
    """Its parameters are the contrasts of the levels' *log ratios* to what they share.

    A level has one for the variance of each score, for each error variance, and for each number
    of an error model's or family's shape. Thresholds are shared.

    Attributes
    ----------
    plain, k : the model of one level, and its numbers of scores.
    count : the number of levels.
    """

    plain: Structure
    k: tuple[int, ...]
    count: int

    @cached_property
    def layout(self) -> Layout:
        """That of one level."""
        return Layout.of(self.plain, self.k)

    @cached_property
    def _marks(self) -> Array:
        """What each log ratio adds to the log of a loading, or to another free parameter."""
        layout, plain = self.layout, self.plain
        own = [not isinstance(each, Bounded) for each in plain.likelihoods for _ in each.ridge]
        return block_diag(
            np.empty((0, plain.n_fixed)),
            np.eye(sum(self.k))[:, layout.entries[1]] / 2,
            np.empty((0, len(layout.pairs[0]))),
            np.eye(plain.variance_groups.shape[1]),
            np.eye(len(own))[np.flatnonzero(own)],
        )

    @cached_property
    def _contrasts(self) -> Array:
        return helmert(self.count).T

    @property
    def roughness(self) -> Array:
        return np.empty((0, (self.count - 1) * len(self._marks)))

    @property
    def ridge(self) -> Array:
        """A standard normal prior, which keeps a small level's variances away from zero."""
        return np.ones(self.size)

    def chunk(self, structure: Any, bands: Any, subjects: Any) -> Chunk:
        """A chunk holds subjects of one level, under the `plain` model."""
        return Chunk(self.plain, bands, subjects)

    def start(self, shared: Parameters) -> Parameters:
        """With equal spreads."""
        return replace(shared, shape=np.append(shared.shape, np.zeros(self.size)))

    def levels(self, whole: Parameters) -> list[tuple[Parameters, Array]]:
        """Each level's parameters, and the slopes of its free ones by those of the `whole`."""
        shared, logs = self._parts(whole)
        return [
            self._moved(shared, own, np.kron(contrast, np.eye(len(own))))
            for own, contrast in zip(logs, self._contrasts, strict=True)
        ]

    def average(self, whole: Parameters, shares: Array) -> tuple[Parameters, Array]:
        """The same for the average of the levels' variances, by their `shares`."""
        shared, logs = self._parts(whole)
        parts = shares[:, None] * np.exp(logs)
        pulls = self._contrasts.T @ (parts / parts.sum(axis=0))
        return self._moved(shared, np.log(parts.sum(axis=0)), np.hstack(list(map(np.diag, pulls))))

    def _parts(self, whole: Parameters) -> tuple[Parameters, Array]:
        shape, own = np.split(whole.shape, [self.plain.n_shape])
        return replace(whole, shape=shape), self._contrasts @ own.reshape(self.count - 1, -1)

    def _moved(self, shared: Parameters, logs: Array, slopes: Array) -> tuple[Parameters, Array]:
        """By some log ratios, which have these `slopes` by the contrasts."""
        layout, moves = self.layout, logs @ self._marks
        vector, own = layout.pack(shared), layout.loadings
        factors, pulls = np.ones((2, layout.size))
        factors[own] = np.exp(moves[own])
        moves[own] = 0.0
        vector = vector * factors + moves
        pulls[own] = vector[own]
        moved = replace(layout.unpack(vector), smooth_penalties=shared.smooth_penalties)
        return moved, np.hstack([np.diag(factors), (self._marks * pulls).T @ slopes])
