"""Fitting an event time jointly with the curves, from the fit of those alone."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from pfda_py.arrays import Array
from pfda_py.basis.placement import Times
from pfda_py.curves.core.components import principal
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block
from pfda_py.curves.core.weights import Weights
from pfda_py.curves.events.checks import doubts, ratio_trends, separations
from pfda_py.curves.events.follow_up import FollowUp
from pfda_py.curves.events.hazard import Association, Hazard
from pfda_py.curves.events.model import EventModel
from pfda_py.curves.extended import extended, regrouped
from pfda_py.curves.model import CurveModel, Estimate, Scaling
from pfda_py.design import Design
from pfda_py.design.curves.clusters import read_clusters
from pfda_py.design.curves.encoding import Encoding
from pfda_py.errors import PfdaError, warn, warn_of_convergence

_NODES, _INTERVALS = 49, 6
_TOLERANCE, _ROUGH_TOLERANCE, _MOST_STEPS = 1e-4, 1e-2, 400


def checked_follow_up(design: Design) -> FollowUp:
    covariates = design.encoding.covariates
    for piece in covariates.pieces:
        if not piece.timed and covariates.factors[piece.factors[-1]].spline:
            raise PfdaError(f"{piece.term} cannot be combined with an event. Write ns(x, 3).")
    (follow_up := FollowUp.of(design)).check(design)
    _varying(design.encoding)
    return follow_up


def hazard_columns(encoding: Encoding, name: str) -> list[int]:
    """The places among the hazard's covariates of a term, a column of the data or a coefficient."""
    covariates = encoding.covariates
    pieces = [piece for piece in covariates.pieces for _ in range(covariates.width(piece))]
    own = [(p, label) for p, label in zip(pieces, covariates.names, strict=True) if not p.timed]
    found = [
        place
        for place, (piece, label) in enumerate(own)
        if name in (piece.term, label)
        or [(name,)] == [tuple(covariates.factors[i].variable.columns) for i in piece.factors]
    ]
    if not found:
        terms = ", ".join(dict.fromkeys(piece.term for piece, _ in own)) or "none"
        raise PfdaError(
            f"{name!r} is not among the hazard's covariates ({terms}). Only their ratios can vary "
            "in time, and not that of a curve."
        )
    return found


def _varying(encoding: Encoding) -> tuple[int, ...]:
    assert encoding.formula.event is not None
    names = encoding.formula.event.varying
    return tuple(sorted({place for name in names for place in hazard_columns(encoding, name)}))


def with_event(
    design: Design, follow_up: FollowUp, model: CurveModel, estimate: Estimate, settings: Settings
) -> tuple[CurveModel, Estimate]:
    """The curves keep the k and the penalties that they had alone."""
    event = _event_model(design, follow_up)
    model = replace(model, event=event)
    hazard, alone = hazard_of(model, event.grid), estimate.fit
    start = replace(
        alone.parameters,
        shape=np.pad(alone.parameters.shape, (0, hazard.size)),
        smooth_penalties=np.append(
            alone.parameters.smooth_penalties, np.ones(len(hazard.roughness))
        ),
    )
    sample = _sample(design, follow_up, model, hazard, estimate.control.n_jobs).with_pilot()
    held, settings = (
        np.zeros(alone.penalties.shape, bool),
        settings.loosened(_TOLERANCE).capped(_MOST_STEPS),
    )
    if sample.pilot is not None:
        rough = fit_marginal(
            sample.pilot, start, alone.penalties, settings.loosened(_ROUGH_TOLERANCE), held
        )
        start = replace(
            start, shape=rough.parameters.shape, smooth_penalties=rough.parameters.smooth_penalties
        )
    fit = fit_marginal(sample, start, alone.penalties, settings, held)
    fit = replace(fit, parameters=principal(sample.structure, fit.parameters), information=None)
    names, units = _coefficients(model, hazard)
    whole, plain = extended(sample, fit, units), _without_event(fit.parameters, alone.parameters)
    own, fixed = slice(len(estimate.covariance)), slice(len(plain.fixed))
    event = replace(event, trends=ratio_trends(sample, fit.parameters))
    model = replace(model, event=event, extra_names=names)
    notes = [*separations(design.encoding, follow_up), *doubts(model, sample, fit.parameters)]
    for note in notes:
        warn(note)
    if not fit.converged:
        notes.append("The joint fit did not converge. Lower k, or let the hazard follow less.")
        warn_of_convergence(notes[-1])
    return model, replace(
        estimate,
        fit=replace(fit, parameters=plain),
        covariance=whole.covariance[own, own],
        inference=whole.inference_of(np.eye(len(plain.fixed), len(whole.robust))),
        extended=whole,
        n_subjects=sample.n_subjects,
        lost_subjects=estimate.lost_subjects - event.n_unseen,
        smearings=model.smearings(
            sample.loosened(1e-4), fit, whole.covariance, whole.robust[fixed, fixed]
        ),
        notes=(*estimate.notes, *notes),
    )


def clustered_event(design: Design, model: CurveModel, estimate: Estimate, groups: Any) -> Estimate:
    """With errors that are robust to these groups of subjects."""
    assert model.event is not None and estimate.extended is not None
    follow_up, hazard = FollowUp.of(design), hazard_of(model, model.event.grid)
    clusters = None if groups is None else read_clusters(groups, follow_up.all_rows(design))
    sample = _sample(design, follow_up, model, hazard, estimate.control.n_jobs)
    whole = regrouped(estimate.extended, sample, estimate.fit, clusters)
    fixed = np.eye(model.structure.n_fixed, len(whole.robust))
    return replace(estimate, extended=whole, inference=whole.inference_of(fixed))


