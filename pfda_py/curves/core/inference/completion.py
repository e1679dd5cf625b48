"""Least squares on the completed curves, in which the covariance only fills in missing visits.

Let C be the covariance of the signal, N that of the noise, and V = C + N at a subject's visits. Let
X* be its design at all the study's times, and w the average number of visits at each. The fixed
effects solve

    sum over subjects of Z'V^-1 (y - X beta) = S beta,    Z = C(visits, times) diag(w) X* + N X,

for the penalty S. On complete data Z = VX, so this is ordinary least squares whatever V is.

Penalised columns stay in Z as they are. So does the change in a covariate since a subject's first
visit, if the time does not determine it; its first value is completed. What stays is taken less its
regression on the completed columns, so that no origin or coding matters.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np
from scipy.sparse import csr_array

from pfda_py.arrays import Array, inverse_root
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import LocalRows
from pfda_py.curves.core.sample import Sample
from pfda_py.wide import Matrix


@dataclass(frozen=True)
class Parts:
    """Columns that are sums of *parts*: each a function of time, times a subject's multiplier.

    Attributes
    ----------
    times : those of the `Schedule`.
    tables : (levels, responses, functions, times), as the rows of each response see them. That of
        an outer level is multiplied by the sum of its cluster's multipliers.
    functions, multipliers : each part's place in `tables`, and among (1, the multipliers).
    weights : (parts, columns).
    """

    times: Array
    tables: Array
    functions: Array
    multipliers: Array
    weights: Array

    def __add__(self, other: "Parts") -> "Parts":
        return Parts(
            self.times,
            np.concatenate([self.tables, other.tables], axis=2),
            np.append(self.functions, other.functions + self.tables.shape[2]),
            np.append(self.multipliers, other.multipliers),
            np.vstack([self.weights, other.weights]),
        )

    def add_to(self, columns: Array, chunk: Chunk, r: int, rows: LocalRows, matrix: Array) -> None:
        """Add their values at response r's rows, times a `matrix`, to `columns` (m, rows)."""
        subjects, weights = chunk.subjects, self.weights @ matrix
        assert subjects.multipliers is not None
        multipliers = np.column_stack([np.ones(subjects.n_subjects), subjects.multipliers])
        left, share = _between(self.times, subjects.domains[~np.isnan(subjects.responses[:, r]), 0])
        for function, tables in enumerate(self.tables[:, r].swapaxes(0, 1)):
            parts = self.functions == function
            reached = np.flatnonzero(weights[parts].any(axis=0))
            sums = [multipliers[:, self.multipliers[parts]] @ weights[np.ix_(parts, reached)]]
            if subjects.nesting is not None:
                sums.insert(0, subjects.nesting.spread(subjects.nesting.total(sums[0])))
            for table, each in zip(tables, sums, strict=True):
                values = table[left] * (1 - share) + table[left + 1] * share
                columns[reached] += values * rows.by_row(each.T)

    def unweighted(self, chunk: Chunk, r: int, rows: LocalRows) -> Matrix:
        """With one level, the parts themselves at response r's rows, as sparse (rows, parts)."""
        subjects = chunk.subjects
        assert subjects.multipliers is not None
        ones = np.ones(subjects.n_subjects)
        multipliers = csr_array(np.column_stack([ones, subjects.multipliers]))
        left, share = _between(self.times, subjects.domains[~np.isnan(subjects.responses[:, r]), 0])
        values = self.tables[0, r][:, left] * (1 - share) + self.tables[0, r][:, left + 1] * share
        parts = multipliers[:, self.multipliers][rows.subjects].tocoo()
        parts.data *= values[self.functions[parts.col], parts.row]
        return parts

    def products(self, response: int, chunk: Chunk) -> Array:
        """One response's design X, transposed, times the columns."""
        rows, count = chunk.terms[response].local_rows(), self.weights.shape[1]
        columns = np.zeros((count, len(rows.response)))
        self.add_to(columns, chunk, response, rows, np.eye(count))
        by_covariate = rows.covariates.T @ rows.row_weights.times(columns).T
        return np.vstack([rows.project(columns), by_covariate])


@dataclass(frozen=True)
class Completion:
    """The design Z: some `completed` columns, plus X times the matrix `kept`."""

    completed: Parts
    kept: Array

    @classmethod
    def of(cls, sample: Sample, parameters: Parameters, penalty: Array) -> "Completion":
        """`penalty` is the diagonal of S."""
        structure, schedule = sample.structure, sample.observations.schedule
        assert schedule is not None
        visits = sample.total(partial(_visits, schedule.times)) / sample.weighted.subjects
        kept, parts = np.eye(len(penalty)), []
        for r in np.flatnonzero(structure.gaussian).tolist():
            own = np.r_[structure.response_rows[r], structure.covariate_rows[r]]
            design = _Design(sample, parameters, r, visits[r], np.eye(len(penalty))[own])
            found, kept[np.ix_(own, own)] = design.completed(penalty[own] == 0)
            parts.append(found)
        return cls(reduce(add, parts), kept)

    @property
    def mixture(self) -> Array:
        """What takes the unweighted parts, followed by X, to Z."""
        return np.vstack([self.completed.weights, self.kept])

    def design_times(self, chunk: Chunk, response: int, rows: LocalRows, matrix: Array) -> Array:
        """Z at one response's rows, times a `matrix` (n_fixed, m): (m, rows)."""
        structure, kept = chunk.structure, self.kept @ matrix
        own = structure.response_rows[response], structure.covariate_rows[response]
        columns = rows.design_times(kept[own[0]], kept[own[1]])
        self.completed.add_to(columns, chunk, response, rows, matrix)
        return columns


