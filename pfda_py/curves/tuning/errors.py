"""Fitting with an error model: first the components, then a serial process for what they leave."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.curves.core.errors.model import PARTS, ErrorModel, time_ranks_of
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.growth import add_component, fit_mean
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.robust import fit_robust, weigh
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.tuning.request import Criterion, Request
from pfda_py.curves.tuning.search import Candidate, Search, Selection
from pfda_py.curves.tuning.select import select
from pfda_py.errors import DataError

_FIRST_ROUNDS, _ROUNDS = 2, 3
_FIRST_TAIL = (0.02, 0.3)
# A model whose AIC is higher by this much has "considerably less support" (Burnham and Anderson,
# 2002). A process must gain as much, as it can mimic one small component by chance.
_CLEAR_GAIN = 4.0


@dataclass(frozen=True)
class ErrorFit:
    """A fitted error model.

    Attributes
    ----------
    sample : the data, with that model and any weights of robust errors.
    selection : the fit, and the candidates that were compared.
    tail_counts : for each response, the sums of the last sweep over the weights.
    without_process : if there is a serial process, the outcome to which it was added.
    """

    sample: Sample
    selection: Selection
    tail_counts: tuple[TailCounts, ...] = ()
    without_process: "ErrorFit | None" = None

    @property
    def shown(self) -> int | None:
        """Beside a process, the number of components that are reported."""
        chosen = (trial.k[0] for trial in self.selection.trials if trial.chosen)
        return None if self.without_process is None else next(chosen)


def possible_parts(structure: Structure) -> tuple[str, ...]:
    """The parts of the error model that a structure can have."""
    if not structure.gaussian.any():
        return ()
    if structure.n_levels > 1:
        return ("robust",)
    return PARTS if len(structure.blocks) == 1 else PARTS[1:]


def with_parts(sample: Sample, parts: tuple[str, ...]) -> Structure:
    """The sample's structure, with starting error models for its Gaussian responses."""
    times = sample.checked_rows.domains[:, 0]
    model = ErrorModel(
        typical_range=float(times.std()) if "serial" in parts else None,
        time_ranks=time_ranks_of(times) if "varying" in parts else None,
        visits=sample.n_rows / sample.weighted.subjects,
        tail=_FIRST_TAIL if "robust" in parts else None,
    )
    return sample.structure.with_errors(lambda r, _: model)


def choose_errors(plain: Sample, request: Request) -> ErrorFit:
    """Independent errors, or serial ones if they clearly lower the criterion.

    A large sample starts from a subsample, which also settles how many components are shown beside
    a process. A process that gains clearly there is kept; any other gets a second look.
    """
    # A process would make sparse covariates dense.
    if not request.always_serial and (
        "serial" not in possible_parts(plain.structure) or plain.is_sparse
    ):
        return ErrorFit(plain, select(plain, request))
    some = plain.subsample
    rough = replace(request, settings=request.rough_settings)
    independent = ErrorFit(some, select(some, request if some is plain else rough))
    try:
        with np.errstate(all="ignore"):
            if request.always_serial or not request.is_exact(independent.selection.fit):
                found = _with_process(independent, request)
                if request.always_serial or _gains_clearly(found.selection, independent, request):
                    return found if some is plain else _carried_over(found, plain, rough)
                if some is not plain:
                    return _second_look(found, plain, request)
    except np.linalg.LinAlgError:  # some variance has run to zero
        pass
    return independent if some is plain else ErrorFit(plain, select(plain, request))


def _second_look(found: ErrorFit, plain: Sample, request: Request) -> ErrorFit:
    """Judge a subsample's process on more subjects, if those need more components without it.

    A few components can mimic a process in a subsample, but their number grows with the sample.
    """
    assert found.without_process is not None
    more, rough = plain.pilot or plain, replace(request, settings=request.rough_settings)
    without = select(more, request if more is plain else rough)
    if without.fit.parameters.k > found.without_process.selection.fit.parameters.k:
        serial = _carried_over(found, more, rough)
        if serial.selection.criterion + _CLEAR_GAIN < without.criterion:
            return serial if more is plain else _carried_over(serial, plain, rough)
    return ErrorFit(plain, without if more is plain else select(plain, request))


def _carried_over(found: ErrorFit, plain: Sample, request: Request) -> ErrorFit:
    """A subsample's process, fitted to the whole sample, which may need more free curves."""
    assert found.without_process is not None
    sample, fit = plain.derived(found.sample.structure).with_pilot(), found.selection.fit
    shown, (given,) = found.without_process.selection.fit.parameters.k[0], request.k
    k = (None,) if request.free[0, 1] else fit.parameters.k
    search = Search(
        sample,
        replace(request, k=k, most_components=given or request.most_components),
        follows=True,
    )
    best = search.climb(search.candidate(fit.parameters, fit.penalties))
    shown = max(shown, best.fit.parameters.k[0])
    trials = (each.trial(each is best) for each in search.tried)
    trials = (
        replace(each, k=(shown,), rank=each.k[0]) for each in trials if each.chosen or not given
    )
    return replace(found, sample=sample, selection=Selection(best.fit, tuple(trials)))


