"""Fisher information, and the derivatives of each subject's scores.

For a subject with basis B, covariance V, residuals e and white loadings L, write H = B'V^-1 B
and u = B'V^-1 e. Subjects come first in this module, so that NumPy multiplies stacks of matrices.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import cast

import numpy as np
from scipy.sparse import csr_array, hstack

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Conditioned, narrow_curves
from pfda_py.curves.core.levels.nested import Links
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.levels.single import covariance_information
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import SparseProducts
from pfda_py.curves.core.structure import Structure, consecutive
from pfda_py.curves.core.weights import Weights
from pfda_py.wide import Matrix, dense, stacked


@dataclass(frozen=True)
class Information:
    """Sums over units: the Fisher information `matrix` of the free parameters, and `outer`, uu'.

    With two levels, `inner` has the sums of H and of uu' over the subjects. For the default,
    `gradients` has the outer products of (1, a unit's gradient by the covariance's parameters).
    """

    matrix: Array
    outer: Array
    inner: "Information | None" = None
    gradients: Array | float = 0.0

    def __add__(self, other: "Information") -> "Information":
        inner = self.inner and other.inner and self.inner + other.inner
        return Information(
            self.matrix + other.matrix,
            self.outer + other.outer,
            inner,
            self.gradients + other.gradients,
        )

    def of_level(self, level: int) -> "Information":
        """The sums over the units of a level."""
        return self.inner if self.inner and level else self

    def scaled(self, factor: float) -> "Information":
        """An estimate for `factor` times the subjects. Noise in `outer` grows with its root."""
        surprise = (self.outer - self.precision) * np.sqrt(factor)
        inner = self.inner and self.inner.scaled(factor)
        return Information(
            self.matrix * factor, self.precision * factor + surprise, inner, self.gradients * factor
        )

    def seen_shares(self, covariance: Array, rows: Array | None = None) -> Array:
        """Each parameter's degrees of freedom as the units' gradients show them (Takeuchi, 1976).

        They are the diagonal of the estimates' `covariance` times that of the gradient, or zero.
        If only some `rows` of the covariance are given, so are their shares.
        """
        shares = np.zeros(len(covariance))
        if isinstance(self.gradients, np.ndarray):
            n, sums = self.gradients[0, 0], self.gradients[0, 1:]
            first = covariance.shape[1] - len(sums)
            start = first if rows is None else rows.searchsorted(first)
            own = slice(None) if rows is None else rows[start:] - first
            part = covariance[start:, first:]
            products = np.einsum("ab,ab->a", part, self.gradients[1:, 1:][own])
            shares[start:] = (products - sums[own] * (part @ sums) / n) * n / (n - 1)
        return shares

    @property
    def precision(self) -> Array:
        """The sum of H, which is also the information of the mean curves."""
        return self.matrix[: len(self.outer), : len(self.outer)]


@dataclass(frozen=True)
class Projections:
    """Arrays by subject from which the derivatives are built.

    Attributes
    ----------
    mean, covariance : (n, K) and (n, K, K), of the white scores.
    projected : (n, n_fixed, K), (B, X)'WBL with W the rows' precisions.
    leverage : (n, n_fixed, K), (B, X)'V^-1 BL.
    residual : (n, n_curve), u.
    common : (n, K, shared scores), c. The scores of two subjects of a cluster covary by c_i c_j'.
    weights, nesting : the subjects' weights and any clusters.
    """

    mean: Array
    covariance: Array
    projected: Array
    leverage: Array
    residual: Array
    common: Array
    weights: Weights
    nesting: Nesting | None

    @classmethod
    def of(cls, given: Conditioned, *, brief: bool = False) -> "Projections":
        """If `brief`, the covariates' rows are left out, unless there are clusters."""
        brief = brief and given.scores.nesting is None
        if (key := ("projections", brief)) not in given.memory:
            given.memory[key] = cls._of(given, brief)
        return given.memory[key]

    @classmethod
    def _of(cls, given: Conditioned, brief: bool) -> "Projections":
        structure, scores = given.structure, given.scores
        total, n = scores.mean.shape
        projected = np.empty((n, structure.n_curve if brief else structure.n_fixed, total))
        residual = np.empty((n, structure.n_curve))
        for r, products in enumerate(given.products):
            curves, coefficients, mixing = narrow_curves(structure, given.parameters, r)
            rows, variance = structure.response_rows[r], given.parameters.variances[r]
            curves = curves / variance
            both = (products.gram.T @ products.band.linear(curves)).reshape(n, -1, curves.shape[1])
            projected[:, rows] = both[:, :, 1:] if mixing is None else both[:, :, 1:] @ mixing
            if not brief:
                loads = products.loads(curves[:, 1:])
                projected[:, structure.covariate_rows[r]] = (
                    loads if mixing is None else loads @ mixing
                )
            residual[:, rows] = products.adjusted(coefficients).T / variance - both[:, :, 0]
        mean = np.ascontiguousarray(scores.mean.T)
        covariance = np.ascontiguousarray(scores.covariance.transpose(2, 0, 1))
        residual -= (projected[:, : structure.n_curve] @ mean[:, :, None])[:, :, 0]
        parts = projected, projected @ covariance, residual, scores.common
        return cls(mean, covariance, *parts, scores.weights, scores.nesting)

    @cached_property
    def shared(self) -> Array:
        """g (n, n_fixed, shared scores). Between two subjects of a cluster, H is -g_i g_j'."""
        return self.projected @ self.common

    def cross(self, left: Array, right: Array) -> Array:
        """The weighted sum over subjects of left times the transpose of right."""
        return self.weights.contract(left, right, ([0, 2], [0, 2]))


