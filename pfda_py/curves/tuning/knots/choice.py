"""Choosing the spline from the data alone, so that a given k or penalty does not change it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import orth

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis
from pfda_py.basis.placement import Times
from pfda_py.checks import MAX_KNOTS, sorted_sample
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.tuning.knots.detail import Detail
from pfda_py.curves.tuning.knots.evidence import ResponseRows, WorkingModel
from pfda_py.curves.tuning.request import MOST_LOADINGS

_INTERVALS = (10, 15, 22, 33, 49, 72, 105, 150)
_COARSE, _REFERENCE = 7, _INTERVALS[2]
# Beyond these, the slope at the fast end is mostly noise.
_STRETCHES = np.linspace(-3.75, 3.75, 11)
# The prior of the stretch falls by a factor e in this distance from what the design suggests.
_STRETCH_SCALE = 1.0
_LEAST_STRETCH = 0.5
_CLEAR_GAIN = 5.0
_NEAR_ENOUGH = 1.15
_TOO_FEW = 2.0
_MOST_ROWS, _LEAST_SUBJECTS, _ROWS_A_SUBJECT, _MOST_COVARIATES = 20_000, 24, 1_500, 120


@dataclass(frozen=True)
class KnotChoice:
    """Chooses the spline over one domain, from quick fits to part of the data.

    `times` has all the observed values of the domain. `responses` has, for each response, the rows
    to which the quick fits are made. With a `period`, a Fourier series takes the spline's place.
    It has at least the `least` intervals that groups' curves have. If a factor of the formula has
    as many levels, its `visits`, as there are distinct times, the spline has a function for each.
    """

    times: Times
    responses: tuple[ResponseRows, ...]
    period: float | None = None
    least: int = 0
    visits: int = 0

    @classmethod
    def of(cls, observations: Observations, domain: int = 0) -> "KnotChoice":
        """Take the rows from standardised `observations`. Other domains act as covariates.

        Any `extras` are the rows' places.
        """
        times = Times(sorted_sample(observations.domains[:, domain]))
        part = observations.subsample(_MOST_ROWS, _LEAST_SUBJECTS).thinned(_ROWS_A_SUBJECT)
        others = [x for d, x in enumerate(part.domains.T) if d != domain and np.ptp(x) > 0]
        smooths = [Times(np.sort(x)).spline(_INTERVALS[0])(x) for x in others]
        covariates = np.column_stack([_covariates(part), *smooths])
        places = np.arange(len(covariates)) if part.extras is None else part.extras
        responses = []
        for values in part.responses.T:
            if (rows := ~np.isnan(values)).any():
                starts = np.flatnonzero(np.diff(part.subjects[rows], prepend=-1))
                columns = part.domains[rows, domain], values[rows], covariates[rows]
                responses.append(ResponseRows(*columns, starts, places[rows]))
        return cls(times, tuple(responses))

    @cached_property
    def basis(self) -> Basis:
        """The chosen spline, or a straight line if there are only two distinct times."""
        if len(self.times.distinct) < 3 and not self.period:
            return BSplineBasis.from_data(self.times.distinct)
        if len(self.times.distinct) == self.visits <= MAX_KNOTS and not self.period:
            return self.times.natural(self.stretch)
        wanted = max(self._for_the_mean(), self._for_the_subjects(), self.least)
        return self._spline(min(wanted, self.affordable()))

    def for_a_term(self, sizes: list[int], bends: Callable[[int, Array], Array]) -> int:
        """The number of intervals, among `sizes`, that a smooth term needs beside the mean.

        `bends` gives its columns, which have a ridge penalty, at a size and at some rows' places.
        """
        models = [model.beside(self.basis) for model in self._models]

        def likelihood(intervals: int, model: WorkingModel) -> float:
            columns = bends(intervals, model.response.places)
            return model.evidence(model.products(columns), np.eye(columns.shape[1]))[0]

        return _grown(sizes, lambda n: sum(likelihood(n, model) for model in models))

    @cached_property
    def stretch(self) -> float:
        """The posterior mean of the stretch (see `Times`), or 0 if that is small.

        The mean is less noisy than the stretch of highest likelihood.
        """
        if len(self.times.distinct) < 3:
            return 0.0
        products = [m.products(self._reference_spline(m.response.points)) for m in self._models]
        log_densities = -np.abs(_STRETCHES - self.times.lean) / _STRETCH_SCALE
        for j, stretch in enumerate(_STRETCHES):
            basis = self.times.penalised(self._reference_spline.knots, stretch)
            log_densities[j] += sum(
                m.judge(basis, p)[0] for m, p in zip(self._models, products, strict=True)
            )
        mean = float(np.average(_STRETCHES, weights=np.exp(log_densities - log_densities.max())))
        return mean if abs(mean) > _LEAST_STRETCH else 0.0

    def shortfall(self, basis: Basis) -> float | None:
        """The factor by which too small a `basis` inflates the error standard deviation.

        It is None unless the error variance is more than twice that of the chosen spline.
        """
        if self.basis.size <= basis.size:
            return None
        ratios = []
        for model in self._models:
            given, chosen = (Detail.of(model.response, each) for each in (basis, self.basis))
            if given and chosen:
                ratios.append(given.variance / chosen.variance)
            (low, large), (high, small) = model.judge(basis), model.judge(self.basis)
            ratios.append(large / small if high - low > 4 * _CLEAR_GAIN else 1.0)
        return float(np.sqrt(max(ratios))) if max(ratios) > _TOO_FEW else None

    @cached_property
    def _reference_spline(self) -> BSplineBasis:
        return self.times.spline(_REFERENCE, self.times.lean)

    @cached_property
    def _models(self) -> list[WorkingModel]:
        coarse = self.times.spline(_COARSE, self.times.lean)
        cleaned = (WorkingModel.of(response, coarse).without_wild() for response in self.responses)
        return [WorkingModel.of(response, self._reference_spline) for response in cleaned]

    def _spline(self, intervals: int) -> Basis:
        if self.period:
            return self.times.waves(intervals, self.period)
        return self.times.spline(intervals, self.stretch)

    @property
    def _sizes(self) -> list[int]:
        return sizes_for(self.times)

    def _for_the_mean(self) -> int:
        """The number of intervals that the mean curve needs."""

        def likelihood(intervals: int) -> float:
            basis = self._spline(intervals)
            return sum(model.judge(basis)[0] for model in self._models)

        return _grown(self._sizes, likelihood)

    def _for_the_subjects(self) -> int:
        """The number of intervals that the curves of densely observed subjects need."""
        return max(self._sizes[_least_sufficient(details)] for details in self._details)

    @cached_property
    def _details(self) -> list[list[Detail]]:
        """For each response, a `Detail` at each size for which its subjects have enough rows."""
        return [list(self._details_of(response)) for response in self.responses]

    def _details_of(self, response: ResponseRows) -> Iterator[Detail]:
        variances: list[float] = []
        longest = np.diff(response.starts, append=len(response.points)).max()
        for intervals in self._sizes if longest >= 2 * _INTERVALS[1] else ():
            if (detail := Detail.of(response, self._spline(intervals))) is None:
                return
            yield detail
            variances.append(detail.variance)
            level = len(variances) > 3 and variances[-4] < 1.02 * variances[-1]
            if level or self._is_costly(detail):
                return

    def _is_costly(self, detail: Detail) -> bool:
        return detail.size * detail.components * len(self.responses) > MOST_LOADINGS

    def affordable(self) -> int:
        """The most intervals at which the model would have no more than `MOST_LOADINGS`."""
        costly = (j for each in self._details for j, d in enumerate(each) if self._is_costly(d))
        return self._sizes[max(min(costly, default=len(self._sizes)) - 1, 0)]


def sizes_for(times: Times) -> list[int]:
    """The numbers of knot intervals to try, as far as the distinct times support them."""
    return [n for n in _INTERVALS if n == _INTERVALS[0] or n < 1.5 * len(times.distinct)]


def _grown(sizes: list[int], likelihood: Callable[[int], float]) -> int:
    """The size, which grows while one two steps larger has a clearly higher `likelihood`.

    If it grew at all, one more step is added, since derivatives need more knots.
    """
    step, likelihood = 0, cache(likelihood)
    while step < (further := min(step + 2, len(sizes) - 1)):
        if likelihood(sizes[further]) < likelihood(sizes[step]) + _CLEAR_GAIN:
            break
        step += 1
    return sizes[min(step + (step > 0), len(sizes) - 1)]


def _least_sufficient(details: Sequence[Detail]) -> int:
    """The index of the smallest spline whose residual variance is close to the least.

    It is 0 unless the least variance is under half that of the first spline.
    """
    if not details:
        return 0
    first, least = details[0], min(detail.variance for detail in details)
    place = next(j for j, each in enumerate(details) if each.variance < _NEAR_ENOUGH * least)
    return place if first.variance > _TOO_FEW * least else 0


def _covariates(part: Observations) -> Array:
    """Orthonormal covariates; of very many, those that vary most within subjects."""
    columns = part.covariates[:, np.ptp(part.covariates, axis=0) > 0]
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    within = np.abs(columns - columns[part.offsets[part.subjects]]).sum(axis=0)
    columns = columns[:, np.argsort(-within, kind="stable")[:_MOST_COVARIATES]]
    return orth(columns, 1e-10) if columns.size else columns
