"""Choosing which parts the error model needs."""

from dataclasses import replace

import numpy as np

from pfda_py.curves.core.errors.model import PARTS
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.own_curves import LARGE_BASIS
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.tuning.pairs import select
from pfda_py.curves.tuning.parts import (
    Outcome,
    finish,
    first_models,
    fit_parts,
    open_penalties,
    reduced,
    rough_settings,
    search_parts,
)
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.screening import suspicions
from pfda_py.curves.tuning.search import Selection
from pfda_py.curves.tuning.worth import is_far_out, rank_without_process, worthy_weights
from pfda_py.errors import DataError

# With this many subjects the plain model loses little by its freedom, unless it is clearly wrong.
_MANY_SUBJECTS = 500
# The subjects that it takes. With fewer, a process and a varying spread are kept together.
_SHOW_A_LINE, _JUDGE_A_PROCESS, _JUDGE_A_SPREAD = 10, 30, 100
# Among so many no wild value can hide, and a mild tail is not worth searching two levels again.
_MANY_ROWS = 3_000
_CHARGE, _SHARP_CHARGE, _LEAST_MARGIN = 2.0, 6.0, 7.0
_MOST_CONSTANT = 0.2
_EXACT = 1e-7
_WILD_WEIGHT, _MOST_WILD = 0.02, 0.015


def possible_parts(structure: Structure) -> tuple[str, ...]:
    """The parts that a structure can have."""
    if not structure.gaussian.any():
        return ()
    if structure.nested:
        return ("robust",)
    return PARTS if len(structure.blocks) == 1 else PARTS[1:]


def _tried_parts(sample: Sample) -> tuple[str, ...]:
    """A serial process would make sparse covariates dense."""
    parts = possible_parts(sample.structure)
    return tuple(part for part in parts if part != "serial" or not sample.is_sparse)


def select_errors(plain: Sample, request: Request) -> Outcome:
    """Fit with the requested parts, or with those that the data call for.

    They are chosen with k and the penalties open. So a small k is not made up for by the errors,
    and a call that gives an earlier fit's k and penalties takes that fit's path.
    """
    if request.errors == () or not possible_parts(plain.structure):
        return fit_parts(plain, request, ())
    try:
        with np.errstate(all="ignore"):
            return (
                _choose(plain, request)
                if request.errors is None
                else fit_parts(plain, request, request.errors)
            )
    except np.linalg.LinAlgError:  # some variance has run to zero
        if request.errors is None:
            return fit_parts(plain, request, ())
        raise DataError(
            f"errors={request.errors!r} cannot be fitted, as some rows have no error at all: "
            "copies, say, or a change from baseline at the first visit. Drop those rows, or give "
            "errors='independent'."
        ) from None


def _choose(plain: Sample, request: Request) -> Outcome:
    opened = replace(request, k=(None,) * len(request.k), penalties=open_penalties(request))
    independent = fit_parts(plain, opened, ())
    rich = _richer(plain, opened, independent.selection)
    kept = () if rich is None else worthy_weights(rich.sample, rich.selection.fit, rich.tallies)
    fixed = request.k != opened.k or not np.array_equal(request.free, opened.free)
    if rich is not None and "robust" in kept and (k := _rank_if_tame(rich.sample, opened)):
        tame = fit_parts(plain, replace(opened, k=k), ("robust",))
        if _lead(rich.selection.fit, tame.selection.fit) <= _margin(plain):
            k = tuple(
                own if given is None else given for given, own in zip(request.k, k, strict=True)
            )
            tame = fit_parts(plain, replace(request, k=k), ("robust",)) if fixed else tame
            return _with_trials(tame, rich, request)
    if rich is not None and rich.sample.structure.serial:
        return _with_or_without_process(plain, request, rich, kept, independent.selection.fit)
    return fit_parts(plain, request, kept) if kept or fixed else independent


def _with_or_without_process(
    plain: Sample, request: Request, rich: Outcome, kept: tuple[str, ...], independent: Fit
) -> Outcome:
    fit, (given,) = rich.selection.fit, request.k
    linear = independent.parameters.k[0] <= 2 and plain.n_subjects >= _SHOW_A_LINE
    spared = "varying" in kept and plain.n_subjects < _JUDGE_A_PROCESS and not linear
    rank = None if spared else rank_without_process(rich.sample, fit, rough_settings(request))
    if rank is not None:
        return _with_trials(
            fit_parts(plain, replace(request, k=(given or rank,)), kept), rich, request
        )
    kept = ("varying", *kept) if plain.n_subjects < _JUDGE_A_SPREAD else kept
    if given and given < fit.parameters.k[0]:
        return fit_parts(plain, request, ("serial", *kept))
    return finish(reduced(rich, kept), request)


