"""Fisher information, and the derivatives of each subject's scores, in white coordinates.

For a subject with basis B, covariance V, residuals e and white loadings L, write H = B'V^-1 B
and u = B'V^-1 e. Subjects come first in this module, so that NumPy multiplies stacks of matrices.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Chunk, Posterior, response_curves
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import SparseProducts
from pfda_py.curves.core.structure import Structure
from pfda_py.wide import dense, stacked

# A matrix for each of this many subjects stays in the processor's cache.
_BATCH = 128


@dataclass(frozen=True)
class Information:
    """Sums over units: the Fisher information `matrix`, and `outer`, the sum of uu'.

    With two levels, `inner` has the sums of H and of uu' over the subjects.
    """

    matrix: Array
    outer: Array
    inner: "Information | None" = None

    def __add__(self, other: "Information") -> "Information":
        inner = self.inner and other.inner and self.inner + other.inner
        return Information(self.matrix + other.matrix, self.outer + other.outer, inner)

    def of_set(self, score_set: int) -> "Information":
        """The sums over the units that own these scores."""
        return self.inner if self.inner and score_set else self

    def scaled(self, factor: float) -> "Information":
        """An estimate for `factor` times the subjects. Noise in `outer` grows with its root."""
        surprise = (self.outer - self.precision) * np.sqrt(factor)
        inner = self.inner and self.inner.scaled(factor)
        return Information(self.matrix * factor, self.precision * factor + surprise, inner)

    @property
    def precision(self) -> Array:
        """The sum of H, which is also the information of the mean curves."""
        return self.matrix[: len(self.outer), : len(self.outer)]


@dataclass(frozen=True)
class SubjectTerms:
    """Arrays by subject from which the derivatives are built.

    Attributes
    ----------
    mean, covariance : (n, K) and (n, K, K), of the white scores.
    projected : (n, n_fixed, K), (B, X)'WBL with W the rows' precisions.
    leverage : (n, n_fixed, K), (B, X)'V^-1 BL.
    residual : (n, n_curve), u.
    shared : (n, n_fixed, outer scores), g. Between two subjects of a cluster, H is -g_i g_j'.
    """

    mean: Array
    covariance: Array
    projected: Array
    leverage: Array
    residual: Array
    shared: Array
    nesting: Nesting | None

    @classmethod
    def of(
        cls,
        structure: Structure,
        parameters: Parameters,
        chunk: Chunk,
        scores: Posterior,
        *,
        brief: bool = False,
    ) -> "SubjectTerms":
        """If `brief`, without the covariates' rows."""
        total, n = scores.mean.shape
        projected = np.empty((n, structure.n_curve if brief else structure.n_fixed, total))
        residual = np.empty((n, structure.n_curve))
        for r, products in enumerate(chunk):
            curves, coefficients = response_curves(structure, parameters, r)
            rows, variance = structure.response_rows[r], parameters.variances[r]
            curves = curves / variance
            both = (products.gram.T @ products.band.linear(curves)).reshape(n, -1, total + 1)
            projected[:, rows] = both[:, :, 1:]
            if not brief:
                projected[:, structure.covariate_rows[r]] = products.loads(curves[:, 1:])
            residual[:, rows] = products.adjusted(coefficients).T / variance - both[:, :, 0]
        mean = np.ascontiguousarray(scores.mean.T)
        covariance = np.ascontiguousarray(scores.covariance.transpose(2, 0, 1))
        residual -= (projected[:, : structure.n_curve] @ mean[:, :, None])[:, :, 0]
        leverage, outer = projected @ covariance, parameters.k[0] * structure.nested
        shared = leverage[:, :, :outer]
        if outer and scores.nesting:
            root = np.linalg.cholesky(covariance[scores.nesting.offsets[:-1], :outer, :outer])
            shared = shared @ scores.nesting.spread(np.linalg.inv(root).transpose(0, 2, 1))
        return cls(mean, covariance, projected, leverage, residual, shared, scores.nesting)


