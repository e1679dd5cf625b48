"""The E-step: posterior scores, the log likelihood, and the moments that follow from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.products import Products, triangle
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.weights import EQUAL, Weights
from pfda_py.wide import Matrix

# That precision is 1. Only zeros that may be extra ones widen a posterior, and never this much.
_LEAST_PIVOT = 0.1


@dataclass(frozen=True)
class Precision:
    """What a response's rows add to the precision of the white scores: M' `own` M.

    Attributes
    ----------
    own : (m, m, subjects), for the m scores that the response uses.
    mixing : M (m, K), which makes those from the white scores. None stands for the identity.
    """

    own: Array
    mixing: Array | None

    @property
    def whole(self) -> Array:
        """(K, K, subjects)."""
        if self.mixing is None:
            return self.own
        return self.mixing.T @ np.tensordot(self.mixing, self.own, (0, 0))

    def used(self, values: Array) -> Array:
        """M times values (..., K, any)."""
        return values if self.mixing is None else self.mixing @ values

    def narrowed(self, matrices: Array) -> Array:
        """M A M' for symmetric matrices A (K, K, subjects)."""
        if self.mixing is None:
            return matrices
        return self.mixing @ np.tensordot(self.mixing, matrices, 1)

    def traces(self, matrices: Array) -> Array:
        """Each subject's trace of the precision times a symmetric matrix (K, K, subjects)."""
        return np.einsum("jkn,jkn->n", self.own, self.narrowed(matrices))


@dataclass(frozen=True)
class Posterior:
    """The distribution of each subject's white scores given its rows; subjects come last.

    Attributes
    ----------
    mean, covariance : (K, subjects) and (K, K, subjects).
    precisions : what each response's rows add to the precision.
    llf : the log likelihood of the rows.
    weights : those of the subjects.
    nesting, n_shared : any clusters, and how many scores each subject repeats from its own.
    """

    mean: Array
    covariance: Array
    precisions: tuple[Precision, ...]
    llf: float
    weights: Weights = EQUAL
    nesting: Nesting | None = None
    n_shared: int = 0

    @cached_property
    def common(self) -> Array:
        """c (subjects, K, n_shared). The scores of two subjects of a cluster covary by c_i c_j'."""
        links = self.covariance[:, : self.n_shared].transpose(2, 0, 1)
        if self.nesting is None or not self.n_shared:
            return links
        root = np.linalg.cholesky(links[self.nesting.offsets[:-1], : self.n_shared])
        return links @ self.nesting.spread(np.linalg.inv(root).transpose(0, 2, 1))

    def total(self, values: Array) -> float:
        """The weighted sum of values (K, subjects) of the scores. A cluster's count once."""
        own = self.weights.total(values[self.n_shared :]).sum()
        if self.nesting is not None:
            own += self.weights.times(values[: self.n_shared])[:, self.nesting.offsets[:-1]].sum()
        return float(own)


@dataclass(frozen=True)
class Moments:
    """Sums over subjects for one response, with z = (1, white scores).

    Attributes
    ----------
    gram : (K + 1, K + 1, p, p), the sum of E[z_j z_l] B'WB. If the moments are narrow, l runs
        over 1 and the scores that the response uses.
    cross : (1 + covariates, p, K + 1), the sum of D'WB E[z_j].
    totals, count : as in `Products`.
    """

    gram: Array
    cross: Array
    totals: Matrix
    count: float

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            self.gram + other.gram,
            self.cross + other.cross,
            self.totals + other.totals,
            self.count + other.count,
        )

    def normal_residual(
        self, curves: Array, coefficients: Array, narrow: Array | None = None
    ) -> tuple[Array, Array, float]:
        """Expected B'We z', X'We and e'We for the errors e = y - X beta - B curves z.

        Narrow moments also need the `narrow` form of the curves.
        """
        contrast = np.append(1.0, -coefficients)
        cross = self.cross.reshape(len(contrast), -1)
        explained = np.einsum("jlab,bl->aj", self.gram, curves if narrow is None else narrow)
        by_curve = (contrast @ cross).reshape(curves.shape) - explained
        by_data = self.totals @ contrast - cross @ curves.ravel()
        return by_curve, by_data[1:], float(contrast @ by_data - np.vdot(curves, by_curve))


@dataclass(frozen=True)
class Expectation:
    """The E-step summed over subjects.

    Attributes
    ----------
    llf, moments : the log likelihood, and each response's sums.
    scores : the sum of E[zz'] for z = (1, white scores).
    """

    llf: float
    moments: tuple[Moments, ...]
    scores: Array

    def __add__(self, other: "Expectation") -> "Expectation":
        moments = tuple(a + b for a, b in zip(self.moments, other.moments, strict=True))
        return Expectation(self.llf + other.llf, moments, self.scores + other.scores)


