"""What a binary response adds to a driver: another way to fit, and a check for separation."""

from itertools import compress

import numpy as np

from pfda_py.arrays import Array
from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.stochastic import Schedule, approximate
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import Request
from pfda_py.design import Design
from pfda_py.errors import warn


def refine(sample: Sample, request: Request, fit: Fit) -> Fit:
    """Go on by stochastic approximation if the controls ask for it."""
    control = request.control
    if not (any(sample.structure.binary) and control.changed(*STOCHASTIC)):
        return fit
    burnin = 100 if control.binary_burnin is None else control.binary_burnin
    schedule = Schedule(control.binary_k0 or 100, control.binary_kr or 10, burnin)
    classic = request.method == "classic"
    return approximate(sample, fit, classic, schedule, request.settings, control.seed or 0)


def separation(design: Design) -> list[str]:
    """Warn of each covariate that separates a binary response, and return the remarks."""
    encoding, rows, notes = design.encoding, design.rows, []
    plain = encoding.covariates.unpenalised
    columns, terms = rows.covariates[:, plain], tuple(compress(encoding.covariate_terms, plain))
    for name, levels, y in zip(
        encoding.response_names, encoding.levels, rows.responses.T, strict=True
    ):
        for term in separating_terms(columns, terms, y) if levels else ():
            notes.append(warn_of_separation(f"The covariate {term!r}", name))
    return notes


def warn_of_separation(cause: str, response: str) -> str:
    """Issue the warning, and return it for the summary."""
    note = (
        f"{cause} separates the two values of {response!r}. Only a weak ridge keeps its effect "
        "finite: do not read its size or its test."
    )
    warn(note)
    return note


def separating_terms(covariates: Array, terms: tuple[str, ...], outcome: Array) -> list[str]:
    """The terms with a column, or a reference level, that has all the ones on one side."""
    ones, zeros, found = covariates[outcome == 1], covariates[outcome == 0], []
    for term in dict.fromkeys(terms):
        own = [each == term for each in terms]
        a, b = (np.column_stack([x[:, own], x[:, own].sum(axis=1)]) for x in (ones, zeros))
        varies = np.ptp(np.vstack([a, b]), axis=0) > 0
        if (varies & ((a.min(axis=0) >= b.max(axis=0)) | (a.max(axis=0) <= b.min(axis=0)))).any():
            found.append(term)
    return found
