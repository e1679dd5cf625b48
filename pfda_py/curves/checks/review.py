"""Checks of a curve model before it is fitted, and of the fit afterwards."""

import numpy as np

from pfda_py.curves.core.components import idle_sets
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.spectrum import variance_shares
from pfda_py.curves.model import CurveModel
from pfda_py.curves.tuning.request import Request
from pfda_py.errors import DataError, warn, warn_of_convergence

_FAR_DF, _FAR_Z = 0.4, 3.0


def check_covariates(model: CurveModel, sample: Sample) -> None:
    """Refuse a covariate that the mean curves and the covariates before it already hold."""
    encoding, q = model.encoding, model.structure.n_covariates
    for r, response in enumerate(encoding.response_names if q else ()):
        gram, plain = sample.total_gram(r), encoding.covariates.unpenalised
        held = gram[-q:, :-q] @ np.linalg.pinv(gram[:-q, :-q], 1e-13, True) @ gram[:-q, -q:]
        left, root = gram[-q:, -q:] - held, np.zeros((q, q))
        for j, term in enumerate(encoding.covariate_terms):
            if not plain[j]:
                continue
            column = left[j:, j] - root[j:, :j] @ root[j, :j]
            if column[0] <= 1e-9 * max(gram[j - q, j - q], 1.0):
                domains = " and ".join(map(repr, encoding.domain_names))
                if encoding.covariate_terms.count(term) > 1:
                    raise DataError(
                        f"The column {encoding.covariate_names[j]!r} of {term!r} adds nothing: "
                        f"where {response!r} is observed, the mean curve over {domains} and the "
                        "columns before it can already follow it. If the term is a function of "
                        f"{domains} alone, remove it: the mean has as many knots as the data need."
                    )
                raise DataError(
                    f"The covariate {term!r} adds nothing: where {response!r} is observed, it is "
                    f"a function of {domains} that the mean curve"
                    f"{' and the terms before it' if j else ''} can already follow. Remove it."
                )
            root[j:, j] = column / np.sqrt(column[0])


def check_domains(model: CurveModel, sample: Sample) -> None:
    """Refuse two domains of one response that say the same."""
    if len(model.encoding.axes) == 2:
        first, second = model.encoding.domain_names
        if abs(np.corrcoef(sample.observations.domains.T)[0, 1]) > 1 - 1e-10:
            raise DataError(
                f"{second!r} is a linear function of {first!r}, so their curves cannot be told "
                "apart. Fit one of them alone."
            )


def review(model: CurveModel, request: Request, fit: Fit, rows: float) -> list[str]:
    """Warn of anything wrong with the fit, and return the remarks for the summary."""
    notes, control = [], request.control
    floored = fit.parameters.variances <= control.minimum_variance * (1 + 1e-6)
    if not fit.converged:
        advice = "Raise max_iterations or lower k."
        if request.method != "classic" and fit.iterations < control.max_iterations:
            advice = "It had stopped gaining: lower k, or check the family and any offset."
        if floored.any():
            advice = "With no error variance left, more iterations cannot help: lower k."
        notes.append(
            f"The fit did not converge: after {fit.iterations} iterations its distance from the "
            f"solution was {fit.distance:.2g}, above the tolerance "
            f"{control.convergence_tolerance:g}. {advice}"
        )
        warn_of_convergence(notes[-1])
    idle = idle_sets(model.structure, fit.parameters, rows, control.minimum_variance)
    if idle and not model.structure.serial:
        notes.append(
            "A component's variance has shrunk to almost nothing, so its shape means little. "
            "Lower k or the component penalty, or the data may show no variation between subjects."
        )
        warn(notes[-1])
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


def short_share(model: CurveModel, request: Request, fit: Fit) -> list[str]:
    """Warn if all the components hold less of the variance than `k` asked for."""
    if (
        not request.share
        or (held := variance_shares(model.structure, fit.parameters).sum()) >= request.share
    ):
        return []
    note = (
        f"All {model.shown} components hold {held:.1%} of the variance, not {request.share:.1%}. "
        "The rest of the serial process is too rough for the basis: give more knots."
    )
    warn(note)
    return [note]


def stiff_means(model: CurveModel, request: Request, fit: Fit, sample: Sample) -> list[str]:
    """Warn where a given mean penalty has not done what was asked, or has biased the mean."""
    notes = []
    for b, name in enumerate(model.block_names if request.df is not None else ()):
        asked, found = np.asarray(request.df)[b, 0], fit.curve_edf[b, 0]
        if abs(found - asked) > max(1.0, _FAR_DF * asked):
            notes.append(
                f"The mean of {name} has {found:.1f} effective degrees of freedom, not the "
                f"{asked:g} asked: as in R, df assumes an error variance of 1. Rescale the "
                "response, or give None there."
            )
    if (request.penalties[:, 0] > 0).any() and sample.structure.gaussian.all():
        sums = sample.expect(fit.parameters).scores
        offsets = sums[0, 1:] / sums[0, 0]
        if (np.abs(offsets) * np.sqrt(np.repeat(sample.owners, fit.parameters.k)) > _FAR_Z).any():
            notes.append(
                f"The scores average up to {np.abs(offsets).max():.2f} standard deviations, not 0: "
                "the mean is too stiff to follow the data, and is biased. Lower its penalty."
            )
    for note in notes:
        warn(note)
    return notes


def shrunken_variances(request: Request, fit: Fit, sample: Sample) -> list[str]:
    """A remark if the penalty has cost a first component's variance over a standard error."""
    structure, parameters = sample.structure, fit.parameters
    plain = structure.gaussian.all() and structure.n_levels == 1 and not structure.serial
    if request.is_classic or not (plain and all(parameters.k) and fit.penalties[:, 1].any()):
        return []
    sums = sample.expect(parameters).scores
    squares = (parameters.root @ sums[1:, 1:] @ parameters.root.T).diagonal() / sums[0, 0]
    excess = max(squares[own.start] for own in parameters.columns) - 1
    if excess <= np.sqrt(2 / sample.n_subjects):
        return []
    what = "variances" if structure.n_sets == 1 else "variances and correlations"
    return [
        f"The penalty has shrunk the components: a first one's scores vary {excess:.0%} more than "
        f"its variance says. For {what} that are not shrunk, give a small k, "
        "method='marginal' and penalties=(None, 0)."
    ]
