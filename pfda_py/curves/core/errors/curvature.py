"""The information about the error models' shapes, which borders that of the other parameters."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.rows import Residuals
from pfda_py.curves.core.information import Information, SubjectTerms
from pfda_py.curves.core.structure import Structure

_LEAST_OWN_SHARE = 0.02


def bordered(
    structure: Structure, terms: SubjectTerms, plain: Information, parts: dict[int, Residuals]
) -> Information:
    """Add a row and a column for each number of the shapes.

    With the loadings it is the expected information. Among variances and shapes it is the average
    information (Gilmour, Thompson and Cullis, 1995), which needs no trace of a dense matrix.
    """
    size, p = len(plain.matrix), structure.n_curve
    matrix = np.pad(plain.matrix, (0, structure.n_shape))
    factor = slice(structure.n_fixed, size - structure.n_responses)
    for r, residuals in parts.items():
        own = np.r_[factor.stop + r, size + np.r_[structure.shape_rows[r]]]
        if len(own) == 1:
            continue
        among, by_factor = _response(residuals, terms, structure.response_rows[r], p)
        matrix[np.ix_(own, own)] = among
        matrix[own[1:], factor] = by_factor[1:]
        matrix[factor, own[1:]] = by_factor[1:].T
    return replace(plain, matrix=matrix)


def _response(residuals: Residuals, terms: SubjectTerms, own: slice, p: int) -> tuple[Array, Array]:
    rows, changes = residuals.source.rows, residuals.changes()
    count, width, n = changes.shape
    solved = residuals.source.process.solve(
        changes.reshape(-1, n) if n else np.empty((count * width, 0))
    )
    pulls = rows.subject_products(residuals.loadings, solved)
    pulls = pulls.reshape(rows.n_subjects, width - 1, count, width)
    solved = solved.reshape(changes.shape)
    first = pulls[..., 0]
    among = changes[:, 0] @ solved[:, 0].T - np.tensordot(
        first, terms.covariance @ first, ([0, 1], [0, 1])
    )
    by_factor = -np.tensordot(terms.leverage[:, :p], pulls[..., 1:], ([0, 2], [0, 1]))
    if width > 1:
        direct = rows.project(
            (solved[:, 1:] / residuals.deviations).reshape(count * (width - 1), n)
        )
        by_factor[own] += direct.reshape(-1, count, width - 1)
    return among / 2, by_factor.transpose(1, 0, 2).reshape(count, -1)


def definite(fisher: Array, penalty: Array, first: int) -> Array:
    """Raise the information of the parameters from `first` on, so that it has no negative part.

    Its two kinds of entry need not agree in a small sample.
    """
    rest = fisher[:first, :first] + penalty[:first, :first]
    rest = rest + np.diag(1e-9 * rest.diagonal() + 1e-9)
    cross, own = fisher[:first, first:], fisher[first:, first:]
    explained = cross.T @ np.linalg.solve(rest, cross)
    sizes, axes = np.linalg.eigh(own)
    root = axes * np.sqrt(np.maximum(sizes, 1e-9 * sizes.max() + 1e-9))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, explained).T))
    lift = root @ vectors * np.sqrt(np.maximum(values - 1 + _LEAST_OWN_SHARE, 0.0))
    raised = fisher.copy()
    raised[first:, first:] += lift @ lift.T
    return raised
