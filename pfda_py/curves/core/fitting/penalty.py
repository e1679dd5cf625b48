"""The penalty that the marginal method subtracts from the log likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.curvature import definite
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.structure import RIDGE, Structure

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
        shapes += [RIDGE] * (structure.n_shape - len(shapes))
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
        if len(self.layout.k) > 1:
            inverse, (i, j) = np.linalg.inv(parameters.correlation), self.layout.pairs
            hessian[self.layout.correlations, self.layout.correlations] = self.barrier * (
                inverse[np.ix_(i, i)] * inverse[np.ix_(j, j)]
                + inverse[np.ix_(i, j)] * inverse[np.ix_(j, i)]
            )
        return hessian


def barrier_gradient(layout: Layout, parameters: Parameters) -> Array:
    """The gradient of half of -log det(correlation)."""
    gradient, root = np.zeros(layout.size), parameters.inverse_root
    if len(layout.pairs[0]):
        gradient[layout.correlations] = -(root.T @ root)[layout.pairs]
    return gradient


def inverse(precision: Array) -> Array:
    """Invert a precision matrix that is singular along rotations of the scores at worst."""
    jitter = 1e-9 * precision.diagonal() + 1e-9
    root, failed = lapack.dpotrf(precision + np.diag(jitter))
    if failed:
        # Rounding has made it indefinite.
        values, vectors = np.linalg.eigh(precision)
        return vectors / np.maximum(values, 1e-14 * values.max() + 1e-9) @ vectors.T
    upper = lapack.dpotri(root, overwrite_c=True)[0]
    return upper + upper.T - np.diag(upper.diagonal())