def information(given: Conditioned, terms: Projections) -> Information:
    """The expected information of a chunk's subjects, with zeros for the shapes.

    Each response still has a log variance of its own: see `Layout.pooled`.
    """
    layout, (mixed, variances) = given.layout, _variance_information(given, terms)
    a, b = layout.loadings.start, layout.variances.start
    c = b + len(variances)
    matrix = np.zeros((c + given.structure.n_shape,) * 2)
    matrix[:a, :a], matrix[b:c, b:c] = fixed_information(given, terms), variances
    matrix[b:c, a:b] = layout.of_factor(given.parameters, mixed)
    matrix[a:b, b:c] = matrix[b:c, a:b].T
    outer = terms.weights.times(terms.residual, 0).T @ terms.residual
    if (nesting := terms.nesting) is None:
        matrix[a:b, a:b] = covariance_information(given, terms.leverage, terms.projected)
        return Information(matrix, outer)
    links, pulls = _links(given, terms), nesting.total(terms.residual)
    among = links.information(*np.split(given.parameters.factor, [given.scores.n_shared], axis=1))
    among = layout.of_factor(given.parameters, among).transpose(2, 0, 1)
    matrix[a:b, a:b] = layout.of_factor(given.parameters, among)
    inner = Information(terms.weights.total(links.own, 0), outer)
    return Information(matrix, nesting.of_clusters(terms.weights).contract(pulls, pulls), inner)


def _links(given: Conditioned, terms: Projections) -> Links:
    assert terms.nesting is not None
    p = given.structure.n_curve
    own = -terms.leverage[:, :p] @ terms.projected[:, :p].transpose(0, 2, 1)
    for r, rows in enumerate(given.structure.response_rows):
        products = given.products[r]
        own[:, rows, rows] += products.band.dense(products.gram.T / given.parameters.variances[r])
    return Links(own, terms.shared[:, :p], terms.nesting, terms.weights)


