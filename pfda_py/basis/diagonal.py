"""Coordinates in which a sum of squares and a roughness penalty are both diagonal."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis.base import upper_factor
from pfda_py.errors import PfdaError


@dataclass(frozen=True)
class Diagonal:
    """The generalised singular value decomposition of a design X and a penalty R'R.

    Attributes
    ----------
    directions : (size, rank). ``X @ directions`` has orthonormal columns.
    roughness : (rank,), the penalty of each direction.
    unseen : (size, m), the directions that X does not determine, each of penalty 1.
    """

    directions: Array
    roughness: Array
    unseen: Array

    @classmethod
    def of(cls, design: Array, root: Array) -> Self:
        """Decompose the design X and the penalty's root R. Either may be singular."""
        if len(design) > design.shape[1]:
            design = upper_factor(design)
        balance = (
            np.linalg.norm(design) / np.linalg.norm(root) if root.any() and design.any() else 1.0
        )
        left, singular, right = np.linalg.svd(
            np.vstack([design, balance * root]), full_matrices=False
        )
        kept = singular > 1e-13 * singular[0]
        top, bottom = np.split(left[:, kept], [len(design)])
        _, cosines, rotation = np.linalg.svd(top)
        seen = np.count_nonzero(cosines > 1e-10)
        sines = np.linalg.norm(bottom @ rotation[:seen].T, axis=0)
        sines[sines < 1e-8] = 0.0
        directions = right[kept].T / singular[kept] @ rotation.T
        return cls(
            directions[:, :seen] / cosines[:seen],
            (sines / cosines[:seen] / balance) ** 2,
            directions[:, seen:] * balance,
        )

    def shrinkage(self, penalty: float) -> Array:
        """The factor on each least-squares coordinate; their sum is the degrees of freedom."""
        return 1 / (1 + penalty * self.roughness)

    def penalty_for(self, df: float) -> float:
        """The penalty that leaves `df` degrees of freedom."""
        least, most = np.count_nonzero(self.roughness == 0), len(self.roughness)
        if not least <= df <= most:
            raise PfdaError(
                f"df must lie between {least} and {most} for this basis and data, not {df:g}."
            )
        if df == most:
            return 0.0
        rough = self.roughness[self.roughness > 0]
        low, high = -np.log(rough.max()) - 30, -np.log(rough.min()) + 30
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if self.shrinkage(np.exp(middle)).sum() > df else (low, middle)
            )
        return float(np.exp(high))
