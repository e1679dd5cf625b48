"""Each row's residual from what its subject's other rows predict, in standard deviations."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.rows import Residuals
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.weighted import fit_weighted
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure

_TAIL = (0.01, 0.5)
_SETTINGS = Settings(tolerance=0.01, max_iterations=20)
_ROUNDS = 5
_MOST_REFITTED_ROWS = 50_000


def left_out(structure: Structure, rows: Observations, fit: Fit, *, refit: bool = False) -> Array:
    """(4, rows, responses): residuals, weights, and for a family the chances of less and of more.

    All are NaN where a response is missing. A family's residual has the value's mid p value.

    A wild value can hide in a component of its own, and makes its neighbours look wild. So if
    `refit`, a heavy tail is added where there is none. It serves if it finds a wild value.
    """
    order = rows.domain_order()
    rows, found = rows.in_domain_order(), np.empty((4, *rows.responses.shape))
    found[:, order] = _of_sample(Sample(structure, rows).weighed(fit.parameters), fit.parameters)
    models = structure.error_models
    lacking = structure.gaussian & [not model.tail for model in models]
    if not (refit and any(lacking)) or len(order) > _MOST_REFITTED_ROWS:
        return found
    pairs = zip(models, lacking, strict=True)
    tailed = tuple(replace(model, tail=_TAIL) if add else model for model, add in pairs)
    sample = Sample(replace(structure, errors=tailed), rows)
    robust = fit_weighted(sample, fit, _SETTINGS, _ROUNDS, fit.penalties > 0)[0]
    residuals = _of_sample(sample, robust.parameters)[0]
    if np.nanmax(np.abs(residuals)) > -ndtri(1e-3 / len(order)):
        found[0, order] = residuals
    return found


def _of_sample(sample: Sample, parameters: Parameters) -> Array:
    parts = []
    for part, subjects in zip(sample.parts, sample.observations.chunks(), strict=True):
        scores, found = (
            part.condition(parameters, 1e-4)[1],
            np.full((4, *subjects.responses.shape), np.nan),
        )
        for r, values in enumerate(subjects.responses.T):
            if sites := part.sites.get(r):
                tails = sites.family.tails(*sites.cavity)
                own = np.array([normal_scores(*tails, 0.5), np.ones(len(tails[0])), *tails])
            else:
                residuals = sample.residuals(part, subjects, parameters, scores, r)
                own = _of_values(residuals, values[~np.isnan(values)])
            found[: len(own), ~np.isnan(values), r] = own
        parts.append(found)
    return np.concatenate(parts, axis=1)


def _of_values(residuals: Residuals, values: Array) -> Array:
    source, (errors, variances) = residuals.source, residuals.left_out()
    beyond = (values - source.rows.response) / residuals.deviations
    z = (errors + beyond) / np.sqrt(source.process.at_full_weight(variances))
    # The row has also had its say in the size of its subject's errors.
    said = source.weights.doubts[source.rows.subjects] / 2
    rest = np.maximum(1 - said * errors**2 / variances, 0.25) / np.maximum(1 - said, 0.25)
    return np.array([z / np.sqrt(rest), source.weights.rows])


def normal_scores(below: Array, above: Array, spots: Array | float) -> Array:
    """The normal values at these `spots` (0 to 1) of the chance that the two tails leave."""
    left = np.maximum(1 - below - above, 0.0)
    below, above = below + spots * left, above + (1 - spots) * left
    return np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
