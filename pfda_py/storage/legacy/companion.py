"""A model of six parameters, with whose curves fits of formats 4 and 5 average their own.

A subject's departure from the fixed effects is a random line, a Matern process of order 3/2, and
noise. It is smoother than the serial process, so the two models make different mistakes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.forecast import Kriged
from pfda_py.curves.core.errors.rows import ErrorRows
from pfda_py.curves.core.estep import Posterior
from pfda_py.curves.core.parameters import Parameters

# Matrices are dense, so a longer series is cut into pieces.
_WIDTHS = (0, 4, 6, 9, 13, 19, 27, 40, 64, 100)
# Only wild rows are down-weighted: a milder one may be a real leap.
_WILD_WEIGHT = 0.05


@dataclass(frozen=True)
class Departures:
    """The `values` of the residuals from the fixed effects, with `subjects`, `times` and `weights`.

    Rows are in their subjects' order.
    """

    subjects: Array
    times: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, source: ErrorRows, fixed: Array) -> "Departures":
        rows = source.rows
        mean, coefficients = np.split(fixed, [rows.band.transform.shape[1]])
        values = rows.response - rows.covariates @ coefficients - rows.curves(mean[:, None])[0]
        weights = np.minimum(source.weights.rows / _WILD_WEIGHT, 1.0)
        return cls(rows.subjects, source.times, values, weights)

    @cached_property
    def pieces(self) -> "Departures":
        """The same rows, with each long series cut into equal pieces that count as subjects."""
        counts = np.bincount(self.subjects)
        places = np.arange(len(self.subjects)) - (np.cumsum(counts) - counts)[self.subjects]
        pieces = -(-counts // _WIDTHS[-1])
        within = places * pieces[self.subjects] // counts[self.subjects]
        return replace(self, subjects=(np.cumsum(pieces) - pieces)[self.subjects] + within)

    def piece_at(self, subjects: Array, times: Array) -> Array:
        """The piece with the subject's last row up to each time, or its first; -1 without rows."""
        first, end = (np.searchsorted(self.subjects, subjects, side) for side in ("left", "right"))
        last = np.searchsorted(self.subjects + 1j * self.times, subjects + 1j * times, "right") - 1
        return np.append(self.pieces.subjects, -1)[np.where(end > first, last.clip(first), -1)]


@dataclass(frozen=True)
class Stack:
    """Some `subjects` with like numbers of rows, whose matrices are solved together.

    `times`, `values` and `weights` are (subjects, width), padded with zeros.
    """

    subjects: Array
    times: Array
    values: Array
    weights: Array

    @cached_property
    def seen(self) -> Array:
        return self.weights > 0

    @cached_property
    def pairs(self) -> Array:
        return self.seen[:, :, None] & self.seen[:, None]

    @cached_property
    def gaps(self) -> Array:
        return np.abs(self.times[:, :, None] - self.times[:, None])

    @cached_property
    def line(self) -> Array:
        return np.stack([self.seen, self.times], axis=-1)


@dataclass(frozen=True)
class Companion:
    """The parameters, on the standardised scale.

    Attributes
    ----------
    axis : the centre and the unit of time.
    values : the Cholesky factor of the line's covariance, then the logs of the process' variance,
        its range, and the noise's variance.
    trust : from 0 to 1, how far curves move towards the average of the two models.
    in_pieces : whether long series are predicted too. Fits of format 4 left them out.
    """

    axis: tuple[float, float]
    values: Array
    trust: float = 1.0
    in_pieces: bool = False

    def _stacks(self, rows: Departures) -> Iterator[Stack]:
        counts = np.bincount(rows.subjects)
        starts, groups = np.cumsum(counts) - counts, np.searchsorted(_WIDTHS, counts)
        columns = np.array([self._scaled(rows.times), rows.values, rows.weights])
        for group in np.intersect1d(groups, np.arange(1, len(_WIDTHS))):
            own = np.flatnonzero(groups == group)
            visits = np.arange(counts[own].max())
            seen = visits < counts[own, None]
            yield Stack(own, *(columns[:, (starts[own, None] + visits) * seen] * seen))

    def predict(self, rows: Departures, subjects: Array, times: Array) -> Array:
        """The mean and variance of a new departure of `subjects[j]` at `times[j]`.

        The variance is infinite for a subject with no rows.
        """
        if self.in_pieces:
            rows, subjects = rows.pieces, rows.piece_at(subjects, times)
        moments, times = np.outer([0.0, np.inf], np.ones(len(times))), self._scaled(times)
        lines = np.column_stack([np.ones(len(times)), times]) @ self._root
        prior = (lines**2).sum(axis=1) + np.exp(self.values[3]) + np.exp(self.values[5])
        order = np.argsort(subjects)
        for stack in self._stacks(rows):
            precisions = np.linalg.inv(self._covariance(stack)) * stack.pairs
            bounds = np.searchsorted(subjects, stack.subjects[:, None] + [0, 1], sorter=order)
            for i in np.flatnonzero(np.diff(bounds)):
                own = order[slice(*bounds[i])]
                links = self._process(np.abs(times[own, None] - stack.times[i]))
                links += lines[own] @ (stack.line[i] @ self._root).T
                pulls = links @ precisions[i]
                moments[:, own] = pulls @ stack.values[i], prior[own] - (pulls * links).sum(axis=1)
        return np.array([moments[0], np.maximum(moments[1], np.exp(self.values[5]))])

    def shifts(
        self,
        parameters: Parameters,
        scores: Posterior,
        rows: ErrorRows,
        kriged: Kriged,
        subjects: Array,
        times: Array,
    ) -> Array:
        """What the average adds to the main model's curves. Each counts by its precision."""
        basis = rows.rows.band.blocks[0].basis(times)
        loadings = (basis - kriged.design[:, : basis.shape[1]]) @ parameters.factor
        main = kriged.offset - kriged.design @ parameters.fixed
        main += np.einsum("nk,kn->n", loadings, scores.mean[:, subjects])
        errors = kriged.remainder + (1 - rows.process.share) * rows.squares_at(subjects, times)
        variance = np.einsum("nj,jln,nl->n", loadings, scores.covariance[..., subjects], loadings)
        variance += parameters.variances[0] * errors
        own, spread = self.predict(Departures.of(rows, parameters.fixed), subjects, times)
        return (own - main) * self.trust * variance / (spread + variance)

    def _scaled(self, times: Array) -> Array:
        return (times - self.axis[0]) / self.axis[1]

    @property
    def _root(self) -> Array:
        return np.array([[self.values[0], 0.0], self.values[1:3]])

    def _process(self, gaps: Array) -> Array:
        lags = np.minimum(gaps * (3**0.5 / np.exp(self.values[4])), 100.0)
        return (1 + lags) * np.exp(self.values[3] - lags)

    def _noise(self, stack: Stack) -> Array:
        return np.exp(self.values[5]) / np.where(stack.seen, stack.weights, np.exp(self.values[5]))

    def _covariance(self, stack: Stack) -> Array:
        lines, process = stack.line @ self._root, self._process(stack.gaps)
        covariance = process * stack.pairs + lines @ lines.transpose(0, 2, 1)
        np.einsum("njj->nj", covariance)[:] += self._noise(stack)
        return covariance
