"""From a design to a chart. Its log median is written as the mean of a model of the core.

So the coefficients, their tests and the settings of covariates follow as for any other fit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.basis.placement import Times
from pfda_py.call import Arguments
from pfda_py.curves.bases import Choice
from pfda_py.curves.charts.likelihood import Point, Problem, log_jacobian, maximised
from pfda_py.curves.charts.model import (
    Chart,
    Tracking,
    design_of_zscores,
    median_design,
    shape_design,
    spread_codes,
)
from pfda_py.curves.charts.refusals import check_call, check_scatter, misfits
from pfda_py.curves.checks.layout import far_times, has_repeats
from pfda_py.curves.checks.review import check_covariates
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.inference.model_based import ModelBased
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.steps import fit_curves, specify
from pfda_py.design import Design
from pfda_py.design.curves.settings import Averages
from pfda_py.errors import warn, warn_of_convergence

# Stretches are tried in these steps, up to a pace that changes 400-fold along the domain.
_STRETCH_STEP, _MOST_STRETCH = 1.5, 6.0
# A Box-Cox distribution ends at z = -1 / (L S). A normal prior on L S expects that this far out,
# and weighs as much as five rows.
_USUAL_END = 3.0


def fit_chart(
    design: Design, arguments: Arguments, tick: Callable[[], None]
) -> tuple[CurveModel, Estimate, Chart]:
    """Fit L, M and S, and then any curves of the z-scores."""
    rows, logs = design.rows, np.log(design.rows.responses[:, 0])
    repeated = has_repeats(rows.subjects, rows.domains)
    check_call(design, arguments, repeated)
    times = Times(np.sort(rows.domains[:, 0]))

    @cache
    def fitted(stretch: float) -> tuple[CurveModel, Point, int, bool]:
        model = _median_model(design, times, stretch)
        found = maximised(_problem(design, model), tick)
        check_scatter(design, found[0])
        return model, *found

    effect = fitted(0.0)[1].design_effects[0]
    stretch = _best_stretch(lambda each: fitted(each)[1].evidence(effect), times.lean)
    model, point, steps, settled = fitted(stretch)
    levels = point.levels + np.outer([1, 0, 0], model.response_scaling.centres)
    parts = point.problem.parts
    chart = Chart(
        point.coefficients[parts[0].stop :].reshape(2, -1),
        point.covariance(),
        np.array([point.edf[own].sum() for own in parts]),
        stretch,
        float(np.abs((logs - levels[0]) / np.exp(levels[1])).max()),
    )
    notes = [*misfits(design, point.z), *(() if repeated else far_times(design))]
    for note in notes:
        warn(note)
    if not settled:
        notes.append(f"L, M and S did not converge in {steps} steps. Look for wild values.")
        warn_of_convergence(notes[-1])
    llf, edf = -np.sum(point.z**2 + np.log(2 * np.pi)) / 2, chart.edf.sum()
    if repeated:
        plain = replace(arguments, family=None, spread=None)
        curves, found = fit_curves(design_of_zscores(design, levels), plain, tick)
        chart, edf = replace(chart, tracking=Tracking(curves, found)), edf + found.fit.edf
        llf = found.fit.llf - len(logs) * np.log(curves.response_scaling.scales[0])
        settled &= found.fit.converged
    # The core's likelihood is that of the standardised response.
    llf += log_jacobian(logs, levels).sum() + len(logs) * np.log(model.response_scaling.scales[0])
    fixed, none = point.coefficients[parts[0]], np.empty((model.structure.n_curve, 0))
    stiffness = point.weights[1 : 1 + len(model.structure.smooths)]
    parameters = Parameters(fixed, none, np.eye(0), np.ones(1), (0,), np.empty(0), stiffness)
    fit = Fit(parameters, np.zeros((1, 2)), llf, edf, np.zeros((1, 2)), steps, 0.0, settled)
    inference = _inference(design, point, chart.covariance)
    estimate = Estimate(
        method="marginal",
        control=arguments.control,
        fit=fit,
        covariance=np.pad(inference.covariance, (0, 1)),
        inflation=1.0,
        trials=(),
        counts=np.array([len(logs)]),
        n_subjects=len(rows.ids),
        dropped_rows=design.dropped_rows,
        lost_subjects=design.lost_subjects,
        notes=tuple(notes),
        inference=inference,
    )
    return replace(model, encoding=design.encoding, averages=Averages.of(design)), estimate, chart


def _best_stretch(evidence: Callable[[float], float], lean: float) -> float:
    """Walk from no stretch while the evidence rises, first in the way that the visits `lean`."""
    best = 0.0
    for step in np.array([1, -1]) * np.copysign(_STRETCH_STEP, lean):
        while abs(best + step) <= _MOST_STRETCH and evidence(best + step) > evidence(best):
            best = float(best + step)
    return best


def _median_model(design: Design, times: Times, stretch: float) -> CurveModel:
    """The model of the logs. Its knots grow as the fifth root of the rows, as a spline's need."""
    encoding = replace(design.encoding, families=("gaussian",), links=("identity",))
    rows = replace(design.rows, responses=np.log(design.rows.responses))
    intervals = int(4 * len(times.ordered) ** 0.2)
    spline = Arguments(knots=[None], basis=[times.spline(intervals, stretch)])
    model = specify(replace(design, encoding=encoding, rows=rows), spline, Choice(intervals, None))
    if not stretch:
        check_covariates(model, Sample(model.structure, model.observations(rows)))
    return model


def _problem(design: Design, model: CurveModel) -> Problem:
    """The bends of each curve have a penalty, and so have the slopes of S and L."""
    rows, structure = design.rows, model.structure
    shape = shape_design(model, rows.domains[:, 0], spread_codes(rows))
    bends = structure.roughness
    slope = (bends == 0) & (np.arange(len(bends)) > 0)
    first = np.arange(shape.shape[1] // len(bends)) == 0
    groups = [each for each in (first, ~first) if each.any()]
    of_shape = [np.kron(group, each) for group in groups for each in (bends, slope)]
    roughness = block_diag(
        np.vstack([np.pad(bends, (0, structure.n_covariates)), structure.smoothed]),
        of_shape,
        of_shape,
    )
    ridge = _USUAL_END**2 * ~roughness.any(axis=0)
    ridge[: -shape.shape[1]] = 0.0
    logs: Array = np.log(rows.responses[:, 0]) - model.response_scaling.centres[0]
    designs = median_design(model, rows), shape, shape
    return Problem(logs, rows.subjects, designs, roughness, ridge)


def _inference(design: Design, point: Point, covariance: Array) -> ModelBased:
    """Degrees of freedom are those that are left of the subjects, or of the rows if fewer."""
    own, plain = point.problem.parts[0], design.encoding.covariates.unpenalised.sum()
    left = min(len(design.rows.ids) - 1 - plain, len(point.z) - point.edf.sum())
    inference = ModelBased.none(covariance[own, own], float(max(left, 1)))
    return replace(inference, penalty=(point.penalty / point.prior_effects)[own])
