"""Each candidate's normalised squared correlation with a residual (Cheng 2016, section 5.2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pfda_py.arrays import Array
from pfda_py.scalar.canonical import Spectrum, gcv


@dataclass(frozen=True)
class Scorer:
    """Every candidate's own hat matrix S, at each penalty that GCV may choose for it.

    Attributes
    ----------
    vectors : (samples, total rank), the eigenvectors of each S, side by side.
    starts, owners : each candidate's first column, and each column's candidate.
    shrinkage : (penalties, total rank), the eigenvalues.
    edf, sizes : (penalties, candidates), the trace of S and what S is divided by.
    """

    vectors: Array
    starts: Array
    owners: Array
    shrinkage: Array
    edf: Array
    sizes: Array

    @classmethod
    def of(cls, design: Array, columns: Sequence[slice], shape: Array, normalization: str) -> Self:
        """Decompose each candidate's `columns`. `shape` is each column's penalty at weight 1."""
        vectors, shrinkages, used = np.empty(design.shape, order="F"), [], 0
        for own in columns:
            spectrum = Spectrum.of(design[:, own], shape[own])
            # In a fold a candidate may be constant: a column of zeros stands in for it.
            rank = len(spectrum.stiffness)
            part = design[:, own] @ spectrum.directions if rank else np.zeros((len(design), 1))
            shrinkage = spectrum.shrinkage(spectrum.weights)
            shrinkages.append(shrinkage if rank else np.ones((len(shrinkage), 1)))
            vectors[:, used : (used := used + part.shape[1])] = part
        ranks = np.array([each.shape[1] for each in shrinkages])
        starts, shrinkage = np.cumsum(ranks) - ranks, np.hstack(shrinkages)
        edf = np.add.reduceat(shrinkage, starts, axis=1)
        sizes = {
            "norm": np.sqrt(np.add.reduceat(shrinkage**2, starts, axis=1)),
            "trace": edf,
            "rank": np.broadcast_to(ranks, edf.shape),
            "identity": np.ones(edf.shape),
        }[normalization]
        owners = np.repeat(np.arange(len(ranks)), ranks)
        return cls(vectors[:, :used], starts, owners, shrinkage, edf, sizes)

    def tuned(self, residual: Array) -> tuple[Array, Array]:
        """The residual's coordinates, and each normalised S's eigenvalues at its GCV penalty."""
        coordinates = residual @ self.vectors
        explained = self.totals(self.shrinkage * (2 - self.shrinkage) * coordinates**2)
        best = gcv(residual @ residual - explained, self.edf, len(residual)).argmin(axis=0)
        rows = best[self.owners]
        values = self.shrinkage[rows, np.arange(len(rows))] / self.sizes[rows, self.owners]
        return coordinates, values

    def totals(self, values: Array) -> Array:
        """Sums over each candidate's columns."""
        return np.add.reduceat(values, self.starts, axis=-1)
