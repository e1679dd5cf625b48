"""Latent classes, which differ in their mean curves and share all else (James and Sugar, 2003)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, helmert

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.extensions.base import Extension
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Structure


@dataclass(frozen=True)
class Mixture(Extension):
    """Its parameters are orthonormal contrasts among the classes: of their curves, then log odds.

    Attributes
    ----------
    count, n_covariates : the numbers of classes, and of covariates of membership.
    bends : the roughness (blocks, n_curve) by which each block's contrasts are penalised.
    """

    count: int
    n_covariates: int
    bends: Array

    @cached_property
    def contrasts(self) -> Array:
        """(classes, classes - 1)."""
        return helmert(self.count).T

    @cached_property
    def roughness(self) -> Array:
        curves = np.tile(self.bends, self.count - 1)[: len(self.bends) * (self.count > 1)]
        return np.pad(curves, ((0, 0), (0, (self.count - 1) * (1 + self.n_covariates))))

    def chunk(
        self, structure: Structure, bands: list[Band], subjects: Observations
    ) -> "ClassChunk":
        return ClassChunk(structure, bands, subjects, self)

    def split(self, parameters: Parameters) -> tuple[list[Parameters], Array]:
        """Each class's plain parameters, and the coefficients (classes, 1 + m) of its log odds."""
        p, first = self.bends.shape[1], len(parameters.shape) - self.size
        plain, curves, logits = np.split(parameters.shape, [first, first + p * (self.count - 1)])
        curves = np.pad(
            self.contrasts @ curves.reshape(-1, p), ((0, 0), (0, len(parameters.fixed) - p))
        )
        smooths = parameters.smooth_penalties[
            : len(parameters.smooth_penalties) - len(self.roughness)
        ]
        classes = [
            replace(
                parameters, fixed=parameters.fixed + each, shape=plain, smooth_penalties=smooths
            )
            for each in curves
        ]
        return classes, self.contrasts @ logits.reshape(-1, 1 + self.n_covariates)

    def joined(
        self, plain: Parameters, means: Array, logits: Array, smoothing: Array
    ) -> Parameters:
        """The reverse of `split`, from the classes' fixed effects and the contrasts' penalties."""
        own = (self.contrasts.T @ each for each in (means[:, : self.bends.shape[1]], logits))
        return replace(
            plain,
            fixed=means.mean(axis=0),
            shape=np.concatenate([plain.shape, *(each.ravel() for each in own)]),
            smooth_penalties=np.append(plain.smooth_penalties, smoothing[: len(self.roughness)]),
        )


def with_constant(subjects: Observations) -> Array:
    """The subjects' covariates of membership, after a column of ones."""
    ones = np.ones((subjects.n_subjects, 1))
    return ones if subjects.baseline is None else np.hstack([ones, subjects.baseline])


def normalised(logs: Array, axis: int = 0) -> tuple[Array, Array]:
    """Probabilities in proportion to exp(logs), and the log of their sum."""
    top = logs.max(axis=axis, keepdims=True)
    total = (chances := np.exp(logs - top)).sum(axis=axis, keepdims=True)
    return chances / total, (top + np.log(total)).squeeze(axis)


class ClassChunk(Chunk):
    """The subjects under each class in turn. A gradient is the classes' posterior average.

    After `by_subject`, `chances` has those posterior probabilities: (classes, subjects).
    """

    def __init__(
        self, structure: Structure, bands: list[Band], subjects: Observations, mixture: Mixture
    ) -> None:
        first = Chunk(replace(structure, extension=None), bands, subjects)
        for term in first.terms:
            term.keep_rows()
        self.members = [first, *(first.copy() for _ in range(mixture.count - 1))]
        self.structure, self.subjects, self.terms = structure, subjects, first.terms
        self.mixture, self.design = mixture, with_constant(subjects)

    def by_subject(self, parameters: Parameters, tolerance: float) -> tuple[Array, Array]:
        (classes, logits), contrasts = self.mixture.split(parameters), self.mixture.contrasts
        parts = (
            chunk.by_subject(own, tolerance)
            for chunk, own in zip(self.members, classes, strict=True)
        )
        llfs, gradients = map(np.array, zip(*parts, strict=True))
        self._priors, total = normalised(logs := logits @ self.design.T)
        self.chances, llfs = normalised(llfs + logs - total)
        self._pulls = gradients[..., : self.structure.n_curve].copy()
        gradients *= self.chances[..., None]
        curves = np.tensordot(contrasts, gradients[..., : self.structure.n_curve], (0, 0))
        odds = (contrasts.T @ (self.chances - self._priors))[..., None] * self.design
        return llfs, np.hstack([gradients.sum(axis=0), *curves, *odds])

    def llf_and_gradient(self, parameters: Parameters, tolerance: float) -> Array:
        llfs, gradients = self.by_subject(parameters, tolerance)
        return np.append(
            self.subjects.weights.total(llfs), self.subjects.weights.total(gradients, 0)
        )

    def information(self, parameters: Parameters, tolerance: float) -> Information:
        """What it would be if the classes were known, and alike in their visits."""
        self.by_subject(parameters, tolerance)
        weights, contrasts, p = (
            self.subjects.weights,
            self.mixture.contrasts,
            self.structure.n_curve,
        )
        classes, shares = (
            self.mixture.split(parameters)[0],
            weights.total(self.chances) / weights.count(len(self.design)),
        )
        distinct = zip(self.members[: None if self.sites else 1], classes, strict=False)
        matrices = np.array([chunk.information(own, tolerance).matrix for chunk, own in distinct])
        matrices = matrices * shares[:, None, None]
        cross = np.hstack(
            [matrices[:, :, :0].sum(axis=0), *np.tensordot(contrasts, matrices[:, :, :p], (0, 0))]
        )
        curves = np.einsum("ca,cb,cjk->ajbk", contrasts, contrasts, matrices[:, :p, :p]).reshape(
            cross.shape[1:] * 2
        )
        spread = contrasts.T @ (np.diag(shares) - np.outer(shares, shares)) @ contrasts
        odds = np.kron(spread, weights.contract(self.design, self.design))
        matrix = block_diag(np.block([[matrices.sum(axis=0), cross], [cross.T, curves]]), odds)
        pulls = self._pulls * np.sqrt(weights.times(self.chances))[..., None]
        return Information(matrix, np.tensordot(pulls, pulls, ([0, 1], [0, 1])))
