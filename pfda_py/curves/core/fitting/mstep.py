"""The M-step of Redd (2010), which keeps the components orthonormal."""

import numpy as np
from scipy.linalg import lapack

from pfda_py.arrays import Array, diagonal_blocks
from pfda_py.curves.core.components import aligned, orthogonal, sizes
from pfda_py.curves.core.estep import Expectation, Moments, response_curves
from pfda_py.curves.core.fitting.penalty import LATENT_FIXED_RIDGE, LATENT_RIDGE
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.structure import Structure
from pfda_py.wide import dense


def maximise(
    structure: Structure,
    parameters: Parameters,
    expected: Expectation,
    penalties: Array,
    minimum_variance: float,
) -> Parameters:
    """Update the error variances, the means, each component in turn, and the score covariance."""
    variances = np.maximum(_error_variances(structure, parameters, expected), minimum_variance)
    fixed, loadings = parameters.fixed.copy(), parameters.loadings.copy()
    for r, moments in enumerate(expected.moments):
        rows, covariates = structure.response_rows[r], structure.covariate_rows[r]
        gram, cross = _in_scores(parameters, moments)
        stiffness = variances[r] * curve_stiffness(structure, parameters, penalties)[rows]
        curves = np.column_stack([fixed[rows], loadings[rows]])
        ridge = LATENT_FIXED_RIDGE * structure.discrete[r]
        curves[:, 0], fixed[covariates] = _mean(
            gram,
            cross,
            dense(moments.totals),
            curves,
            np.pad(stiffness[:, 0], (0, structure.n_covariates)) + ridge,
        )
        target = cross[0] - (cross[1:].T @ fixed[covariates]).T
        for j, own in _component_rows(structure, parameters, r):
            curves[:, j] = 0.0
            right = target[own, j] - np.einsum("lab,bl->a", gram[j, :, own], curves)
            curves[own, j] = _solve(gram[j, j, own, own], stiffness[own, j], right)
        fixed[rows], loadings[rows] = curves[:, 0], curves[:, 1:]
    loadings, correlation = _absorb(parameters, expected, loadings)
    latent = (loadings[structure.latent[: structure.n_curve]] ** 2).sum(axis=0)
    loadings /= np.sqrt(1 + LATENT_RIDGE * latent / expected.scores[0, 0])
    updated = orthogonal(
        structure, Parameters(fixed, loadings, correlation, variances, parameters.k)
    )
    lift = np.maximum(np.sqrt(minimum_variance) / sizes(updated), 1.0)
    updated = Parameters(fixed, updated.loadings * lift, updated.correlation, variances, updated.k)
    return aligned(updated, parameters.loadings)


def curve_stiffness(structure: Structure, parameters: Parameters, penalties: Array) -> Array:
    """The diagonal penalty (n_curve, K + 1) on the mean and on each column of loadings."""
    by_row = np.column_stack([structure.by_row(column) for column in penalties.T])
    by_row *= structure.roughness[:, None]
    return np.column_stack([by_row[:, 0], by_row[:, 1:] / sizes(parameters) ** 2])


def smoother_edf(
    structure: Structure, parameters: Parameters, expected: Expectation, penalties: Array
) -> Array:
    """Degrees of freedom (blocks, 2): the traces of the M-step's smoothers.

    The j-th component of a set gives up j - 1 of them to be orthogonal to those before it.
    """
    traces = np.zeros((structure.n_curve, sum(parameters.k) + 1))
    for r, moments in enumerate(expected.moments):
        rows, (gram, _) = structure.response_rows[r], _in_scores(parameters, moments)
        stiffness = (
            parameters.variances[r] * curve_stiffness(structure, parameters, penalties)[rows]
        )
        for j, own in [(0, slice(None)), *_component_rows(structure, parameters, r)]:
            matrix = gram[j, j, own, own]
            traces[rows, j][own] = _solve(matrix, stiffness[own, j], matrix).diagonal()
    totals = np.maximum(traces[:, 1:].sum(axis=0), 1e-12)
    earlier = np.concatenate([np.arange(count) for count in parameters.k])
    components = traces[:, 1:] @ (np.maximum(totals - earlier, 1.0) / totals)
    return np.array(
        [[traces[rows, 0].sum(), components[rows].sum()] for rows in structure.block_rows]
    )


def _solve(gram: Array, stiffness: Array, right: Array) -> Array:
    matrix = gram + np.diag(stiffness + 1e-11)
    *_, solution, singular = lapack.dgesv(matrix, right)
    # The jitter can be lost in rounding beside a large gram.
    return np.linalg.pinv(matrix, hermitian=True) @ right if singular else solution


def _error_variances(structure: Structure, parameters: Parameters, expected: Expectation) -> Array:
    squares = [
        moments.normal_residual(*response_curves(structure, parameters, r))[2]
        for r, moments in enumerate(expected.moments)
    ]
    groups, counts = structure.variance_groups, [moments.count for moments in expected.moments]
    return groups @ (squares @ groups / (counts @ groups)) + structure.discrete


def _in_scores(parameters: Parameters, moments: Moments) -> tuple[Array, Array]:
    """The moments for the correlated scores instead of the white ones."""
    if len(parameters.k) == 1:
        return moments.gram, moments.cross
    root = np.eye(len(moments.gram))
    root[1:, 1:] = parameters.root
    half = root @ moments.gram.reshape(len(root), len(root), -1)
    return (root @ half.reshape(len(root), -1)).reshape(moments.gram.shape), moments.cross @ root.T


def _mean(
    gram: Array, cross: Array, totals: Array, curves: Array, stiffness: Array
) -> tuple[Array, Array]:
    """The mean curve and the covariate coefficients, given the components."""
    right = cross[0, :, 0] - np.einsum("lab,bl->a", gram[0, 1:], curves[:, 1:])
    if len(totals) == 1:
        return _solve(gram[0, 0], stiffness, right), np.empty(0)
    right = np.append(right, totals[1:, 0] - np.tensordot(cross[1:, :, 1:], curves[:, 1:], 2))
    matrix = np.block([[gram[0, 0], cross[1:, :, 0].T], [cross[1:, :, 0], totals[1:, 1:]]])
    solution = _solve(matrix, stiffness, right)
    return solution[: len(curves)], solution[len(curves) :]


def _component_rows(
    structure: Structure, parameters: Parameters, response: int
) -> list[tuple[int, slice]]:
    """Each column of a response's curves that holds a component, with the rows that it fills."""
    start, pairs = 0, []
    for block in structure.blocks_of(response):
        columns, own = parameters.columns[block.score_set], slice(start, start + block.size)
        pairs += [(j + 1, own) for j in range(columns.start, columns.stop)]
        start = own.stop
    return pairs


def _absorb(parameters: Parameters, expected: Expectation, loadings: Array) -> tuple[Array, Array]:
    """Move each set's mean E[zz'] into its loadings, so that scores keep unit variance."""
    moment = parameters.root @ (expected.scores[1:, 1:] / expected.scores[0, 0]) @ parameters.root.T
    if len(parameters.k) == 1:
        return loadings @ np.linalg.cholesky(moment), parameters.correlation
    roots = diagonal_blocks([np.linalg.cholesky(moment[own, own]) for own in parameters.columns])
    correlation = np.linalg.solve(roots, np.linalg.solve(roots, moment).T)
    return loadings @ roots, correlation * (1 - 1e-12) + 1e-12 * np.eye(len(moment))