def fit_errors(plain: Sample, request: Request, parts: tuple[str, ...]) -> ErrorFit:
    """Fit with these parts of the error model."""
    sample = plain
    if others := tuple(part for part in parts if part != "serial"):
        sample = plain.derived(with_parts(plain, others)).with_pilot()
    if parts in ((), ("varying",)):
        return ErrorFit(sample, select(sample, request))
    # A call that gives an earlier fit's penalties takes that fit's path, as they are first open.
    opened = request.opened
    try:
        with np.errstate(all="ignore"):
            robust = "robust" in parts
            outcome = (
                _robust(sample, opened) if robust else ErrorFit(sample, select(sample, opened))
            )
            if "serial" in parts:
                outcome = _with_process(outcome, opened)
            return settled(outcome, request)
    except np.linalg.LinAlgError:
        raise DataError(
            f"errors={parts!r} cannot be fitted, as some rows have no error at all: copies, say, "
            "or a change from baseline at the first visit. Drop those rows, or give "
            "errors='independent'."
        ) from None


def settled(outcome: ErrorFit, request: Request) -> ErrorFit:
    """The same model, run to full precision with any penalties that the request gives."""
    sample, fit = outcome.sample, outcome.selection.fit
    fit = replace(fit, penalties=np.where(request.free, fit.penalties, request.penalties))
    fit, tail_counts = fit_robust(sample, fit, request.settings, _ROUNDS)
    final = Candidate(fit, Criterion(sample, request)(fit), fit).trial(True)
    trials = tuple(
        replace(final, k=trial.k, rank=trial.rank) if trial.chosen else trial
        for trial in outcome.selection.trials
    )
    return replace(outcome, selection=Selection(fit, trials), tail_counts=tuple(tail_counts))


def _robust(sample: Sample, request: Request) -> ErrorFit:
    """Rows are weighed before k is chosen, lest a wild value take a component."""
    rough = replace(request, settings=request.rough_settings)
    lines = fit_robust(sample, _random_lines(sample, rough), rough.settings, _FIRST_ROUNDS)[0]
    weigh(sample, lines.parameters)
    selection = select(sample, rough)
    fit = fit_robust(sample, selection.fit, rough.settings, _ROUNDS, rough.free)[0]
    return ErrorFit(sample, replace(selection, fit=fit))


def _random_lines(sample: Sample, request: Request) -> Fit:
    """A fit with one straight component a set, which cannot bend towards a wild value."""
    fit = fit_mean(sample, request.penalties, request.settings)
    free = request.free & (np.arange(sample.structure.n_penalties) == 0)
    for score_set in range(sample.structure.n_sets):
        start = add_component(sample, fit, score_set, free)
        fit = fit_marginal(sample, *start, request.settings, free)
    return fit


def _with_process(outcome: ErrorFit, request: Request) -> ErrorFit:
    """Add a process. The number of components that are shown stays."""
    before = outcome.selection
    sample, found = _search_with_process(outcome.sample, before.fit, request)
    trials = (
        *(replace(trial, chosen=False) for trial in before.trials),
        *(replace(trial, k=before.fit.parameters.k, rank=trial.k[0]) for trial in found.trials),
    )
    trials = tuple(trial for trial in trials if trial.chosen or None in request.k)
    return ErrorFit(sample, Selection(found.fit, trials), without_process=outcome)


def _gains_clearly(found: Selection, without: ErrorFit, request: Request) -> bool:
    """Whether a process clearly gains. If k is given, it must not win by needing fewer curves."""
    bar, (k,) = found.criterion + _CLEAR_GAIN, request.k
    if k is None or without.selection.criterion <= bar:
        return without.selection.criterion > bar
    fewer = replace(request, k=(None,), most_components=k, settings=request.rough_settings)
    return select(without.sample, fewer).criterion > bar


def _search_with_process(sample: Sample, fit: Fit, request: Request) -> tuple[Sample, Selection]:
    """Choose how many free curves are needed beside a process: at most the `fit`'s k."""
    scale, parameters = float(sample.checked_rows.domains[:, 0].std()), fit.parameters
    visits = sample.n_rows / sample.weighted.subjects
    serial = sample.structure.with_errors(
        lambda r, m: replace(m, typical_range=scale, visits=visits)
    )
    sample = sample.derived(serial).with_pilot()
    sample.weighed(replace(parameters, shape=np.append([0.0, 0.0], parameters.shape)))
    k = (None,) if request.free[0, 1] else parameters.k
    rough = replace(request, k=k, most_components=parameters.k[0], settings=request.rough_settings)
    return sample, select(sample, rough)