def _richer(plain: Sample, request: Request, independent: Selection) -> Outcome | None:
    """A fit with every possible part, unless the `independent` one will do."""
    parts, fit = _tried_parts(plain), independent.fit
    if plain.n_rows < 2 * plain.structure.n_fixed or not _has_errors(plain):
        return None
    found = _faults(plain, independent)
    if found is None:
        return None
    parts = tuple(part for part in parts if part != "serial" or not _is_detailed(plain))
    rich = search_parts(plain, request, parts)
    other = rich.selection.fit
    beaten = _lead(fit, other) > _margin(plain) * (other.parameters.k < fit.parameters.k)
    exact = _is_exact(other) and not is_far_out(rich.sample, other.parameters)
    return None if exact or (beaten and not found) else rich


def _lead(fit: Fit, other: Fit) -> float:
    """By how much a fit's log likelihood is the higher, once its freedom is paid for."""
    return fit.llf - other.llf - _CHARGE * (fit.edf - other.edf)


def _margin(sample: Sample) -> float:
    """The lead that leaves no doubt. As BIC's charge does, it grows with the sample."""
    return max(2 * float(np.log(sample.n_subjects)), _LEAST_MARGIN)


def _faults(plain: Sample, independent: Selection) -> set[str] | None:
    """What the score tests find, or None if the independent fit can stand.

    In a small sample its freedom costs accuracy, so that finding nothing is not enough.
    """
    parts = _tried_parts(plain)
    found = suspicions(plain, independent.fit, first_models(plain, parts))
    if plain.structure.nested and plain.n_rows > _MANY_ROWS:
        return found & {"wild"} or None
    if _is_detailed(plain):
        return (found & {"wild"} if "serial" in found else found) or None
    small = "serial" in parts and plain.n_subjects < _MANY_SUBJECTS
    roomy = 2 * independent.fit.parameters.k[0] * plain.n_subjects <= plain.n_rows
    return found if found or (small and not (roomy and _ends_sharply(independent))) else None


def _rank_if_tame(weighed: Sample, request: Request) -> tuple[int, ...] | None:
    """The k of the independent fit, if that can stand once a few wild rows are set aside."""
    if weighed.pilot is not None or not weighed.is_whole:
        return None
    rows = (
        weighed.observations.in_domain_order() if weighed.structure.serial else weighed.observations
    )
    responses = rows.responses.copy()
    for r in weighed.parts[0].errors:
        weights = np.concatenate([part.errors[r].weights.rows for part in weighed.parts])
        responses[np.flatnonzero(~np.isnan(responses[:, r]))[weights < _WILD_WEIGHT], r] = np.nan
    lost = np.isnan(responses).sum() - np.isnan(rows.responses).sum()
    if not 0 < lost <= max(_MOST_WILD * weighed.n_rows, 2):
        return None
    tame = Sample(replace(weighed.structure, errors=()), replace(rows, responses=responses))
    selection = select(tame, request)
    return selection.fit.parameters.k if _faults(tame, selection) is None else None


def _ends_sharply(selection: Selection) -> bool:
    """Whether the last component was a clear gain. Those that mimic a process fade away."""
    fit = selection.fit
    before = [trial for trial in selection.trials if trial.k[0] == fit.parameters.k[0] - 1]
    return any(fit.llf - t.llf > _SHARP_CHARGE * max(fit.edf - t.edf, 3.0) for t in before)


def _has_errors(sample: Sample) -> bool:
    """Whether rows differ. Copies, constant subjects and zero baselines have no error to size."""
    rows = sample.glimpse
    steps = np.diff(np.column_stack([rows.subjects, rows.domains, rows.responses]), axis=0)
    if (np.nan_to_num(steps) == 0).all(axis=1).mean() > _MOST_CONSTANT:
        return False
    starts = rows.offsets[:-1][np.diff(rows.offsets) > 0]
    for values in rows.responses.T[sample.structure.gaussian]:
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


def _is_detailed(sample: Sample) -> bool:
    """Whether curves are dense and intricate. What components leave of them is no process."""
    return sample.is_dense and sample.structure.blocks[0].size >= LARGE_BASIS


def _with_trials(outcome: Outcome, compared: Outcome, request: Request) -> Outcome:
    """The outcome, with the candidates among which its k was chosen if that was left open."""
    if None not in request.k or len(outcome.selection.trials) > 1:
        return outcome
    others = (replace(trial, chosen=False) for trial in compared.selection.trials)
    trials = (*others, *outcome.selection.trials)
    return replace(outcome, selection=replace(outcome.selection, trials=trials))
