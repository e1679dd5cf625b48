"""The levels of one response's rows, seen through the scores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import response_curves
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import LocalRows, triangle
from pfda_py.curves.core.structure import Structure


@dataclass(frozen=True)
class Latent:
    """At fixed parameters, each row's level is ``level + loadings @ white scores``.

    Attributes
    ----------
    rows : the response's rows.
    level, loadings : (rows,) and (K, rows).
    """

    rows: LocalRows
    level: Array
    loadings: Array

    @classmethod
    def of(cls, structure: Structure, parameters: Parameters, r: int, rows: LocalRows) -> "Latent":
        curves, coefficients = response_curves(structure, parameters, r)
        values = rows.curves(curves)
        return cls(rows, values[0] + rows.covariates @ coefficients, values[1:])

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        return triangle(len(self.loadings))[:2]

    @cached_property
    def _squares(self) -> Array:
        return self.loadings[self._pairs[0]] * self.loadings[self._pairs[1]]

    def pull(self, residuals: Array) -> Array:
        """Each subject's sum of loadings times `residuals`: (K, subjects)."""
        return self.rows.by_subject(self.loadings * residuals)

    def add_to(self, system: Array, weights: Array, pulls: Array) -> None:
        """Add to the scores' normal equations these rows, with precisions and weighted values."""
        (first, second), precision = self._pairs, system[1:, 1:]
        precision[first, second] += self.rows.by_subject(self._squares * weights)
        precision[second, first] = precision[first, second]
        system[0, 1:] += self.pull(pulls - weights * self.level)
        system[1:, 0] = system[0, 1:]

    def mean(self, scores: Array) -> Array:
        """The level of each row, for scores (K, subjects)."""
        return self.level + np.einsum("kn,kn->n", self.loadings, self.rows.by_row(scores))

    def variance(self, covariance: Array) -> Array:
        """The variance of each row's level, for score covariances (K, K, subjects)."""
        first, second = self._pairs
        packed = covariance[first, second] * np.where(first == second, 1.0, 2.0)[:, None]
        return np.einsum("kn,kn->n", self._squares, self.rows.by_row(packed))