def fixed_information(given: Conditioned, terms: Projections) -> Array:
    """The sum of (B, X)'V^-1 (B, X)."""
    structure, fixed = given.structure, -terms.cross(terms.leverage, terms.projected)
    if len(fixed) < structure.n_fixed:
        fixed = _with_sparse_covariates(given, terms, fixed)
    for r, products in enumerate(given.products):
        gram = products.total_gram / given.parameters.variances[r]
        p = len(gram) - structure.n_covariates
        pairs = (
            (structure.response_rows[r], slice(p)),
            (structure.covariate_rows[r], slice(p, None)),
        )
        for (rows, a), (columns, b) in product(pairs, pairs):
            fixed[rows, columns] += gram[a, b]
    if terms.nesting:
        fixed -= terms.cross(terms.shared, terms.nesting.others(terms.shared))
    return fixed


def _sparse_rows(given: Conditioned, terms: Projections) -> tuple[Matrix, Matrix]:
    """The rows (covariates, subjects * K) that brief `terms` lack.

    They are those of `projected`, with the subjects' weights, and of `leverage`.
    """
    loads, moved = [], []
    for r, products in enumerate(given.products):
        products = cast(SparseProducts, products)
        own = products.cross @ given.curves(r)[0][:, 1:] / given.parameters.variances[r]
        loads.append(products.by_score(terms.weights.take(products.subjects).times(own, 0)))
        moved.append(products.by_score((own[:, None] @ terms.covariance[products.subjects])[:, 0]))
    return stacked(loads), stacked(moved)


def _with_sparse_covariates(given: Conditioned, terms: Projections, curves: Array) -> Array:
    """What the scores take from the information, with the rows that brief `terms` lack."""
    loads, moved = _sparse_rows(given, terms)
    cross = -(loads @ terms.leverage.transpose(0, 2, 1).reshape(-1, len(curves)))
    return np.block([[curves, cross.T], [cross, dense(-moved @ loads.T)]])


def _variance_information(given: Conditioned, terms: Projections) -> tuple[Array, Array]:
    """The information of the log error variances with the factor (R, p, K), and among them."""
    weights, p, precisions = terms.weights, given.structure.n_curve, given.scores.precisions
    leverage, total = weights.times(terms.leverage[:, :p], 0), terms.mean.shape[1]
    mixings = [each.used(np.eye(total)) for each in precisions]
    places = consecutive(list(map(len, mixings)))
    # For each response's precision M'AM and the scores' covariance C, the rows AMC and AMCM'.
    pushed = [each.own.transpose(2, 0, 1) @ each.used(terms.covariance) for each in precisions]
    shares = np.concatenate(pushed, axis=1) @ np.vstack(mixings).T
    squares = np.einsum("njl,nlj->jl", weights.times(shares, 0), shares)
    owners = np.eye(len(precisions)).repeat(list(map(len, mixings)), axis=1)
    variances = owners @ squares @ owners.T
    variances[np.diag_indices(len(owners))] += [each.count for each in given.products]
    variances -= 2 * np.diag(owners @ weights.total(np.einsum("njj->jn", shares)))
    by_score = np.ascontiguousarray(leverage.transpose(2, 0, 1))
    is_mixed = any(each.mixing is not None for each in precisions)
    used = np.tensordot(np.vstack(mixings), by_score, 1) if is_mixed else by_score
    mixed = np.empty((p, total, len(precisions)))
    for r, rows in enumerate(given.structure.response_rows):
        own = used[places[r]] if is_mixed else used
        mixed[..., r] = -np.tensordot(pushed[r].swapaxes(0, 1), own, ([0, 1], [0, 1])).T
        mixed[rows, :, r] += leverage[:, rows].sum(axis=0)
    if terms.nesting:
        wholes = np.array([each.whole.transpose(2, 0, 1) for each in precisions])
        own = terms.common.transpose(0, 2, 1) @ wholes @ terms.common
        others = np.array([terms.nesting.others(each) for each in own])
        variances += _traces(weights.times(own, 1), others)
        for r, each in enumerate(others):
            mixed[..., r] -= terms.cross(terms.shared[:, :p] @ each, terms.common)
    return mixed.transpose(2, 0, 1), variances / 2