def _sample(
    design: Design, follow_up: FollowUp, model: CurveModel, hazard: Hazard, n_jobs: int
) -> Sample:
    columns = np.column_stack(
        [follow_up.entries, follow_up.times, follow_up.causes, follow_up.spells.as_columns()]
    )
    subjects = with_baseline(model.observations(design.rows), columns)
    subjects = replace(subjects, weights=Weights(follow_up.weights))
    return Sample(replace(model.structure, extension=hazard), subjects, n_jobs)


def with_baseline(subjects: Observations, columns: Array) -> Observations:
    """With these `Observations.baseline`, whose further rows are subjects without a visit."""
    offsets = np.pad(subjects.offsets, (0, len(columns) - subjects.n_subjects), "edge")
    return replace(subjects, offsets=offsets, baseline=columns)


def hazard_of(model: CurveModel, grid: Array) -> Hazard:
    """The model's hazard on a grid that starts where the fitted one does."""
    event, surv = model.event, model.encoding.formula.event
    assert event is not None and surv is not None
    shapes, length = model.shapes, np.ptp(event.grid)
    along = shapes.at(0, grid)
    covariates = (
        along + (shapes.crossed < 0),
        shapes.held(model.mean_multipliers) * along + model.covariate_scaling.centres,
    )
    associations = []
    for r, block in enumerate(model.structure.blocks):
        values = block.basis(grid), *covariates
        # Slopes and areas are by the length of the follow-up, which gives them the size of values.
        kinds = {
            "value": values,
            "slope": (
                length * block.basis(grid, 1),
                *(length * np.gradient(v, grid, axis=0) for v in covariates),
            ),
            "area": tuple(
                cumulative_trapezoid(v, grid, axis=0, initial=0) / length for v in values
            ),
        }
        associations += [Association(r, *kinds[kind]) for kind in surv.on]
    bends = event.baseline.roughness / min(
        event.baseline.roughness[event.baseline.roughness > 0], default=1.0
    )
    spline = event.baseline.basis(np.minimum(grid, event.grid[-1]))
    parts = event.log_rates, event.centres, event.selection, model.covariate_scaling.matrix
    return Hazard(
        grid, spline, bends, *parts, tuple(associations), list(event.varying), event.of_entrants
    )


def _event_model(design: Design, follow_up: FollowUp) -> EventModel:
    """Time starts at the first entry or else the first visit, but not before 0 if no event does."""
    times, causes, weights = follow_up.times, follow_up.causes, Weights(follow_up.weights)
    first = follow_up.entries.min()
    if not np.isfinite(first):
        first = min(design.rows.domains.min(), times.min())
        first = max(first, 0.0) if times.min() > 0 else first
    span = np.array([first, times.max()])
    marks = np.unique(np.append(span, times[causes > 0]))
    # Half of the nodes are spread evenly, and half as the events are.
    places = np.interp(marks, span, [0, 0.5]) + np.linspace(0, 0.5, len(marks))
    counts = np.bincount(causes, follow_up.weights)[1:]
    covariates, spells = design.encoding.covariates, follow_up.spells
    scaling = Scaling.of(
        spells.multipliers,
        weights=None if follow_up.weights is None else follow_up.weights[spells.owners],
    )
    constant = covariates.by_column([not piece.timed for piece in covariates.pieces]).astype(bool)
    return EventModel(
        causes=follow_up.names,
        counts=np.bincount(causes)[1:],
        log_rates=np.log(counts / weights.total(times - np.maximum(follow_up.entries, first))),
        baseline=Block.from_basis(Times(marks).spline(_INTERVALS)),
        grid=np.interp(np.linspace(0, 1, _NODES), places, marks),
        centres=scaling.centres,
        selection=np.diag(1 / scaling.scales)[:, constant],
        n_unseen=len(times) - len(design.rows.ids),
        of_entrants=follow_up.is_staggered,
        changing=follow_up.changing,
        varying=_varying(design.encoding),
    )


def _coefficients(model: CurveModel, hazard: Hazard) -> tuple[tuple[str, ...], Array]:
    """The names of the log hazard ratios, and what takes the hazard's parameters to them."""
    encoding, event, surv = model.encoding, model.event, model.encoding.formula.event
    assert event is not None and surv is not None
    length, scales = np.ptp(event.grid), model.response_scaling.scales
    names = list(compress(encoding.covariate_names, event.selection.sum(axis=1)))
    names += [f"{kind}({response})" for response in encoding.response_names for kind in surv.on]
    by_kind = [{"value": 1.0, "slope": length, "area": 1 / length}[kind] for kind in surv.on]
    factors = np.append(event.selection.sum(axis=0), np.outer(1 / scales, by_kind))
    units = factors[:, None] * np.eye(len(factors), hazard.parts[-1].stop, hazard.parts[0].stop)
    return tuple(f"{cause}:{name}" for cause in event.causes for name in names), np.kron(
        np.eye(len(event.causes)), units
    )


def _without_event(joint: Parameters, like: Parameters) -> Parameters:
    shape, smooths = (
        joint.shape[: len(like.shape)],
        joint.smooth_penalties[: len(like.smooth_penalties)],
    )
    return replace(joint, shape=shape, smooth_penalties=smooths)
