"""From the chosen model to the finished estimate: its coefficients and their uncertainty."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pfda_py.arrays import Array
from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.components import principal
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.smoothing import penalties_at
from pfda_py.curves.core.fitting.stochastic import Schedule, approximate
from pfda_py.curves.core.fitting.uncertainty import parameter_covariance, variance_inflation
from pfda_py.curves.core.inference.leverage import Bread, least_squares
from pfda_py.curves.core.inference.sandwich import Sandwich, sandwich
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.spectrum import leading_components
from pfda_py.curves.model import CurveModel, Estimate, Predictor
from pfda_py.curves.tuning.errors import ErrorFit
from pfda_py.curves.tuning.request import Request
from pfda_py.design import Design


@dataclass(frozen=True)
class Tuned:
    """A `model` with a settled basis, the `request`, and the `outcome` of the search."""

    model: CurveModel
    request: Request
    outcome: ErrorFit

    def has_sizes(self, fit: Fit) -> bool:
        """Whether subjects' intervals may differ in size."""
        structure = self.outcome.sample.structure
        sized = structure.is_completed and structure.n_levels == 1
        return (sized or "varying" in structure.error_parts) and not self.request.is_exact(fit)


def estimate_of(design: Design, tuned: Tuned) -> Estimate:
    """The estimate, as yet without remarks."""
    outcome, sample, request = tuned.outcome, tuned.outcome.sample, tuned.request
    structure, fit = sample.structure, _refined(sample, request, outcome.selection.fit)
    fit = replace(fit, parameters=principal(structure, fit.parameters), information=None)
    fit, bread = least_squares(sample, fit)
    robust, parameters = sandwich(sample, fit, bread), fit.parameters
    inflation = variance_inflation(sample, parameters, fit.edf)
    if structure.is_robust:
        sample.discount([each.efficiency for each in outcome.tail_counts])
    classic, restricted = request.is_classic, structure.is_restricted
    fixed = robust.working if restricted else None
    covariance = parameter_covariance(
        sample, parameters, fit.penalties, classic, rough=restricted, fixed=fixed
    )
    own = Predictor(1.0, structure, parameters, covariance, inflation)
    inference = widened(robust, sample, fit, covariance)
    estimate = assembled(design, tuned, fit, covariance, inference, inflation)
    if tuned.has_sizes(fit) and (own := own.with_sizes(sample)).size_df is not None:
        estimate = replace(estimate, predictors=(own,))
    if sample.is_whole or not tuned.model.has_logs:
        return estimate
    sample = sample.weighed(parameters)
    smearings = tuned.model.smearings(sample, fit, covariance, inference.covariance)
    return replace(estimate, smearings=smearings)


def assembled(
    design: Design, tuned: Tuned, fit: Fit, covariance: Array, inference: Sandwich, inflation: float
) -> Estimate:
    """These results, with the facts of the sample and of the search."""
    outcome, sample, structure = tuned.outcome, tuned.outcome.sample, tuned.outcome.sample.structure
    return Estimate(
        method=tuned.request.method,
        control=tuned.request.control,
        fit=fit,
        covariance=covariance,
        inference=inference,
        inflation=inflation,
        trials=tuple(
            replace(each, llf=fit.llf, edf=fit.edf)
            if each.chosen and (structure.is_completed or design.encoding.spread_levels)
            else each
            for each in outcome.selection.trials
        ),
        counts=sample.counted.rows,
        censored=sample.total(Chunk.censored).sum(axis=1),
        measured=sample.weighted.rows - sample.total(Chunk.censored_weight),
        n_subjects=sample.n_subjects,
        n_clusters=sample.n_units if structure.n_levels > 1 else None,
        dropped_rows=design.dropped_rows,
        lost_subjects=design.lost_subjects,
        notes=(),
        component_covariance=_component_covariance(tuned, fit) if structure.serial else None,
    )


def _refined(sample: Sample, request: Request, fit: Fit) -> Fit:
    """Go on by stochastic approximation if the controls ask for it, or by exact quadrature.

    That is for one score under a zero penalty, which asks for plain maximum likelihood.
    """
    control, structure = request.control, sample.structure
    if not (structure.discrete.any() and control.changed(*STOCHASTIC)):
        plain = not fit.penalties[:, int(not request.is_classic) :].any()
        if not (plain and fit.parameters.k == (1,) and structure.discrete.tolist() == [True]):
            return fit
        sample.integrate_exactly()
        return fit_marginal(sample, fit.parameters, fit.penalties, request.settings)
    burnin = 100 if control.binary_burnin is None else control.binary_burnin
    schedule = Schedule(control.binary_k0 or 100, control.binary_kr or 10, burnin)
    classic = request.method == "classic"
    return approximate(sample, fit, classic, schedule, request.settings, control.seed or 0)


def widened(robust: Sandwich, sample: Sample, fit: Fit, covariance: Array) -> Sandwich:
    """Coefficients that maximise the likelihood also share the doubt about the covariance."""
    structure = sample.structure
    if not structure.is_completed:
        return robust.widened(covariance, robust.root, np.ones(structure.n_fixed, dtype=bool))
    if not structure.latent.any():
        return robust
    return robust.widened(covariance, Bread.of_likelihood(sample, fit).root, structure.latent)


def _component_covariance(tuned: Tuned, fit: Fit) -> Array:
    """Beside a process, the covariance that the components would have if their shapes were free.

    The form of the process all but dictates them, so its own standard errors would be too small.
    """
    outcome, sample = tuned.outcome, tuned.outcome.sample
    parameters = leading_components(sample.structure, fit.parameters, cast(int, tuned.model.shown))
    if outcome.without_process is not None:
        free, penalties = (
            outcome.without_process.sample,
            outcome.without_process.selection.fit.penalties,
        )
    else:
        plain = sample.structure.with_errors(lambda r, model: ErrorModel())
        free = sample.standing_in(replace(plain, is_default=False))
        parameters = replace(parameters, shape=np.empty(0))
        penalties = penalties_at(free, parameters, fit.penalties)
    whole = parameter_covariance(free, parameters, penalties, False, rough=True)
    own = slice(len(parameters.fixed), len(parameters.fixed) + parameters.loadings.size)
    return whole[own, own]
