"""Whether subjects' curves are averaged with those of a companion, and how far."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Part
from pfda_py.curves.core.errors.companion import Companion, Departures
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import LEAST_PILOTED, Sample

# Enough for six parameters.
_MOST_ROWS, _LEAST_SUBJECTS = 5_000, 10
# Left-out rows flatter the main model, whose many parameters have seen them. So the trust starts
# from 1, with this variance.
_DOUBT = 0.25


def companion_of(sample: Sample, fit: Fit) -> Companion | None:
    """For errors that are serial and varying, unless the sample is large or has no penalty."""
    wanted = {"serial", "varying"} <= set(sample.structure.errors[0].parts)
    if not (wanted and fit.penalties[0, 1]) or sample.n_subjects >= LEAST_PILOTED:
        return None
    parameters = fit.parameters
    if sample.n_rows > _MOST_ROWS or not sample.is_whole:
        some = sample.observations.glimpse(_MOST_ROWS, _LEAST_SUBJECTS)
        sample = Sample(sample.structure, some).weighed(parameters)
    chunks = [Departures.of(part.errors[0], parameters.fixed) for part in sample.parts]
    companion = Companion.fitted(chunks, parameters.variances[0])
    if companion is None:
        return None
    sums = np.hstack([_left_out(companion, part, parameters) for part in sample.parts])
    trust = _trust(*sums)
    return replace(companion, trust=trust) if trust > 0 else None


def _left_out(companion: Companion, part: Part, parameters: Parameters) -> Array:
    """Each subject's sums of shift * error and shift^2, for rows predicted from its others."""
    residuals = part.residuals(parameters, part.condition(parameters, 0.0)[1])[0]
    source, (errors, variances) = residuals.source, residuals.left_out()
    errors, rows = errors * residuals.deviations, Departures.of(source, parameters.fixed)
    variances = source.process.at_full_weight(variances)
    theirs = companion.left_out(rows)
    shares = companion.share(theirs[1], variances * residuals.deviations**2)
    shifts = (errors - theirs[0]) * shares * (rows.weights == 1)
    return source.rows.by_subject(shifts * np.array([errors, shifts]))


def _trust(products: Array, squares: Array) -> float:
    """The slope of errors on shifts (Wolpert, 1992), shrunk by its variance between subjects."""
    total = max(squares.sum(), 1e-150)
    slope = products.sum() / total
    variance = np.square(products - slope * squares).sum() / total**2
    return float(np.clip(1 + (slope - 1) * _DOUBT / (_DOUBT + variance), 0.0, 1.0))
