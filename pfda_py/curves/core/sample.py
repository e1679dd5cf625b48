"""A model's data as chunks of subjects, and the sums over them that estimation asks for."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add, methodcaller
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import issparse

from pfda_py.arrays import Array, inverse_root
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.estep import Conditioned, Expectation
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.observations import CHUNK_SUBJECTS, Observations
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.terms.base import Rounding
from pfda_py.curves.core.terms.gaussian import ErrorTerm
from pfda_py.curves.core.weights import EQUAL
from pfda_py.running import parallel_map
from pfda_py.wide import check_memory

_SITE_TOLERANCE = 1e-9
_ROUGH_SITE_TOLERANCE = 1e-2
_PILOT_SUBJECTS = 1000
LEAST_PILOTED = 3 * _PILOT_SUBJECTS
_SWEEPS = 12
_MOST_COLUMNS, _PROBES = 100, 32
_TOO_LARGE = "Use fewer knots, covariates or levels, or pass a Dask frame."
# A round of the solver holds about so many matrices of the information's size, and of a subject's
# `Projections` for each subject of a chunk.
_MATRICES, _BY_SUBJECT = 10, 8
_MOST_SURPRISE = 20.0
_CHECKED_ROWS, _CHECKED_SUBJECTS = 20_000, 10
_SMALL_ROWS, _SUBSAMPLE_ROWS, _SUBSAMPLE_SUBJECTS = 5_000, 2_500, 50
# With fewer chunks, handing them to threads costs more than it saves.
_LEAST_PARALLEL_CHUNKS = 16


@dataclass(frozen=True)
class Totals:
    """How many there are of each thing in a sample, as counted or by weight.

    Attributes
    ----------
    units, subjects : the independent units, and the subjects.
    rows : each response's observed values.
    """

    units: Any
    subjects: Any
    rows: Array

    @classmethod
    def of(cls, observations: Observations) -> "Totals":
        weights, present = observations.weights, ~np.isnan(observations.responses)
        by_row = weights if weights.values is None else weights.take(observations.subjects)
        return cls(
            observations.unit_weights.count(observations.n_units),
            weights.count(observations.n_subjects),
            np.array([by_row.total(column) for column in present.T]),
        )

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.units + other.units, self.subjects + other.subjects, self.rows + other.rows
        )

    def owners(self, structure: Structure) -> Array:
        """For each score set, the clusters or subjects that have scores in it."""
        return np.array([self.units, self.subjects])[structure.prior.set_levels]


class Stratum(NamedTuple):
    """The `sample` of the subjects that share some `parameters`, and their `places` among all."""

    sample: "Sample"
    parameters: Parameters
    places: Array


class Sample:
    """Observations reduced to each subject's cross-products, in chunks.

    Only `each`, `total`, `change` and `derived` touch the chunks, so a subclass may keep them
    elsewhere. It is then not `is_whole`: its `observations` are a fair share of the subjects.
    `counted` has the sample's numbers of units and rows, and `weighted` their total weights. A
    large sample may have a `pilot`, a subsample on which the early steps are taken.
    """

    is_whole, is_exact = True, False

    def __init__(self, structure: Structure, observations: Observations, n_jobs: int = 1) -> None:
        self._begin(structure, observations, n_jobs)
        self.counted = self.weighted = Totals.of(observations)
        if observations.weights.values is not None:
            self.counted = Totals.of(replace(observations, weights=EQUAL))
        check_memory(f"A fit of {self.n_subjects:,} subjects", self._cells, _TOO_LARGE)
        kind = structure.extension.chunk if structure.extension else Chunk
        reduced = self._map(partial(kind, structure, self.bands), list(observations.chunks()))
        self.chunks: list[Chunk] = list(reduced)
        if len(self.chunks) == 1:
            self.chunks[0].remembers = True

    def _begin(self, structure: Structure, observations: Observations, n_jobs: int) -> None:
        self.structure, self.observations, self.n_jobs = structure, observations, n_jobs
        self.bands = [
            Band(structure.blocks_of(r), structure.serial) for r in range(structure.n_responses)
        ]
        self.tolerance = _SITE_TOLERANCE
        self.pilot: Sample | None = None
        self._grams: dict[int, Array] = {}
        self._fixed: tuple[Parameters, Information] | None = None
        self._log_sizes: list[float] = []

    def each(self, function: Callable[[Chunk], Any]) -> Iterator[Any]:
        """A function of every chunk, in their order. It must not refer to the sample."""
        return self._map(methodcaller("run", function), self.chunks)

    def total(self, function: Callable[[Chunk], Any]) -> Any:
        return reduce(add, self.each(function))

    def change(self, function: Callable[[Chunk], Any]) -> list[Any]:
        """As `each`, for a function that alters the chunk."""
        return list(self.each(function))

    def strata(self, parameters: Parameters) -> list[Stratum]:
        """Its parts that have their own variances. Ordinarily there is one."""
        return [Stratum(self, parameters, np.arange(self.observations.n_units))]

    def derived(self, structure: Structure, response: int | None = None) -> "Sample":
        """The same subjects under another structure; or one `response`, with its error weights."""
        if response is None:
            other = Sample(structure, self.observations, self.n_jobs)
            other._grams = self._grams if structure.blocks is self.structure.blocks else {}
            return other
        other = Sample(structure, self.observations.alone(response), self.n_jobs)
        for ours, theirs in zip(self.chunks, other.chunks, strict=True):
            if isinstance(term := theirs.terms[0], ErrorTerm):
                term.rows = replace(term.rows, weights=ours.error_rows[response].weights)
        return other

    @property
    def n_units(self) -> int:
        return self.counted.units

    @property
    def n_subjects(self) -> int:
        return self.counted.subjects

    @cached_property
    def n_rows(self) -> float:
        """The number of observed values, each with its subject's weight."""
        return float(self.weighted.rows.sum())

    @property
    def owners(self) -> Array:
        """For each score set, the total weight of the clusters or subjects that own its scores."""
        return self.weighted.owners(self.structure)

    @property
    def is_sparse(self) -> bool:
        return issparse(self.observations.covariates)

    @property
    def _cells(self) -> int:
        """The numbers in the chunks."""
        structure = self.structure
        width = 0 if self.is_sparse else structure.n_covariates
        each = sum(band.size for band in self.bands) + (1 + width) * structure.n_curve
        return self.n_subjects * each * (1 + bool(structure.errors or not structure.gaussian.all()))

    def check_size(self, k: Sequence[int]) -> None:
        """Refuse a model whose information, with the arrays that go into it, would not fit."""
        structure, total = self.structure, sum(k)
        size = Layout.of(structure, tuple(k)).size
        rows = structure.n_curve if self.is_sparse else structure.n_fixed
        by_subject = _BY_SUBJECT * total * (rows + total) * min(self.n_subjects, CHUNK_SUBJECTS)
        check_memory(
            f"A model of {size:,} parameters, with {total} components in all,",
            self._cells * self.is_whole + _MATRICES * size**2 + by_subject,
            "Use fewer responses, components, knots or levels."
            + " The multivariate driver suits many responses." * structure.prior.is_correlated,
        )

    def with_pilot(self) -> "Sample":
        """This sample with a fair subsample that can stand in for it, if it is large enough.

        The subsample grows until it sees every basis function and covariate in proportion.
        """
        view, units = copy(self), self.observations.n_units
        # A process makes each step dear, so that smaller pilots pay, and they have their own.
        steep = self.structure.is_default and self.structure.serial
        size = _PILOT_SUBJECTS // (4 if steep and units < LEAST_PILOTED else 1)
        while view.pilot is None and units >= 3 * size:
            pilot = self.take(self.observations.fair_order[:size])
            view.pilot, size = pilot if self._resembles(pilot) else None, 3 * size
        if steep and view.pilot is not None:
            view.pilot = view.pilot.with_pilot()
        return view

    def standing_in(self, structure: Structure) -> "Sample":
        """These subjects under another structure, if only `rough_information` will be asked for."""
        if self.pilot is None:
            return self.derived(structure)
        view = copy(self)
        view.structure, view.pilot = structure, self.pilot.derived(structure)
        return view

    def integrate_exactly(self) -> None:
        """From now on take a family's one score out by quadrature."""
        self.change(Chunk.integrate_exactly)
        self.is_exact = True

    def loosened(self, tolerance: float) -> "Sample":
        """A view of the same data whose sites are refreshed only to `tolerance`."""
        view = copy(self)
        view.tolerance = tolerance
        return view

    def conditioned(self, parameters: Parameters) -> Iterator[Conditioned]:
        """Each chunk with the posterior of its subjects' scores."""
        return self.each(methodcaller("condition", parameters, self.tolerance))

    def expect(self, parameters: Parameters) -> Expectation:
        """The E-step."""
        return self.total(methodcaller("expect", parameters, self.tolerance))

    def llf(self, parameters: Parameters) -> float:
        return self.total(methodcaller("llf", parameters, self.tolerance))

    def llf_and_gradient(self, parameters: Parameters) -> tuple[float, Array]:
        """The gradient is by the free parameters, in the order of their `Layout`."""
        found = self.total(methodcaller("llf_and_gradient", parameters, self.tolerance))
        layout = Layout.of(self.structure, parameters.k)
        return float(found[0]), layout.gradient(parameters, found[1:])

    def information(self, parameters: Parameters) -> Information:
        found = self.total(methodcaller("information", parameters, self.tolerance))
        if self.structure.is_restricted:
            own = slice(self.structure.n_fixed)
            self._fixed = parameters, Information(found.matrix[own, own].copy(), found.outer)
        return found

    def fixed_information(self, parameters: Parameters) -> Information:
        """That of the fixed effects alone. The last one is remembered."""
        if self._fixed is None or self._fixed[0] is not parameters:
            found = self.total(methodcaller("fixed_information", parameters, self.tolerance))
            self._fixed = parameters, found
        return self._fixed[1]

    def restriction(self, parameters: Parameters, penalty: Array) -> Array:
        """The gradient of -log det(X'V^-1 X + `penalty`) / 2, which REML adds to the likelihood.

        X has the `integrated` columns. The term does not grow with the sample, so any pilot gives
        it precisely enough; but random intercepts need all the subjects of each level.
        """
        some, own = (
            self if self.structure.intercepts else self.pilot or self,
            self.structure.integrated,
        )
        penalty = penalty * some.weighted.subjects / self.weighted.subjects
        precision = some.fixed_information(parameters).matrix + np.diag(penalty)
        part = inverse_root(precision[np.ix_(own, own)])
        root = np.zeros((len(own), part.shape[1]))
        root[own] = part
        return some.restriction_under(parameters, root)

    def restriction_under(self, parameters: Parameters, root: Array) -> Array:
        """These subjects' part of it, for a `root` of the covariance of the fixed effects."""
        covariance = root @ root.T
        if root.shape[1] > _MOST_COLUMNS:
            # Random signs keep a sum of squares on average (Hutchinson, 1989). Their error is
            # a small share of a term that is itself small beside the gradient's own noise.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], _PROBES))
            root = root @ signs / np.sqrt(_PROBES)
        parts = parameters, covariance, root, self.tolerance
        found = self.total(methodcaller("restriction_gradient", *parts))
        return Layout.of(self.structure, parameters.k).gradient(parameters, found)

    def rough_information(self, parameters: Parameters) -> Information:
        """The information, from the pilot if there is one. Steps need no more; gradients do."""
        if self.pilot is None:
            return self.information(parameters)
        pilot = self.pilot
        small = (
            pilot if self.structure.is_restricted else pilot.loosened(_ROUGH_SITE_TOLERANCE)
        ).information(parameters)
        return small.scaled(self.weighted.subjects / self.pilot.weighted.subjects)

    def coupling(self, parameters: Parameters) -> Array:
        return self.total(methodcaller("coupling", parameters, self.tolerance))

    def reweigh(self, parameters: Parameters) -> list[TailCounts]:
        """Move the weights of robust errors one sweep, and return each response's counts."""
        if self.pilot is not None:
            self.pilot.reweigh(parameters)
        counts = self.change(methodcaller("reweigh", parameters, _ROUGH_SITE_TOLERANCE / 100))
        return [reduce(add, each) for each in zip(*counts, strict=True)]

    def weighed(self, parameters: Parameters) -> "Sample":
        """This new sample, with any weights of robust errors settled.

        The sweeps are counted, so that a subject's weights do not depend on its company.
        """
        for _ in range(_SWEEPS if self.structure.n_hyperparameters else 0):
            self.reweigh(parameters)
        return self

    def discount(self, efficiencies: Sequence[float]) -> None:
        """Lower those weights by the share of information that estimating them has cost."""
        self._fixed = None
        self.change(methodcaller("remodel", self.structure, efficiencies))

    def remodel(self, structure: Structure) -> None:
        """Go on with new estimates of the same error models."""
        self.structure = structure
        self.discount([1.0] * structure.n_responses)
        if self.pilot is not None:
            self.pilot.remodel(structure)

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
        some = self.pilot or self
        known = some.total(methodcaller("known_scores", parameters, _ROUGH_SITE_TOLERANCE))
        return self.n_rows * (1 - known / some.n_rows)

    def rounding(self, parameters: Parameters) -> float:
        """A bound on the numerical error of the log likelihood."""
        found = Rounding()
        if self.structure.n_shape or self.structure.errors or not self.structure.gaussian.all():
            found = self.total(methodcaller("rounding", self.tolerance))
        least = min(parameters.variances.min() * max(found.least_noise, 1e-4), 1.0)
        return self.n_rows * (1e-14 / least + found.unsettled) + 1e-14 * found.cancelled

    def misfit(self, llf: float) -> float:
        """Above 1 if counts are so far from Poisson that differences of likelihood mean little."""
        if self.structure.gaussian.all():
            return 1.0
        if not self._log_sizes:
            self._log_sizes.append(self.total(Chunk.log_sizes))
        return max((-llf - self._log_sizes[0]) / (_MOST_SURPRISE * self.n_rows), 1.0)

    def total_gram(self, response: int) -> Array:
        """(B, covariates)'(B, covariates) over all of a response's rows."""
        if response not in self._grams:
            self._grams[response] = self.total(lambda c: c.terms[response].plain.total_gram)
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
        return self.n_rows >= 2 * self.weighted.subjects * self.structure.n_curve

    @cached_property
    def checked_rows(self) -> Observations:
        """Enough of the subjects to check the model on, in domain order."""
        rows = (self.pilot or self).observations
        return rows.subsample(_CHECKED_ROWS, _CHECKED_SUBJECTS).in_domain_order()

    @property
    def subsample(self) -> "Sample":
        """Enough subjects and rows to settle a few parameters; the sample itself if it is small."""
        if self.counted.rows.sum() <= _SMALL_ROWS and self.is_whole:
            return self
        rows = (self.pilot or self).observations.subsample(_SUBSAMPLE_ROWS, _SUBSAMPLE_SUBJECTS)
        visits = max(_SUBSAMPLE_ROWS // _SUBSAMPLE_SUBJECTS, 2 * self.structure.n_curve)
        return Sample(self.structure, rows.thinned(visits))

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        """For each score set, its basis functions or, if those are fewer, its distinct times."""
        ranks = []
        for block in self.structure.blocks:
            points = self.observations.domains[:, block.domain]
            few = len(np.unique(points[:1000])) < block.size
            ranks.append(min(len(np.unique(points)), block.size) if few else block.size)
        return tuple(sum(ranks[b] for b in each.blocks) for each in self.structure.prior.sets)

    def take(self, units: Array) -> "Sample":
        return Sample(self.structure, self.observations.take(units))

    def alone(self, response: int) -> "Sample":
        alone = self.derived(self.structure.alone(response), response)
        if self.structure.errors and self.pilot is not None:
            alone.pilot = self.pilot.alone(response)
        return alone if self.structure.errors else alone.with_pilot()

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        n_jobs = self.n_jobs if len(items) >= _LEAST_PARALLEL_CHUNKS else 1
        return parallel_map(function, items, n_jobs, threads=True)

    def _resembles(self, pilot: "Sample") -> bool:
        for r in range(self.structure.n_responses):
            whole, part = (each.total_gram(r) / each.weighted.subjects for each in (self, pilot))
            floor = 1e-9 * np.trace(whole) * np.eye(len(whole))
            ratios = eigh(part + floor, whole + floor, eigvals_only=True)
            if ratios[0] < 0.6 or ratios[-1] > 1.6:
                return False
        return True
