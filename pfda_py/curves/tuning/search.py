"""The stepwise search for the numbers of components (Redd, 2010, chapter III E)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import idle_sets, leading
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.growth import add_component, expected_gain, fit_mean, informed
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.own_curves import OwnCurves
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import SEARCH_LEEWAY, SEARCH_TOLERANCE, Criterion, Request

# AIC keeps falling as a small sample is fitted exactly, so parameters may use only this share of
# the rows that the scores leave.
_MOST_SPENT = 0.6
_PILOT_TOLERANCE = 0.01
_DENSE_PENALTY = 10.0
_CANDIDATE_ITERATIONS = 300
# A component must lower the criterion by this much a row, which is the share by which it lowers the
# variance of a prediction. Otherwise a large sample would take components of no consequence.
_LEAST_GAIN = 2e-4
# A criterion that is lower by more than this is not so by chance (Burnham and Anderson, 2002).
_CLEARLY_LOWER = 4.0
# A score test's forecast leaves out what the other parameters can add.
_OPTIMISM, _LEAST_EDF = 3.0, 3.0


@dataclass(frozen=True)
class Candidate:
    """A `fit` with its `criterion`. `guide` is the self-tuned fit from which it started."""

    fit: Fit
    criterion: float
    guide: Fit

    def trial(self, chosen: bool) -> "Trial":
        fit = self.fit
        return Trial(fit.parameters.k, fit.penalties, fit.llf, fit.edf, self.criterion, chosen)


@dataclass(frozen=True)
class Trial:
    """A row of the selection table, on the standardised scale.

    Attributes
    ----------
    k, penalties : the model. Where one response was fitted alone, the others have 0 and NaN.
    llf, edf, criterion : its log likelihood, its degrees of freedom, and what it was judged by.
    chosen : whether it is the final model.
    basis : the size and width of the basis, where those were chosen too.
    rank : beside a serial process, the number of free curves. `k` is then the number of components
        that would be reported.
    """

    k: tuple[int, ...]
    penalties: Array
    llf: float
    edf: float
    criterion: float
    chosen: bool
    basis: dict[str, float | str] = field(default_factory=dict)
    rank: int | None = None


@dataclass(frozen=True)
class Selection:
    """The final `fit`, and the `trials`: every candidate that was compared."""

    fit: Fit
    trials: tuple[Trial, ...]

    @property
    def criterion(self) -> float:
        return next(trial.criterion for trial in self.trials if trial.chosen)


def most_components(sample: Sample) -> tuple[int, ...]:
    """The largest k of each score set that its basis and the number of subjects allow."""
    return tuple(map(min, sample.ranks, _freedoms(sample)))


def _freedoms(sample: Sample) -> tuple[int, ...]:
    """For each score set, its owners less the means that they are measured from."""
    by_level = sample.n_units - 1, sample.n_subjects - sample.n_units
    return tuple(by_level[each.level] for each in sample.structure.prior.sets)


class Search:
    """Adds one component at a time, to whichever set gains most, while the criterion falls.

    The likelihood can have several maxima. So each fit starts from a *guide* that depends on its k
    alone: a marginal fit that tunes the penalties marked `free`, grown in one fixed order. A call
    that gives the k and penalties of an earlier fit then takes the same path to the same maximum.
    """

    def __init__(self, sample: Sample, request: Request, *, follows: bool = False) -> None:
        """If it `follows`, each start is the best fit so far with one more component."""
        self.follows = follows or sample.pilot is not None
        self.sample, self.request, self.judge = sample, request, Criterion(sample, request)
        self.settings = request.settings.loosened(SEARCH_TOLERANCE).capped(_CANDIDATE_ITERATIONS)
        self.settings = replace(self.settings, leeway=SEARCH_LEEWAY)
        self.free = request.free | (self.is_guided & (request.penalties > 0))
        self.guides: dict[tuple[int, ...], Fit] = {}
        self.tried: list[Candidate] = []

    @property
    def is_guided(self) -> bool:
        """Whether the guides also tune the penalties that were given."""
        return None not in self.request.k

    def run(self) -> Selection:
        return self.finish(self.climb(self.first()))

    def first(self) -> Candidate:
        """The smallest model that the request allows or, in a large sample, the pilot's choice."""
        first = self.candidate(*self._first_start())
        if first.fit is first.guide or not self._idle(first.guide):
            return first
        # The given penalties may leave room for a component that the guide's have removed.
        self.free, self.guides, self.tried = self.request.free, {}, []
        return self.first()

    def _first_start(self) -> tuple[Parameters, Array]:
        if self.sample.pilot is not None:
            return self._from_pilot(self.sample.pilot)
        fewest = self._own.count(self._limits) if self._own else self.sample.structure.prior.fewest
        counts = zip(self.request.k, fewest, strict=True)
        return self._start(tuple(least if k is None else k for k, least in counts))

    @cached_property
    def _own(self) -> OwnCurves | None:
        if not OwnCurves.suits(self.sample):
            return None
        return OwnCurves.of(self.sample, self._guide((0,) * len(self.request.k)).parameters)

    @cached_property
    def _limits(self) -> Array:
        # With one component fewer than subjects, their curves can be anything at all.
        most = np.minimum(self.request.most_components, np.subtract(_freedoms(self.sample), 1))
        return np.minimum(most_components(self.sample), most)

    def _start(self, k: tuple[int, ...]) -> tuple[Parameters, Array]:
        """A component added to the guide with one fewer in the largest set, a cluster's first."""
        if self._own is not None:
            penalties = np.where(self.free, _DENSE_PENALTY, self.request.penalties)
            return self._own.start(k), penalties
        levels = self.sample.structure.prior.set_levels
        score_set = max(range(len(k)), key=lambda s: (k[s], -levels[s], s))
        smaller = self._guide(_moved(k, score_set, -1))
        return add_component(self.sample, smaller, score_set, self.free)

    @property
    def _starting_penalties(self) -> Array:
        return np.where(self.request.free, self.request.start, np.nan)

    def _guide(self, k: tuple[int, ...]) -> Fit:
        request = self.request
        if not any(k):
            known = np.where(self.free, self._starting_penalties, request.penalties)
            return fit_mean(self.sample, known, request.settings)
        if k not in self.guides:
            self.guides[k] = fit_marginal(self.sample, *self._start(k), self.settings, self.free)
        return self.guides[k]

    def _from_pilot(self, pilot: Sample) -> tuple[Parameters, Array]:
        """Choose on the pilot by BIC, which errs low: the whole sample can only add components."""
        request = self.request
        control = replace(request.control, penalty_method="BIC")
        penalties = np.where(self.free, np.nan, request.penalties)
        settings = replace(request.settings.loosened(_PILOT_TOLERANCE), is_start=True)
        small = Request(
            "marginal", request.k, penalties, np.full(penalties.shape, np.nan), control, settings
        )
        small = replace(small, most_components=request.most_components)
        search = Search(pilot, small, follows=not OwnCurves.suits(pilot))
        fit = search.climb(search.first()).fit
        return fit.parameters, fit.penalties

    def climb(self, best: Candidate) -> Candidate:
        limits = self._limits
        while not self.request.is_exact(best.fit):
            k = best.fit.parameters.k
            sets = [
                s for s, wanted in enumerate(self.request.k) if wanted is None and k[s] < limits[s]
            ]
            steps = [self.candidate(*start, best) for start in self._next_starts(best, sets)]
            best = self._mended(best, steps)
            steps = [step for step in steps if self._is_supported(step.fit)]
            step = min(steps, key=lambda candidate: candidate.criterion, default=best)
            if step.criterion >= best.criterion - self._margin:
                return best
            if self.sample.misfit(step.fit.llf) > max(self.sample.misfit(best.fit.llf) / 2, 1.0):
                return best
            best = step
        return best

    def _mended(self, best: Candidate, steps: list[Candidate]) -> Candidate:
        """A step that is better with its new component idle has left a poor maximum. Follow it."""
        for step in steps:
            if step.criterion < best.criterion - _CLEARLY_LOWER and self._idle(step.fit):
                start = leading(self.sample.structure, step.guide.parameters, best.fit.parameters.k)
                other = self.candidate(start, step.guide.penalties)
                best, worse = sorted((best, other), key=lambda each: each.criterion)
                self.tried = [each for each in self.tried if each is not worse]
                self.guides[start.k] = best.guide
        return best

    @property
    def _margin(self) -> float:
        return _LEAST_GAIN * self.sample.n_rows

    def _next_starts(self, best: Candidate, sets: list[int]) -> list[tuple[Parameters, Array]]:
        """Starts with one more component in each of `sets`.

        A search that follows `best` passes over those that promise too little.
        """
        if not (sets and self.follows):
            return [self._start(_moved(best.fit.parameters.k, s, 1)) for s in sets]
        sample, guide, starts = self.sample, informed(self.sample, best.guide), []
        for s in sets:
            start = add_component(sample, guide, s, self.free)
            gain = _OPTIMISM * expected_gain(sample, guide, start[0], s)
            if self.judge.splits or self.judge.charged(gain, _LEAST_EDF) < -self._margin:
                starts.append(start)
        return starts

    def _beaten_by(self, rival: Candidate | None) -> Callable[[float, float, float], bool] | None:
        """In a large sample or under REML, the test by which a needless component is given up."""
        early = self.sample.pilot is not None or self.sample.structure.is_restricted
        if rival is None or not early or self.judge.splits:
            return None
        return lambda *judged: self.judge.charged(*judged) > rival.criterion - self._margin

    def _idle(self, fit: Fit) -> list[int]:
        sample, floor = self.sample, self.request.settings.minimum_variance
        return idle_sets(sample.structure, fit.parameters, sample.n_rows, floor)

    def _is_supported(self, fit: Fit) -> bool:
        """Whether each chosen component shows in the data, and rows are left to judge the error."""
        sample = self.sample
        if any(self.request.k[s] is None for s in self._idle(fit)):
            return False
        # The first test is cheap, and implies the second.
        if fit.edf < _MOST_SPENT * (sample.n_rows - np.dot(sample.owners, fit.parameters.k)):
            return True
        return fit.edf < _MOST_SPENT * sample.unexplained_rows(fit.parameters)

    def candidate(
        self, start: Parameters, penalties: Array, rival: Candidate | None = None
    ) -> Candidate:
        """Fit one set of component counts, with its penalties chosen."""
        guide = self.guides[start.k] = fit_marginal(
            self.sample, start, penalties, self.settings, self.free, self._beaten_by(rival)
        )
        fit = self._from_guide(guide)
        self.tried.append(Candidate(fit, self.judge(fit), guide))
        return self.tried[-1]

    def _from_guide(self, guide: Fit) -> Fit:
        """The fit with any penalties that the request gives."""
        request = self.request
        if (self.free == request.free).all():
            return guide
        penalties = np.where(request.free, guide.penalties, request.penalties)
        return fit_marginal(self.sample, guide.parameters, penalties, self.settings, request.free)

    def finish(self, best: Candidate) -> Selection:
        """Run the chosen fit to full precision."""
        settings = self.request.settings
        if self.request.is_exact(best.fit):
            settings = settings.capped(_CANDIDATE_ITERATIONS)
        fit = self._converged(best, settings)
        # Takeuchi's criterion moves with the last steps, so the table keeps the value that won.
        judged = best.criterion if self.request.criterion == "TIC" else self.judge(fit)
        final = Candidate(fit, judged, best.guide)
        candidates = [final if candidate is best else candidate for candidate in self.tried]
        candidates.sort(key=lambda each: sum(each.fit.parameters.k))
        return Selection(fit, tuple(each.trial(each is final) for each in candidates))

    def _converged(self, best: Candidate, settings: Settings) -> Fit:
        if settings.leeway > 1 and best.fit is best.guide:
            return best.fit
        guide, request = best.guide, self.request
        fit = fit_marginal(self.sample, guide.parameters, guide.penalties, settings, self.free)
        penalties = np.where(request.free, fit.penalties, request.penalties)
        if not np.allclose(penalties, fit.penalties, rtol=1e-9, atol=0):
            fit = fit_marginal(self.sample, fit.parameters, penalties, settings, request.free)
        return replace(fit, iterations=best.fit.iterations + fit.iterations)


def _moved(k: tuple[int, ...], score_set: int, change: int) -> tuple[int, ...]:
    return tuple(count + change * (s == score_set) for s, count in enumerate(k))
