"""The search for latent classes, and for the number of components within them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import xlogy

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.criteria import information_criterion
from pfda_py.curves.classes.mixture import ClassChunk, Mixture
from pfda_py.curves.classes.spreads import SpreadMixture
from pfda_py.curves.classes.starts import Mixtures, Scores
from pfda_py.curves.core.components import leading, orthogonal, sizes
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.search import Trial
from pfda_py.errors import PfdaError
from pfda_py.wide import check_memory

LEAST_CLASS = 5
_MOST_CLASSES, _MOST_SEARCHED = 20, 8
_TOLERANCE, _ROUGH_TOLERANCE, _MOST_STEPS, _ROUGH_STEPS = 1e-5, 5e-3, 1_000, 60
# Up to so many maxima of the scores' mixture are fitted in full, if they are this near the best.
_RIVALS, _NEAR = 3, 3.0
# A smaller difference of BIC is "not worth more than a bare mention" (Kass and Raftery, 1995).
_SLIGHT = 2.0
# The information, its penalty, their sum, its root and its inverse are held at once.
_SQUARE_MATRICES = 5
# The log ratios with which the halves of a class start.
_FIRST_RATIO = 0.7
# A class has collapsed if its errors' standard deviation is under a hundredth of another's.
_LEAST_NOISE = 1e-4


def read_count(classes: Any, spread: str | None, n_subjects: int) -> int | None:
    """None to choose it."""
    if isinstance(classes, str):
        if classes != "auto":
            raise PfdaError(f"classes must be a number or 'auto', not {classes!r}.")
        return None
    count, most = whole_number("classes", classes, 1), _most(n_subjects, _MOST_CLASSES)
    if count == 1 and spread is not None:
        raise PfdaError("spread='classes' needs at least two classes.")
    if count > most:
        raise PfdaError(
            f"classes={count} is more than these data can hold: {n_subjects} subjects allow at "
            f"most {most}, as a class needs {LEAST_CLASS} and a model may have {_MOST_CLASSES}."
        )
    return count


def _most(n_subjects: int, limit: int) -> int:
    return int(np.clip(n_subjects // LEAST_CLASS, 1, limit))


@dataclass(frozen=True)
class Solution:
    """A `fit` of a `sample` whose structure has a `mixture`."""

    sample: Sample
    mixture: Mixture
    fit: Fit

    @property
    def bic(self) -> float:
        return information_criterion("BIC", self.fit.llf, self.fit.edf, self.sample.n_rows)

    @property
    def smoothing(self) -> Array:
        """The penalties of the differences between the classes."""
        return self.fit.parameters.smooth_penalties[len(self.sample.structure.smoothed) :]

    @property
    def has_collapsed(self) -> bool:
        """Whether a class with its own spread has next to no error, as tied values allow."""
        variances = np.array([own.variances for own in self.mixture.split(self.fit.parameters)[0]])
        return bool((variances < _LEAST_NOISE * variances.max(axis=0)).any())

    def chances(self) -> Array:
        """Each subject's posterior probabilities: (classes, subjects)."""
        return np.hstack(list(self.sample.each(partial(_chances, self.fit.parameters))))

    def trial(self, chosen: bool) -> Trial:
        fit, chances, weights = self.fit, self.chances(), self.sample.observations.weights
        smallest = weights.total(chances).min() / self.sample.weighted.subjects
        columns: dict[str, Any] = {
            "classes": len(chances),
            "spread": "separate" if self.mixture.n_spreads else "shared",
            "entropy": entropy(chances),
            "smallest": float(smallest),
        }
        return Trial(fit.parameters.k, fit.penalties, fit.llf, fit.edf, self.bic, chosen, columns)


def _chances(parameters: Parameters, chunk: Any) -> Array:
    assert isinstance(chunk, ClassChunk)
    chunk.by_subject(parameters, 1e-4)
    return chunk.chances


def entropy(chances: Array) -> float:
    """1 if every subject's class is sure, and 0 if all are equally likely."""
    total = xlogy(chances, chances).sum(axis=0).mean()
    return float(1 + total / np.log(len(chances))) if len(chances) > 1 else 1.0


