"""Each row's residual from what its subject's other rows predict, in standard deviations."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.robust import fit_robust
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
    found = of_sample(Sample(structure, rows).weighed(fit.parameters), fit.parameters)
    lacking = any(isinstance(each, ErrorModel) and not each.tail for each in structure.likelihoods)
    if not (refit and lacking) or len(rows.domains) > _MOST_REFITTED_ROWS:
        return found
    sample = Sample(structure.with_errors(lambda r, m: replace(m, tail=m.tail or _TAIL)), rows)
    robust = fit_robust(sample, fit, _SETTINGS, _ROUNDS, fit.penalties > 0)[0]
    residuals = of_sample(sample, robust.parameters)[0]
    if np.nanmax(np.abs(residuals)) > -ndtri(1e-3 / len(residuals)):
        found[0] = residuals
    return found


def of_sample(sample: Sample, parameters: Parameters) -> Array:
    """`left_out` of a sample as it is weighed, in the order of its observations."""
    parts = []
    for chunk in sample.chunks:
        given, responses = chunk.condition(parameters, 1e-4), chunk.subjects.responses
        parts.append(np.full((4, *responses.shape), np.nan))
        for r, term in enumerate(chunk.terms):
            parts[-1][:, ~np.isnan(responses[:, r]), r] = term.left_out(given)
    found = np.concatenate(parts, axis=1)
    if sample.structure.serial:
        found[:, sample.observations.domain_order()] = found.copy()
    return found
