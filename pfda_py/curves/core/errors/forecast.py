"""What a subject's rows say of its serial process elsewhere.

Given coefficients c, the process is ``offset - design @ c`` plus an independent remainder.
"""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis.base import gauss_legendre
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.rows import ErrorRows
from pfda_py.curves.core.structure import Block


@dataclass(frozen=True)
class Kriged:
    """The `offset` and `design`, and the `remainder`'s variance for a response's variance of 1.

    Older saved fits add `shifts` to the offset, whose squares count as variance.
    """

    offset: Array
    design: Array
    remainder: Array
    shifts: Array

    @classmethod
    def of(cls, rows: ErrorRows, columns: Array, remainder: Array) -> "Kriged":
        """From the prediction (..., columns) of each of `LocalRows.columns`."""
        transform = rows.rows.band.transform
        size = len(transform)
        design = np.concatenate(
            [columns[..., :size] @ transform, columns[..., size + 1 :]], axis=-1
        )
        return cls(columns[..., size], design, remainder, np.zeros(columns.shape[:-1]))


def at_times(rows: ErrorRows, subjects: Array, times: Array) -> Kriged:
    """The process of `subjects[j]` at `times[j]`. It is Markov: two neighbouring rows suffice."""
    process, model = rows.process, rows.model
    columns = rows.rows.columns / rows.sizes
    noise, reach = process.noise, model.range(rows.shape)
    # A row of nobody's stands at each end, for the times that lack a neighbour.
    means = np.pad(columns - noise * process.solve(columns), ((0, 0), (1, 1)))
    variances = np.pad(np.clip(noise * (1 - noise * process.precision), 0.0, process.share), 1)
    covariances = np.pad(-noise * np.roll(noise, 1) * process.neighbour_precision, 1)
    owners, seen = np.pad(rows.rows.subjects, 1, constant_values=-1), np.pad(rows.times, 1)
    left = np.searchsorted(rows.rows.subjects + 1j * rows.times, subjects + 1j * times, "right")
    right = left + 1
    a, b = (
        np.where(owners[j] == subjects, np.abs(times - seen[j]) / reach, np.inf)
        for j in (left, right)
    )
    lost_a, lost_b, lost = -np.expm1(-2 * a), -np.expm1(-2 * b), -np.expm1(-2 * (a + b))
    a, b = np.exp(-a) * lost_b / lost, np.exp(-b) * lost_a / lost
    remainder = process.share * lost_a * lost_b / lost + 2 * a * b * covariances[right]
    remainder += a**2 * variances[left] + b**2 * variances[right]
    squares = rows.squares_at(subjects, times)
    predicted = (a * means[:, left] + b * means[:, right]) * np.sqrt(squares)
    return Kriged.of(rows, predicted.T, np.maximum(remainder, 0.0) * squares)


@dataclass(frozen=True)
class Projection:
    """A `matrix` that takes a curve's values at `nodes` to its coefficients in a block's basis."""

    nodes: Array
    matrix: Array

    @classmethod
    def of(cls, block: Block) -> "Projection":
        knots = getattr(block.basis.parent, "knots", block.basis.domain)
        nodes, weights = gauss_legendre(np.union1d(np.linspace(*block.basis.domain, 41), knots), 4)
        return cls(nodes, block.basis(nodes) * weights[:, None] / block.length)

    @classmethod
    def smoothing(cls, block: Block, visits: float) -> "Projection":
        """Shrunk to a degree of freedom for two visits: finer slopes would follow the kinks."""
        plain = cls.of(block)
        penalties = np.logspace(-8, 12, 101)[:, None] / (block.roughness.max() or 1.0)
        kept = 1 / (1 + penalties * block.roughness)
        return cls(
            plain.nodes, plain.matrix * kept[np.abs(kept.sum(axis=1) - max(visits / 2, 3)).argmin()]
        )

    def covariance(self, model: ErrorModel, shape: Array) -> Array:
        """Of the process' coefficients, for a variance and a subject's size of 1."""
        return self.matrix.T @ model.process_covariance(shape, self.nodes, self.nodes) @ self.matrix

    def kriged(self, rows: ErrorRows) -> Kriged:
        """Each subject's coefficients: (subjects, p), (subjects, p, n_fixed), (subjects, p, p)."""
        model, local = rows.model, rows.rows
        times, places = np.unique(rows.times, return_inverse=True)
        table = model.process_covariance(rows.shape, times, self.nodes) @ self.matrix
        sizes = np.exp(rows.weights.subjects)
        links = rows.process.whiten(table[places].T * sizes[local.subjects] / rows.sizes)
        columns = local.subject_products(links, rows.process.whiten(local.columns / rows.sizes))
        prior = rows.expected_sizes[:, None, None] * self.covariance(model, rows.shape)
        known = local.subject_products(links, links) * (rows.expected_sizes / sizes)[:, None, None]
        return Kriged.of(rows, columns, prior - known)
