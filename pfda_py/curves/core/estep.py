"""The E-step: posterior scores, the log likelihood, and the moments that follow from them."""

from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Products, triangle
from pfda_py.curves.core.structure import Structure
from pfda_py.wide import Matrix

Chunk = tuple[Products, ...]


@dataclass(frozen=True)
class Posterior:
    """The distribution of each subject's white scores given its rows; subjects come last.

    Attributes
    ----------
    mean, covariance : (K, subjects) and (K, K, subjects).
    precisions : for each response, (K, K, subjects): what its rows add to the precision.
    llf : the log likelihood of the rows, without the logarithms of any row weights.
    nesting : of the subjects. Each then repeats its cluster's scores, which come first.
    """

    mean: Array
    covariance: Array
    precisions: tuple[Array, ...]
    llf: float
    nesting: Nesting | None = None

    def total(self, values: Array, outer: int) -> float:
        """The sum of values (K, subjects) of the scores, with a cluster's `outer` ones once."""
        if self.nesting is None:
            return float(values.sum())
        return float(values[:outer, self.nesting.offsets[:-1]].sum() + values[outer:].sum())


@dataclass(frozen=True)
class Moments:
    """Sums over subjects for one response, with z = (1, white scores).

    Attributes
    ----------
    gram : (K + 1, K + 1, p, p), the sum of E[z_j z_l] B'WB.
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

    def normal_residual(self, curves: Array, coefficients: Array) -> tuple[Array, Array, float]:
        """Expected B'We z', X'We and e'We for the errors e = y - X beta - B curves z."""
        contrast = np.append(1.0, -coefficients)
        cross = self.cross.reshape(len(contrast), -1)
        explained = np.einsum("jlab,bl->aj", self.gram, curves)
        by_curve = (contrast @ cross).reshape(curves.shape) - explained
        by_data = self.totals @ contrast - cross @ curves.ravel()
        return by_curve, by_data[1:], float(contrast @ by_data - np.vdot(curves, by_curve))


@dataclass(frozen=True)
class Expectation:
    """The E-step summed over subjects. `scores` is the sum of E[zz'] for z = (1, white scores).

    `by_shape` is the gradient by the shapes, and `by_variance` that by the families' log variances.
    """

    llf: float
    moments: tuple[Moments, ...]
    scores: Array
    by_shape: Array = field(default_factory=lambda: np.empty(0))
    by_variance: Array | float = 0.0

    def __add__(self, other: "Expectation") -> "Expectation":
        moments = tuple(a + b for a, b in zip(self.moments, other.moments, strict=True))
        sums = self.scores + other.scores, self.by_shape + other.by_shape
        return Expectation(
            self.llf + other.llf, moments, *sums, self.by_variance + other.by_variance
        )


def response_curves(structure: Structure, parameters: Parameters, r: int) -> tuple[Array, Array]:
    """Response r's mean beside its white loadings (p, K + 1), and its covariate coefficients."""
    rows = structure.response_rows[r]
    curves = np.concatenate([parameters.fixed[rows, None], parameters.factor[rows]], axis=1)
    return curves, parameters.fixed[structure.covariate_rows[r]]


def sweep(matrices: Array, first: int = 1) -> Array:
    """Sweep the pivots from `first` on of symmetric (m, m, n) matrices, in place.

    [[0, c'], [c, P]] becomes [[-c'Sc, (Sc)'], [Sc, -S]] with S the inverse of P. Returns the
    pivots (m - first, n), whose product is det P. P must exceed the identity.
    """
    pivots = np.empty((len(matrices) - first, matrices.shape[2]))
    for j in range(first, len(matrices)):
        row = matrices[j].copy()
        # Rounding beside a tiny error variance can take a pivot below the prior's precision of 1.
        row[j] = np.maximum(row[j], 1.0)
        pivots[j - first] = row[j]
        scaled = row / row[j]
        matrices -= row[:, None] * scaled
        matrices[j] = matrices[:, j] = scaled
        matrices[j, j] = -1.0 / row[j]
    return pivots


def eliminate(system: Array, nesting: Nesting | None, outer: int) -> tuple[Array, ...]:
    """Solve the scores' system in place, as `sweep` does. Returns its pivots and -c'Sc.

    With a nesting, each subject's own scores are eliminated, then its cluster's `outer` ones are
    solved for and put back. No matrix grows with a cluster.
    """
    if nesting is None or not outer:
        return sweep(system), system[0, 0]
    pivots, top, own = sweep(system, outer + 1), slice(outer + 1), slice(outer + 1, None)
    clusters = nesting.total(system[top, top], axis=2)
    clusters[range(1, outer + 1), range(1, outer + 1)] -= nesting.sizes - 1
    pivots = np.append(pivots, sweep(clusters))
    solved, slopes = nesting.spread(clusters, axis=2), system[own, 1 : outer + 1].copy()
    moved = np.einsum("jon,okn->jkn", slopes, solved[1:])
    system[own, 1 : outer + 1] = 0.0
    system[own, top] -= moved
    system[own, own] += np.einsum("jon,lon->jln", moved[:, 1:], slopes)
    system[top, own], system[top, top] = system[own, top].transpose(1, 0, 2), solved
    return pivots, clusters[0, 0]


def normal_equations(
    structure: Structure, parameters: Parameters, chunk: Chunk, skip: Container[int] = ()
) -> tuple[Array, tuple[Array, ...], float]:
    """The scores' system for `sweep`, each response's precision, and the deviance at zero."""
    size, n = sum(parameters.k) + 1, chunk[0].gram.shape[1]
    system = np.zeros((size, size, n))
    precisions, deviance = [], 0.0
    for r, (products, variance) in enumerate(zip(chunk, parameters.variances, strict=True)):
        if r in skip:
            continue
        curves, coefficients = response_curves(structure, parameters, r)
        quadratic = (products.band.quadratic(curves).T / variance) @ products.gram
        quadratic = quadratic[triangle(size)[2]]
        linear = (curves.T / variance) @ products.adjusted(coefficients)
        contrast = np.append(1.0, -coefficients)
        deviance += contrast @ (products.totals @ contrast) / variance
        deviance += (quadratic[0, 0] - 2 * linear[0]).sum()
        deviance += products.count * np.log(2 * np.pi * variance)
        precisions.append(quadratic[1:, 1:])
        system[1:, 1:] += quadratic[1:, 1:]
        system[0, 1:] += linear[1:] - quadratic[0, 1:]
    system[1:, 0] = system[0, 1:]
    system.reshape(size * size, n)[size + 1 :: size + 1] += 1.0
    return system, tuple(precisions), deviance


def posterior(
    structure: Structure, parameters: Parameters, chunk: Chunk, nesting: Nesting | None = None
) -> Posterior:
    """Condition the scores of a chunk's subjects on their rows."""
    system, precisions, deviance = normal_equations(structure, parameters, chunk)
    pivots, explained = eliminate(system, nesting, parameters.k[0])
    deviance += np.log(pivots).sum() + explained.sum()
    return Posterior(system[0, 1:], -system[1:, 1:], precisions, -float(deviance) / 2, nesting)


def expectation(chunk: Chunk, scores: Posterior) -> Expectation:
    """Sum over a chunk's subjects the moments that the M-step and the gradient need."""
    size, n = len(scores.mean) + 1, scores.mean.shape[1]
    first, (rows, columns, places) = np.vstack([np.ones(n), scores.mean]), triangle(size)
    second = first[rows] * first[columns]
    second[size:] += scores.covariance[rows[size:] - 1, columns[size:] - 1]
    moments = tuple(
        Moments(
            products.band.dense(second @ products.gram.T)[places],
            products.summed(first.T),
            products.totals,
            products.count,
        )
        for products in chunk
    )
    return Expectation(scores.llf, moments, second.sum(axis=1)[places])


def gradient(structure: Structure, parameters: Parameters, expected: Expectation) -> Array:
    """The log likelihood's gradient in white coordinates, by Fisher's identity."""
    fixed, factor = np.empty(structure.n_fixed), np.empty(parameters.factor.shape)
    variances = np.empty(structure.n_responses)
    for r, moments in enumerate(expected.moments):
        rows, variance = structure.response_rows[r], parameters.variances[r]
        by_curve, by_covariate, squares = moments.normal_residual(
            *response_curves(structure, parameters, r)
        )
        fixed[rows], factor[rows] = by_curve[:, 0] / variance, by_curve[:, 1:] / variance
        fixed[structure.covariate_rows[r]] = by_covariate / variance
        variances[r] = (squares / variance - moments.count) / 2
    variances = np.where(structure.gaussian, variances, expected.by_variance)
    return np.concatenate([fixed, factor.ravel(), variances, expected.by_shape])
