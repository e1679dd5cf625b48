"""Each row's residual from what its subject's other rows predict, in standard deviations."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Part
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.rows import ErrorRows, Residuals, Weights
from pfda_py.curves.core.estep import Posterior, response_curves
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.weighted import fit_weighted
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.sites.latent import Latent
from pfda_py.curves.core.structure import Structure

_TAIL = (0.01, 0.5)
_SETTINGS = Settings(tolerance=0.01, max_iterations=20)
_ROUNDS = 5
_MOST_REFITTED_ROWS = 50_000


def left_out(
    structure: Structure, rows: Observations, fit: Fit, *, refit: bool = True, eager: bool = False
) -> Array:
    """Residuals and weights (2, rows, responses), NaN where a response is missing.

    A wild value can hide in a component of its own, and makes its neighbours look wild. So where
    the model has no heavy tail and a residual stands out, or always if `eager`, one is added and
    refitted. Its residuals serve if it finds a wild value.
    """
    order = rows.domain_order()
    rows, found = rows.in_domain_order(), np.empty((2, *rows.responses.shape))
    found[:, order] = _of_sample(Sample(structure, rows).weighed(fit.parameters), fit.parameters)
    models = structure.errors or (ErrorModel(),) * structure.n_responses
    lacking = [
        not (model.tail or binary) for model, binary in zip(models, structure.binary, strict=True)
    ]
    if not (refit and any(lacking)) or len(order) > _MOST_REFITTED_ROWS:
        return found
    if eager or np.nanmax(np.abs(found[0][:, lacking])) > -ndtri(0.02 / len(order)):
        tailed = tuple(
            replace(m, tail=_TAIL) if add else m for m, add in zip(models, lacking, strict=True)
        )
        sample = Sample(replace(structure, errors=tailed), rows)
        robust = fit_weighted(sample, fit, _SETTINGS, _ROUNDS, fit.penalties > 0)[0]
        residuals = _of_sample(sample, robust.parameters)[0]
        if np.nanmax(np.abs(residuals)) > -ndtri(1e-3 / len(order)):
            found[0, order] = residuals
    return found


def _of_sample(sample: Sample, parameters: Parameters) -> Array:
    parts = []
    for part, subjects in zip(sample.parts, sample.observations.chunks(), strict=True):
        (chunk, scores), found = (
            part.condition(parameters, 1e-4),
            np.full((2, *subjects.responses.shape), np.nan),
        )
        for r, values in enumerate(subjects.responses.T):
            if part.sites and sample.structure.binary[r]:
                latent = Latent.of(sample.structure, parameters, chunk, part.sites.rows)
                own = _of_outcomes(latent.signs, *part.sites.cavities(latent))
            else:
                own = _of_values(residuals_of(sample, part, subjects, parameters, scores, r))
            found[:, ~np.isnan(values), r] = own
        parts.append(found)
    return np.concatenate(parts, axis=1)


def residuals_of(
    sample: Sample,
    part: Part,
    subjects: Observations,
    parameters: Parameters,
    scores: Posterior,
    r: int,
) -> Residuals:
    """Of a continuous response, whether or not it has an error model."""
    if (source := part.errors.get(r)) is None:
        rows = subjects.local_rows(sample.bands[r], r)
        source = ErrorRows(
            rows, np.zeros(len(rows.response)), ErrorModel(), Weights.even(rows), np.empty(0)
        )
    curves = response_curves(sample.structure, parameters, r)
    return Residuals(source, *curves, parameters.variances[r], scores)


def _of_values(residuals: Residuals) -> Array:
    source, (errors, variances) = residuals.source, residuals.left_out()
    noise = 1 - source.process.share
    z = errors / np.sqrt(np.maximum(variances - source.process.noise, 0.0) + noise)
    # The row has also had its say in the size of its subject's errors.
    said = source.weights.doubts[source.rows.subjects] / 2
    rest = np.maximum(1 - said * errors**2 / variances, 0.25) / np.maximum(1 - said, 0.25)
    return np.array([z / np.sqrt(rest), source.weights.rows])


def _of_outcomes(signs: Array, mean: Array, variance: Array) -> Array:
    """The normal value with the outcome's mid p value."""
    chance = log_ndtr(signs * mean / np.sqrt(1 + variance))
    return np.array([-signs * ndtri_exp(chance - np.log(2)), np.ones(len(signs))])
