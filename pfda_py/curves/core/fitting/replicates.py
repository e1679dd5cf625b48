"""The Fisher information of a model with a binary response, from simulated subjects.

The Gaussian rows that stand in for binary ones claim too much knowledge of the loadings, and miss
that a probit mean grows with them. The variance of the gradient over simulated data does not.
"""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import response_curves
from pfda_py.curves.core.information import SubjectTerms
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

_SUBJECTS = 4000
_ROWS = 200_000


def simulated_information(sample: Sample, parameters: Parameters) -> Array:
    """The information in white coordinates. The draws are the same on every call."""
    observations, n = sample.observations, sample.n_subjects
    count = max(min(_SUBJECTS, _ROWS * n // len(observations.domains)), min(n, _SUBJECTS))
    design = observations.take(np.resize(observations.mixed_order(), count)).in_domain_order()
    rng, information = np.random.default_rng(0), np.zeros(())
    for part in design.chunks():
        replicate = Sample(sample.structure, _redrawn(sample, parameters, part, rng))
        gradients = _subject_gradients(replicate.loosened(1e-3), parameters)
        information = information + gradients.T @ gradients
    return information * n / count


def _redrawn(
    sample: Sample, parameters: Parameters, part: Observations, rng: np.random.Generator
) -> Observations:
    scores = rng.standard_normal((sum(parameters.k), part.n_subjects))
    responses = part.responses.copy()
    for r, binary in enumerate(sample.structure.binary):
        values = _means(sample, parameters, part, r, scores)
        values += rng.normal(0, np.sqrt(parameters.variances[r]), len(values))
        responses[~np.isnan(responses[:, r]), r] = values > 0 if binary else values
    return replace(part, responses=responses)


def _means(
    sample: Sample, parameters: Parameters, part: Observations, r: int, scores: Array
) -> Array:
    rows = part.local_rows(sample.bands[r], r)
    curves, coefficients = response_curves(sample.structure, parameters, r)
    values = rows.curves(curves)
    return (
        values[0] + (values[1:] * rows.by_row(scores)).sum(axis=0) + rows.covariates @ coefficients
    )


def _subject_gradients(sample: Sample, parameters: Parameters) -> Array:
    """The gradient of each subject's log likelihood, for a sample of one chunk."""
    structure, part = sample.structure, sample.observations
    ((chunk, scores),) = sample.posteriors(parameters)
    terms = SubjectTerms.of(structure, parameters, chunk, scores)
    factor = (
        terms.residual[:, :, None] * terms.mean[:, None] - terms.leverage[:, : structure.n_curve]
    )
    covariates, variances = [], []
    for r, variance in enumerate(parameters.variances):
        rows, fitted = (
            part.local_rows(sample.bands[r], r),
            _means(sample, parameters, part, r, scores.mean),
        )
        sites = sample.sites[0]
        errors = (
            sites.pulls - sites.weights * fitted
            if structure.binary[r]
            else (rows.response - fitted) / variance
        )
        covariates.append(rows.by_subject(rows.covariates.T * errors).T)
        explained = np.einsum("jkn,jkn->n", scores.precisions[r], scores.covariance)
        variances.append((rows.by_subject(errors[None] ** 2 * variance - 1)[0] + explained) / 2)
    return np.column_stack(
        [terms.residual, *covariates, factor.reshape(len(factor), -1), *variances]
    )