class ClassSearch:
    """From the `one`-class fit of a `sample`. Classes and components are both chosen by BIC.

    Classes take over variation from the components, so k can only fall as they are added.
    """

    def __init__(self, sample: Sample, one: Fit, request: Request) -> None:
        self.sample, self.one, self.request = sample, one, request
        self.scores = Scores.of(sample, one.parameters)
        self.smoothing = np.maximum(one.penalties[:, 0], 1e-6)
        self.rough = request.settings.loosened(_ROUGH_TOLERANCE).capped(_ROUGH_STEPS)

    def run(self, count: int | None, separate: bool) -> tuple[Solution, tuple[Trial, ...]]:
        """The best candidate, fitted in full. Only with a `count` may a class have collapsed."""
        self._check_size(count or 2)
        found = self._candidates(count, separate)
        settings = self.request.settings.loosened(_TOLERANCE).capped(_MOST_STEPS)
        while True:
            best = min(found, key=lambda each: each.bic)
            fit = fit_marginal(best.sample, best.fit.parameters, best.fit.penalties, settings)
            final = replace(best, fit=fit)
            if count or not final.has_collapsed:
                break
            found = [each for each in found if each is not best]
        return final, tuple((final if each is best else each).trial(each is best) for each in found)

    def _candidates(self, count: int | None, separate: bool) -> list[Solution]:
        """Without a `count`, classes are added until two in a row have not lowered the BIC.

        Spreads by class are then tried too, until one more class collapses or does not lower their
        BIC. If they must be `separate`, classes with a shared spread serve only as starts.
        """
        found: list[Solution] = []
        mixtures, k, last = None, self.one.parameters.k, None
        for size in range(1, 1 + (count or _most(self.sample.n_subjects, _MOST_SEARCHED))):
            mixtures = self.scores.mixtures(size, mixtures) if size > 1 else None
            # On the way to a given count, a fit serves only to lower k, or to start the next.
            if not (separate or count in (None, size) or self._reducible(k)):
                continue
            shared = self._pruned(self._best(size, mixtures, k))
            k = shared.fit.parameters.k
            if size == 1 or not separate:
                found.append(shared)
            if size == 1:
                last = shared if separate or not count else None
            elif last is not None:
                own = self._separated(shared, last)
                usable = count is not None or not own.has_collapsed
                found += [own] * usable
                last = own if usable and (separate or own.bic < last.bic) else None
            if not count and size - min(found, key=lambda each: each.bic).mixture.count >= 2:
                break
        return found[-1:] if count else found

    def _check_size(self, count: int) -> None:
        """Refuse classes if the information, and each class's slopes by it, cannot be held."""
        structure = self.sample.structure
        plain = Layout.of(structure, self.one.parameters.k).size
        size = plain + (count - 1) * structure.n_curve
        check_memory(
            f"A fit of {count} classes, with {size:,} parameters,",
            size * (_SQUARE_MATRICES * size + count * plain),
            "Use fewer classes, knots or responses.",
        )

    def _with(self, mixture: Mixture) -> Sample:
        structure = replace(self.sample.structure, extension=mixture)
        return Sample(structure, self.sample.observations, self.sample.n_jobs).with_pilot()

    def _best(self, count: int, mixtures: Mixtures | None, k: tuple[int, ...]) -> Solution:
        mixture = Mixture.of(self.sample.structure, self.sample.observations, count)
        sample = self._with(mixture)
        if mixtures is None:
            return Solution(sample, mixture, self.one)
        fits = []
        for j in np.flatnonzero(mixtures.llf > mixtures.llf[0] - _NEAR)[:_RIVALS]:
            within, curves = self.scores.start(mixtures, j)
            logits = np.pad(
                np.log(mixtures.shares[j] + 1e-4)[:, None], ((0, 0), (0, mixture.n_covariates))
            )
            start = mixture.joined(within, [np.empty((count, 0)), curves, logits], self.smoothing)
            start = leading(sample.structure, start, k)
            fits.append(self._fit(sample.pilot or sample, start, self.one.penalties))
        return self._on_all(sample, mixture, max(fits, key=lambda each: each.llf - each.edf))

    def _on_all(self, sample: Sample, mixture: Mixture, fit: Fit) -> Solution:
        """From the `fit` of any pilot."""
        if sample.pilot:
            fit = self._fit(sample, fit.parameters, self.one.penalties)
        return Solution(sample, mixture, fit)

    def _separated(self, shared: Solution, smaller: Solution) -> Solution:
        """With spreads by class, from the better of two starts.

        One is the `shared` fit. The other is for classes with like curves: the largest class of
        the `smaller` fit is split into a quiet half and a variable one.
        """
        count = shared.mixture.count
        mixture = SpreadMixture.of(self.sample.structure, self.sample.observations, count)
        sample, largest = self._with(mixture), smaller.chances().sum(axis=1).argmax()
        some, halves = sample.pilot or sample, [largest, count - 1]

        def parts(source: Solution, classes: Array) -> list[Array]:
            ratios, *rest = (own[classes] for own in source.mixture.by_class(source.fit.parameters))
            return [ratios if ratios.size else np.zeros((count, mixture.n_ratios)), *rest]

        plain = shared.mixture.shared(shared.fit.parameters)
        start = mixture.joined(plain, parts(shared, np.arange(count)), shared.smoothing)
        first = Solution(some, mixture, self._fit(some, start, shared.fit.penalties))
        ratios, curves, logits = parts(smaller, np.append(np.arange(count - 1), largest))
        ratios[halves] += _FIRST_RATIO * np.array([[-1], [1]])
        logits[halves, 0] -= np.log(2)
        plain = smaller.mixture.shared(smaller.fit.parameters)
        start = mixture.joined(plain, [ratios, curves, logits], self.smoothing)
        second = replace(first, fit=self._fit(some, start, smaller.fit.penalties, first))
        best = min(first, second, key=lambda each: each.bic)
        return self._pruned(self._on_all(sample, mixture, best.fit))

    def _reducible(self, k: tuple[int, ...]) -> list[int]:
        """The score sets that may lose a component."""
        return [s for s, wanted in enumerate(self.request.k) if wanted is None and k[s] > 1]

    def _pruned(self, best: Solution) -> Solution:
        """Drop the smallest component that may go, unless that raises the BIC noticeably."""
        while True:
            parameters = orthogonal(best.sample.structure, best.fit.parameters)
            if not (sets := self._reducible(parameters.k)):
                return best
            least = min(sets, key=lambda s: sizes(parameters)[parameters.columns[s].stop - 1])
            start = leading(
                best.sample.structure,
                parameters,
                tuple(n - (s == least) for s, n in enumerate(parameters.k)),
            )
            smaller = replace(best, fit=self._fit(best.sample, start, best.fit.penalties, best))
            if smaller.bic > best.bic + _SLIGHT:
                return best
            best = smaller

    def _fit(
        self, sample: Sample, start: Parameters, penalties: Array, rival: Solution | None = None
    ) -> Fit:
        def is_beaten(llf: float, edf: float, excess: float) -> bool:
            return (
                rival is not None
                and information_criterion("BIC", llf, edf, sample.n_rows) > rival.bic + _SLIGHT
            )

        return fit_marginal(sample, start, penalties, self.rough, self.request.free, is_beaten)
