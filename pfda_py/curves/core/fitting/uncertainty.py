"""The approximate posterior covariance of the parameters, and what it implies for subjects."""

from typing import cast

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import sizes
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.fitting.covariance import WhiteCovariance
from pfda_py.curves.core.fitting.mstep import curve_stiffness
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.fitting.replicates import family_information, observed_information
from pfda_py.curves.core.information import Projections, score_jacobian
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample

# From here on the loadings' errors add under a thousandth to the fixed effects' variances.
_MANY_SUBJECTS = 10_000
# A matrix of more rows takes over 128 MB.
_MOST_WHITE = 4_000


def parameter_covariance(
    sample: Sample,
    parameters: Parameters,
    penalties: Array,
    classic: bool,
    *,
    rough: bool = False,
    fixed: Array | None = None,
) -> Array:
    """The inverse of information plus penalty, in white coordinates.

    Counting the penalty as a prior allows for smoothing bias (Wahba, 1983). Rotations of the
    scores, which change nothing, are projected out. Any pilot gives the information, which depends
    on little but the visit times; but not that of the fixed effects, unless it may be `rough`.
    The covariance of those may be given, as `fixed`. With many correlated responses, the result is
    a `WhiteCovariance` that stands for the matrix.
    """
    layout, gaussian = Layout.of(sample.structure, parameters.k), sample.structure.gaussian.all()
    observed = sample.is_exact or sample.structure.extension is not None
    if observed or not gaussian:
        information = (observed_information if observed else family_information)(sample, parameters)
    else:
        information = sample.rough_information(parameters).matrix
        if sample.pilot is not None and not rough:
            information[layout.fixed, layout.fixed] = sample.fixed_information(parameters).matrix
    free = free_covariance(sample, parameters, penalties, information, classic, observed)
    covariance = WhiteCovariance(sample.structure, parameters, free)
    few = sample.n_subjects < _MANY_SUBJECTS and not rough
    # On a link scale, the information already ties the fixed effects to the loadings.
    if few and penalties[:, 1].any() and not sample.structure.discrete.any() and not observed:
        # The fixed effects depend on the estimated loadings. As in Kenward and Roger (1997), the
        # term counts twice: the plain covariance is also biased low.
        sensitivity = free[layout.fixed, layout.fixed] @ sample.coupling(parameters)
        free[layout.fixed, layout.fixed] += 2 * covariance.carried(sensitivity)
    if fixed is not None:
        free[layout.fixed, layout.fixed] = fixed
    if len(covariance) > _MOST_WHITE and len(layout.pairs[0]) and not sample.structure.extension:
        return cast(Array, covariance)
    return covariance.matrix


def free_covariance(
    sample: Sample,
    parameters: Parameters,
    penalties: Array,
    information: Array,
    classic: bool = False,
    observed: bool = False,
) -> Array:
    """That of the free parameters, from their `information`, which may be the `observed` one."""
    layout = Layout.of(sample.structure, parameters.k)
    penalty = Penalty(
        layout, penalties * [1, 0] if classic else penalties, parameters.smooth_penalties
    )
    precision = information if observed else penalty.fisher(parameters, information)
    precision = precision + penalty.hessian(parameters)
    own = precision[layout.loadings, layout.loadings]
    own += _quartic_curvature(sample, layout, parameters, information)
    if classic:
        own += _classic_curvature(layout, parameters, penalties)
    # Standardised loadings are of order 1; this bounds those about which the data say nothing.
    own += np.diag(0.1 * (penalty.ridge[layout.loadings] == 0))
    return inverse(precision)


def _quartic_curvature(
    sample: Sample, layout: Layout, parameters: Parameters, information: Array
) -> Array:
    """Curvature for the loadings of components whose variance is near zero.

    The Fisher information of such loadings vanishes, which would give them infinite errors. But the
    likelihood still falls with the fourth power of their size, and this stands in for that.
    """
    (rows, columns), loadings = layout.entries, parameters.loadings
    n = np.repeat(sample.owners, parameters.k)
    precision = information[: len(loadings), : len(loadings)]
    known = (precision @ loadings * loadings).sum(axis=0) / n * (not sample.structure.serial)
    lacking = np.maximum(1 / np.sqrt(n) - known, 0.0)[columns]
    return precision[np.ix_(rows, rows)] * (columns[:, None] == columns) * lacking


def given_shapes(covariance: Array, n_shape: int) -> Array:
    """The covariance of the other parameters, if the shapes were known."""
    covariance = np.asarray(covariance)
    if not n_shape:
        return covariance
    cross, own = covariance[:-n_shape, -n_shape:], covariance[-n_shape:, -n_shape:]
    return covariance[:-n_shape, :-n_shape] - cross @ np.linalg.solve(own, cross.T)


def variance_inflation(sample: Sample, parameters: Parameters, edf: float) -> float:
    """The factor by which maximum likelihood understates the variance of a new observation.

    Of the rows that the scores leave unexplained, `edf` went on parameters. It is at most 2.
    """
    if sample.structure.discrete.all():
        return 1.0
    left = sample.unexplained_rows(parameters)
    return float(left / max(left - edf, left / 2))


def _classic_curvature(layout: Layout, parameters: Parameters, penalties: Array) -> Array:
    """The curvature of a penalty on unit components, which ignores their lengths."""
    rows, columns = layout.entries
    stiffness = curve_stiffness(layout.structure, parameters, penalties)[:, 1:][layout.entries]
    units = (parameters.loadings / sizes(parameters))[layout.entries]
    across = np.eye(len(rows)) - np.outer(units, units) * (columns[:, None] == columns)
    return across * stiffness @ across


def subject_covariances(given: Conditioned, covariance: Array) -> Array:
    """Covariances (n, n_fixed, n_fixed) of each subject's curve and covariate coefficients.

    The three terms are the uncertainty of the scores, that of the parameters (which also moves
    the scores), and that of the loadings times that of the scores. A subject without rows has
    the variance between subjects, which REML estimates without bias, so it needs no third term.
    """
    structure, parameters, terms = given.structure, given.parameters, Projections.of(given)
    p, total = parameters.factor.shape
    factor = np.pad(parameters.factor, ((0, structure.n_fixed - p), (0, 0)))
    loadings = slice(structure.n_fixed, structure.n_fixed + p * total)
    jacobian = factor @ score_jacobian(structure, parameters, terms)
    jacobian[:, :, : structure.n_fixed] += np.eye(structure.n_fixed)
    for a in range(p):
        jacobian[:, a, loadings.start + a * total : loadings.start + (a + 1) * total] += terms.mean
    spread = covariance[loadings, loadings].reshape(p, total, p, total)
    spread = np.tensordot(terms.covariance, spread, ([1, 2], [1, 3]))
    if structure.is_restricted:
        spread *= terms.projected.any(axis=(1, 2), keepdims=True)
    unexplained = jacobian[:, :, :p]
    return (
        factor @ terms.covariance @ factor.T
        + jacobian @ covariance @ jacobian.transpose(0, 2, 1)
        + unexplained @ spread @ unexplained.transpose(0, 2, 1)
    )
