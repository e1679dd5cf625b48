"""Fitting with given parts of the error model: weights, then k, then full precision."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel, clock_of
from pfda_py.curves.core.errors.weighing import Tally
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.growth import add_component, fit_mean
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.weighted import fit_weighted, weigh
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.pairs import select
from pfda_py.curves.tuning.request import Judge, Request
from pfda_py.curves.tuning.search import Candidate, Selection

_FIRST_ROUNDS, _ROUNDS = 2, 3
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 0.01, 60
_STIFFENING = (4.0, 20.0, 200.0)
_FIRST_DISPERSION, _FIRST_TAIL = 0.3, (0.02, 0.3)


@dataclass(frozen=True)
class Outcome:
    """A selection, and the sample with the error models and weights that go with it."""

    sample: Sample
    selection: Selection
    tallies: tuple[Tally, ...] = ()


def fit_parts(plain: Sample, request: Request, parts: tuple[str, ...]) -> Outcome:
    if not parts:
        return Outcome(plain, select(plain, request))
    return finish(search_parts(plain, request, parts), request)


def first_models(sample: Sample, parts: tuple[str, ...]) -> tuple[ErrorModel, ...]:
    """Starting models; that of a response with a family has no part."""
    times = sample.glimpse.domains[:, 0]
    model = ErrorModel(
        reach=float(times.std()) if "serial" in parts else None,
        clock=clock_of(times) if "varying" in parts else None,
        visits=sample.n_rows / sample.n_subjects,
        dispersion=_FIRST_DISPERSION * ("varying" in parts),
        tail=_FIRST_TAIL if "robust" in parts else None,
    )
    return tuple(model if gaussian else ErrorModel() for gaussian in sample.structure.gaussian)


def open_penalties(request: Request) -> Array:
    return np.where(request.penalties == 0, 0.0, np.nan)


def rough_settings(request: Request) -> Settings:
    return request.settings.loosened(_ROUGH_TOLERANCE).capped(_ROUGH_ITERATIONS)


def search_parts(plain: Sample, request: Request, parts: tuple[str, ...]) -> Outcome:
    """Weigh the rows under one component a set, which no wild value can claim; then choose k.

    It is all done with open penalties, so that a call that gives them takes the same path.
    """
    structure = replace(plain.structure, errors=first_models(plain, parts))
    sample = plain.derived(structure).with_pilot()
    settings = rough_settings(request)
    request = replace(request, penalties=open_penalties(request), settings=settings)
    if structure.serial and request.k[0] and request.free[0, 1]:
        request = replace(request, k=(None,), most_components=request.k[0])
    if parts != ("serial",):
        lines = fit_weighted(sample, _random_lines(sample, request), settings, _FIRST_ROUNDS)[0]
        weigh(sample, lines)
    selection = select(sample, request)
    fit, tallies = fit_weighted(sample, selection.fit, settings, _ROUNDS, request.free)
    return Outcome(sample, replace(selection, fit=fit), tuple(tallies))


def _random_lines(sample: Sample, request: Request) -> Fit:
    """A fit with one straight component a set, and the mean's penalty chosen."""
    fit = fit_mean(sample, np.where(request.free, np.nan, request.penalties), request.settings)
    free = request.free & (np.arange(sample.structure.n_penalties) == 0)
    for score_set in range(sample.structure.n_sets):
        start = add_component(sample, fit, score_set, free)
        fit = fit_marginal(sample, *start, request.settings, free)
    return fit


def reduced(rich: Outcome, kept: tuple[str, ...]) -> Outcome:
    """The same state, without the other parts."""
    sample, fit = rich.sample, rich.selection.fit
    models, shape = sample.structure.errors, fit.parameters.shape
    if "varying" not in kept:
        models = tuple(replace(model, clock=None, dispersion=0.0) for model in models)
        shape = shape[:2] if sample.structure.serial else shape[~sample.structure.of_errors]
    if "robust" not in kept:
        models = tuple(replace(model, tail=None) for model in models)
    sample.remodel(models, [0.0] * len(models))
    fit = replace(fit, parameters=replace(fit.parameters, shape=shape))
    return Outcome(sample, replace(rich.selection, fit=fit))


def finish(outcome: Outcome, request: Request) -> Outcome:
    """Settle the weights and the open penalties, and run to full precision."""
    sample, rough = outcome.sample, outcome.selection.fit
    if sample.structure.serial and request.free[0, 1]:
        rough = _stiffened(sample, rough, request)
    penalties = np.where(request.free, rough.penalties, request.penalties)
    fit, tallies = fit_weighted(
        sample, replace(rough, penalties=penalties), request.settings, _ROUNDS
    )
    chosen = Candidate(fit, Judge(sample, request)(fit), fit).trial(True)
    trials = [chosen if trial.chosen else trial for trial in outcome.selection.trials]
    shown = trials if None in request.k else [chosen]
    return Outcome(sample, Selection(fit, tuple(shown)), tuple(tallies))


def _stiffened(sample: Sample, fit: Fit, request: Request) -> Fit:
    """Straighten the components, and leave more to the process, while the criterion allows."""
    judge, settings = Judge(sample, request), rough_settings(request)
    bar, best = judge.charged(fit.llf, fit.edf), fit
    for factor in _STIFFENING:
        stiffer = fit_marginal(sample, best.parameters, fit.penalties * [1, factor], settings)
        if judge.charged(stiffer.llf, stiffer.edf) > bar:
            break
        best = stiffer
    return best
