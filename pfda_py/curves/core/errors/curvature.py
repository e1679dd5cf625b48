"""The information about the error models' shapes, which borders that of the other parameters."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.rows import Residuals
from pfda_py.curves.core.information import Projections

_LEAST_OWN_SHARE = 0.02


def average_information(residuals: Residuals) -> Array:
    """That of a response's log variance and shape (Gilmour, Thompson and Cullis, 1995).

    Unlike the expected information, it needs no trace of a dense matrix.
    """
    rows, scores = residuals.source.rows, residuals.scores
    changes = residuals.changes(residuals.mean[None])[:, 0]
    solved = residuals.source.process.solve(changes)
    pulls = rows.subject_products(residuals.loadings, solved)
    known = scores.covariance.transpose(2, 0, 1) @ pulls
    among = rows.row_weights.times(changes) @ solved.T
    return (among - scores.weights.contract(pulls, known, ([0, 1], [0, 1]))) / 2


def with_loadings(residuals: Residuals, terms: Projections, own: slice) -> Array:
    """The expected information (shape, n_curve, K) between a response's shape and the loadings.

    `own` are the response's curve coefficients.
    """
    rows, changes = residuals.source.rows, residuals.changes(residuals.known_loadings)[1:]
    (count, width, n), p = changes.shape, terms.residual.shape[1]
    if not width:
        return np.zeros((count, p, 0))
    solved = residuals.source.process.solve(changes.reshape(count * width, n))
    pulls = rows.subject_products(residuals.loadings, solved).reshape(-1, width, count, width)
    by_factor = -terms.weights.contract(terms.leverage[:, :p], pulls, ([0, 2], [0, 1]))
    by_factor[own] += rows.project(solved / residuals.deviations).reshape(-1, count, width)
    return by_factor.transpose(1, 0, 2)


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