def _traces(left: Array, right: Array) -> Array:
    """For stacks (R, n, K, K), the sum over subjects of tr(left[r] right[s])."""
    return left.reshape(len(left), -1) @ right.swapaxes(2, 3).reshape(len(right), -1).T


def restriction_gradient(given: Conditioned, covariance: Array) -> tuple[Array, Matrix]:
    """What REML adds to the gradient in white coordinates, with zeros for the shapes.

    It is what the fixed effects add to Fisher's identity if they too are random, with this
    `covariance`. Also returns the slopes (subjects * K, n_fixed) of the scores by them, negated.
    """
    structure, parameters = given.structure, given.parameters
    terms, p = Projections.of(given, brief=given.is_sparse), structure.n_curve
    leverage, (n, total) = terms.leverage, terms.mean.shape
    if terms.nesting:
        leverage = leverage + terms.nesting.others(terms.shared) @ terms.common.transpose(0, 2, 1)
    flat = leverage.transpose(0, 2, 1).reshape(n * total, leverage.shape[1])
    if leverage.shape[1] < structure.n_fixed:
        flat = csr_array(hstack([csr_array(flat), _sparse_rows(given, terms)[1].T]))
        moved, by_covariates, spread = _moved_by_pairs(given, terms, covariance)
    else:
        moved = (csr_array(flat) if given.is_sparse else flat) @ covariance
        moved = terms.weights.times(moved.reshape(n, total, structure.n_fixed), 0)
        by_covariates, spread = (
            [moved[..., own] for own in structure.covariate_rows],
            moved @ leverage,
        )
    own = np.zeros(structure.n_responses + structure.n_shape)
    factor = -np.tensordot(terms.projected[:, :p], spread, ([0, 2], [0, 1]))
    spread = np.ascontiguousarray(spread.transpose(1, 2, 0))
    for r, products in enumerate(given.products):
        rows, covariates = structure.response_rows[r], structure.covariate_rows[r]
        variance = parameters.variances[r]
        pushed = products.pushed(moved[:, :, rows], by_covariates[r]) / variance
        factor[rows] += pushed
        own[r] = products.gram_trace(covariance, rows, covariates) / variance / 2
        own[r] -= np.vdot(pushed, parameters.factor[rows])
        own[r] += given.scores.precisions[r].traces(spread).sum() / 2
    return np.concatenate([np.zeros(structure.n_fixed), factor.ravel(), own]), flat


def _moved_by_pairs(
    given: Conditioned, terms: Projections, covariance: Array
) -> tuple[Array, list[Array], Array]:
    """For each subject's slopes S and the covariance M, the weighted SM and SMS'.

    SM comes as its columns of the curves, and for each response those of the covariates that the
    subject has values in, as (pairs, K). No others are needed.
    """
    structure, (n, p, total), parts = given.structure, terms.leverage.shape, []
    for r, rows in enumerate(structure.covariate_rows):
        products = cast(SparseProducts, given.products[r])
        own = products.columns > 0
        loads = products.cross[own] @ given.curves(r)[0][:, 1:] / given.parameters.variances[r]
        parts.append((products.subjects[own], products.columns[own] + rows.start - 1, loads))
    subjects, columns, loads = (np.concatenate(each) for each in zip(*parts, strict=True))
    slopes, cross = (loads[:, None] @ terms.covariance[subjects])[:, 0], covariance[columns, :p]
    by_pair = (cross[:, None] @ terms.leverage[subjects])[:, 0]
    adding = csr_array(
        (np.ones(len(subjects)), (subjects, np.arange(len(subjects)))), (n, len(subjects))
    )
    starts, counts = adding.indptr[subjects], np.diff(adding.indptr)[subjects]
    for slot in range(counts.max(initial=0)):
        own = counts > slot
        other = adding.indices[starts[own] + slot]
        by_pair[own] += covariance[columns[own], columns[other], None] * slopes[other]

    def summed(left: Array, right: Array) -> Array:
        outer = (left[:, :, None] * right[:, None]).reshape(len(left), total * right.shape[1])
        return (adding @ outer).reshape(n, total, right.shape[1])

    moved = terms.leverage.transpose(0, 2, 1) @ covariance[:p, :p] + summed(slopes, cross)
    moved, by_pair = terms.weights.times(moved, 0), terms.weights.take(subjects).times(by_pair, 0)
    ends = np.cumsum([len(each[0]) for each in parts])
    return moved, np.split(by_pair, ends[:-1]), moved @ terms.leverage + summed(by_pair, slopes)


