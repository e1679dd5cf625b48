"""A symmetric matrix for each unit, kept as a sum of outer products."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.inference.leverage import sums_of_runs


@dataclass(frozen=True)
class Forms:
    """Matrix i is the sum of ``scales[j] * outer(vectors[j], vectors[j])`` over its run of j.

    `starts` has the first j of each matrix, and last the number of `vectors`.
    """

    vectors: Array
    scales: Array
    starts: Array

    def __len__(self) -> int:
        return len(self.starts) - 1

    def squares(self, contrasts: Array) -> Array:
        """For each column c of `contrasts`, the sum over the matrices A of (c'Ac)^2."""
        values = sums_of_runs(self.starts, self.scales, (self.vectors @ contrasts) ** 2)
        return np.square(values).sum(axis=0)

    def times(self, contrast: Array) -> Array:
        """Each matrix times one vector: (matrices, size)."""
        return sums_of_runs(self.starts, self.scales * (self.vectors @ contrast), self.vectors)

    def spread(self, contrasts: Array) -> float:
        """The sum over the matrices A of tr(C'AC)^2 + tr((C'AC)^2), for the `contrasts` C."""
        projected, total = self.vectors @ contrasts, 0.0
        for start, stop in pairwise(self.starts):
            own = projected[start:stop] @ projected[start:stop].T * self.scales[start:stop]
            total += own.trace() ** 2 + np.vdot(own, own.T)
        return total

    def mixed(self) -> "Forms":
        """Orthogonal mixtures of the matrices, which give every sum of squares as these do.

        No mixture belongs to one unit, and there are at most as many as a matrix has entries.
        """
        size = self.vectors.shape[1]
        flat = np.hstack([self.times(axis) for axis in np.eye(size)])
        if not flat.any():
            return Forms(self.vectors[:0], self.scales[:0], self.starts[:1])
        _, sizes, axes = np.linalg.svd(flat, full_matrices=False)
        matrices = (sizes[:, None] * axes)[sizes > 1e-7 * sizes[0]].reshape(-1, size, size)
        scales, vectors = np.linalg.eigh(matrices)
        starts = size * np.arange(len(matrices) + 1)
        return Forms(vectors.swapaxes(1, 2).reshape(-1, size), scales.ravel(), starts)
