"""Each subject's weighted cross-products, which are all that estimation needs of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csc_array, csr_array, hstack, issparse

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.curves.core.structure import Block, consecutive
from pfda_py.curves.core.weights import Weights
from pfda_py.wide import Matrix, dense


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of an upper triangle, and each matrix entry's place among them."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), dtype=np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def _raw_form(block: Block) -> tuple[Basis, Array]:
    """The basis to accumulate in, and the matrix that takes it to the block's basis."""
    parent = block.basis.parent
    if parent.width < parent.size:
        return parent, block.basis.matrix
    # Nothing is saved with a dense basis, and a Gaussian one is far too ill-conditioned.
    return block.basis, np.eye(block.size)


class Band:
    """The entries of B'B that can be non-zero, for the raw basis functions B of one response.

    With cubic B-splines these are four diagonals. Storing only them, with subjects on the last
    axis, turns every sum over a subject's rows into one matrix product for all subjects.
    Correlated rows fill the whole matrix, and need it `full`.
    """

    def __init__(self, blocks: tuple[Block, ...], full: bool = False) -> None:
        self.blocks = blocks
        self.bases, matrices = zip(*map(_raw_form, blocks), strict=True)
        self.transform = block_diag(*matrices)
        self.raw = consecutive([basis.size for basis in self.bases])
        possible = np.ones((len(self.transform),) * 2, dtype=bool)
        for basis, rows in zip(self.bases, self.raw, strict=True):
            possible[rows, rows] = np.tri(basis.size, k=(basis.size if full else basis.width) - 1)
        self.first, self.second = np.nonzero(np.triu(possible))
        self.size = len(self.first)
        self.entry = np.zeros(possible.shape, dtype=np.intp)
        self.entry[self.first, self.second] = np.arange(self.size)
        self.entry[self.second, self.first] = np.arange(self.size)
        self.possible = np.triu(possible) | np.triu(possible).T
        self._halve = np.where(self.first == self.second, 0.5, 1.0)[:, None]
        self._left, self._right = self.transform[self.first], self.transform[self.second]

    def local(self, domains: Array) -> tuple[Array, Array]:
        """Indices and values, each (width, rows), of the raw functions that are not zero."""
        indices, values = [], []
        for block, basis, rows in zip(self.blocks, self.bases, self.raw, strict=True):
            first, local = basis.local(domains[:, block.domain])
            indices.append(first + (rows.start + np.arange(len(local)))[:, None])
            values.append(local)
        return np.concatenate(indices, dtype=np.int32), np.concatenate(values)

    def quadratic(self, coefficients: Array) -> Array:
        """Weights (entries, pairs) that turn a band into the upper triangle of C'GC."""
        left, right = self._left @ coefficients * self._halve, self._right @ coefficients
        first, second, _ = triangle(coefficients.shape[1])
        return left[:, first] * right[:, second] + left[:, second] * right[:, first]

    def linear(self, coefficients: Array) -> Array:
        """Weights (entries, p * m) that turn a band into GC."""
        left, right = self._left @ coefficients, self._right @ coefficients
        weights = self._left[:, :, None] * (right * self._halve)[:, None, :]
        weights += self._right[:, :, None] * (left * self._halve)[:, None, :]
        return weights.reshape(self.size, -1)

    def dense(self, bands: Array) -> Array:
        """Turn bands (..., entries) into matrices (..., p, p) in the model's basis."""
        raw = np.zeros(bands.shape[:-1] + self.entry.shape)
        raw[..., self.first, self.second] = raw[..., self.second, self.first] = bands
        return self.transform.T @ raw @ self.transform