def coupling(given: Conditioned) -> Array:
    """The observed information (n_fixed, n_curve * K) between fixed effects and loadings.

    Its expectation is zero. Entry b, (a, j) is the sum of H[a, b] m[j] + u[a] (HL)[b, j].
    """
    structure, terms, p = given.structure, Projections.of(given), given.structure.n_curve
    loads = terms.leverage if terms.nesting is None else _nested_loads(given.parameters, terms)
    observed = terms.weights.contract(loads, terms.residual).transpose(0, 2, 1)
    observed -= _times_means(terms, terms.leverage, terms.projected[:, :p])
    if terms.nesting:
        others = terms.nesting.others(terms.shared)
        observed -= _times_means(terms, others, terms.shared[:, :p])
    for r, products in enumerate(given.products):
        rows, scores = structure.response_rows[r], terms.mean / given.parameters.variances[r]
        bands = products.gram @ terms.weights.times(scores, 0)
        observed[rows, rows] += products.band.dense(bands.T).transpose(1, 2, 0)
        observed[structure.covariate_rows[r], rows] += products.summed(scores)[1:]
    return observed.reshape(structure.n_fixed, -1)


def _times_means(terms: Projections, left: Array, right: Array) -> Array:
    """The weighted sum of `left` times the transpose of `right`, times each score's mean."""
    if right.shape[2] * terms.mean.shape[1] > left.shape[1]:
        return terms.weights.contract(left @ right.transpose(0, 2, 1), terms.mean)
    return terms.cross(left, right[..., None] * terms.mean[:, None, None, :])


def _nested_loads(parameters: Parameters, terms: Projections) -> Array:
    """HL for each subject's scores, with H over all rows of its cluster."""
    assert terms.nesting is not None
    nesting, factor, outer = terms.nesting, parameters.factor, slice(terms.common.shape[2])
    own, shared = (
        x[:, : len(factor)].transpose(0, 2, 1) @ factor for x in (terms.projected, terms.shared)
    )
    loads = terms.projected - terms.leverage @ own - nesting.others(terms.shared) @ shared
    loads[:, :, outer] = nesting.spread(nesting.total(loads[:, :, outer]))
    return loads


def score_jacobian(structure: Structure, parameters: Parameters, terms: Projections) -> Array:
    """Derivatives (n, K, white) of the posterior means of the white scores."""
    n, total = terms.mean.shape
    leverage = terms.leverage.transpose(0, 2, 1)
    factor = terms.covariance[:, :, None, :] * terms.residual[:, None, :, None]
    factor -= leverage[:, :, : structure.n_curve, None] * terms.mean[:, None, None, :]
    pulls = [terms.residual[:, rows] @ parameters.factor[rows] for rows in structure.response_rows]
    variances = -terms.covariance @ np.stack(pulls, axis=2)
    jacobian = np.concatenate([-leverage, factor.reshape(n, total, -1), variances], axis=2)
    if terms.nesting and (outer := terms.common.shape[2]):
        slopes = np.linalg.solve(terms.covariance[:, :outer, :outer], terms.covariance[:, :outer])
        jacobian += slopes.transpose(0, 2, 1) @ terms.nesting.others(jacobian[:, :outer])
    return jacobian
