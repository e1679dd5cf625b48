"""Penalised canonical correlation of a scalar with curves and scalars (Cheng 2016, section 3.4).

Everything is centred. The coefficients b minimise ``|y - X b|^2 + sum(penalty * b**2)``, where
``penalty = weight * (roughness + ratio * ridge)``. For each ratio, one generalised
eigendecomposition gives the fit at every weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pfda_py.arrays import Array

RATIOS = (1e-3, 1.0, 1e3)
"""The ratios of ridge to roughness that are tried, where the least rough bend has roughness 1."""

_WEIGHTS = np.logspace(2, -10, 49)
# Plain GCV may interpolate a small sample; Kim and Gu (2004) advise this factor on the df.
_GCV_INFLATION = 1.4


@dataclass(frozen=True)
class Spectrum:
    """Coordinates in which X'X and a diagonal penalty are both diagonal.

    Attributes
    ----------
    directions : (columns, rank). ``X @ directions`` has orthonormal columns.
    stiffness : (rank,), the penalty of each direction at weight 1; 0 for the unpenalised.
    """

    directions: Array
    stiffness: Array

    @classmethod
    def of(cls, design: Array, penalty: Array) -> Self:
        """Diagonalise `design`, which may be singular or have more columns than rows."""
        held = penalty > 0
        free, scales = design[:, ~held], 1 / np.sqrt(penalty[held])
        plain = whitening(free)[0]
        shared = plain @ ((free @ plain).T @ design[:, held])
        rough, values = whitening((design[:, held] - free @ shared) * scales)
        real = values > 1e-14 * np.sum((design[:, held] * scales) ** 2)
        rough, count = rough[:, real] * scales[:, None], plain.shape[1]
        directions = np.zeros((len(penalty), count + rough.shape[1]))
        directions[~held] = np.hstack([plain, -shared @ rough])
        directions[held, count:] = rough
        return cls(directions, np.append(np.zeros(count), 1 / values[real]))

    @cached_property
    def weights(self) -> Array:
        """A grid of penalty multipliers, from nearly total shrinkage to nearly none."""
        held = self.stiffness[self.stiffness > 0]
        return _WEIGHTS / (held.min() if len(held) else 1.0)

    def shrinkage(self, weights: Array) -> Array:
        """The eigenvalues (weights, rank) of the hat matrix."""
        return 1 / (1 + np.outer(weights, self.stiffness))

    def gcv(self, weights: Array, scores: Array, total: float, count: int) -> Array:
        """GCV at each weight, for a response with these coordinates and sum of squares."""
        shrinkage = self.shrinkage(weights)
        return gcv(total - shrinkage * (2 - shrinkage) @ scores**2, shrinkage.sum(axis=1), count)


@dataclass(frozen=True)
class Canonical:
    """The penalised regression of a scalar, which gives its canonical correlation.

    Attributes
    ----------
    coefficients, penalty : of each column. Up to scale, the coefficients are the canonical weights.
    directions, shrinkage : the hat matrix is ``V @ diag(shrinkage) @ V.T``, ``V = X @ directions``.
    gcv : the generalised cross-validation criterion.
    """

    coefficients: Array
    penalty: Array
    directions: Array
    shrinkage: Array
    gcv: float

    @property
    def edf(self) -> float:
        """The trace of the hat matrix."""
        return float(self.shrinkage.sum())


def canonical(design: Array, response: Array, roughness: Array, ridge: Array) -> Canonical:
    """Correlate `response` with the columns of `design`, at the least ratio and GCV's weight.

    `roughness` and `ridge` have an entry a column, and are 0 for scalars. The columns should be
    of like size, as those of `Candidates.standard` are.
    """
    shape = roughness + RATIOS[0] * ridge
    return _fit(Spectrum.of(design, shape), design, response, shape)


def canonicals(
    design: Array, responses: Sequence[Array], roughness: Array, ridge: Array
) -> list[Canonical]:
    """`canonical` with the ratio chosen too, for responses that share the decompositions."""
    fits = []
    for ratio in RATIOS if ridge.any() else RATIOS[:1]:
        shape = roughness + ratio * ridge
        spectrum = Spectrum.of(design, shape)
        fits.append([_fit(spectrum, design, y, shape) for y in responses])
    return [min(each, key=lambda fit: fit.gcv) for each in zip(*fits, strict=True)]


def _fit(spectrum: Spectrum, design: Array, y: Array, shape: Array) -> Canonical:
    directions, weights = spectrum.directions, spectrum.weights
    scores = y @ design @ directions
    values = spectrum.gcv(weights, scores, float(y @ y), len(y))
    weight = weights[values.argmin()]
    (shrinkage,) = spectrum.shrinkage(weight)
    coefficients = directions @ (shrinkage * scores)
    return Canonical(coefficients, weight * shape, directions, shrinkage, float(values.min()))


def log_likelihood(rss: Any, count: int) -> Array:
    """The Gaussian log likelihood, maximised over the error variance."""
    return -count / 2 * (np.log(2 * np.pi * np.maximum(rss, 1e-300) / count) + 1)


def split_fold(columns: Array, fold: Array) -> tuple[Array, Array]:
    """The rows outside a fold and those in it, both centred at the mean of the former."""
    training = np.delete(columns, fold, axis=0)
    centre = training.mean(axis=0)
    training -= centre
    return training, columns[fold] - centre


def gcv(squares: Array, edf: Array, count: int) -> Array:
    """Generalised cross-validation from residual sums of squares; infinite if no df remain."""
    spare = count - 1 - _GCV_INFLATION * edf
    return np.where(
        spare > 0, count * np.maximum(squares, 0) / np.maximum(spare, 1e-9) ** 2, np.inf
    )


def whitening(design: Array) -> tuple[Array, Array]:
    """A map that makes the columns orthonormal, and the non-zero eigenvalues of X'X."""
    wide = design.shape[1] > len(design)
    values, vectors = np.linalg.eigh(design @ design.T if wide else design.T @ design)
    kept = values > 1e-12 * values.max(initial=0.0)
    values, vectors = values[kept], vectors[:, kept]
    return (design.T @ vectors / values if wide else vectors / np.sqrt(values)), values