class _Design:
    """One response's *raw* columns: its basis functions, and its covariates before whitening.

    `places` takes its fixed effects to their places among all. `visits` is w.
    """

    def __init__(
        self, sample: Sample, parameters: Parameters, response: int, visits: Array, places: Array
    ) -> None:
        schedule, block = sample.observations.schedule, sample.structure.blocks_of(response)[0]
        assert schedule is not None
        self.sample, self.parameters, self.response = sample, parameters, response
        self.visits, self.places, self.times = visits, places, schedule.times
        p, q = len(places) - len(schedule.known), len(schedule.known)
        # The parts are the raw columns before they are centred, and then a constant.
        self.shapes = np.ones((p + q + 1, len(self.times)))
        self.shapes[: block.size], self.shapes[p:-1] = block.basis(self.times).T, schedule.shapes.T
        self.multipliers = np.r_[np.zeros(p, np.intp), 1 : q + 1, 0]
        self.of_parts = np.vstack([np.eye(p + q), np.append(np.zeros(p), -schedule.centres)])
        self.of_columns = np.eye(p + q)
        self.of_columns[p:, p:] = np.linalg.inv(schedule.whitening)
        self.known = np.append(np.arange(p) < block.size, schedule.known)
        self.is_covariate = np.arange(p + q) >= p

    def completed(self, free: Array) -> tuple[Parts, Array]:
        """Its share of a `Completion`, if the columns in the mask `free` have no penalty."""
        r, rows = self.response, self.sample.weighted.rows[self.response]
        gram, size = self.sample.total_gram(r) / rows, len(free)
        known, varying = free & self.known, free & ~self.known & self.is_covariate
        raw_gram = self.of_columns.T @ gram @ self.of_columns
        weights, kept = np.zeros((size, size)), np.diag(~known * 1.0)
        weights[np.ix_(known, known)] = _whitening(raw_gram[np.ix_(known, known)])
        white = self.of_columns @ weights[:, known]
        parts = self._parts(weights @ self.places, 1.0, 0.0)
        if not varying.any():
            return parts, kept - white @ (white.T @ gram @ kept)
        weights = np.zeros((size, size))
        weights[np.ix_(varying, varying)] = _whitening(raw_gram[np.ix_(varying, varying)])
        kept[:, varying] = self.of_columns @ weights[:, varying]
        regressed = gram @ kept
        first = self._parts(weights[:, varying], 0.0, 1.0)
        regressed[:, varying] -= self.sample.total(partial(first.products, r)) / rows
        # On this scale, the first values count as much as the likelihood would let them.
        constant = self._completed(np.ones((1, len(self.times))))[:, r, 0] @ self.visits
        constant[:-1] *= self.sample.weighted.subjects / self.sample.weighted.units
        parts += self._parts(weights @ self.places, self.visits.sum() / constant.sum(), -1.0)
        return parts, kept - white @ (white.T @ regressed)

    def _parts(self, weights: Array, completed: float, plain: float) -> Parts:
        """Mixtures of raw columns at their first values: so much `completed`, so much `plain`."""
        weights = self.of_parts @ weights
        used = weights.any(axis=1)
        shapes, functions = np.unique(self.shapes[used], axis=0, return_inverse=True)
        tables = completed * self._completed(shapes)
        tables[-1, self.response] += plain * shapes
        return Parts(self.times, tables, functions.ravel(), self.multipliers[used], weights[used])

    def _completed(self, shapes: Array) -> Array:
        """`Parts.tables` for C diag(w) + N times some `shapes`.

        Curves over a second domain average zero over the rows, so they add nothing to the sum.
        """
        structure, parameters, r = self.sample.structure, self.parameters, self.response
        curves = np.zeros((structure.n_responses, len(self.times), sum(parameters.k)))
        for block, own in zip(structure.blocks, structure.block_rows, strict=True):
            if block.domain == 0:
                curves[block.response] = block.basis(self.times) @ parameters.factor[own]
        sums, levels = shapes * self.visits @ curves[r], structure.prior.levels(parameters.k)
        masks = levels == np.arange(structure.n_levels)[:, None]
        tables = np.array([sums * mask @ curves.swapaxes(1, 2) for mask in masks])
        if errors := structure.errors.get(r):
            shape = parameters.shape[structure.shape_rows[r]]
            shapes = errors.completed(shape, self.times, self.visits, shapes)
        tables[-1, r] += parameters.variances[r] * shapes
        return tables


def _whitening(gram: Array) -> Array:
    """What makes columns orthonormal, whatever their units."""
    sizes = np.sqrt(gram.diagonal())
    return inverse_root(gram / np.outer(sizes, sizes)) / sizes[:, None] if len(gram) else gram


def _visits(times: Array, chunk: Chunk) -> Array:
    """Each response's weighted number of rows at the `times`. Neighbours share a row between."""
    counts, subjects = np.zeros((len(chunk.terms), len(times))), chunk.subjects
    weights = subjects.weights.filled(subjects.n_subjects)[subjects.subjects]
    left, share = _between(times, subjects.domains[:, 0])
    for r, values in enumerate(subjects.responses.T):
        own = weights * ~np.isnan(values)
        counts[r] = np.bincount(left, own * (1 - share), len(times))
        counts[r] += np.bincount(left + 1, own * share, len(times))
    return counts


def _between(grid: Array, points: Array) -> tuple[Array, Array]:
    """The interval of the grid that holds each point, and how far along it the point lies."""
    left = np.clip(grid.searchsorted(points, "right") - 1, 0, len(grid) - 2)
    return left, np.clip((points - grid[left]) / np.diff(grid)[left], 0.0, 1.0)