@dataclass(frozen=True)
class Conditioned:
    """A chunk of subjects whose scores have been conditioned on their rows.

    Attributes
    ----------
    structure, parameters : the model.
    products : for each response, those of the Gaussian rows that stand for its term.
    scores : the posterior.
    memory : work that is kept from one question to the next.
    """

    structure: Structure
    parameters: Parameters
    products: tuple[Products, ...]
    scores: Posterior
    memory: dict[Any, Any] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.structure, self.parameters.k)

    @property
    def is_sparse(self) -> bool:
        return all(each.is_sparse for each in self.products)

    def curves(self, r: int) -> tuple[Array, Array]:
        return response_curves(self.structure, self.parameters, r)

    def own_parameters(self, r: int) -> Array:
        """The places of a response's log error variance and shape, counted from the end."""
        structure, shape = self.structure, self.structure.shape_rows[r]
        places = [r - structure.n_responses, *range(shape.start, shape.stop)]
        return np.array(places) - structure.n_shape


def response_curves(structure: Structure, parameters: Parameters, r: int) -> tuple[Array, Array]:
    """Response r's mean beside its white loadings (p, K + 1), and its covariate coefficients."""
    rows = structure.response_rows[r]
    curves = np.concatenate([parameters.fixed[rows, None], parameters.factor[rows]], axis=1)
    return curves, parameters.fixed[structure.covariate_rows[r]]


def narrow_curves(
    structure: Structure, parameters: Parameters, r: int
) -> tuple[Array, Array, Array | None]:
    """`response_curves` with the loadings that `Parameters.narrowed` gives, and then its mixing."""
    rows = structure.response_rows[r]
    loadings, mixing = parameters.narrowed(rows)
    curves = np.concatenate([parameters.fixed[rows, None], loadings], axis=1)
    return curves, parameters.fixed[structure.covariate_rows[r]], mixing


def sweep(matrices: Array, first: int = 1, least: float = _LEAST_PIVOT) -> Array:
    """Sweep the pivots from `first` on of symmetric (m, m, n) matrices, in place.

    [[0, c'], [c, P]] becomes [[-c'Sc, (Sc)'], [Sc, -S]] with S the inverse of P. Returns the
    pivots (m - first, n), whose product is det P. P must be positive definite.
    """
    pivots = np.empty((len(matrices) - first, matrices.shape[2]))
    for j in range(first, len(matrices)):
        row = matrices[j].copy()
        # Rounding beside a tiny error variance can take a pivot far below the prior's precision.
        row[j] = np.maximum(row[j], least)
        pivots[j - first] = row[j]
        scaled = row / row[j]
        matrices -= row[:, None] * scaled
        matrices[j] = matrices[:, j] = scaled
        matrices[j, j] = -1.0 / row[j]
    return pivots


def inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of positive definite matrices (K, K, subjects)."""
    work = matrices.copy()
    logs = np.log(sweep(work, 0, 1e-300)).sum(axis=0)
    return -work, logs


def times(matrices: Array, vectors: Array) -> Array:
    """Each subject's matrix (K, K, subjects) times its vector (K, subjects)."""
    return np.einsum("jkn,kn->jn", matrices, vectors)


def eliminate(
    system: Array, nesting: Nesting | None, n_shared: int, weights: Weights = EQUAL
) -> float:
    """Solve the scores' system in place, as `sweep` does. Returns the sum of log det P - c'Sc.

    With a nesting, each subject's own scores are eliminated, then the `n_shared` ones of its
    cluster are solved for and put back. No matrix grows with a cluster.
    """
    deviance = weights.total(np.log(sweep(system, n_shared + 1))).sum()
    if nesting is None or not n_shared:
        return deviance + weights.total(system[0, 0])
    top, shared, own = slice(n_shared + 1), slice(1, n_shared + 1), slice(n_shared + 1, None)
    clusters = nesting.total(system[top, top], axis=2)
    clusters[np.r_[shared], np.r_[shared]] -= nesting.sizes - 1
    by_cluster = np.log(sweep(clusters)).sum(axis=0) + clusters[0, 0]
    solved, slopes = nesting.spread(clusters, axis=2), system[own, shared].copy()
    moved = np.einsum("jon,okn->jkn", slopes, solved[1:])
    system[own, shared] = 0.0
    system[own, top] -= moved
    system[own, own] += np.einsum("jon,lon->jln", moved[:, 1:], slopes)
    system[top, own], system[top, top] = system[own, top].transpose(1, 0, 2), solved
    return deviance + nesting.of_clusters(weights).total(by_cluster)


