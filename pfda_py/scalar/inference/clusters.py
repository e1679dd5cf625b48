"""Errors and tests that allow for any dependence among the visits of one patient."""

import numpy as np

from pfda_py.arrays import Array


def cluster_scores(
    columns: Array, hat_root: Array, residuals: Array, clusters: Array, power: float
) -> Array:
    """Each cluster's X'(I - H)^-power e, where H is its block of ``hat_root @ hat_root.T``.

    Residuals are smaller than errors. A power of 1/2 undoes that on average, and a power of 1
    gives the residuals with the cluster left out (Bell and McCaffrey, 2002).
    """
    ends, scores = np.cumsum(np.bincount(clusters))[:-1], []
    for rows in np.split(np.argsort(clusters, kind="stable"), ends):
        vectors, singular, _ = np.linalg.svd(hat_root[rows], full_matrices=False)
        left, own = 1 - singular**2, residuals[rows]
        gains = np.where(left > 1e-8, np.maximum(left, 1e-8) ** -power - 1, 0.0)
        scores.append((own + vectors @ (gains * (own @ vectors))) @ columns[rows])
    return np.array(scores)


def score_share(directions: Array, held: Array, residuals: Array, clusters: Array) -> float:
    """The share of the clusters' squared scores that is systematic, as in Hotelling's test.

    `residuals` are those of a fit on the orthonormal columns `held`.
    """
    scores, total = (
        cluster_scores(directions, held, residuals, clusters, 0.5),
        residuals @ directions,
    )
    share = total @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ total / len(scores)
    return min(float(share), 1.0)