def information(
    structure: Structure,
    parameters: Parameters,
    chunk: Chunk,
    scores: Posterior,
    terms: SubjectTerms,
) -> Information:
    """The expected information of a chunk's subjects, apart from the error models' shapes."""
    fixed = fixed_information(structure, parameters, chunk, terms)
    mixed, variances = _variance_information(structure, chunk, scores, terms)
    loadings = _loading_information(structure, parameters, chunk, terms)
    a, b = len(fixed), len(fixed) + len(loadings)
    matrix = np.zeros((b + len(variances),) * 2)
    matrix[:a, :a], matrix[a:b, a:b], matrix[b:, b:] = fixed, loadings, variances
    matrix[a:b, b:], matrix[b:, a:b] = mixed, mixed.T
    return Information(matrix, terms.residual.T @ terms.residual)


def fixed_information(
    structure: Structure, parameters: Parameters, chunk: Chunk, terms: SubjectTerms
) -> Array:
    """The sum of (B, X)'V^-1 (B, X)."""
    fixed = -np.tensordot(terms.leverage, terms.projected, ([0, 2], [0, 2]))
    if len(fixed) < structure.n_fixed:
        fixed = _with_sparse_covariates(structure, parameters, chunk, terms, fixed)
    for r, products in enumerate(chunk):
        gram, curve = products.total_gram / parameters.variances[r], structure.response_rows[r]
        p = curve.stop - curve.start
        pairs = (curve, slice(p)), (structure.covariate_rows[r], slice(p, None))
        for (rows, a), (columns, b) in product(pairs, pairs):
            fixed[rows, columns] += gram[a, b]
    if terms.nesting:
        fixed -= np.tensordot(terms.shared, terms.nesting.others(terms.shared), ([0, 2], [0, 2]))
    return fixed


def _with_sparse_covariates(
    structure: Structure, parameters: Parameters, chunk: Chunk, terms: SubjectTerms, curves: Array
) -> Array:
    """What the scores take from the information, with the rows that brief `terms` lack."""
    loads, moved = [], []
    for r, products in enumerate(chunk):
        assert isinstance(products, SparseProducts)
        own = products.cross @ parameters.factor[structure.response_rows[r]]
        own /= parameters.variances[r]
        loads.append(products.by_score(own))
        moved.append(products.by_score((own[:, None] @ terms.covariance[products.subjects])[:, 0]))
    cross = -(stacked(loads) @ terms.leverage.transpose(0, 2, 1).reshape(-1, len(curves)))
    return np.block([[curves, cross.T], [cross, dense(-stacked(moved) @ stacked(loads).T)]])


def _loading_information(
    structure: Structure, parameters: Parameters, chunk: Chunk, terms: SubjectTerms
) -> Array:
    """Entry (a, j), (b, l) is the sum of (L'HL)[j, l] H[a, b] + (HL)[a, l] (HL)[b, j]."""
    (n, total), p = terms.mean.shape, structure.n_curve
    leverage = terms.leverage[:, :p]
    explained = (np.eye(total) - terms.covariance).reshape(n, -1).T
    weighted = np.zeros((total * total, p, p))
    for start in range(0, n if total else 0, _BATCH):
        own = slice(start, start + _BATCH)
        removed = leverage[own] @ np.ascontiguousarray(terms.projected[own, :p].transpose(0, 2, 1))
        weighted -= (explained[:, own] @ removed.reshape(-1, p * p)).reshape(-1, p, p)
    for r, (products, rows) in enumerate(zip(chunk, structure.response_rows, strict=True)):
        bands = explained @ products.gram.T / parameters.variances[r]
        weighted[:, rows, rows] += products.band.dense(bands)
    flat = leverage.reshape(n, -1)
    swapped = (flat.T @ flat).reshape(p, total, p, total).transpose(0, 3, 2, 1)
    matrix = weighted.reshape(total, total, p, p).transpose(2, 0, 3, 1) + swapped
    return matrix.reshape(p * total, p * total)


