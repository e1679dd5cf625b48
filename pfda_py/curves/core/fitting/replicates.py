"""The Fisher information of a model with a family, from simulated subjects.

The Gaussian rows that stand in for its rows claim too much knowledge of the loadings, and miss that
a probit mean grows with them. The variance of the gradient over simulated data does not.
"""

from dataclasses import replace
from operator import methodcaller

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.ordinal import Binary
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.latent import Latent

_SUBJECTS = 4000
_ROWS = 200_000
_UNITS_A_PARAMETER = 15
_STEP = 1e-4


def family_information(sample: Sample, parameters: Parameters) -> Array:
    """The information from simulation, with what any error model of another response changes.

    What counts and measurements say of the fixed effects depends on the values that came out. So
    unless all families are binary probits, that block is the data's own.
    """
    structure = sample.structure
    plain, even = sample, replace(parameters, shape=parameters.shape[~structure.of_errors])
    if structure.errors:
        plain = sample.derived(structure.with_errors(lambda r, model: ErrorModel()))
    with np.errstate(all="ignore"):
        found = _simulated(plain, even)
    if found is None or not np.isfinite(found).all():  # as when drawn counts overflow
        return sample.information(parameters).matrix
    binary = all(type(each) in (ErrorModel, Binary) for each in structure.likelihoods)
    if binary and not structure.errors and structure.n_levels == 1:
        return found
    own, fixed = plain.information(even).matrix, slice(structure.n_fixed)
    change = np.linalg.solve(_root(found[fixed, fixed]), _root(own[fixed, fixed]))
    found[:, fixed] = found[:, fixed] @ change
    found[fixed] = change.T @ found[fixed]
    if not structure.errors:
        return found
    whole = sample.information(parameters).matrix
    kept = np.append(np.ones(len(whole) - structure.n_shape, bool), ~structure.of_errors)
    whole[np.ix_(kept, kept)] += found - own
    return whole


def observed_information(whole: Sample, parameters: Parameters) -> Array:
    """Minus the Hessian, by differences of the gradient of a fair share of the subjects."""
    sample = whole
    if whole.structure.extension and whole.n_units > _SUBJECTS:
        sample = whole.take(whole.observations.mixed_order()[:_SUBJECTS])
    # Without a family only an event's Newton steps iterate. They end far nearer than their length.
    sample = sample.loosened(_STEP / 100 if sample.structure.gaussian.all() else _STEP**2)
    layout = Layout.of(sample.structure, parameters.k)
    vector, slope = layout.pack(parameters), sample.llf_and_gradient(parameters)[1]
    extension, changes = sample.structure.extension, np.zeros((layout.size, layout.size))
    known = layout.size - (extension.size if extension and extension.knows_information else 0)
    for j, step in enumerate(_STEP * np.eye(known, layout.size)):
        changes[j] = (slope - sample.llf_and_gradient(layout.unpack(vector + step))[1]) / _STEP
    if known < layout.size:
        own = methodcaller("own_information", parameters, _STEP, sample.tolerance)
        changes[known:] = np.hstack([changes[:known, known:].T, sample.total(own)])
    values, vectors = np.linalg.eigh(np.nan_to_num(changes + changes.T, posinf=0, neginf=0) / 2)
    return vectors * np.abs(values) @ vectors.T * whole.weighted.units / sample.weighted.units


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 1e-12 * values.max())) @ vectors.T


def _simulated(sample: Sample, parameters: Parameters) -> Array | None:
    """The draws are the same on every call. None if clusters are too large to draw enough."""
    observations, n = sample.observations, sample.observations.n_units
    count = max(min(_SUBJECTS, _ROWS * n // len(observations.domains)), min(n, _SUBJECTS))
    if (
        observations.nesting
        and count < _UNITS_A_PARAMETER * Layout.of(sample.structure, parameters.k).size
    ):
        return None
    design = observations.take(np.resize(observations.mixed_order(), count)).in_domain_order()
    rng, information = np.random.default_rng(0), np.zeros(())
    for part in design.chunks():
        replicate = Sample(sample.structure, _redrawn(sample, parameters, part, rng))
        (chunk,) = replicate.chunks
        gradients = chunk.subject_gradients(chunk.condition(parameters, 1e-3))
        gradients = Layout.of(sample.structure, parameters.k).gradient(parameters, gradients)
        gradients = part.nesting.total(gradients) if part.nesting else gradients
        information = information + part.unit_weights.times(gradients, 0).T @ gradients
    return information * sample.weighted.units / design.unit_weights.count(count)


def _redrawn(
    sample: Sample, parameters: Parameters, part: Observations, rng: np.random.Generator
) -> Observations:
    structure, responses = sample.structure, part.responses.copy()
    scores = rng.standard_normal((sum(parameters.k), part.n_subjects))
    if part.nesting:
        shared = slice(structure.prior.n_shared(parameters.k))
        scores[shared] = part.nesting.spread(scores[shared, : part.n_units], 1)
    for r, likelihood in enumerate(structure.likelihoods):
        rows, shape = part.local_rows(sample.bands[r], r), parameters.shape[structure.shape_rows[r]]
        level = Latent.of(structure, parameters, r, rows).mean(scores)
        outcomes = Outcomes(rows.response, part.extras_of(r), parameters.variances[r], shape)
        values = likelihood.observe(outcomes, level, rng.standard_normal(len(level)), rng)
        responses[~np.isnan(responses[:, r]), r] = values
    return replace(part, responses=responses)