@dataclass(frozen=True)
class LocalRows:
    """The rows of one response for a chunk of subjects, with the basis in its sparse form.

    Attributes
    ----------
    band, n_subjects : the response's basis, and the number of subjects, with or without rows.
    subjects : each row's subject, in rising order.
    indices, values : (width, rows), the raw basis functions that are not zero.
    covariates, response : the data.
    weights : the subjects' sampling weights.
    """

    band: Band
    n_subjects: int
    subjects: Array
    indices: Array
    values: Array
    covariates: Matrix
    response: Array
    weights: Weights

    @cached_property
    def row_weights(self) -> Weights:
        return self.weights.take(self.subjects)

    @property
    def count(self) -> float:
        """The number of rows, each with its subject's weight."""
        return self.row_weights.count(len(self.response))

    @cached_property
    def _basis(self) -> Matrix:
        """The raw basis functions at the rows."""
        (width, n), kind = self.indices.shape, self.indices.dtype
        parts = self.values.T.ravel(), self.indices.T.ravel(), width * np.arange(n + 1, dtype=kind)
        return csr_array(parts, (n, len(self.band.entry)))

    def curves(self, coefficients: Array) -> Array:
        """The curves with these coefficients (p, m) at every row: (m, rows)."""
        return np.ascontiguousarray((self._basis @ (self.band.transform @ coefficients)).T)

    def design_times(self, of_curves: Array, of_covariates: Array) -> Array:
        """(B, covariates) times coefficients (p, m) and (covariates, m): (m, rows)."""
        values = self._basis @ (self.band.transform @ of_curves)
        if len(of_covariates):
            values += self.covariates @ of_covariates
        return np.ascontiguousarray(values.T)

    def project(self, columns: Array) -> Array:
        """The weighted sum over subjects of B' times each of `columns` (m, rows): (p, m)."""
        return self.band.transform.T @ (self._basis.T @ self.row_weights.times(columns).T)

    def pulls(self, column: Array) -> Array:
        """Each subject's B' times a column: (subjects, p)."""
        size = len(self.band.entry)
        cells, values = self.subjects * size + self.indices, self.values * column
        sums = np.bincount(cells.ravel(), values.ravel(), self.n_subjects * size)
        return sums.reshape(-1, size) @ self.band.transform

    def by_subject(self, values: Array) -> Array:
        """Sum values (m, rows) over each subject's rows: (m, subjects)."""
        if len(self._starts) == self.n_subjects:
            return np.add.reduceat(values, self._starts, axis=1)
        sums = np.zeros((len(values), self.n_subjects))
        sums[:, self._counts > 0] = np.add.reduceat(values, self._starts, axis=1)
        return sums

    def by_row(self, values: Array) -> Array:
        """Repeat each subject's values (m, subjects) for its rows: (m, rows)."""
        return np.repeat(values, self._counts, axis=1)

    def subject_products(self, left: Array, right: Array) -> Array:
        """Each subject's cross-products (subjects, l, r) of columns (l, rows) and (r, rows)."""
        places, starts, count, length = self._segments
        stacks = []
        for columns in (left,) if left is right else (left, right):
            stack = np.zeros((count * length, len(columns)))
            stack[places] = columns.T
            stacks.append(stack.reshape(count, length, len(columns)))
        products = stacks[0].transpose(0, 2, 1) @ stacks[-1]
        return products if count == self.n_subjects else np.add.reduceat(products, starts)

    @property
    def columns(self) -> Array:
        """The raw basis functions, the response and the covariates, each as a dense column."""
        size, n = len(self.band.entry), len(self.response)
        columns = np.zeros((size + 1 + self.covariates.shape[1], n))
        columns[self.indices, np.arange(n)] = self.values
        columns[size], columns[size + 1 :] = self.response, dense(self.covariates).T
        return columns

    @cached_property
    def _segments(self) -> tuple[Array, Array, int, int]:
        """Rows dealt into segments of one length, each a subject's own, at most trebling them."""
        counts = self._counts
        length = max(min(int(counts.max(initial=1)), 3 * len(self.subjects) // len(counts)), 1)
        pieces = np.maximum(-(-counts // length), 1)
        starts = np.cumsum(pieces) - pieces
        shifts = starts * length - (np.cumsum(counts) - counts)
        return np.arange(len(self.subjects)) + shifts[self.subjects], starts, pieces.sum(), length

    @cached_property
    def _starts(self) -> Array:
        """The first row of each subject that has any."""
        return (np.cumsum(self._counts) - self._counts)[self._counts > 0]

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self.subjects, minlength=self.n_subjects)


@dataclass(frozen=True)
class Products:
    """Cross-products of one response's rows, with basis B, precisions W and D = (y, covariates).

    Attributes
    ----------
    band, gram : the layout of B'WB, and its entries (entries, subjects).
    cross : (1 + covariates, p, subjects), D'WB.
    totals : (1 + covariates, 1 + covariates), D'WD summed over subjects.
    count : the number of rows; of a family, their total precision.
    weights : the subjects' weights, which every sum over subjects includes.
    """

    band: Band
    gram: Array
    cross: Array
    totals: Matrix
    count: float
    weights: Weights

    @classmethod
    def of(cls, rows: LocalRows, precisions: Array | None = None) -> "Products":
        band, n = rows.band, rows.n_subjects
        weighted = rows.values if precisions is None else rows.values * precisions
        gram = np.zeros(band.size * n)
        for a, (index, value) in enumerate(zip(rows.indices, weighted, strict=True)):
            cells = (band.entry * n).take(index * len(band.entry) + rows.indices[a:])
            cells += rows.subjects
            gram += np.bincount(cells.ravel(), (value * rows.values[a:]).ravel(), len(gram))
        if issparse(rows.covariates):
            return SparseProducts.beside(gram.reshape(-1, n), rows, precisions)
        data = np.vstack([rows.response, rows.covariates.T])
        cells, size = (rows.indices * np.intp(n) + rows.subjects).ravel(), len(band.entry) * n
        raw = np.stack([np.bincount(cells, (weighted * d).ravel(), size) for d in data])
        cross = band.transform.T @ raw.reshape(len(data), -1, n)
        totals = rows.row_weights.times(data if precisions is None else data * precisions) @ data.T
        return cls(band, gram.reshape(-1, n), cross, totals, rows.count, rows.weights)

    @classmethod
    def transformed(cls, rows: LocalRows, whiten: Callable[[Array], Array]) -> "Products":
        """Of the rows after any linear transformation, within subjects, of columns (m, rows)."""
        if issparse(rows.covariates):
            return SparseProducts.transformed(rows, whiten)
        band, size, columns = rows.band, len(rows.band.entry), whiten(rows.columns)
        wide = rows.covariates.shape[1] > size
        products = rows.subject_products(columns, columns[:size] if wide else columns)
        cross = band.transform.T @ products[:, size:, :size].transpose(1, 2, 0)
        gram = np.ascontiguousarray(products[:, band.first, band.second].T)
        totals = rows.row_weights.times(columns[size:]) @ columns[size:].T
        return cls(band, gram, cross, totals, rows.count, rows.weights)

    @property
    def n_subjects(self) -> int:
        return self.gram.shape[1]

    @property
    def is_sparse(self) -> bool:
        return issparse(self.totals)

    def of_scores(self, curves: Array, coefficients: Array) -> tuple[Array, Array, float]:
        """For a mean beside loadings F, and residuals e: each subject's F'WF and F'We; all e'We."""
        quadratic = (self.band.quadratic(curves).T @ self.gram)[triangle(curves.shape[1])[2]]
        linear, contrast = curves.T @ self.adjusted(coefficients), np.append(1.0, -coefficients)
        squares = contrast @ (self.totals @ contrast)
        squares += self.weights.total(quadratic[0, 0] - 2 * linear[0])
        return quadratic[1:, 1:], linear[1:] - quadratic[0, 1:], squares

    @cached_property
    def total_gram(self) -> Array:
        """(B, covariates)'W(B, covariates) summed over subjects."""
        cross = self.summed(np.ones((self.gram.shape[1], 1)))[1:, :, 0]
        gram = self.band.dense(self.weights.total(self.gram))
        return np.block([[gram, cross.T], [cross, dense(self.totals)[1:, 1:]]])

    def gram_trace(self, matrix: Array, curves: slice, covariates: slice) -> float:
        """The trace of `total_gram` times those rows and columns of a symmetric matrix."""
        both = np.r_[curves, covariates]
        return float(np.vdot(matrix[np.ix_(both, both)], self.total_gram))

    def adjusted(self, coefficients: Array) -> Array:
        """B'W(y - X beta) for each subject: (p, subjects)."""
        if not len(coefficients):
            return self.cross[0]
        return np.tensordot(np.append(1.0, -coefficients), self.cross, 1)

    def summed(self, factors: Array) -> Array:
        """D'WB summed with each column of `factors` (subjects, m): (1 + covariates, p, m)."""
        return self.cross @ self.weights.times(factors, 0)

    def loads(self, curves: Array) -> Array:
        """X'WB times `curves` (p, m): (subjects, covariates, m)."""
        return (curves.T @ self.cross[1:]).transpose(2, 0, 1)

    def pushed(self, of_curves: Array, of_covariates: Array) -> Array:
        """The plain sum of B'W(B, X) times coefficients (subjects, m, p) and (subjects, m, q)."""
        band = self.band
        grams = self.gram.T[:, band.entry] * band.possible
        sums = np.tensordot(grams, of_curves @ band.transform.T, ([0, 1], [0, 2]))
        return band.transform.T @ sums + self._covariates_pushed(of_covariates)

    def _covariates_pushed(self, coefficients: Array) -> Array:
        return (self.cross[1:] @ coefficients.transpose(2, 0, 1)).sum(axis=0)


@dataclass(frozen=True)
class SparseProducts(Products):
    """`cross` (pairs, p) has only the `columns` of D that each of the `subjects` has values in."""

    columns: Array
    subjects: Array

    @classmethod
    def beside(cls, gram: Array, rows: LocalRows, precisions: Array | None) -> "SparseProducts":
        band, count = rows.band, len(rows.response)
        data = csr_array(hstack([rows.response[:, None], rows.covariates]))
        weighted = (data if precisions is None else data.multiply(precisions[:, None])).tocoo()
        keys = rows.subjects[weighted.row] * data.shape[1] + weighted.col
        pairs, places = np.unique(keys, return_inverse=True)
        basis = np.zeros((count, len(band.entry)))
        basis[np.arange(count), rows.indices] = rows.values
        raw = csr_array((weighted.data, (places, weighted.row)), (len(pairs), count)) @ basis
        subjects, columns = np.divmod(pairs, data.shape[1])
        totals = csr_array(weighted.T @ data.multiply(rows.row_weights.filled(count)[:, None]))
        cross = raw @ band.transform
        return cls(band, gram, cross, totals, rows.count, rows.weights, columns, subjects)

    @classmethod
    def transformed(cls, rows: LocalRows, whiten: Callable[[Array], Array]) -> "Products":
        """Each subject's own columns are packed side by side, and transformed as dense ones."""
        data = hstack([np.ones((len(rows.response), 1)), rows.covariates]).tocoo()
        width, owners = data.shape[1], rows.subjects[data.row]
        pairs, places = np.unique(owners * width + data.col, return_inverse=True)
        subjects, columns = np.divmod(pairs, width)
        slots = np.arange(len(pairs)) - subjects.searchsorted(subjects)
        packed = np.zeros((slots.max(initial=0) + 1, len(rows.response)))
        packed[slots[places], data.row] = data.data
        basis, size = replace(rows, covariates=packed[1:].T), len(rows.band.entry)
        white = whiten(basis.columns)
        products = rows.subject_products(white, white)
        gram = np.ascontiguousarray(products[:, rows.band.first, rows.band.second].T)
        cross = products[subjects, size + slots, :size] @ rows.band.transform
        names = np.zeros((rows.n_subjects, len(packed)), np.intp)
        names[subjects, slots] = columns
        cells = np.broadcast_arrays(names[:, :, None], names[:, None])
        sums = rows.weights.times(products[:, size:, size:], 0).ravel()
        totals = csr_array((sums, (cells[0].ravel(), cells[1].ravel())), (width, width))
        return cls(rows.band, gram, cross, totals, rows.count, rows.weights, columns, subjects)

    def adjusted(self, coefficients: Array) -> Array:
        contrast = np.append(1.0, -coefficients)[self.columns]
        return (self._adding(self.subjects, self.gram.shape[1], contrast) @ self.cross).T

    def summed(self, factors: Array) -> Array:
        width, own = self.totals.shape[0], self.weights.times(factors, 0)[self.subjects].T
        return np.stack([self._adding(self.columns, width, each) @ self.cross for each in own], 2)

    def loads(self, curves: Array) -> Array:
        loads = np.zeros((self.gram.shape[1], self.totals.shape[0], curves.shape[1]))
        loads[self.subjects, self.columns] = self.cross @ curves
        return loads[:, 1:]

    def _covariates_pushed(self, coefficients: Array) -> Array:
        """They may also be (pairs, m), for just the covariates that each subject has values in."""
        own = self.columns > 0
        if coefficients.ndim == 3:
            coefficients = coefficients[self.subjects[own], :, self.columns[own] - 1]
        return self.cross[own].T @ coefficients

    def gram_trace(self, matrix: Array, curves: slice, covariates: slice) -> float:
        cross = self.summed(np.ones((self.n_subjects, 1)))[1:, :, 0]
        among = self.totals[1:, 1:].tocoo()
        gram = self.band.dense(self.weights.total(self.gram))
        total = (matrix[curves, curves] * gram).sum() + 2 * (
            matrix[covariates, curves] * cross
        ).sum()
        return float(total + matrix[covariates, covariates][among.row, among.col] @ among.data)

    def by_score(self, values: Array) -> Matrix:
        """Values (pairs, m) as a sparse matrix (covariates, subjects * m)."""
        m, (width, n) = values.shape[1], (self.totals.shape[0], self.gram.shape[1])
        cells = self.columns.repeat(m), (self.subjects[:, None] * m + np.arange(m)).ravel()
        return csr_array((values.ravel(), cells), (width, n * m))[1:]

    @staticmethod
    def _adding(groups: Array, count: int, weights: Array) -> Matrix:
        return csc_array((weights, groups, np.arange(len(groups) + 1)), (count, len(groups)))


class SerialProducts:
    """Stands for the `Products` of correlated rows, which are made only if they are asked for.

    They change with every step, and the likelihood needs only those of the mean and the loadings.
    """

    def __init__(self, rows: LocalRows, whiten: Callable[[Array], Array]) -> None:
        self._rows, self._whiten = rows, whiten
        self.count, self.weights, self.n_subjects = rows.count, rows.weights, rows.n_subjects
        self.is_sparse = issparse(rows.covariates)

    def of_scores(self, curves: Array, coefficients: Array) -> tuple[Array, Array, float]:
        rows, columns = self._rows, self._rows.curves(curves)
        columns[0] = rows.response - rows.covariates @ coefficients - columns[0]
        white, sums = self._whiten(columns), np.empty((len(columns), len(columns), rows.n_subjects))
        for j, column in enumerate(white):
            sums[j, j:] = sums[j:, j] = rows.by_subject(white[j:] * column)
        return sums[1:, 1:], sums[0, 1:], self.weights.total(sums[0, 0])

    @cached_property
    def _whole(self) -> Products:
        return Products.transformed(self._rows, self._whiten)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._whole, name)
