"""The Fisher information of the loadings and score correlations, with one level.

A subject's covariance is V = BLRL'B' + errors, for loadings L and score correlations R. With
H = B'V^-1 B, the information of two changes of V is half the trace of dV V^-1 dV' V^-1.
"""

from itertools import combinations_with_replacement

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.structure import consecutive

# A matrix for each of this many subjects stays in the processor's cache.
_BATCH = 128


def covariance_information(given: Conditioned, leverage: Array, projected: Array) -> Array:
    """From the `Projections` of these names."""
    parameters, layout, p = given.parameters, given.layout, given.structure.n_curve
    leverage, projected = leverage[:, :p], projected[:, :p]
    explained = np.eye(sum(parameters.k)) - given.scores.covariance.transpose(2, 0, 1)
    if not len(layout.pairs[0]):
        return _among_loadings(given, leverage, projected, leverage, explained)
    root, inverse = parameters.root, parameters.inverse_root
    among = _among_loadings(
        given, leverage, projected, leverage @ root.T, root @ explained @ root.T
    )
    pushed = explained @ inverse
    mixed = _with_correlations(given, leverage @ inverse, root @ pushed)
    return np.block([[among, mixed], [mixed.T, _among_correlations(given, inverse.T @ pushed)]])


def _among_loadings(
    given: Conditioned, leverage: Array, projected: Array, hlr: Array, rlhlr: Array
) -> Array:
    """Entry (a, j), (b, l) is the sum of (RL'HLR)[j, l] H[a, b] + (HLR)[a, l] (HLR)[b, j]."""
    rows, columns, n = given.layout.free_rows, given.parameters.columns, len(leverage)
    places = consecutive([len(own) * k for own, k in zip(rows, given.parameters.k, strict=True)])
    matrix, weights = np.zeros((places[-1].stop,) * 2), given.scores.weights
    lefts = [leverage[:, own] for own in rows]
    rights = [np.ascontiguousarray(projected[:, own].transpose(0, 2, 1)) for own in rows]
    pushed = [hlr[:, own] for own in rows]
    responses = given.structure.by_row(np.array([each.response for each in given.structure.blocks]))
    for s, t in combinations_with_replacement(np.flatnonzero(given.parameters.k), 2):
        a, b, first, second = rows[s], rows[t], columns[s], columns[t]
        factors = weights.times(rlhlr[:, first, second].reshape(n, -1).T)
        sums = _summed_grams(given, factors, a, b, set(responses[a]) & set(responses[b]))
        sums -= _summed_products(factors, lefts[s], rights[t])
        swapped = weights.contract(pushed[s][..., second], pushed[t][..., first]).transpose(
            0, 3, 2, 1
        )
        block = swapped + sums.reshape(*swapped.shape[1::2], len(a), len(b)).transpose(2, 0, 3, 1)
        matrix[places[s], places[t]] = block.reshape(len(a) * block.shape[1], -1)
        matrix[places[t], places[s]] = matrix[places[s], places[t]].T
    return matrix


def _summed_products(factors: Array, left: Array, right: Array) -> Array:
    """Each subject's `left` times its `right`, summed with each row of `factors`."""
    (n, rows, inner), columns = left.shape, right.shape[2]
    if len(factors) * inner < columns:
        # Scores that many responses share: the scaled copies are smaller than the products.
        return np.tensordot(factors[:, :, None, None] * left, right, ([1, 3], [0, 1]))
    sums = np.zeros((len(factors), rows * columns))
    for own in (slice(start, start + _BATCH) for start in range(0, n, _BATCH)):
        sums += factors[:, own] @ (left[own] @ right[own]).reshape(-1, rows * columns)
    return sums.reshape(-1, rows, columns)


def _summed_grams(
    given: Conditioned, factors: Array, a: Array, b: Array, shared: set[int]
) -> Array:
    """Rows a and columns b of B'WB, summed over subjects with each row of `factors`.

    Only the responses that are `shared` between a and b add anything.
    """
    sums = np.zeros((len(factors), len(a), len(b)))
    for r in shared:
        own = given.structure.response_rows[r]
        left, right = (slice(*each.searchsorted([own.start, own.stop])) for each in (a, b))
        products = given.products[r]
        grams = products.band.dense(factors @ products.gram.T / given.parameters.variances[r])
        sums[:, left, right] = grams[:, a[left, None] - own.start, b[right] - own.start]
    return sums


def _with_correlations(given: Conditioned, hl: Array, rlhl: Array) -> Array:
    """Entry (a, j), (m, n) is the sum of (HL)[a, m] (RL'HL)[j, n] + (HL)[a, n] (RL'HL)[j, m]."""
    (first, second), blocks = given.layout.pairs, []
    for rows, columns in zip(given.layout.free_rows, given.parameters.columns, strict=True):
        sums = given.scores.weights.contract(hl[:, rows], rlhl[:, columns]).transpose(0, 2, 1, 3)
        blocks.append((sums[..., first, second] + sums[..., second, first]).reshape(-1, len(first)))
    return np.vstack(blocks)


def _among_correlations(given: Conditioned, lhl: Array) -> Array:
    """With A = L'HL, entry (j, l), (m, n) is the sum of A[j, m] A[l, n] + A[j, n] A[l, m]."""
    first, second = given.layout.pairs
    matrix, by_score = np.empty((len(first),) * 2), np.ascontiguousarray(lhl.transpose(1, 2, 0))
    for j in np.unique(first):
        own = first == j
        sums = by_score[second[own]] @ given.scores.weights.times(by_score[j]).T
        matrix[own] = (sums + sums.swapaxes(1, 2))[:, first, second]
    return matrix
