"""Principal components: the rotation of the scores that makes each set's loadings orthogonal."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, orth

from pfda_py.arrays import Array, diagonal_blocks
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.structure import Structure


def orthogonal(structure: Structure, parameters: Parameters) -> Parameters:
    """The same model, with each set's loadings orthogonal and in order of decreasing size."""
    turns = [
        np.linalg.svd(parameters.loadings[own.rows, columns], full_matrices=False)[2].T
        for own, columns in zip(structure.prior.sets, parameters.columns, strict=True)
    ]
    return rotated(parameters, diagonal_blocks(turns))


def leading(structure: Structure, parameters: Parameters, k: tuple[int, ...]) -> Parameters:
    """With only the `k` leading components of each set."""
    parameters = orthogonal(structure, parameters)
    kept = np.concatenate(
        [own.start + np.arange(n) for own, n in zip(parameters.columns, k, strict=True)]
    )
    return replace(
        parameters,
        loadings=parameters.loadings[:, kept],
        correlation=parameters.correlation[np.ix_(kept, kept)],
        k=k,
    )


def aligned(parameters: Parameters, loadings: Array) -> Parameters:
    """Flip components so that each points the way of the same column of `loadings`."""
    agreement = (parameters.loadings * loadings).sum(axis=0)
    return rotated(parameters, np.diag(np.where(agreement < 0, -1.0, 1.0)))


def principal(structure: Structure, parameters: Parameters) -> Parameters:
    """Orthogonal components, each signed so that its value of largest size is positive."""
    parameters = orthogonal(structure, parameters)
    grids = [block.basis(np.linspace(*block.basis.domain, 101)) for block in structure.blocks]
    values = block_diag(*grids)
    peaks = np.abs(values @ parameters.loadings).argmax(axis=0)
    return aligned(parameters, values[peaks].T)


def rotated(parameters: Parameters, rotation: Array) -> Parameters:
    correlation = parameters.correlation
    if len(parameters.k) > 1:
        correlation = rotation.T @ correlation @ rotation
    return replace(parameters, loadings=parameters.loadings @ rotation, correlation=correlation)


def rotations(factor: Array, same_level: Array) -> Array:
    """An orthonormal basis of the changes of the factor that only rotate one level's scores."""
    first, second = np.nonzero(np.triu(same_level, 1))
    turns, pair = np.zeros((*factor.shape, len(first))), np.arange(len(first))
    turns[:, first, pair], turns[:, second, pair] = factor[:, second], -factor[:, first]
    turns = turns.reshape(factor.size, len(first))
    return orth(turns) if len(first) else turns


def without_rotations(factor: Array, levels: Array, changes: Array) -> Array:
    """Changes (m, n_curve, K) of the factor, less their projections on its `rotations`."""
    changes = changes.copy()
    for own in (np.flatnonzero(levels == level) for level in np.unique(levels)):
        part = factor[:, own]
        _, lengths, axes = np.linalg.svd(part, full_matrices=len(own) > len(part))
        squares = np.pad(lengths**2, (0, len(own) - len(lengths)))
        sums = squares[:, None] + squares
        sums[sums <= sums.max() * (np.finfo(float).eps * factor.size) ** 2] = np.inf
        # In the principal axes, each pair of scores turns by an angle of its own.
        part = part @ axes.T
        products = part.T @ changes[..., own] @ axes.T
        changes[..., own] -= part @ ((products - products.swapaxes(1, 2)) / sums @ axes)
    return changes


def sizes(parameters: Parameters) -> Array:
    """The standard deviations of the component scores, for orthogonal loadings."""
    return np.maximum(np.linalg.norm(parameters.loadings, axis=0), 1e-150)


def idle_sets(structure: Structure, parameters: Parameters, rows: float, floor: float) -> list[int]:
    """The score sets with a component at the floor, or too small to show in all rows together."""
    variances = sizes(orthogonal(structure, parameters)) ** 2
    least = max(1.01 * floor, parameters.variances.min() / rows)
    return [s for s, own in enumerate(parameters.columns) if (variances[own] < least).any()]


def component_changes(structure: Structure, parameters: Parameters, changes: Array) -> Array:
    """First-order changes (n_curve, K, m) of the unit components, for m changes of the factor.

    `changes` is (n_curve, K, m). Each component is an eigenvector of its set's FF'.
    """
    result = np.zeros(changes.shape)
    variances = sizes(parameters) ** 2
    units = parameters.loadings / np.sqrt(variances)
    for each, columns in zip(structure.prior.sets, parameters.columns, strict=True):
        rows, level = each.rows, structure.prior.levels(parameters.k) == each.level
        factor, change = parameters.factor[rows, level], changes[rows, level]
        own = units[rows, columns]
        outside = np.eye(len(own)) - own @ own.T
        for j in range(columns.start, columns.stop):
            unit, gaps = units[rows, j], variances[j] - variances[columns]
            pushed = np.einsum("akm,k->am", change, unit @ factor)
            pushed += factor @ np.einsum("akm,a->km", change, unit)
            resolvent = own * (gaps / (gaps**2 + 1e-30)) @ own.T
            result[rows, j] = (resolvent + outside / max(variances[j], 1e-15)) @ pushed
    return result


def score_covariance_changes(structure: Structure, parameters: Parameters, changes: Array) -> Array:
    """First-order changes (K, K, m) of the covariance matrix of the component scores."""
    units = parameters.loadings / sizes(parameters)
    turned = np.einsum(
        "ajm,ak->jkm", component_changes(structure, parameters, changes), parameters.factor
    )
    turned += np.einsum("aj,akm->jkm", units, changes)
    loadings = units.T @ parameters.factor * structure.prior.same_level(parameters.k)
    half = np.einsum("jkm,lk->jlm", turned, loadings)
    return half + half.transpose(1, 0, 2)
