"""A model's data as chunks of subjects, and the sums over them that estimation asks for."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import compress
from operator import add
from typing import Any

import numpy as np
from scipy.linalg import eigh

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import (
    Chunk,
    Expectation,
    Posterior,
    expectation,
    posterior,
    response_curves,
)
from pfda_py.curves.core.information import Information, coupling, information
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band, Products
from pfda_py.curves.core.sites.propagation import Sites
from pfda_py.curves.core.structure import Structure
from pfda_py.running import parallel_map

_SITE_TOLERANCE = 1e-9
_ROUGH_SITE_TOLERANCE = 1e-2
_PILOT_SUBJECTS = 1000
# With fewer chunks, handing them to threads costs more than it saves.
_LEAST_PARALLEL_CHUNKS = 16


class Sample:
    """Observations reduced to each subject's cross-products."""

    def __init__(self, structure: Structure, observations: Observations, n_jobs: int = 1) -> None:
        self.structure, self.observations, self.n_jobs = structure, observations, n_jobs
        self.n_subjects = observations.n_subjects
        self.n_rows = int(np.count_nonzero(~np.isnan(observations.responses)))
        self.bands = [Band(structure.blocks_of(r)) for r in range(structure.n_responses)]
        self.tolerance = _SITE_TOLERANCE
        self.pilot: Sample | None = None
        parts = list(self._map(self._reduce, list(observations.chunks())))
        self.chunks: list[Chunk] = [chunk for chunk, _ in parts]
        self.sites: list[Sites] = [each for _, sites in parts for each in sites]

    def with_pilot(self) -> "Sample":
        """This sample with a fair subsample that can stand in for it, if it is large enough.

        The subsample grows until it sees every basis function and covariate in proportion.
        """
        size, view = _PILOT_SUBJECTS, copy(self)
        order = self.observations.mixed_order() if self.n_subjects >= 3 * size else None
        while order is not None and view.pilot is None and self.n_subjects >= 3 * size:
            pilot = self.take(order[:size])
            view.pilot, size = pilot if self._resembles(pilot) else None, 3 * size
        return view

    def loosened(self, tolerance: float) -> "Sample":
        """A view of the same data whose binary sites are refreshed only to `tolerance`."""
        view = copy(self)
        view.tolerance = tolerance
        return view

    def posteriors(self, parameters: Parameters) -> Iterator[tuple[Chunk, Posterior]]:
        """Each chunk with the posterior of its subjects' scores."""
        return (self._condition(parameters, i) for i in range(len(self.chunks)))

    def expect(self, parameters: Parameters) -> Expectation:
        """The E-step."""
        return self._total(expectation, parameters)

    def information(self, parameters: Parameters) -> Information:
        return self._total(partial(information, self.structure, parameters), parameters)

    def rough_information(self, parameters: Parameters) -> Information:
        """The information, from the pilot if there is one. Steps need no more; gradients do."""
        if self.pilot is None:
            return self.information(parameters)
        small = self.pilot.loosened(_ROUGH_SITE_TOLERANCE).information(parameters)
        return small.scaled(self.n_subjects / self.pilot.n_subjects)

    def coupling(self, parameters: Parameters) -> Array:
        return self._total(partial(coupling, self.structure, parameters), parameters)

    def residual_squares(self, parameters: Parameters) -> float:
        """The sum of squared differences between the rows and their subjects' fitted curves."""
        total = 0.0
        for chunk, scores in self.posteriors(parameters):
            certain = replace(scores, covariance=np.zeros_like(scores.covariance))
            for r, moments in enumerate(expectation(chunk, certain).moments):
                total += moments.normal_residual(*response_curves(self.structure, parameters, r))[2]
        return total

    def unexplained_rows(self, parameters: Parameters) -> float:
        """The number of rows less the effective number of scores."""
        pairs = self.loosened(_ROUGH_SITE_TOLERANCE).posteriors(parameters)
        spread = sum(np.einsum("jjn->", scores.covariance) for _, scores in pairs)
        return float(self.n_rows - self.n_subjects * sum(parameters.k) + spread)

    def rounding(self, parameters: Parameters) -> float:
        """A bound on the numerical error of the log likelihood."""
        unsettled = self.tolerance**2 if self.sites else 0.0
        return self.n_rows * (1e-14 / min(parameters.variances.min(), 1.0) + unsettled)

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
    def ranks(self) -> tuple[int, ...]:
        """For each score set, its basis functions or, if those are fewer, its distinct times."""
        ranks = [0] * self.structure.n_sets
        for block in self.structure.blocks:
            points = self.observations.domains[:, block.domain]
            few = len(np.unique(points[:1000])) < block.size
            ranks[block.score_set] += min(len(np.unique(points)), block.size) if few else block.size
        return tuple(ranks)

    def take(self, subjects: Array) -> "Sample":
        return Sample(self.structure, self.observations.take(subjects))

    def alone(self, response: int) -> "Sample":
        structure, observations = self.structure.alone(response), self.observations.alone(response)
        return Sample(structure, observations, self.n_jobs).with_pilot()

    def _reduce(self, part: Observations) -> tuple[Chunk, list[Sites]]:
        rows = [part.local_rows(band, r) for r, band in enumerate(self.bands)]
        return tuple(map(Products.of, rows)), list(
            map(Sites, compress(rows, self.structure.binary))
        )

    def _condition(self, parameters: Parameters, i: int) -> tuple[Chunk, Posterior]:
        chunk = self.chunks[i]
        if self.sites:
            return self.sites[i].condition(self.structure, parameters, chunk, self.tolerance)
        return chunk, posterior(self.structure, parameters, chunk)

    def _total(self, term: Callable[[Chunk, Posterior], Any], parameters: Parameters) -> Any:
        """Sum a term over the chunks, always in their order."""
        places = range(len(self.chunks))
        return reduce(add, self._map(lambda i: term(*self._condition(parameters, i)), places))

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
