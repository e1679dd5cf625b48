"""A model's data as chunks of subjects, and the sums over them that estimation asks for."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add, methodcaller
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import issparse

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Part
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.rows import ErrorRows, Residuals, Weights
from pfda_py.curves.core.errors.weighing import Tally
from pfda_py.curves.core.estep import (
    Chunk,
    Expectation,
    Posterior,
    response_curves,
)
from pfda_py.curves.core.information import Information, coupling
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Structure
from pfda_py.running import parallel_map
from pfda_py.wide import check_memory

_SITE_TOLERANCE = 1e-9
_ROUGH_SITE_TOLERANCE = 1e-2
_PILOT_SUBJECTS = 1000
LEAST_PILOTED = 3 * _PILOT_SUBJECTS
_SWEEPS = 12
_TOO_LARGE = "Use fewer knots, covariates or levels, or pass a Dask frame."
_MOST_SURPRISE = 20.0
_GLIMPSED_ROWS, _GLIMPSED_SUBJECTS = 20_000, 10
_SUBSAMPLE_ROWS, _SUBSAMPLE_SUBJECTS = 5_000, 50
# With fewer chunks, handing them to threads costs more than it saves.
_LEAST_PARALLEL_CHUNKS = 16


class Sample:
    """Observations reduced to each subject's cross-products.

    Only `each`, `total`, `change` and `derived` touch the parts, so a subclass may keep them
    elsewhere. It is then not `is_whole`: its `observations` are a fair share of the subjects.
    """

    is_whole = True

    def __init__(self, structure: Structure, observations: Observations, n_jobs: int = 1) -> None:
        self._begin(structure, observations, n_jobs)
        self.n_subjects, self.n_units = observations.n_subjects, observations.n_units
        self.counts = np.count_nonzero(~np.isnan(observations.responses), axis=0)
        check_memory(f"A fit of {self.n_subjects:,} subjects", self._cells, _TOO_LARGE)
        reduced = self._map(partial(Part, structure, self.bands), list(observations.chunks()))
        self.parts: list[Part] = list(reduced)

    def _begin(self, structure: Structure, observations: Observations, n_jobs: int) -> None:
        self.structure, self.observations, self.n_jobs = structure, observations, n_jobs
        self.bands = [
            Band(structure.blocks_of(r), structure.serial) for r in range(structure.n_responses)
        ]
        self.tolerance = _SITE_TOLERANCE
        self.pilot: Sample | None = None
        self._grams: dict[int, Array] = {}

    def each(self, term: Callable[[Part], Any]) -> Iterator[Any]:
        """A term of every part, in their order. It must not refer to the sample."""
        return self._map(term, self.parts)

    def total(self, term: Callable[[Part], Any]) -> Any:
        return reduce(add, self.each(term))

    def change(self, term: Callable[[Part], Any]) -> list[Any]:
        """As `each`, for a term that alters the part."""
        return list(self.each(term))

    def derived(
        self,
        structure: Structure,
        rows: Callable[[Observations], Observations] = lambda rows: rows,
        weights_of: int | None = None,
    ) -> "Sample":
        """The same subjects under another structure, with one response's weights as its first's."""
        other = Sample(structure, rows(self.observations), self.n_jobs)
        for ours, theirs in zip(self.parts, other.parts, strict=True):
            if weights_of in ours.errors:
                weights = ours.errors[weights_of].weights
                theirs.errors[0] = replace(theirs.errors[0], weights=weights)
        return other

    @property
    def is_sparse(self) -> bool:
        return issparse(self.observations.covariates)

    @property
    def _cells(self) -> int:
        """The numbers in the parts. A serial process makes sparse covariates dense."""
        structure = self.structure
        width = 0 if self.is_sparse and not structure.serial else structure.n_covariates
        each = sum(band.size for band in self.bands) + (1 + width) * structure.n_curve
        return self.n_subjects * each * (1 + bool(structure.errors or any(structure.families)))

    @cached_property
    def n_rows(self) -> int:
        return int(self.counts.sum())

    def with_pilot(self) -> "Sample":
        """This sample with a fair subsample that can stand in for it, if it is large enough.

        The subsample grows until it sees every basis function and covariate in proportion.
        """
        size, view, units = _PILOT_SUBJECTS, copy(self), self.observations.n_units
        order = self.observations.mixed_order() if units >= LEAST_PILOTED else None
        while order is not None and view.pilot is None and units >= 3 * size:
            pilot = self.take(order[:size])
            view.pilot, size = pilot if self._resembles(pilot) else None, 3 * size
        return view

    def loosened(self, tolerance: float) -> "Sample":
        """A view of the same data whose sites are refreshed only to `tolerance`."""
        view = copy(self)
        view.tolerance = tolerance
        return view

    def posteriors(self, parameters: Parameters) -> Iterator[tuple[Chunk, Posterior]]:
        """Each chunk with the posterior of its subjects' scores."""
        return self.each(methodcaller("condition", parameters, self.tolerance))

    def residuals(
        self, part: Part, subjects: Observations, parameters: Parameters, scores: Posterior, r: int
    ) -> Residuals:
        """Of continuous response r in the `part` of these `subjects`, whatever its error model."""
        if (source := part.errors.get(r)) is None:
            rows = subjects.local_rows(self.bands[r], r)
            times = np.zeros(len(rows.response))
            source = ErrorRows(rows, times, ErrorModel(), Weights.even(rows), np.empty(0))
        curves = response_curves(self.structure, parameters, r)
        return Residuals(source, *curves, parameters.variances[r], scores)

    def expect(self, parameters: Parameters) -> Expectation:
        """The E-step."""
        return self.total(methodcaller("expect", parameters, self.tolerance))

    def information(self, parameters: Parameters) -> Information:
        return self.total(methodcaller("information", parameters, self.tolerance))

    def rough_information(self, parameters: Parameters) -> Information:
        """The information, from the pilot if there is one. Steps need no more; gradients do."""
        if self.pilot is None:
            return self.information(parameters)
        small = self.pilot.loosened(_ROUGH_SITE_TOLERANCE).information(parameters)
        return small.scaled(self.n_subjects / self.pilot.n_subjects)

    def coupling(self, parameters: Parameters) -> Array:
        term, tolerance = partial(coupling, self.structure, parameters), self.tolerance
        return self.total(lambda part: term(*part.condition(parameters, tolerance)))

    def reweigh(self, parameters: Parameters) -> list[Tally]:
        """Move the weights of the error models one sweep, and tally each response's."""
        if self.pilot is not None:
            self.pilot.reweigh(parameters)
        tallies = self.change(methodcaller("reweigh", parameters, _ROUGH_SITE_TOLERANCE / 100))
        return [reduce(add, each) for each in zip(*tallies, strict=True)]

    def weighed(self, parameters: Parameters) -> "Sample":
        """This new sample, with its weights settled.

        The sweeps are counted, so that a subject's weights do not depend on its company.
        """
        if any(model.n_hyperparameters for model in self.structure.errors):
            for _ in range(_SWEEPS):
                self.reweigh(parameters)
        return self

    def discount(self, efficiencies: Sequence[float]) -> None:
        """Lower the weights to what they are worth as information, being estimates themselves."""
        self.change(methodcaller("discount", efficiencies))

    def remodel(self, errors: Sequence[ErrorModel]) -> None:
        """Go on with new estimates of the same error models."""
        self.structure = replace(self.structure, errors=tuple(errors))
        self.change(methodcaller("remodel", self.structure))
        if self.pilot is not None:
            self.pilot.remodel(errors)

    def residual_squares(self, parameters: Parameters) -> float:
        """The sum of squared differences between the rows and their subjects' fitted curves."""
        return float(self._squares(parameters)[0].sum())

    def distance(self, parameters: Parameters) -> float:
        """e'V^-1 e, for the residuals e from the fixed effects."""
        errors, scores = self._squares(parameters)
        return float(errors @ (1 / parameters.variances) + scores)

    def _squares(self, parameters: Parameters) -> tuple[Array, float]:
        """Sums of squares of each response's residuals, and of the white scores."""
        squares = self.total(methodcaller("squares", parameters, self.tolerance))
        return squares[:-1], squares[-1]

    def unexplained_rows(self, parameters: Parameters) -> float:
        """The number of rows less the effective number of scores."""
        known = self.total(methodcaller("known_scores", parameters, _ROUGH_SITE_TOLERANCE))
        return self.n_rows - known

    @property
    def owners(self) -> tuple[int, ...]:
        """For each score set, how many subjects or clusters have scores in it."""
        return (self.n_units, self.n_subjects)[: self.structure.n_sets]

    def rounding(self, parameters: Parameters) -> float:
        """A bound on the numerical error of the log likelihood."""
        unsettled, small, wild, tolerance = 0.0, 1.0, 0.0, self.tolerance
        if self.structure.errors or not self.structure.gaussian.all():
            by_part = np.transpose(self.total(lambda part: [part.strains(tolerance)]))
            unsettled, small, wild = by_part[0].max(), by_part[1].min(), by_part[2].sum()
        least = min(parameters.variances.min() * max(small, 1e-4), 1.0)
        return self.n_rows * (1e-14 / least + unsettled) + 1e-14 * wild

    def misfit(self, llf: float) -> float:
        """Above 1 if counts are so far from Poisson that differences of likelihood mean little."""
        surprise = -llf / (_MOST_SURPRISE * self.n_rows)
        return 1.0 if self.structure.gaussian.all() else max(surprise, 1.0)

    def total_gram(self, response: int) -> Array:
        """(B, covariates)'(B, covariates) over all of a response's rows."""
        if response not in self._grams:
            self._grams[response] = self.total(lambda part: part.plain[response].total_gram)
        return self._grams[response]

    def gram(self, block: int) -> Array:
        """B'B of one block over all rows."""
        response = self.structure.blocks[block].response
        rows, start = self.structure.block_rows[block], self.structure.response_rows[response].start
        own = slice(rows.start - start, rows.stop - start)
        return self.total_gram(response)[own, own]

    @property
    def is_dense(self) -> bool:
        """Whether the average subject has two rows for each basis function."""
        return self.n_rows >= 2 * self.n_subjects * self.structure.n_curve

    @cached_property
    def glimpse(self) -> Observations:
        """Enough of the subjects to check the model on, in domain order."""
        rows = (self.pilot or self).observations
        return rows.glimpse(_GLIMPSED_ROWS, _GLIMPSED_SUBJECTS).in_domain_order()

    @property
    def subsample(self) -> "Sample":
        """Enough subjects and rows to settle a few parameters; the sample itself if it is small."""
        if self.n_rows <= _SUBSAMPLE_ROWS and self.is_whole:
            return self
        rows = (self.pilot or self).observations.glimpse(_SUBSAMPLE_ROWS, _SUBSAMPLE_SUBJECTS)
        visits = max(_SUBSAMPLE_ROWS // _SUBSAMPLE_SUBJECTS, 2 * self.structure.n_curve)
        return Sample(self.structure, rows.thinned(visits))

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        """For each score set, its basis functions or, if those are fewer, its distinct times."""
        ranks = [0] * self.structure.n_sets
        for block in self.structure.blocks:
            points = self.observations.domains[:, block.domain]
            few = len(np.unique(points[:1000])) < block.size
            ranks[block.score_set] += min(len(np.unique(points)), block.size) if few else block.size
        return (ranks[0],) * 2 if self.structure.nested else tuple(ranks)

    def take(self, units: Array) -> "Sample":
        return Sample(self.structure, self.observations.take(units))

    def alone(self, response: int) -> "Sample":
        structure = self.structure.alone(response)
        alone = self.derived(structure, methodcaller("alone", response), response)
        if self.structure.errors and self.pilot is not None:
            alone.pilot = self.pilot.alone(response)
        return alone if self.structure.errors else alone.with_pilot()

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        n_jobs = self.n_jobs if len(items) >= _LEAST_PARALLEL_CHUNKS else 1
        return parallel_map(function, items, n_jobs, threads=True)

    def _resembles(self, pilot: "Sample") -> bool:
        for r in range(self.structure.n_responses):
            whole, part = (each.total_gram(r) / each.n_subjects for each in (self, pilot))
            floor = 1e-9 * np.trace(whole) * np.eye(len(whole))
            ratios = eigh(part + floor, whole + floor, eigvals_only=True)
            if ratios[0] < 0.6 or ratios[-1] > 1.6:
                return False
        return True