def normal_equations(
    structure: Structure, parameters: Parameters, terms: Mapping[int, Products], n_subjects: int
) -> tuple[Array, tuple[Precision, ...], float]:
    """The scores' system for `sweep`, from the prior and some responses' Gaussian `terms`.

    Also returns what each term adds to the precision, and the deviance at scores of zero.
    """
    size = sum(parameters.k) + 1
    system = np.zeros((size, size, n_subjects))
    precisions, deviance = [], 0.0
    for r, products in terms.items():
        variance = parameters.variances[r]
        curves, coefficients, mixing = narrow_curves(structure, parameters, r)
        precision, pulls, squares = products.of_scores(curves, coefficients)
        deviance += squares / variance + products.count * np.log(2 * np.pi * variance)
        precisions.append(Precision(precision / variance, mixing))
        system[0, 1:] += pulls / variance if mixing is None else mixing.T @ pulls / variance
    mixed = [(each.mixing, each.own) for each in precisions if each.mixing is not None]
    if mixed:
        mixings, halves = zip(*((mixing, mixing.T @ own) for mixing, own in mixed), strict=True)
        system[1:, 1:] = np.tensordot(np.vstack(mixings), np.concatenate(halves), (0, 0))
    for each in precisions:
        if each.mixing is None:
            system[1:, 1:] += each.own
    system[1:, 0] = system[0, 1:]
    system.reshape(size * size, n_subjects)[size + 1 :: size + 1] += 1.0
    return system, tuple(precisions), deviance


def posterior(
    structure: Structure,
    parameters: Parameters,
    terms: Sequence[Products],
    nesting: Nesting | None,
    lacking: float,
) -> Posterior:
    """Condition the scores on Gaussian rows, whose log likelihood is `lacking` so much."""
    weights, n_shared = terms[0].weights, structure.prior.n_shared(parameters.k)
    system, precisions, deviance = normal_equations(
        structure, parameters, dict(enumerate(terms)), terms[0].n_subjects
    )
    llf = float(lacking - (deviance + eliminate(system, nesting, n_shared, weights)) / 2)
    return Posterior(system[0, 1:], -system[1:, 1:], precisions, llf, weights, nesting, n_shared)


def expectation(
    terms: Sequence[Products], scores: Posterior, *, narrow: bool = False
) -> Expectation:
    """Sum over a chunk's subjects the moments that the M-step and the gradient need.

    `narrow` ones are enough for `normal_residual`.
    """
    size, n = len(scores.mean) + 1, scores.mean.shape[1]
    first, (rows, columns, places) = np.vstack([np.ones(n), scores.mean]), triangle(size)
    second = first[rows] * first[columns]
    second[size:] += scores.covariance[rows[size:] - 1, columns[size:] - 1]
    second = scores.weights.times(second)
    moments = []
    for r, products in enumerate(terms):
        sums = second @ products.gram.T
        if narrow and (mixing := scores.precisions[r].mixing) is not None:
            sums = sums[places]
            gram = products.band.dense(np.concatenate([sums[:, :1], mixing @ sums[:, 1:]], axis=1))
        else:
            gram = products.band.dense(sums)[places]
        moments.append(Moments(gram, products.summed(first.T), products.totals, products.count))
    return Expectation(scores.llf, tuple(moments), second.sum(axis=1)[places])


def gradient(structure: Structure, parameters: Parameters, expected: Expectation) -> Array:
    """The gradient of Gaussian rows' log likelihood in white coordinates, by Fisher's identity.

    It is zero for the shapes.
    """
    own = np.zeros(structure.n_responses + structure.n_shape)
    fixed, factor = np.empty(structure.n_fixed), np.empty(parameters.factor.shape)
    for r, moments in enumerate(expected.moments):
        rows, variance = structure.response_rows[r], parameters.variances[r]
        curves, coefficients = response_curves(structure, parameters, r)
        is_narrow = moments.gram.shape[1] < curves.shape[1]
        narrow = narrow_curves(structure, parameters, r)[0] if is_narrow else None
        by_curve, by_covariate, squares = moments.normal_residual(curves, coefficients, narrow)
        fixed[rows], factor[rows] = by_curve[:, 0] / variance, by_curve[:, 1:] / variance
        fixed[structure.covariate_rows[r]] = by_covariate / variance
        own[r] = (squares / variance - moments.count) / 2
    return np.concatenate([fixed, factor.ravel(), own])
