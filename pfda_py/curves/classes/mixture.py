"""Latent classes, which differ in their mean curves and share all else (James and Sugar, 2003)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, helmert
from scipy.sparse import issparse

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.inference.leverage import WhiteRows, marker_rows
from pfda_py.curves.core.information import Information, Projections
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Extension, Structure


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
    knows_information = True

    @classmethod
    def of(cls, structure: Structure, subjects: Observations, count: int) -> "Mixture":
        blocks = np.arange(len(structure.blocks))
        bends = structure.roughness * (structure.by_row(blocks) == blocks[:, None])
        return cls(count, with_constant(subjects).shape[1] - 1, bends)

    @cached_property
    def contrasts(self) -> Array:
        """(classes, classes - 1)."""
        return helmert(self.count).T

    @property
    def n_ratios(self) -> int:
        """How many numbers describe a class's own spread."""
        return 0

    @property
    def n_spreads(self) -> int:
        """How many contrasts those have. They come before all the others."""
        return (self.count - 1) * self.n_ratios

    @cached_property
    def roughness(self) -> Array:
        curves = np.tile(self.bends, self.count - 1)[: len(self.bends) * (self.count > 1)]
        odds = (self.count - 1) * (1 + self.n_covariates)
        return np.pad(curves, ((0, 0), (self.n_spreads, odds)))

    def chunk(
        self, structure: Structure, bands: list[Band], subjects: Observations
    ) -> "ClassChunk":
        return ClassChunk(structure, bands, subjects, self)

    def by_class(self, parameters: Parameters) -> list[Array]:
        """Its parameters with a row for each class: of any spreads, the curves and the log odds."""
        widths = np.array([self.n_ratios, self.bends.shape[1], 1 + self.n_covariates])
        own = parameters.shape[len(parameters.shape) - self.size :]
        parts = np.split(own, np.cumsum(widths[:-1]) * (self.count - 1))
        return [
            self.contrasts @ part.reshape(self.count - 1, width)
            for part, width in zip(parts, widths, strict=True)
        ]

    def shared(self, parameters: Parameters) -> Parameters:
        """The plain parameters from which the classes depart."""
        shape, smooths = parameters.shape, parameters.smooth_penalties
        return replace(
            parameters,
            shape=shape[: len(shape) - self.size],
            smooth_penalties=smooths[: len(smooths) - len(self.roughness)],
        )

    def split(self, parameters: Parameters) -> tuple[list[Parameters], Array]:
        """Each class's plain parameters, and the coefficients (classes, 1 + m) of its log odds."""
        plain, (_, curves, logits) = self.shared(parameters), self.by_class(parameters)
        means = np.tile(plain.fixed, (self.count, 1))
        means[:, : curves.shape[1]] += curves
        return [replace(plain, fixed=each) for each in means], logits

    def joined(self, plain: Parameters, parts: list[Array], smoothing: Array) -> Parameters:
        """The reverse of `shared` and `by_class`, with the penalties of the curves' contrasts."""
        centre = np.pad(parts[1].mean(axis=0), (0, len(plain.fixed) - parts[1].shape[1]))
        own = ((self.contrasts.T @ each).ravel() for each in parts)
        return replace(
            plain,
            fixed=plain.fixed + centre,
            shape=np.concatenate([plain.shape, *own]),
            smooth_penalties=np.append(plain.smooth_penalties, smoothing[: len(self.roughness)]),
        )

    def slopes(self, parameters: Parameters) -> Array:
        """Those of each class's plain parameters by all the parameters, in white coordinates."""
        plain = self.shared(parameters)
        parts = plain.fixed, plain.loadings, plain.variances, plain.shape
        return self.mean_slopes(sum(each.size for each in parts))

    def mean_slopes(self, n_plain: int) -> Array:
        """Those `slopes`, if only the curves differ."""
        sizes = n_plain + self.n_spreads, self.size - self.n_spreads
        return class_slopes(self.count, self.bends.shape[1], *sizes)[:, :n_plain]


def class_slopes(count: int, n_curve: int, n_plain: int, n_own: int) -> Array:
    """Those of each class's plain parameters, by those that all share and the mixture's own."""
    slopes = np.tile(np.eye(n_plain, n_plain + n_own), (count, 1, 1))
    curves = slice(n_plain, n_plain + n_curve * (count - 1))
    slopes[:, :n_curve, curves] = np.kron(helmert(count).T[:, None], np.eye(n_curve))
    return slopes


def with_constant(subjects: Observations) -> Array:
    """The subjects' covariates of membership, after a column of ones."""
    ones = np.ones((subjects.n_subjects, 1))
    return ones if subjects.baseline is None else np.hstack([ones, subjects.baseline])


def normalised(logs: Array, axis: int = 0) -> tuple[Array, Array]:
    """Probabilities in proportion to exp(logs), and the log of their sum."""
    top = logs.max(axis=axis, keepdims=True)
    chances = logs - top
    total = np.exp(chances, out=chances).sum(axis=axis, keepdims=True)
    chances /= total
    return chances, (top + np.log(total)).squeeze(axis)


