"""Choosing the error model, together with the components."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import PARTS, ErrorModel, clock_of
from pfda_py.curves.core.errors.weighing import Tally
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.growth import add_component, fit_mean
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.own_curves import LARGE_BASIS
from pfda_py.curves.core.fitting.weighted import fit_weighted
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.tuning.pairs import select
from pfda_py.curves.tuning.request import Judge, Request
from pfda_py.curves.tuning.screening import suspicions
from pfda_py.curves.tuning.search import Candidate, Selection
from pfda_py.curves.tuning.worth import rank_without_process, worthy_weights

# With this many subjects the plain model loses little by its freedom, unless it is clearly wrong.
_MANY_SUBJECTS = 500
_PLAIN_CHARGE, _PLAIN_MARGIN, _SHARP_CHARGE = 2.0, 10.0, 6.0
_MOST_CONSTANT = 0.2
_EXACT = 1e-7
_FINAL_ITERATIONS = 300
_FIRST_ROUNDS, _ROUNDS = 4, 4
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 0.01, 60
_STIFFENING = (4.0, 20.0, 200.0)
_FIRST_DISPERSION, _FIRST_TAIL = 0.3, (0.02, 0.3)


@dataclass(frozen=True)
class Outcome:
    """A selection, and the sample with the error models and weights that go with it."""

    sample: Sample
    selection: Selection
    tallies: tuple[Tally, ...] = ()


def possible_parts(structure: Structure) -> tuple[str, ...]:
    """The parts that a structure can have."""
    if all(structure.binary):
        return ()
    return PARTS if len(structure.blocks) == 1 else PARTS[1:]


def select_errors(plain: Sample, request: Request) -> Outcome:
    """Fit with the requested parts, or with those that the data call for.

    They are chosen with k and the penalties open. So a small k is not made up for by the errors,
    and a call that gives an earlier fit's k and penalties takes that fit's path.
    """
    if request.errors is not None or not possible_parts(plain.structure):
        return _fit(plain, request, request.errors or ())
    opened = replace(request, k=(None,) * len(request.k), penalties=_open_penalties(request))
    independent = _fit(plain, opened, ())
    rich = _richer(plain, opened, independent.selection)
    kept = () if rich is None else worthy_weights(rich.sample, rich.selection.fit, rich.tallies)
    if rich is not None and rich.sample.structure.serial:
        return _with_or_without_process(plain, request, rich, kept)
    fixed = any(request.k) or not np.array_equal(request.free, opened.free)
    return _fit(plain, request, kept) if kept or fixed else independent


def _with_or_without_process(
    plain: Sample, request: Request, rich: Outcome, kept: tuple[str, ...]
) -> Outcome:
    fit, (given,) = rich.selection.fit, request.k
    rank = rank_without_process(rich.sample, fit, _rough(request))
    if rank is not None:
        return _with_trials(_fit(plain, replace(request, k=(given or rank,)), kept), rich, request)
    if given and given < fit.parameters.k[0]:
        return _fit(plain, request, ("serial", *kept))
    return _finish(_reduced(rich, kept), request)


def _open_penalties(request: Request) -> Array:
    return np.where(request.penalties == 0, 0.0, np.nan)


def _richer(plain: Sample, request: Request, independent: Selection) -> Outcome | None:
    """A fit with every possible part, unless the `independent` one will do.

    In a small sample its freedom costs accuracy, so passing the score tests is not enough.
    """
    parts, fit = possible_parts(plain.structure), independent.fit
    if plain.n_rows < 2 * plain.structure.n_fixed or not _has_errors(plain):
        return None
    found = suspicions(plain, fit, _models(plain, parts))
    if _is_detailed(plain):
        parts, found = PARTS[1:], found & {"wild"} if "serial" in found else found
    small = "serial" in parts and plain.n_subjects < _MANY_SUBJECTS
    if not found and (not small or _ends_sharply(independent)):
        return None
    rich = _search(plain, request, parts)
    other = rich.selection.fit
    beaten = fit.llf - other.llf > _PLAIN_CHARGE * (fit.edf - other.edf) + _PLAIN_MARGIN
    return None if _is_exact(other) or (beaten and not found) else rich


def _ends_sharply(selection: Selection) -> bool:
    """Whether the last component was a clear gain. Those that mimic a process fade away."""
    fit = selection.fit
    before = [trial for trial in selection.trials if trial.k[0] == fit.parameters.k[0] - 1]
    return any(fit.llf - t.llf > _SHARP_CHARGE * max(fit.edf - t.edf, 3.0) for t in before)


def _has_errors(sample: Sample) -> bool:
    """Whether rows differ. Copies, constant subjects and zero baselines have no error to size."""
    rows = (sample.pilot or sample).observations.in_domain_order()
    steps = np.diff(np.column_stack([rows.subjects, rows.domains, rows.responses]), axis=0)
    if (np.nan_to_num(steps) == 0).all(axis=1).mean() > _MOST_CONSTANT:
        return False
    starts = rows.offsets[:-1][np.diff(rows.offsets) > 0]
    for values in rows.responses.T[~np.array(sample.structure.binary)]:
        several = np.add.reduceat(~np.isnan(values), starts, dtype=int) > 1
        level = np.fmax.reduceat(values, starts) == np.fmin.reduceat(values, starts)
        if np.all(values[starts] == values[0]):
            return False
        if not several.any() or level[several].mean() > _MOST_CONSTANT:
            return False
    return True


def _is_exact(fit: Fit) -> bool:
    """Whether a response is fitted without errors, so that there are none to model."""
    return bool(fit.parameters.variances.min() < _EXACT)


def _rough(request: Request) -> Settings:
    return request.settings.loosened(_ROUGH_TOLERANCE).capped(_ROUGH_ITERATIONS)


def _is_detailed(sample: Sample) -> bool:
    """Whether curves are dense and intricate. What components leave of them is no process."""
    return sample.is_dense and sample.structure.blocks[0].size >= LARGE_BASIS


def _fit(plain: Sample, request: Request, parts: tuple[str, ...]) -> Outcome:
    if not parts:
        return Outcome(plain, select(plain, request))
    return _finish(_search(plain, request, parts), request)


def _models(sample: Sample, parts: tuple[str, ...]) -> tuple[ErrorModel, ...]:
    """Starting models; a binary response's has no part."""
    times = (sample.pilot or sample).observations.domains[:, 0]
    model = ErrorModel(
        reach=float(times.std()) if "serial" in parts else None,
        clock=clock_of(times) if "varying" in parts else None,
        visits=sample.n_rows / sample.n_subjects,
        dispersion=_FIRST_DISPERSION * ("varying" in parts),
        tail=_FIRST_TAIL if "robust" in parts else None,
    )
    return tuple(ErrorModel() if binary else model for binary in sample.structure.binary)


