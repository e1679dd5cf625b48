"""A model's data as chunks of subjects, and the sums over them that estimation asks for."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy.linalg import eigh

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Part
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.weighing import Tally
from pfda_py.curves.core.estep import (
    Chunk,
    Expectation,
    Posterior,
    expectation,
    response_curves,
)
from pfda_py.curves.core.information import Information, coupling
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.sites.propagation import Sites
from pfda_py.curves.core.structure import Structure
from pfda_py.running import parallel_map

_SITE_TOLERANCE = 1e-9
_ROUGH_SITE_TOLERANCE = 1e-2
_PILOT_SUBJECTS = 1000
_SWEEPS = 12
_MOST_SURPRISE = 20.0
_GLIMPSED_ROWS, _GLIMPSED_SUBJECTS = 20_000, 10
# With fewer chunks, handing them to threads costs more than it saves.
_LEAST_PARALLEL_CHUNKS = 16


class Sample:
    """Observations reduced to each subject's cross-products."""

    def __init__(self, structure: Structure, observations: Observations, n_jobs: int = 1) -> None:
        self.structure, self.observations, self.n_jobs = structure, observations, n_jobs
        self.n_subjects, self.n_units = observations.n_subjects, observations.n_units
        self.n_rows = int(np.count_nonzero(~np.isnan(observations.responses)))
        self.bands = [
            Band(structure.blocks_of(r), structure.serial) for r in range(structure.n_responses)
        ]
        self.tolerance = _SITE_TOLERANCE
        self.pilot: Sample | None = None
        reduced = self._map(partial(Part, structure, self.bands), list(observations.chunks()))
        self.parts: list[Part] = list(reduced)
        self.chunks: list[Chunk] = [part.plain for part in self.parts]
        self.sites: list[Sites] = [each for part in self.parts for each in part.sites.values()]

    def with_pilot(self) -> "Sample":
        """This sample with a fair subsample that can stand in for it, if it is large enough.

        The subsample grows until it sees every basis function and covariate in proportion.
        """
        size, view = _PILOT_SUBJECTS, copy(self)
        order = self.observations.mixed_order() if self.n_units >= 3 * size else None
        while order is not None and view.pilot is None and self.n_units >= 3 * size:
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
        return (part.condition(parameters, self.tolerance) for part in self.parts)

    def expect(self, parameters: Parameters) -> Expectation:
        """The E-step."""
        return self._total(lambda part: part.expect(parameters, self.tolerance))

    def information(self, parameters: Parameters) -> Information:
        return self._total(lambda part: part.information(parameters, self.tolerance))

    def rough_information(self, parameters: Parameters) -> Information:
        """The information, from the pilot if there is one. Steps need no more; gradients do."""
        if self.pilot is None:
            return self.information(parameters)
        small = self.pilot.loosened(_ROUGH_SITE_TOLERANCE).information(parameters)
        return small.scaled(self.n_subjects / self.pilot.n_subjects)

    def coupling(self, parameters: Parameters) -> Array:
        term = partial(coupling, self.structure, parameters)
        return self._total(lambda part: term(*part.condition(parameters, self.tolerance)))

    def reweigh(self, parameters: Parameters) -> list[Tally]:
        """Move the weights of the error models one sweep, and tally each response's."""
        if self.pilot is not None:
            self.pilot.reweigh(parameters)
        tallies = self._map(
            lambda part: part.reweigh(parameters, _ROUGH_SITE_TOLERANCE / 100), self.parts
        )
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
        for part in self.parts:
            for r, rows in part.errors.items():
                weights = rows.weights
                sizes = weights.subjects + np.log1p(weights.doubts)
                lower = replace(weights, rows=weights.rows * efficiencies[r], subjects=sizes)
                part.errors[r] = replace(rows, weights=lower)

    def remodel(self, errors: Sequence[ErrorModel], centres: list[float]) -> None:
        """Go on with other error models. See `Part.remodel`."""
        self.structure = replace(self.structure, errors=tuple(errors))
        for part in self.parts:
            part.remodel(self.structure, centres)
        if self.pilot is not None:
            self.pilot.remodel(errors, centres)

    def residual_squares(self, parameters: Parameters) -> float:
        """The sum of squared differences between the rows and their subjects' fitted curves."""
        return float(self._squares(parameters)[0].sum())

    def distance(self, parameters: Parameters) -> float:
        """e'V^-1 e, for the residuals e from the fixed effects."""
        errors, scores = self._squares(parameters)
        return float(errors @ (1 / parameters.variances) + scores)

    def _squares(self, parameters: Parameters) -> tuple[Array, float]:
        """Sums of squares of each response's residuals, and of the white scores."""
        errors, total = np.zeros(self.structure.n_responses), 0.0
        for chunk, scores in self.posteriors(parameters):
            certain = replace(scores, covariance=np.zeros_like(scores.covariance))
            total += scores.total(np.square(scores.mean), parameters.k[0])
            for r, moments in enumerate(expectation(chunk, certain).moments):
                errors[r] += moments.normal_residual(
                    *response_curves(self.structure, parameters, r)
                )[2]
        return errors, total

    def unexplained_rows(self, parameters: Parameters) -> float:
        """The number of rows less the effective number of scores."""
        pairs = self.loosened(_ROUGH_SITE_TOLERANCE).posteriors(parameters)
        known = (s.total(1 - np.einsum("jjn->jn", s.covariance), parameters.k[0]) for _, s in pairs)
        return self.n_rows - sum(known)

    @property
    def owners(self) -> tuple[int, ...]:
        """For each score set, how many subjects or clusters have scores in it."""
        return (self.n_units, self.n_subjects)[: self.structure.n_sets]

    def rounding(self, parameters: Parameters) -> float:
        """A bound on the numerical error of the log likelihood."""
        unsettled = max(
            (self.tolerance**2 + each.family.roughness for each in self.sites), default=0.0
        )
        rows = [each for part in self.parts for each in part.errors.values()]
        small = (
            min((each.process.noise * each.sizes**2).min(initial=1.0) for each in rows)
            if rows
            else 1.0
        )
        wild = sum((1 / each.weights.rows).sum() for each in rows if each.model.serial)
        wild += 100 * sum(each.weights.sum() for each in self.sites)
        least = min(parameters.variances.min() * max(small, 1e-4), 1.0)
        return self.n_rows * (1e-14 / least + unsettled) + 1e-14 * wild

    def misfit(self, llf: float) -> float:
        """Above 1 if counts are so far from Poisson that differences of likelihood mean little."""
        return max(-llf / (_MOST_SURPRISE * self.n_rows), 1.0) if self.sites else 1.0

    def total_gram(self, response: int) -> Array:
        """(B, covariates)'(B, covariates) over all of a response's rows."""
        return reduce(add, (chunk[response].total_gram for chunk in self.chunks))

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
        structure, observations = self.structure.alone(response), self.observations.alone(response)
        alone = Sample(structure, observations, self.n_jobs)
        for whole, part in zip(self.parts, alone.parts, strict=True):
            if response in whole.errors:
                part.errors[0] = replace(part.errors[0], weights=whole.errors[response].weights)
        if self.structure.errors and self.pilot is not None:
            alone.pilot = self.pilot.alone(response)
        return alone if self.structure.errors else alone.with_pilot()

    def _total(self, term: Callable[[Part], Any]) -> Any:
        """Sum a term over the chunks, always in their order."""
        return reduce(add, self._map(term, self.parts))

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
