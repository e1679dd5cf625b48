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


def read_count(classes: Any, n_subjects: int) -> int | None:
    """None to choose it."""
    if isinstance(classes, str):
        if classes != "auto":
            raise PfdaError(f"classes must be a number or 'auto', not {classes!r}.")
        return None
    count, most = whole_number("classes", classes, 1), _most(n_subjects, _MOST_CLASSES)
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

    def chances(self) -> Array:
        """Each subject's posterior probabilities: (classes, subjects)."""
        return np.hstack(list(self.sample.each(partial(_chances, self.fit.parameters))))

    def trial(self, chosen: bool) -> Trial:
        fit, chances, weights = self.fit, self.chances(), self.sample.observations.weights
        smallest = weights.total(chances).min() / self.sample.weighted.subjects
        columns = {
            "classes": len(chances),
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
        self.rough = request.settings.loosened(_ROUGH_TOLERANCE).capped(_ROUGH_STEPS)

    def run(self, count: int | None) -> tuple[Solution, tuple[Trial, ...]]:
        """Without a `count`, classes are added until two in a row have not lowered the BIC."""
        self._check_size(count or 2)
        found: list[Solution] = []
        mixtures, k = None, self.one.parameters.k
        for size in range(1, 1 + (count or _most(self.sample.n_subjects, _MOST_SEARCHED))):
            mixtures = self.scores.mixtures(size, mixtures) if size > 1 else None
            # On the way to a given count, a fit serves only to lower k.
            if count in (None, size) or self._reducible(k):
                found.append(self._pruned(self._best(size, mixtures, k)))
                k = found[-1].fit.parameters.k
            if (
                not count
                and found[2:]
                and min(each.bic for each in found[-2:]) > min(each.bic for each in found)
            ):
                break
        found = found[-1:] if count else found
        best = min(found, key=lambda each: each.bic)
        settings = self.request.settings.loosened(_TOLERANCE).capped(_MOST_STEPS)
        final = replace(
            best, fit=fit_marginal(best.sample, best.fit.parameters, best.fit.penalties, settings)
        )
        return final, tuple((final if each is best else each).trial(each is best) for each in found)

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

    def _best(self, count: int, mixtures: Mixtures | None, k: tuple[int, ...]) -> Solution:
        structure, subjects = self.sample.structure, self.sample.observations
        mixture = Mixture.of(structure, subjects, count)
        sample = Sample(
            replace(structure, extension=mixture), subjects, self.sample.n_jobs
        ).with_pilot()
        if mixtures is None:
            return Solution(sample, mixture, self.one)
        smoothing, fits = np.maximum(self.one.penalties[:, 0], 1e-6), []
        for j in np.flatnonzero(mixtures.llf > mixtures.llf[0] - _NEAR)[:_RIVALS]:
            within, means = self.scores.start(mixtures, j)
            logits = np.pad(
                np.log(mixtures.shares[j] + 1e-4)[:, None], ((0, 0), (0, mixture.n_covariates))
            )
            start = leading(sample.structure, mixture.joined(within, means, logits, smoothing), k)
            fits.append(self._fit(sample.pilot or sample, start, self.one.penalties))
        fit = max(fits, key=lambda each: each.llf - each.edf)
        return Solution(
            sample,
            mixture,
            self._fit(sample, fit.parameters, self.one.penalties) if sample.pilot else fit,
        )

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
