"""Least squares on the completed curves, in which the covariance only fills in missing visits.

Let C be the covariance of the signal, N that of the noise, and V = C + N at a subject's visits. Let
X* be its design at all the study's times, and w the average number of visits at each. The fixed
effects solve

    sum over subjects of Z'V^-1 (y - X beta) = S beta,    Z = C(visits, times) diag(w) X* + N X,

for the penalty S. On complete data Z = VX, so this is ordinary least squares whatever V is. Columns
that are penalised, or that the subject and the time do not determine, cannot be completed. In Z
they stay as they are, less their regression on the others, so that no origin or coding matters.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.observations import Schedule
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import LocalRows
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure


@dataclass(frozen=True)
class Completion:
    """The design Z, as what is completed plus what is kept of X.

    A completed column is a sum of *parts*, each a function of time times a subject's multiplier.

    Attributes
    ----------
    times : those of the `Schedule`.
    tables : (levels, responses, shapes, times). Each shape, completed by the covariance of each
        level, as the rows of each response see it. The subjects' own level includes the noise.
    shapes, multipliers : for each part, its place in `tables` and among (1, the multipliers).
    completed, kept : what takes the parts, and the columns of X, to those of Z.
    """

    times: Array
    tables: Array
    shapes: Array
    multipliers: Array
    completed: Array
    kept: Array

    @classmethod
    def of(cls, sample: Sample, parameters: Parameters, penalty: Array) -> "Completion":
        """`penalty` is the diagonal of S."""
        structure, schedule = sample.structure, sample.observations.schedule
        assert schedule is not None
        visits = sample.total(partial(_visits, schedule.times)) / sample.weighted.subjects
        kept, tables = np.eye(len(penalty)), list[Array]()
        shapes, multipliers, completed = [], [], []
        for r in np.flatnonzero(structure.gaussian).tolist():
            own = np.r_[structure.response_rows[r], structure.covariate_rows[r]]
            values, parts, of_parts, columns, can = _parts(structure, schedule, r)
            can &= penalty[own] == 0
            gram = sample.total_gram(r) / sample.weighted.rows[r]
            root = np.linalg.cholesky(_ridged(columns[:, can].T @ gram @ columns[:, can]))
            white = solve_triangular(root, columns[:, can].T, lower=True).T if can.any() else root
            white = white.reshape(len(own), -1)
            kept[np.ix_(own, own)] = (np.eye(len(own)) - white @ (white.T @ gram)) * ~can
            weights = np.zeros((len(of_parts), len(penalty)))
            weights[:, own[can]] = of_parts @ white
            used = np.append(can, schedule.centres.any())
            distinct, places = np.unique(values[:, used].T, axis=0, return_inverse=True)
            shapes.append(places.ravel() + sum(each.shape[2] for each in tables))
            tables.append(_completed(structure, parameters, schedule.times, r, visits[r], distinct))
            multipliers.append(parts[used])
            completed.append(weights[used])
        joined = np.concatenate(shapes), np.concatenate(multipliers), np.concatenate(completed)
        return cls(schedule.times, np.concatenate(tables, axis=2), *joined, kept)

    def design_times(self, chunk: Chunk, response: int, rows: LocalRows, matrix: Array) -> Array:
        """Z at one response's rows, times a `matrix` (n_fixed, m): (m, rows)."""
        structure, subjects, kept = chunk.structure, chunk.subjects, self.kept @ matrix
        own = structure.response_rows[response], structure.covariate_rows[response]
        columns = rows.design_times(kept[own[0]], kept[own[1]]).T
        assert subjects.baseline is not None
        multipliers = np.column_stack([np.ones(subjects.n_subjects), subjects.baseline])
        weights, tables = self.completed @ matrix, self.tables[:, response]
        left, share = _between(self.times, _times_of(chunk, response))
        for shape in range(tables.shape[1]):
            parts = self.shapes == shape
            sums = [multipliers[:, self.multipliers[parts]] @ weights[parts]]
            if subjects.nesting is not None:
                sums.insert(0, subjects.nesting.spread(subjects.nesting.total(sums[0])))
            for table, each in zip(tables[:, shape], sums, strict=True):
                values = table[left] * (1 - share) + table[left + 1] * share
                columns += values[:, None] * each[rows.subjects]
        return columns.T


def _parts(structure: Structure, schedule: Schedule, response: int) -> tuple[Array, ...]:
    """One response's parts: its basis functions, its covariates before they were whitened, and 1.

    Returns their shapes (times, parts), the places of their multipliers, what takes them to the
    columns of X, what takes those columns to each part but the last, and the mask of the parts
    that the subject and the time determine.
    """
    first, *others = structure.blocks_of(response)
    p, q, n = (
        first.size + sum(each.size for each in others),
        len(schedule.known),
        len(schedule.times),
    )
    values = np.ones((n, p + q + 1))
    values[:, : first.size], values[:, p:-1] = first.basis(schedule.times), schedule.shapes
    of_parts, columns = np.eye(p + q + 1, p + q), np.eye(p + q)
    of_parts[p:, p:] = np.vstack([schedule.whitening, -schedule.centres @ schedule.whitening])
    columns[p:, p:] = np.linalg.inv(schedule.whitening)
    multipliers = np.r_[np.zeros(p, np.intp), 1 : q + 1, 0]
    known = np.append(np.arange(p) < first.size, schedule.known)
    return values, multipliers, of_parts, columns, known


def _completed(
    structure: Structure,
    parameters: Parameters,
    times: Array,
    response: int,
    visits: Array,
    shapes: Array,
) -> Array:
    """`Completion.tables` for one response's `shapes`.

    Curves over a second domain average zero over the rows, so they add nothing to the sum.
    """
    curves = np.zeros((structure.n_responses, len(times), sum(parameters.k)))
    for block, own in zip(structure.blocks, structure.block_rows, strict=True):
        if block.domain == 0:
            curves[block.response] = block.basis(times) @ parameters.factor[own]
    sums, levels = shapes * visits @ curves[response], structure.prior.levels(parameters.k)
    tables = np.array(
        [sums * (levels == level) @ curves.swapaxes(1, 2) for level in range(structure.n_levels)]
    )
    variance, errors = parameters.variances[response], structure.errors.get(response)
    shape = parameters.shape[structure.shape_rows[response]]
    of_errors = shapes if errors is None else errors.completed(shape, times, visits, shapes)
    tables[-1, response] += variance * of_errors
    return tables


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


def _times_of(chunk: Chunk, response: int) -> Array:
    return chunk.subjects.domains[~np.isnan(chunk.subjects.responses[:, response]), 0]


def _between(grid: Array, points: Array) -> tuple[Array, Array]:
    """The interval of the grid that holds each point, and how far along it the point lies."""
    left = np.clip(grid.searchsorted(points, "right") - 1, 0, len(grid) - 2)
    return left, np.clip((points - grid[left]) / np.diff(grid)[left], 0.0, 1.0)


def _ridged(gram: Array) -> Array:
    return gram + np.diag(1e-12 * gram.diagonal() + 1e-300)
