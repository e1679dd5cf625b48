"""The principal components of all smooth variation: the loadings' and a serial process'.

A process is reported only for a model of one block.
"""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis.base import gauss_legendre
from pfda_py.curves.core.components import principal, sizes
from pfda_py.curves.core.errors.forecast import Projection
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.structure import Structure

_STEP = 1e-5


def process_covariance(structure: Structure, parameters: Parameters) -> Array:
    """The covariance, over all subjects, of the serial process' coefficients in the basis."""
    (block,), (model,) = structure.blocks, structure.processes.values()
    projection = Projection.of(block)
    return (
        projection.covariance(model, parameters.shape) * parameters.variances[0] * model.mean_size
    )


def whole_spectrum(structure: Structure, parameters: Parameters) -> Parameters:
    """Principal parameters with a component for each basis function, the process included."""
    if not structure.serial:
        return parameters
    total = parameters.loadings @ parameters.loadings.T + process_covariance(structure, parameters)
    values, vectors = np.linalg.eigh(total)
    loadings = vectors * np.sqrt(np.maximum(values, 1e-12 * values.max()))
    whole = replace(parameters, loadings=loadings, correlation=np.eye(len(total)), k=(len(total),))
    return principal(structure, whole)


def variance_shares(structure: Structure, parameters: Parameters) -> Array:
    """Each principal component's share of its set's variance, any process included."""
    whole = whole_spectrum(structure, parameters)
    variances = sizes(whole) ** 2
    if not structure.serial:
        return np.concatenate([variances[own] / variances[own].sum() for own in whole.columns])
    (block,), (model,) = structure.blocks, structure.processes.values()
    nodes, weights = gauss_legendre(np.linspace(*block.basis.domain, 41), 4)
    trend = weights @ model.trend(parameters.shape, nodes) / block.length
    process = parameters.variances[0] * model.mean_size * model.share(parameters.shape) * trend
    return variances / (np.square(parameters.loadings).sum() + process)


def components_holding(structure: Structure, parameters: Parameters, share: float) -> int:
    """How many components of one set hold a `share` of its variance; all, if none do."""
    cumulative = variance_shares(structure, principal(structure, parameters)).cumsum()
    return min(int(np.count_nonzero(cumulative < share)) + 1, len(cumulative))


def leading_components(structure: Structure, parameters: Parameters, k: int) -> Parameters:
    """A model without the process, whose k loadings are the whole spectrum's leading components.

    The rest of the process goes to its noise.
    """
    loadings = whole_spectrum(structure, parameters).loadings[:, :k]
    moved = np.square(loadings).sum() - np.square(parameters.loadings).sum()
    (model,) = structure.processes.values()
    noise = parameters.variances * (1 - model.share(parameters.shape))
    variances = np.maximum(parameters.variances - moved, noise)
    free = replace(parameters, loadings=loadings, correlation=np.eye(k), k=(k,))
    return replace(free, variances=variances, shape=parameters.shape[2:])


def spectrum_changes(structure: Structure, parameters: Parameters, changes: Array) -> Array:
    """Changes (p, p, m) of the whole spectrum, for those of (loadings, variance, shape)."""
    factor, whole = parameters.loadings, whole_spectrum(structure, parameters)
    half = np.einsum("ak,bkm->abm", factor, changes[: factor.size].reshape(*factor.shape, -1))
    process, slopes = process_covariance(structure, parameters), []
    for step in _STEP * np.eye(structure.n_shape):
        moved = replace(parameters, shape=parameters.shape + step)
        slopes.append((process_covariance(structure, moved) - process) / _STEP)
    total = (
        half + half.transpose(1, 0, 2) + np.stack([process, *slopes], 2) @ changes[factor.size :]
    )
    return np.einsum("abm,bk->akm", total, whole.loadings / sizes(whole) ** 2 / 2)
