"""From the chosen model to the finished estimate: its uncertainty, and how it predicts."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.components import principal
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.uncertainty import parameter_covariance, variance_inflation
from pfda_py.curves.core.inference.sandwich import sandwich
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.spectrum import leading_components
from pfda_py.curves.model import CurveModel, Estimate, Working
from pfda_py.curves.refinement import refine
from pfda_py.curves.tuning.averaging import Predictor, averaged
from pfda_py.curves.tuning.errors import ErrorFit, possible_parts
from pfda_py.curves.tuning.lines import of_means
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.working import Contest
from pfda_py.design import Design


@dataclass(frozen=True)
class Tuned:
    """A `model` with a settled basis, the `request`, and what `fit_model` made of it.

    That is the `outcome` for the components, and any `contest` with simpler models. `plain` is
    the sample with independent errors.
    """

    model: CurveModel
    request: Request
    outcome: ErrorFit
    contest: Contest | None
    plain: Sample


def estimate_of(design: Design, tuned: Tuned) -> Estimate:
    """The estimate, as yet without remarks."""
    sample, request = tuned.outcome.sample, tuned.request
    fit = refine(sample, request, tuned.outcome.selection.fit)
    fit = replace(fit, parameters=principal(sample.structure, fit.parameters), information=None)
    winner, working = tuned.contest.winner if tuned.contest else None, None
    robust = sandwich(*winner or (sample, fit))
    own = _predictor(sample, fit, request.is_classic, tuned.outcome.tail_counts)
    component_covariance = _component_covariance(tuned.outcome, tuned.plain, fit)
    if winner is not None:
        working = Working(winner[0].structure, replace(winner[1], information=None))
        own = _with_mean_of(_predictor(*winner), own)
        fit = _with_smoothness_of(working.fit, replace(fit, parameters=own.parameters))
    inference = robust.widened(own.covariance)
    estimate = Estimate(
        method=request.method,
        control=request.control,
        fit=fit,
        covariance=own.covariance,
        inference=inference,
        inflation=own.inflation,
        trials=tuned.outcome.selection.trials,
        counts=sample.counted.rows,
        censored=sample.total(Chunk.censored).sum(axis=1),
        measured=sample.weighted.rows - sample.total(Chunk.censored_weight),
        n_subjects=sample.n_subjects,
        n_clusters=sample.n_units if sample.structure.n_levels > 1 else None,
        dropped_rows=design.dropped_rows,
        lost_subjects=design.lost_subjects,
        notes=(),
        working=working,
        predictors=_predictors(tuned, own),
        component_covariance=component_covariance,
    )
    if sample.is_whole or not tuned.model.has_logs:
        return estimate
    source = winner or (sample.weighed(fit.parameters), fit)
    smearings = tuned.model.smearings(*source, own.covariance, inference.covariance)
    return replace(estimate, smearings=smearings)


def _predictor(
    sample: Sample, fit: Fit, classic: bool = False, tail_counts: tuple[TailCounts, ...] = ()
) -> Predictor:
    """A fit with its uncertainty, which allows for that of any weights of robust errors."""
    inflation = variance_inflation(sample, fit.parameters, fit.edf)
    if sample.structure.is_robust:
        sample.discount([each.efficiency for each in tail_counts])
    covariance = parameter_covariance(sample, fit.parameters, fit.penalties, classic)
    return Predictor(1.0, sample.structure, fit.parameters, covariance, inflation)


def _with_smoothness_of(working: Fit, fit: Fit) -> Fit:
    """The `fit` with the mean curves' penalties and degrees of freedom of the `working` model."""
    means = of_means(fit.penalties)
    return replace(
        fit,
        penalties=np.where(means, working.penalties, fit.penalties),
        curve_edf=np.where(means, working.curve_edf, fit.curve_edf),
        converged=fit.converged and working.converged,
    )


def _with_mean_of(source: Predictor, model: Predictor) -> Predictor:
    """The `model` with the fixed effects of the `source`, and their covariance."""
    ours, covariance = source.parameters, model.covariance.copy()
    own = slice(len(ours.fixed))
    covariance[own], covariance[:, own] = 0.0, 0.0
    covariance[own, own] = source.covariance[own, own]
    parameters = replace(model.parameters, fixed=ours.fixed, smooth_penalties=ours.smooth_penalties)
    return replace(model, parameters=parameters, covariance=covariance)


def _predictors(tuned: Tuned, own: Predictor) -> tuple[Predictor, ...]:
    """Those of "auto" and of "varying" errors. With others the fit's `own` model predicts alone."""
    sample, request, contest = tuned.outcome.sample, tuned.request, tuned.contest
    named = possible_parts(sample.structure) if request.errors is None else request.errors
    if "varying" not in named or request.is_exact(tuned.outcome.selection.fit):
        return ()
    try:
        with np.errstate(all="ignore"):
            models = [own]
            if contest and contest.lines.sample.structure.serial and len(own.structure.blocks) == 1:
                lines = _with_mean_of(own, _predictor(contest.lines.sample, contest.lines.fit))
                models = averaged(own, lines, contest.components)
            models = [model.with_sizes(sample) for model in models if model.weight]
    except np.linalg.LinAlgError:  # some variance has run to zero
        return ()
    alone = models[0].weight == 1 and models[0].companion is None and models[0].size_df is None
    return () if alone else tuple(models)


def _component_covariance(outcome: ErrorFit, plain: Sample, fit: Fit) -> Array | None:
    """Beside a process, the covariance that the components would have if their shapes were free.

    The form of the process all but dictates them, so its own standard errors would be too small.
    """
    if (free := outcome.without_process) is None:
        return None
    sample, fitted = outcome.sample, free.selection.fit
    parameters = leading_components(sample.structure, fit.parameters, outcome.shown or 0)
    whole = parameter_covariance(
        free.sample if free.sample.n_rows == sample.n_rows else plain,
        parameters,
        fitted.penalties,
        False,
        rough=True,
    )
    own = slice(len(parameters.fixed), len(parameters.fixed) + parameters.loadings.size)
    return whole[own, own]
