"""Fitting with the default error model, or with one that the caller names."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.curves.core.errors.model import PARTS, ErrorModel, time_ranks_of
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.growth import add_component, fit_mean
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.robust import fit_robust, weigh
from pfda_py.curves.core.levels.span import with_common_span
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.spectrum import components_holding
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.tuning.request import Criterion, Request
from pfda_py.curves.tuning.search import Candidate, Selection, most_components
from pfda_py.curves.tuning.select import select
from pfda_py.errors import DataError

_FIRST_ROUNDS, _ROUNDS = 2, 3
_FIRST_TAIL = (0.02, 0.3)
# The default's log range has a standard normal prior about the spread of the times. A process of
# far longer range is a random level and a Brownian motion, which would stand in for the components.
_RANGE_RIDGE = 1.0
# The default reports enough components to hold this share of the covariance, up to so many.
_REPORTED_SHARE, _MOST_REPORTED = 0.95, 10


@dataclass(frozen=True)
class ErrorFit:
    """A fitted error model.

    Attributes
    ----------
    sample : the data, with that model and any weights of robust errors.
    selection : the fit, and the candidates that were compared.
    tail_counts : for each response, the sums of the last sweep over the weights.
    without_process : if the caller named a serial process, the outcome to which it was added.
    """

    sample: Sample
    selection: Selection
    tail_counts: tuple[TailCounts, ...] = ()
    without_process: "ErrorFit | None" = None

    @property
    def shown(self) -> int | tuple[int, ...] | None:
        """The numbers of components that are reported, unless those are simply the fit's."""
        k = next(trial.k for trial in self.selection.trials if trial.chosen)
        if self.sample.structure.serial:
            return k[0]
        return None if k == self.selection.fit.parameters.k else k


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


def fit_default(plain: Sample, request: Request) -> ErrorFit:
    """Fit the default model. One Gaussian response on one level has a process of changing size."""
    structure = plain.structure
    if "serial" in possible_parts(structure):
        structure = with_parts(plain, ("serial", "varying"))
        structure = structure.with_errors(lambda r, m: replace(m, range_ridge=_RANGE_RIDGE))
    sample = plain.derived(replace(structure, is_default=True)).with_pilot()
    if structure.serial or structure.n_levels > 1:
        most = _MOST_REPORTED // structure.n_levels
        request = replace(request, most_components=min(request.most_components, most))
    selection = select(sample, request)
    if not structure.serial:
        return ErrorFit(sample, replace(selection, fit=with_common_span(sample, selection.fit)))
    parameters, (given,) = selection.fit.parameters, request.k
    enough = components_holding(structure, parameters, _REPORTED_SHARE)
    k = given or max(min(enough, _MOST_REPORTED, *most_components(sample)), *parameters.k)
    trials = tuple(replace(each, k=(k,), rank=each.k[0]) for each in selection.trials)
    return ErrorFit(sample, replace(selection, trials=trials))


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
