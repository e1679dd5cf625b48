"""Checks of a curve model before it is fitted, and of the fit afterwards."""

import numpy as np

from pfda_py.curves.core.components import idle_sets
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.model import CurveModel
from pfda_py.curves.tuning.request import Request
from pfda_py.errors import DataError, warn, warn_of_convergence


def check_covariates(model: CurveModel, sample: Sample) -> None:
    """Refuse a covariate that the mean curves and the covariates before it already hold."""
    encoding, q = model.encoding, model.structure.n_covariates
    for r, response in enumerate(encoding.response_names if q else ()):
        gram, plain = sample.total_gram(r), encoding.covariates.unpenalised
        held = gram[-q:, :-q] @ np.linalg.pinv(gram[:-q, :-q], 1e-13, True) @ gram[:-q, -q:]
        left = gram[-q:, -q:] - held
        for j, term in enumerate(encoding.covariate_terms):
            if not plain[j]:
                continue
            if left[j, j] <= 1e-9 * max(gram[j - q, j - q], 1.0):
                domains = " and ".join(map(repr, encoding.domain_names))
                raise DataError(
                    f"The covariate {term!r} adds nothing: where {response!r} is observed, it is "
                    f"a function of {domains} that the mean curve"
                    f"{' and the terms before it' if j else ''} can already follow. Remove it."
                )
            left[j:, j:] -= np.outer(left[j:, j], left[j, j:] / left[j, j])


def check_domains(model: CurveModel, sample: Sample) -> None:
    """Refuse two domains of one response that say the same."""
    if len(model.encoding.axes) == 2:
        first, second = model.encoding.domain_names
        if abs(np.corrcoef(sample.observations.domains.T)[0, 1]) > 1 - 1e-10:
            raise DataError(
                f"{second!r} is a linear function of {first!r}, so their curves cannot be told "
                "apart. Fit one of them alone."
            )


def review(model: CurveModel, request: Request, fit: Fit, rows: int) -> list[str]:
    """Warn of anything wrong with the fit, and return the remarks for the summary."""
    notes, control = [], request.control
    if not fit.converged:
        notes.append(
            f"The fit did not converge: after {fit.iterations} iterations its distance from the "
            f"solution was {fit.distance:.2g}, above the tolerance "
            f"{control.convergence_tolerance:g}. Raise max_iterations or lower k."
        )
        warn_of_convergence(notes[-1])
    idle = idle_sets(model.structure, fit.parameters, rows, control.minimum_variance)
    if idle and not model.structure.serial:
        notes.append(
            "A component's variance has shrunk to almost nothing, so its shape means little. "
            "Lower k or the component penalty, or the data may show no variation between subjects."
        )
        warn(notes[-1])
    floored = fit.parameters.variances <= control.minimum_variance * (1 + 1e-6)
    for name, low in zip(
        model.encoding.response_names, floored & ~model.structure.discrete, strict=True
    ):
        if low:
            notes.append(
                f"The error variance of {name} is at its floor, so likelihoods and bands mean "
                "little. Is it computed from the other variables? If it is constant within "
                "subjects, use a formula like y ~ curve(x) + t %|% id."
            )
            warn(notes[-1])
    return notes