def _search(plain: Sample, request: Request, parts: tuple[str, ...]) -> Outcome:
    """Weigh the rows under one component a set, which no wild value can claim; then choose k.

    It is all done with open penalties, so that a call that gives them takes the same path.
    """
    structure = replace(plain.structure, errors=_models(plain, parts))
    sample = Sample(structure, plain.observations, plain.n_jobs).with_pilot()
    settings = _rough(request)
    request = replace(request, penalties=_open_penalties(request), settings=settings)
    if structure.serial and request.k[0] and request.free[0, 1]:
        request = replace(request, k=(None,), most_components=request.k[0])
    if parts != ("serial",):
        fit_weighted(sample, _random_lines(sample, request), settings, _FIRST_ROUNDS)
    selection = select(sample, request)
    fit, tallies = fit_weighted(sample, selection.fit, settings, _ROUNDS, request.free)
    return Outcome(sample, replace(selection, fit=fit), tuple(tallies))


def _random_lines(sample: Sample, request: Request) -> Fit:
    """A fit with one straight component a set, and the mean's penalty chosen."""
    fit = fit_mean(sample, np.where(request.free, np.nan, request.penalties), request.settings)
    free = request.free & [True, False]
    for score_set in range(sample.structure.n_sets):
        start = add_component(sample, fit, score_set, free)
        fit = fit_marginal(sample, *start, request.settings, free)
    return fit


def _reduced(rich: Outcome, kept: tuple[str, ...]) -> Outcome:
    """The same state, without the other parts."""
    sample, fit = rich.sample, rich.selection.fit
    models, shape = sample.structure.errors, fit.parameters.shape
    if "varying" not in kept:
        models = tuple(replace(model, clock=None, dispersion=0.0) for model in models)
        shape = shape[: 2 * sample.structure.serial]
    if "robust" not in kept:
        models = tuple(replace(model, tail=None) for model in models)
    sample.remodel(models, [0.0] * len(models))
    fit = replace(fit, parameters=replace(fit.parameters, shape=shape))
    return Outcome(sample, replace(rich.selection, fit=fit))


def _finish(outcome: Outcome, request: Request) -> Outcome:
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
    judge, settings = Judge(sample, request), _rough(request)
    bar, best = judge.charged(fit.llf, fit.edf), fit
    for factor in _STIFFENING:
        stiffer = fit_marginal(sample, best.parameters, fit.penalties * [1, factor], settings)
        if judge.charged(stiffer.llf, stiffer.edf) > bar:
            break
        best = stiffer
    return best


def _with_trials(outcome: Outcome, compared: Outcome, request: Request) -> Outcome:
    """The outcome, with the candidates among which its k was chosen if that was left open."""
    if None not in request.k or len(outcome.selection.trials) > 1:
        return outcome
    others = (replace(trial, chosen=False) for trial in compared.selection.trials)
    trials = (*others, *outcome.selection.trials)
    return replace(outcome, selection=replace(outcome.selection, trials=trials))
