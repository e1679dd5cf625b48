"""The penalty that the marginal method subtracts from the log likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.curvature import definite
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.structure import Structure

_RIDGE = 4.0
# The default's is a standard normal prior, as a standardised response has a variance of 1.
_UNIT_RIDGE = 1.0
# On a link scale, these keep estimates finite when the outcome is separated.
LATENT_RIDGE = 0.1
LATENT_FIXED_RIDGE = 0.02
_BARRIER = 1.0
_FAINT_BARRIER = 1e-3


@dataclass(frozen=True)
class Penalty:
    """Half of: the roughness penalties, a ridge on the loadings, and -log det(correlation).

    The ridge steadies components where data are thin, and the last term keeps score correlations
    inside (-1, 1). Both go with the component penalty: without it the fit is plain maximum
    likelihood. So does a weak ridge on the shapes.

    Attributes
    ----------
    layout : that of the parameters.
    penalties : a row a block, for its mean and for each level of its components.
    smooth_penalties : those of the smooth terms.
    """

    layout: Layout
    penalties: Array
    smooth_penalties: Array

    @classmethod
    def at(cls, structure: Structure, parameters: Parameters, penalties: Array) -> "Penalty":
        return cls(Layout.of(structure, parameters.k), penalties, parameters.smooth_penalties)

    def with_values(self, values: Array) -> "Penalty":
        """With other penalties, followed by those of the smooth terms."""
        penalties, smooths = np.split(values, [self.penalties.size])
        other = Penalty(self.layout, penalties.reshape(self.penalties.shape), smooths)
        other.__dict__["ridge"] = self.ridge  # which depends only on the penalties that are zero
        return other

    @cached_property
    def ridge(self) -> Array:
        layout, structure = self.layout, self.layout.structure
        ridge = np.zeros(layout.size)
        # The ridges of responses that move together add up, so many responses share them.
        share = min(min(structure.n_sets, 2) / len(structure.blocks), 1.0)
        by_block = (
            self.penalties[:, 1:].any(axis=1)
            * (_UNIT_RIDGE if structure.is_restricted else _RIDGE)
            * share
        )
        discrete = structure.discrete[[block.response for block in structure.blocks]]
        units = np.array([each.unit_variance for each in structure.likelihoods])
        of_blocks = units[[block.response for block in structure.blocks]]
        by_row = structure.by_row(np.where(discrete, LATENT_RIDGE / of_blocks, by_block))
        ridge[layout.fixed] = (
            LATENT_FIXED_RIDGE * structure.latent * ~structure.smoothed.any(axis=0)
        ) / np.append(structure.by_row(of_blocks), units.repeat(structure.n_covariates))
        ridge[layout.loadings] = by_row[layout.entries[0]]
        shapes = [value for ridge in structure.ridges for value in ridge]
        shapes += list(structure.extension.ridge) if structure.extension else []
        ridge[layout.shape] = np.multiply(shapes, 1.0 if self.penalties[:, 1:].any() else 1e-3)
        return ridge

    @cached_property
    def diagonal(self) -> Array:
        return np.append(self.penalties, self.smooth_penalties) @ self.layout.roughness + self.ridge

    @property
    def barrier(self) -> float:
        return _BARRIER if self.penalties[:, 1:].any() else _FAINT_BARRIER

    def value(self, vector: Array, parameters: Parameters) -> float:
        log_determinant = 2 * np.log(parameters.root.diagonal()).sum()
        return float(self.diagonal @ vector**2 - self.barrier * log_determinant) / 2

    def gradient(self, vector: Array, parameters: Parameters) -> Array:
        return self.diagonal * vector + self.barrier * barrier_gradient(self.layout, parameters)

    def fisher(self, parameters: Parameters, fisher: Array) -> Array:
        """The information, made definite where that of the shapes disagrees with the rest."""
        layout = self.layout
        if not layout.structure.n_shape:
            return fisher
        return definite(fisher, self.hessian(parameters), layout.variances.start)

    def hessian(self, parameters: Parameters) -> Array:
        hessian = np.diag(self.diagonal)
        if len(self.layout.pairs[0]):
            own = self.layout.correlations
            hessian[own, own] = self.barrier_hessian(parameters)
        return hessian

    def barrier_hessian(self, parameters: Parameters) -> Array:
        """The part of `hessian` among the correlations."""
        inverse, (i, j) = np.linalg.inv(parameters.correlation), self.layout.pairs
        first, second = inverse.take(i, axis=1), inverse.take(j, axis=1)
        hessian = first[i] * second[j]
        hessian += second[i] * first[j]
        hessian *= self.barrier
        return hessian


def barrier_gradient(layout: Layout, parameters: Parameters) -> Array:
    """The gradient of half of -log det(correlation)."""
    gradient, root = np.zeros(layout.size), parameters.inverse_root
    if len(layout.pairs[0]):
        gradient[layout.correlations] = -(root.T @ root)[layout.pairs]
    return gradient


def inverse(precision: Array) -> Array:
    """Invert a precision matrix that is singular along rotations of the scores at worst."""
    root, failed = _cholesky(precision)
    if failed:
        # Rounding has made it indefinite.
        values, vectors = np.linalg.eigh(precision)
        return vectors / np.maximum(values, 1e-14 * values.max() + 1e-9) @ vectors.T
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    whole = lower.T + lower
    np.fill_diagonal(whole, lower.diagonal())
    return whole


def solver(precision: Array) -> Callable[[Array], Array]:
    """What multiplies by the `inverse`, for a third of the work of finding it."""
    root, failed = _cholesky(precision)
    if failed:
        return inverse(precision).__matmul__
    return lambda right: lapack.dpotrs(root, right, lower=True)[0]


def _cholesky(precision: Array) -> tuple[Array, int]:
    """The lower root, from the upper triangle and a little jitter, and whether it failed."""
    matrix = np.array(precision, order="C")
    np.fill_diagonal(matrix, precision.diagonal() * (1 + 1e-9) + 1e-9)
    return lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)


class PenalisedRows:
    """The `rows` of the inverse of information plus penalty, for any sizes of the penalties.

    Correlations grow with the square of the responses, and no size changes their penalty. So they
    are eliminated once, and their rows are left out.
    """

    def __init__(self, penalty: Penalty, parameters: Parameters, fisher: Array) -> None:
        self._others = others = penalty.layout.correlations
        self.rows = rows = np.r_[: others.start, others.stop : len(fisher)]
        self._reduced = fisher
        self._slopes: Array = np.zeros((len(rows), others.stop - others.start))
        if others.stop > others.start:
            own = fisher[others, others] + penalty.barrier_hessian(parameters)
            cross = fisher[rows, others]
            tied = cross.any(axis=1)
            self._slopes[tied] = solver(own)(cross[tied].T).T if tied.any() else 0.0
            self._reduced = fisher[np.ix_(rows, rows)]
            self._reduced[np.ix_(tied, tied)] -= self._slopes[tied] @ cross[tied].T

    def at(self, penalty: Penalty) -> tuple[Array, Array]:
        """The rows with all their columns, and with only their own."""
        own, at = inverse(self._reduced + np.diag(penalty.diagonal[self.rows])), self._others.start
        if not self._slopes.size:
            return own, own
        return np.hstack([own[:, :at], -own @ self._slopes, own[:, at:]]), own
