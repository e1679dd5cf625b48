"""How much the data say about the variances of random intercepts.

For the ridge S of the intercepts and their posterior covariance C, the matrix M = I - S^1/2 C S^1/2
holds the share of each intercept that is not shrunk away. The restricted information between the
log variances of terms g and h is trace(M_gh M_hg) / 2.
"""

import numpy as np

from pfda_py.arrays import Array


def variance_doubts(posterior: Array, penalty: Array, marks: Array) -> tuple[Array, Array]:
    """The covariance of the terms' log variances, and each term's typical unshrunk share.

    `posterior` is C for all fixed effects, `penalty` the diagonal of their S, and `marks` has a row
    for each term, with 1 at its intercepts.
    """
    own = np.flatnonzero(marks.any(axis=0))
    roots, marks = np.sqrt(penalty[own]), marks[:, own]
    kept = np.eye(len(own)) - roots[:, None] * posterior[np.ix_(own, own)] * roots
    squares = marks @ (kept * kept.T) @ marks.T
    sizes = np.sqrt(np.maximum(squares.diagonal(), np.finfo(float).eps ** 2))
    scales = np.outer(sizes, sizes)
    covariance = 2 * np.linalg.pinv(squares / scales, hermitian=True) / scales
    return covariance, sizes**2 / np.maximum(marks @ kept.diagonal(), sizes**2)


def prior_changes(root: Array, carry: Array, penalty: Array, marks: Array) -> Array:
    """Independent sampling errors (terms, n, n) of the intercepts' part of a sandwich's meat."""
    values, vectors = np.linalg.eigh(variance_doubts(carry @ root.T, penalty, marks)[0])
    errors = (vectors * np.sqrt(np.maximum(values, 0.0))).T @ marks * penalty
    return np.array([root.T * each @ root for each in errors])
