"""Each unit's influence on the fixed effects, from its rows made independent under the model.

Coordinates are those in which the model-based covariance of the fixed effects is the identity. A
unit's information is then a matrix S, and its eigenvalues are the unit's *leverages*.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pfda_py.arrays import Array, invertible_root
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.wide import check_memory

_BATCH_CELLS = 2_000_000


@dataclass(frozen=True)
class Bread:
    """The diagonal `penalty` on the fixed effects, and the `root` of their model covariance."""

    penalty: Array
    root: Array

    @classmethod
    def of(cls, sample: Sample, fit: Fit) -> "Bread":
        size = sample.structure.n_fixed
        penalty = Penalty.at(sample.structure, fit.parameters, fit.penalties).diagonal[:size]
        covariance = inverse(sample.fixed_information(fit.parameters).matrix + np.diag(penalty))
        return cls(penalty, invertible_root(covariance))


@dataclass(frozen=True)
class WhiteRows:
    """Rows that the model makes independent with variance 1, in the order of their units.

    Attributes
    ----------
    design, residuals : (rows, n_fixed) and (rows,), each times the root of its sampling weight.
    units, weights : each row's unit, and its sampling weight.
    """

    design: Array
    residuals: Array
    units: Array
    weights: Array

    @classmethod
    def of(cls, chunk: Chunk, parameters: Parameters, root: Array) -> "WhiteRows":
        """The errors are whitened by each term, and then the scores are taken out one by one."""
        size, subjects = len(root), chunk.subjects
        columns, owners = _whitened_errors(chunk, parameters, root)
        units = owners
        if subjects.nesting is not None:
            units = subjects.nesting.spread(np.arange(subjects.n_units))[owners]
        n_shared = chunk.structure.prior.n_shared(parameters.k)
        for j in reversed(range(sum(parameters.k))):
            loading, columns = columns[-1], columns[:-1]
            _take_out(loading, columns, units if j < n_shared else owners)
        weights = subjects.weights.take(owners)
        if weights.values is not None:
            columns *= np.sqrt(weights.values)
        return cls(columns[:size].T, columns[size], units, weights.filled(len(units)))

    @classmethod
    def regrouped(cls, chunks: list["WhiteRows"], clusters: list[Array]) -> "WhiteRows":
        """The rows of all chunks, whose units are joined into each chunk's `clusters`."""
        check_memory("Errors for these groups", 2 * sum(each.design.size for each in chunks))
        units = np.concatenate(
            [own[rows.units] for rows, own in zip(chunks, clusters, strict=True)]
        )
        joined = (
            np.concatenate(each) for each in zip(*(vars(c).values() for c in chunks), strict=True)
        )
        return replace(cls(*joined), units=units).take(np.argsort(units, kind="stable"))

    def take(self, rows: Array) -> "WhiteRows":
        return WhiteRows(*(each[rows] for each in vars(self).values()))

    def outer(self) -> Array:
        """The weighted sum of the outer products of the design's rows."""
        scaled = self.design * np.sqrt(self.weights)[:, None]
        return scaled.T @ scaled

    def by_unit(self, factors: Array, values: Array) -> Array:
        """Each unit's sum of `values` (rows, m) times `factors`, for the units that have rows."""
        return sums_of_runs(run_starts(self.units), factors, values)

    def principal(self) -> tuple["WhiteRows", Array]:
        """Rows that say the same but are orthogonal within each unit, and their leverages."""
        starts = run_starts(self.units)
        counts, size, parts = np.diff(starts), self.design.shape[1], []
        widths = 2 ** np.ceil(np.log2(np.maximum(counts, 4))).astype(np.intp)
        for width in np.unique(widths):
            like = np.flatnonzero(widths == width)
            for own in np.array_split(
                like, min(len(like) * width * size // _BATCH_CELLS + 1, len(like))
            ):
                visits = np.arange(counts[own].max())
                parts.append(self._turned(starts[own, None] + visits, visits < counts[own, None]))
        *columns, leverages = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(columns[2], kind="stable")
        return WhiteRows(*columns).take(order), leverages[order]

    def _turned(self, places: Array, present: Array) -> tuple[Array, ...]:
        """For units padded to one length, by the eigenvectors of the smaller Gram matrix."""
        places = places * present
        design, residuals = self.design[places], self.residuals[places] * present
        design[~present] = 0.0
        # A cluster's subjects may differ in weight: it gets the average over its information.
        squares = np.einsum("unp,unp->un", design, design) + 1e-300 * present
        weights = np.average(self.weights[places], axis=1, weights=squares)
        if design.shape[1] > design.shape[2]:
            leverages, axes = np.linalg.eigh(design.swapaxes(1, 2) @ design)
            sizes = np.sqrt(np.maximum(leverages, 1e-300))
            residuals = (residuals[:, None] @ design @ axes)[:, 0] / sizes
            design = axes.swapaxes(1, 2) * sizes[..., None]
        else:
            leverages, axes = np.linalg.eigh(design @ design.swapaxes(1, 2))
            design, residuals = axes.swapaxes(1, 2) @ design, (residuals[:, None] @ axes)[:, 0]
        kept = leverages > 1e-14
        units = np.repeat(self.units[places[:, 0]], kept.sum(axis=1))
        return (
            design[kept],
            residuals[kept],
            units,
            weights.repeat(kept.sum(axis=1)),
            leverages[kept],
        )


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes starts, and last their number."""
    return np.append(np.flatnonzero(np.diff(codes, prepend=-1)), len(codes))


def sums_of_runs(starts: Array, factors: Array, values: Array) -> Array:
    """The sum over each run of rows of `values` (rows, m) times `factors`."""
    shape = len(starts) - 1, len(factors)
    return csr_array((factors, np.arange(len(factors)), starts), shape) @ values


def _whitened_errors(chunk: Chunk, parameters: Parameters, root: Array) -> tuple[Array, Array]:
    """The design, the residual and the loadings as columns (m, rows), and each row's subject."""
    structure, parts, owners = chunk.structure, [], []
    given = chunk.condition(parameters, 1e-9)
    factor = np.pad(parameters.factor, ((0, len(root) - structure.n_curve), (0, 0)))
    coefficients = np.column_stack([root, -parameters.fixed, factor])
    for r, term in enumerate(chunk.terms):
        rows, own = term.gaussian_rows(given), coefficients / np.sqrt(parameters.variances[r])
        columns = rows.design_times(
            own[structure.response_rows[r]], own[structure.covariate_rows[r]]
        )
        columns[len(root)] += rows.response / np.sqrt(parameters.variances[r])
        parts.append(term.whiten(columns))
        owners.append(rows.subjects)
    if len(parts) == 1:
        return parts[0], owners[0]
    order = np.argsort(subjects := np.concatenate(owners), kind="stable")
    return np.hstack(parts)[:, order], subjects[order]


def _take_out(loading: Array, columns: Array, owners: Array) -> None:
    """Multiply each owner's part of the `columns` by (I + zz')^-1/2 in place, for its loading z."""
    starts = run_starts(owners)
    root = np.sqrt(1 + np.add.reduceat(loading**2, starts[:-1]))
    slopes = sums_of_runs(starts, loading, columns.T) / (root * (1 + root))[:, None]
    columns -= (np.repeat(slopes, np.diff(starts), axis=0) * loading[:, None]).T


def cooks_distances(sample: Sample, fit: Fit) -> Array:
    """How far the fixed effects would move without each unit: the mean square, in errors."""
    bread, found, total = Bread.of(sample, fit), [], 0.0
    for chunk in sample.chunks:
        rows, leverages = WhiteRows.of(chunk, fit.parameters, bread.root).principal()
        moves = leverages * (rows.residuals / np.maximum(1 - leverages, 1e-9)) ** 2
        found.append(np.bincount(rows.units, moves, chunk.subjects.n_units))
        total += leverages.sum()
    return np.concatenate(found) / total
