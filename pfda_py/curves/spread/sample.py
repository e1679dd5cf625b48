"""Subjects in levels, each of which has its own parameters."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array, inverse_root
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample, Stratum
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.spread.model import Spread
from pfda_py.design.curves.encoding import level_codes


class Stratified(Sample):
    """A sample whose levels have these `variances`: all their parameters but the fixed effects.

    `members` has the places of each level's subjects, and `parts` its sample.
    """

    def __init__(
        self,
        structure: Structure,
        observations: Observations,
        variances: Sequence[Parameters],
        n_jobs: int = 1,
    ) -> None:
        assert observations.baseline is not None
        self._begin(structure, observations, n_jobs)
        codes, self.variances = level_codes(observations.baseline), variances
        self.members = [np.flatnonzero(codes == level) for level in range(len(variances))]
        self.parts = [Sample(structure, observations.take(each), n_jobs) for each in self.members]
        self.chunks = [chunk for part in self.parts for chunk in part.chunks]
        self.counted, self.weighted = (
            sum((getattr(part, name) for part in self.parts[1:]), getattr(self.parts[0], name))
            for name in ("counted", "weighted")
        )

    def strata(self, parameters: Parameters) -> list[Stratum]:
        own = (replace(each, fixed=parameters.fixed) for each in self.variances)
        return list(map(Stratum, self.parts, own, self.members))

    def holding(self, variances: Sequence[Parameters]) -> "Stratified":
        """The same subjects with other variances."""
        other = copy(self)
        other.variances = variances
        return other

    def llf(self, parameters: Parameters) -> float:
        return sum(each.sample.llf(each.parameters) for each in self.strata(parameters))

    def fixed_information(self, parameters: Parameters) -> Information:
        first, *others = (
            each.sample.fixed_information(each.parameters) for each in self.strata(parameters)
        )
        return sum(others, first)


class SpreadSample(Sample):
    """What the solver needs to fit a `Spread`: the levels' sums, carried by the chain rule."""

    def __init__(self, levels: Stratified, spread: Spread) -> None:
        self._begin(replace(levels.structure, extension=spread), levels.observations, levels.n_jobs)
        self.chunks, self.counted, self.weighted = levels.chunks, levels.counted, levels.weighted
        self.spread, self.parts = spread, [part.with_pilot() for part in levels.parts]
        self._last: tuple[Parameters, list[tuple[Parameters, Array]]] | None = None

    def _levels(self, whole: Parameters) -> Iterator[tuple[Sample, Parameters, Array]]:
        """The last parameters are remembered, so that the chunks know them again."""
        if self._last is None or self._last[0] is not whole:
            self._last = whole, self.spread.levels(whole)
        for part, (own, slopes) in zip(self.parts, self._last[1], strict=True):
            yield part.loosened(self.tolerance), own, slopes

    def llf_and_gradient(self, parameters: Parameters) -> tuple[float, Array]:
        llf, gradient = 0.0, np.zeros(1)
        for part, own, slopes in self._levels(parameters):
            height, slope = part.llf_and_gradient(own)
            llf, gradient = llf + height, gradient + slope @ slopes
        return llf, gradient

    def rough_information(self, parameters: Parameters) -> Information:
        found = [
            (part.rough_information(own), slopes) for part, own, slopes in self._levels(parameters)
        ]
        matrix = np.sum([slopes.T @ each.matrix @ slopes for each, slopes in found], axis=0)
        return Information(matrix, np.sum([each.outer for each, _ in found], axis=0))

    def carried(self, whole: Parameters, matrix: Callable[[Sample, Parameters], Array]) -> Array:
        """The sum of the levels' information, where `matrix` gives that of one."""
        found = [slopes.T @ matrix(part, own) @ slopes for part, own, slopes in self._levels(whole)]
        return np.sum(found, axis=0)

    def restriction(self, parameters: Parameters, penalty: Array) -> Array:
        levels = list(self._levels(parameters))
        root = inverse_root(
            sum((part.fixed_information(own).matrix for part, own, _ in levels), np.diag(penalty))
        )
        return np.sum(
            [part.restriction_under(own, root) @ slopes for part, own, slopes in levels], axis=0
        )
