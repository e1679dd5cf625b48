"""The information about the error models' shapes, which borders that of the other parameters."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.rows import Residuals
from pfda_py.curves.core.information import Projections

_LEAST_OWN_SHARE = 0.02


def shape_information(residuals: Residuals, terms: Projections, own: slice) -> tuple[Array, Array]:
    """That of a response's log variance and shape: among themselves, and with the loadings.

    The first is the average information (Gilmour, Thompson and Cullis, 1995), which needs no trace
    of a dense matrix. The second is the expected one. `own` are the response's curve coefficients.
    """
    rows, changes = residuals.source.rows, residuals.changes()
    (count, width, n), p = changes.shape, terms.residual.shape[1]
    solved = residuals.source.process.solve(
        changes.reshape(-1, n) if n else np.empty((count * width, 0))
    )
    pulls = rows.subject_products(residuals.loadings, solved)
    pulls = pulls.reshape(rows.n_subjects, width - 1, count, width)
    solved, first = solved.reshape(changes.shape), pulls[..., 0]
    among = rows.row_weights.times(changes[:, 0]) @ solved[:, 0].T
    among -= terms.weights.contract(first, terms.covariance @ first, ([0, 1], [0, 1]))
    by_factor = -terms.weights.contract(terms.leverage[:, :p], pulls[..., 1:], ([0, 2], [0, 1]))
    if width > 1:
        direct = rows.project(
            (solved[:, 1:] / residuals.deviations).reshape(count * (width - 1), n)
        )
        by_factor[own] += direct.reshape(-1, count, width - 1)
    return among / 2, by_factor.transpose(1, 0, 2)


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