def _variance_information(
    structure: Structure, chunk: Chunk, scores: Posterior, terms: SubjectTerms
) -> tuple[Array, Array]:
    """The information between loadings and log error variances, and among the latter."""
    leverage = terms.leverage[:, : structure.n_curve]
    n, p, total = leverage.shape
    flat = leverage.reshape(n, p * total)
    shares = [
        np.ascontiguousarray(precision.transpose(2, 0, 1)) @ terms.covariance
        for precision in scores.precisions
    ]
    mixed = np.empty((*leverage.shape[1:], len(chunk)))
    variances = np.array([[np.einsum("njl,nlj->", a, b) for a in shares] for b in shares])
    for r, (share, rows) in enumerate(zip(shares, structure.response_rows, strict=True)):
        crossed = flat.T @ share.reshape(n, total * total)
        mixed[..., r] = -np.einsum("ajjl->al", crossed.reshape(p, total, total, total))
        mixed[rows, :, r] += leverage[:, rows].sum(axis=0)
        variances[r, r] += chunk[r].count - 2 * np.einsum("njj->", share)
    return mixed.reshape(-1, len(chunk)), variances / 2


def coupling(
    structure: Structure, parameters: Parameters, chunk: Chunk, scores: Posterior
) -> Array:
    """The observed information (n_fixed, n_curve * K) between fixed effects and loadings.

    Its expectation is zero. Entry b, (a, j) is the sum of H[a, b] m[j] + u[a] (HL)[b, j].
    """
    terms, p = SubjectTerms.of(structure, parameters, chunk, scores), structure.n_curve
    loads = terms.leverage if terms.nesting is None else _nested_loads(parameters, terms)
    observed = np.tensordot(loads, terms.residual, (0, 0)).transpose(0, 2, 1)
    scaled = terms.projected[:, :p, :, None] * terms.mean[:, None, None, :]
    observed -= np.tensordot(terms.leverage, scaled, ([0, 2], [0, 2]))
    if terms.nesting:
        scaled = terms.shared[:, :p, :, None] * terms.mean[:, None, None, :]
        observed -= np.tensordot(terms.nesting.others(terms.shared), scaled, ([0, 2], [0, 2]))
    for r, products in enumerate(chunk):
        rows, weights = structure.response_rows[r], terms.mean / parameters.variances[r]
        observed[rows, rows] += products.band.dense((products.gram @ weights).T).transpose(1, 2, 0)
        observed[structure.covariate_rows[r], rows] += products.summed(weights)[1:]
    return observed.reshape(structure.n_fixed, -1)


def _nested_loads(parameters: Parameters, terms: SubjectTerms) -> Array:
    """HL for each subject's scores, with H over all rows of its cluster."""
    assert terms.nesting is not None
    nesting, factor, outer = terms.nesting, parameters.factor, slice(parameters.k[0])
    own, shared = (
        x[:, : len(factor)].transpose(0, 2, 1) @ factor for x in (terms.projected, terms.shared)
    )
    loads = terms.projected - terms.leverage @ own - nesting.others(terms.shared) @ shared
    loads[:, :, outer] = nesting.spread(nesting.total(loads[:, :, outer]))
    return loads


def score_jacobian(structure: Structure, parameters: Parameters, terms: SubjectTerms) -> Array:
    """Derivatives (n, K, white) of the posterior means of the white scores."""
    n, total = terms.mean.shape
    leverage = terms.leverage.transpose(0, 2, 1)
    factor = terms.covariance[:, :, None, :] * terms.residual[:, None, :, None]
    factor -= leverage[:, :, : structure.n_curve, None] * terms.mean[:, None, None, :]
    pulls = [terms.residual[:, rows] @ parameters.factor[rows] for rows in structure.response_rows]
    variances = -terms.covariance @ np.stack(pulls, axis=2)
    jacobian = np.concatenate([-leverage, factor.reshape(n, total, -1), variances], axis=2)
    if terms.nesting and (outer := parameters.k[0]):
        slopes = np.linalg.solve(terms.covariance[:, :outer, :outer], terms.covariance[:, :outer])
        jacobian += slopes.transpose(0, 2, 1) @ terms.nesting.others(jacobian[:, :outer])
    return jacobian