def _among_contrasts(contrasts: Array, blocks: Array) -> Array:
    """From the information of each class's curve, that of the curves' contrasts."""
    found = np.tensordot(contrasts[:, :, None] * contrasts[:, None], blocks, (0, 0))
    return found.swapaxes(1, 2).reshape((len(found) * blocks.shape[1],) * 2)


class ClassChunk(Chunk):
    """The subjects under each class in turn. A gradient is the classes' posterior average.

    After `by_subject`, `chances` has those posterior probabilities: (classes, subjects).
    If it `is_linear`, as Gaussian rows are, one E-step serves all the classes.
    """

    shares_covariance = True

    def __init__(
        self, structure: Structure, bands: list[Band], subjects: Observations, mixture: Mixture
    ) -> None:
        first = Chunk(replace(structure, extension=None), bands, subjects)
        for term in first.terms:
            term.keep_rows()
        self.members = [first, *(first.copy() for _ in range(mixture.count - 1))]
        self.is_alike = self.shares_covariance and not first.sites
        self.is_linear = self.is_alike and not issparse(subjects.covariates)
        self.structure, self.subjects, self.terms = structure, subjects, first.terms
        self.mixture, self.design = mixture, with_constant(subjects)

    def by_subject(self, parameters: Parameters, tolerance: float) -> tuple[Array, Array]:
        (classes, logits), contrasts = self.mixture.split(parameters), self.mixture.contrasts
        self._priors, total = normalised(logs := logits @ self.design.T)
        if self.is_linear:
            llfs, gradients = self._together(classes, logs - total, tolerance)
        else:
            llfs, gradients = self._in_turn(classes, logs - total, tolerance)
            gradients = self._averaged(parameters, gradients)
        curves = np.tensordot(contrasts, self._pulls * self.chances[..., None], (0, 0))
        odds = (contrasts.T @ (self.chances - self._priors))[..., None] * self.design
        return llfs, np.hstack([gradients, *curves, *odds])

    def _in_turn(
        self, classes: list[Parameters], log_priors: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Each subject's log likelihood, and its gradient in each class.

        It also sets `chances`, and `_pulls`: the gradients by each class's curve.
        """
        parts = (
            chunk.by_subject(own, tolerance)
            for chunk, own in zip(self.members, classes, strict=True)
        )
        llfs, gradients = map(np.array, zip(*parts, strict=True))
        self.chances, llfs = normalised(llfs + log_priors)
        self._pulls = gradients[..., : self.structure.n_curve].copy()
        return llfs, gradients

    def _averaged(self, parameters: Parameters, gradients: Array) -> Array:
        """From the `gradients` in each class, that by all before the curves' contrasts."""
        return np.einsum("cn,cnj->nj", self.chances, gradients)

    def _together(
        self, classes: list[Parameters], log_priors: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """The same with the gradients averaged, from the first class and the others' `gaps`.

        A gap d takes Hd from a subject's pull u, and adds d'u - d'Hd / 2 to its log likelihood,
        with H and u as in `Projections`. The scores absorb part of it, and the rest `moves` the
        subject's curve.
        """
        first, structure, factor = self.members[0], self.structure, classes[0].factor
        given, p = first.condition(classes[0], tolerance), structure.n_curve
        terms, gradients = Projections.of(given), first.subject_gradients(given)
        gaps = np.array([own.fixed[:p] - classes[0].fixed[:p] for own in classes]).T
        # These arrays end with the classes, and the next three have a row for each subject.
        absorbed = terms.leverage[:, :p].swapaxes(1, 2) @ gaps
        moves, pull = gaps - factor @ absorbed, terms.residual[..., None]
        taken = -(terms.projected[:, :p] @ absorbed)
        by_response = list(
            zip(given.products, structure.response_rows, classes[0].variances, strict=True)
        )
        for products, rows, variance in by_response:
            own = products.gram.T @ products.band.linear(gaps[rows] / variance)
            taken[:, rows] += own.reshape(len(taken), -1, len(classes))
        gains = np.einsum("ac,nac->cn", gaps, pull - taken / 2)
        self.chances, llfs = normalised(first.subject_llfs(given) + gains + log_priors)
        pulls, chances = pull - taken, self.chances.T[..., None]
        self._pulls = pulls.transpose(2, 0, 1)

        gradients[:, :p] = (pulls @ chances)[..., 0]
        by_factor = pulls @ (chances * (terms.mean[..., None] - absorbed).swapaxes(1, 2))
        by_factor -= terms.leverage[:, :p]
        variances = structure.n_fixed + factor.size
        gradients[:, structure.n_fixed : variances] = by_factor.reshape(len(llfs), -1)
        shifts, falls = moves @ chances, (moves * (pull + pulls)) @ chances
        for r, (products, rows, variance) in enumerate(by_response):
            loads = products.loads(np.eye(rows.stop - rows.start)) / variance
            gradients[:, structure.covariate_rows[r]] -= (loads @ shifts[:, rows])[..., 0]
            gradients[:, variances + r] -= falls[:, rows, 0].sum(axis=1) / 2
        return llfs, gradients

    def llf_and_gradient(self, parameters: Parameters, tolerance: float) -> Array:
        llfs, gradients = self.by_subject(parameters, tolerance)
        return np.append(
            self.subjects.weights.total(llfs), self.subjects.weights.total(gradients, 0)
        )

    def working_rows(self, parameters: Parameters, tolerance: float) -> list[WhiteRows]:
        """Each class's rows, weighed by its posterior probability, and those of the log odds."""
        self.by_subject(parameters, tolerance)
        mixture, structure, parts = self.mixture, self.structure, []
        n_own = mixture.size - mixture.n_spreads
        slopes = class_slopes(mixture.count, structure.n_curve, structure.n_fixed, n_own)
        for c, own in enumerate(mixture.split(parameters)[0]):
            if not (self.is_alike and c):
                rows = marker_rows(self.members[c], own, np.eye(structure.n_fixed))
            design = rows.design * np.sqrt(self.chances[c, rows.units, None]) @ slopes[c]
            parts.append(replace(rows, design=design))
        gaps = mixture.contrasts - (self._priors.T @ mixture.contrasts)[:, None]
        odds = (gaps * np.sqrt(self._priors.T)[..., None])[..., None] * self.design[:, None, None]
        odds = odds.reshape(*gaps.shape[:2], -1)
        odds = np.pad(odds, ((0, 0), (0, 0), (slopes.shape[2] - odds.shape[2], 0)))
        return [*parts, WhiteRows.bare(odds, self.subjects.weights.filled(len(odds)))]

    def own_information(self, parameters: Parameters, step: float, tolerance: float) -> Array:
        """The observed information of the mixture's own parameters (Louis, 1982).

        It is that of known classes, less the variance of the gradient over a subject's classes.
        One `step` of the common mean moves every class's, so it gives the curvature of each.
        """
        weights, contrasts, p = (
            self.subjects.weights,
            self.mixture.contrasts,
            self.structure.n_curve,
        )
        gradients = self.by_subject(parameters, tolerance)[1][:, -self.mixture.size :]
        chances, priors, pulls = weights.times(self.chances), self._priors, self._pulls
        bends = np.empty((len(chances), p, p))
        for j, change in enumerate(step * np.eye(p, len(parameters.fixed))):
            self.by_subject(replace(parameters, fixed=parameters.fixed + change), tolerance)
            bends[:, j] = np.einsum("cn,cna->ca", chances, pulls - self._pulls) / step
        bends -= (chances[..., None] * pulls).swapaxes(1, 2) @ pulls
        curves = _among_contrasts(contrasts, (bends + bends.swapaxes(1, 2)) / 2)
        # What each class adds to the gradient by the log odds: (classes, subjects, parameters).
        gaps = contrasts[:, None] - priors.T @ contrasts
        odds = (gaps[..., None] * self.design[:, None]).reshape(*chances.shape, -1)
        mixed = (chances[..., None] * pulls).swapaxes(1, 2) @ odds
        mixed = -np.tensordot(contrasts, mixed, (0, 0)).reshape(len(curves), -1)
        surprises = (weights.times(priors) - chances)[..., None]
        among = np.tensordot(surprises * odds, odds, ([0, 1], [0, 1]))
        return np.block([[curves, mixed], [mixed.T, among]]) + weights.contract(
            gradients, gradients
        )

    def information(self, parameters: Parameters, tolerance: float) -> Information:
        """What it would be if the classes were known, and alike in their visits."""
        shares, classes = self._shares(parameters, tolerance), self.mixture.split(parameters)[0]
        contrasts, p = self.mixture.contrasts, self.structure.n_curve
        distinct = zip(self.members[: None if self.sites else 1], classes, strict=False)
        matrices = np.array([chunk.information(own, tolerance).matrix for chunk, own in distinct])
        matrices = matrices * shares[:, None, None]
        cross = np.hstack(
            [matrices[:, :, :0].sum(axis=0), *np.tensordot(contrasts, matrices[:, :, :p], (0, 0))]
        )
        curves = _among_contrasts(contrasts, matrices[:, :p, :p])
        matrix = np.block([[matrices.sum(axis=0), cross], [cross.T, curves]])
        return self._with_log_odds(matrix, shares)

    def _shares(self, parameters: Parameters, tolerance: float) -> Array:
        """The classes' average posterior probabilities."""
        self.by_subject(parameters, tolerance)
        weights = self.subjects.weights
        return weights.total(self.chances) / weights.count(len(self.design))

    def _with_log_odds(self, matrix: Array, shares: Array) -> Information:
        """The whole information, from the `matrix` of all other parameters."""
        weights, contrasts = self.subjects.weights, self.mixture.contrasts
        spread = contrasts.T @ (np.diag(shares) - np.outer(shares, shares)) @ contrasts
        odds = np.kron(spread, weights.contract(self.design, self.design))
        pulls = self._pulls * np.sqrt(weights.times(self.chances))[..., None]
        return Information(block_diag(matrix, odds), np.tensordot(pulls, pulls, ([0, 1], [0, 1])))
