"""Models of few parameters on the shared core: a random level, or random lines and a process."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.tuning.errors import with_parts
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.search import most_components


def of_means(penalties: Array) -> Array:
    """The mask of the mean curves' penalties."""
    return np.broadcast_to(np.arange(penalties.shape[1]) == 0, penalties.shape)


def simple_structures(plain: Sample) -> tuple[Structure, Structure]:
    """The structure of random levels, and that of random lines beside a process of changing size.

    A process would make sparse covariates dense, and is not built for two levels.
    """
    structure, parts = plain.structure, ("varying",) if plain.is_sparse else ("serial", "varying")
    lines = structure if structure.n_levels > 1 else with_parts(plain, parts)
    return replace(structure, degree=0), replace(lines, degree=1)


def fit_simple(sample: Sample, components: Fit, request: Request) -> Fit:
    """Fit a simple structure roughly, from the fit of the `components`."""
    structure, means = sample.structure, of_means(components.penalties)
    limits = enumerate(most_components(sample))
    k = tuple(min(len(structure.loading_rows(s)), most) for s, most in limits)
    start, penalties = (
        _start(structure, k, components.parameters),
        np.where(means, components.penalties, 1.0),
    )
    return fit_marginal(sample, start, penalties, request.rough_settings, means & request.free)


def _start(structure: Structure, k: tuple[int, ...], fitted: Parameters) -> Parameters:
    """The lines take the straight part of the components, and the errors the rest."""
    loadings, bent = np.zeros((structure.n_curve, sum(k))), fitted.loadings**2
    start = replace(fitted, loadings=loadings, correlation=np.eye(sum(k)), k=k)
    for s, (ours, theirs) in enumerate(zip(start.columns, fitted.columns, strict=True)):
        if k[s]:
            rows = structure.loading_rows(s)
            straight, bent[rows] = fitted.loadings[rows, theirs], 0.0
            variances, axes = np.linalg.eigh(straight @ straight.T)
            sizes = np.sqrt(np.maximum(variances, max(variances[-1], 0.01) / 100))
            loadings[rows, ours] = (axes * sizes)[:, -k[s] :]
    rest = np.array([bent[rows].sum() for rows in structure.response_rows])
    shape = np.zeros(structure.n_shape)
    if structure.serial:
        rest = 3 * rest + fitted.variances / 2
        shares = [own.start for own in structure.shape_rows]
        shape[shares] = np.minimum(np.log(rest / fitted.variances), 4.0)
    return replace(start, variances=fitted.variances + rest, shape=shape)
