"""A chunk's rows of one response under an error model: their cross-products and derivatives."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import MOST_SHARE, ErrorModel
from pfda_py.curves.core.errors.process import Process
from pfda_py.curves.core.estep import Posterior
from pfda_py.curves.core.products import LocalRows, Products, SerialProducts

_UNRELATED = 1400.0
# In standard deviations, or in sizes of the subject's least value if that is large too.
_ABSURD = 100.0


def lags_of(subjects: Array, times: Array, reach: float) -> Array:
    """Each row's distance from the row before, in units of `reach`."""
    lags, steps = np.full(len(times), _UNRELATED), (times[1:] - times[:-1]) / reach
    # Products of tiny correlations would be denormal numbers, which are very slow.
    np.copyto(lags[1:], steps, where=(subjects[1:] == subjects[:-1]) & (steps <= 40))
    return lags


def clip_absurd(rows: LocalRows) -> LocalRows:
    """The rows with lone absurd values drawn in, whose tiny weights would be lost in rounding."""
    sizes, least = np.abs(rows.response), np.full(rows.n_subjects, np.inf)
    if sizes.max(initial=0.0) <= _ABSURD:
        return rows
    np.minimum.at(least, rows.subjects, sizes)
    least[np.bincount(rows.subjects, minlength=rows.n_subjects) == 1] = np.median(sizes)
    bounds = _ABSURD * np.maximum(least, 1.0)[rows.subjects]
    return replace(rows, response=rows.response.clip(-bounds, bounds))


@dataclass(frozen=True)
class ErrorWeights:
    """What the data say of the size of each subject's errors, and of each row's noise.

    Attributes
    ----------
    rows : the precision of each row's noise, at most 1.
    subjects, size_variances : the posterior mode of each subject's log variance, and its variance.
    integrated : what integrating over these adds to the log likelihood at their values.
    """

    rows: Array
    subjects: Array
    size_variances: Array
    integrated: float = 0.0

    @classmethod
    def even(cls, rows: LocalRows) -> "ErrorWeights":
        return cls(np.ones(len(rows.response)), *np.zeros((2, rows.n_subjects)))


@dataclass(frozen=True)
class ErrorRows:
    """The `rows` of a response at their `times`, in order if they are serial.

    They have an error `model`, with a value of its `shape` and their own `weights`.
    """

    rows: LocalRows
    times: Array
    model: ErrorModel
    weights: ErrorWeights
    shape: Array

    def at(self, shape: Array) -> "ErrorRows":
        return self if np.array_equal(shape, self.shape) else self.afresh(shape=shape)

    def afresh(self, **changes: Array) -> "ErrorRows":
        """Without what was computed for the shape."""
        other = replace(self, **changes)  # type: ignore[arg-type]
        other.__dict__["trend_terms"] = self.trend_terms  # which do not depend on the shape
        return other

    @cached_property
    def sizes(self) -> Array:
        """The factor on each row's standard deviation."""
        logs = self.model.log_trend(self.shape, self.trend_terms)
        return np.exp((logs + self.weights.subjects[self.rows.subjects]) / 2)

    @cached_property
    def trend_terms(self) -> Array:
        return self.model.trend_terms(self.times)

    @property
    def expected_sizes(self) -> Array:
        """The posterior mean of each subject's factor on the variance."""
        return np.exp(self.weights.subjects + self.weights.size_variances / 2)

    def squares_at(self, subjects: Array, times: Array) -> Array:
        """The likeliest factor on the variance of these subjects at these times."""
        return self.model.trend(self.shape, times) * np.exp(self.weights.subjects)[subjects]

    def is_beyond(self, subjects: Array, times: Array) -> Array:
        """Whether each time lies before or after all its subject's rows, if there are any."""
        first, last = (np.searchsorted(self.rows.subjects, subjects, s) for s in ("left", "right"))
        seen = np.append(self.times, 0.0)
        return (last > first) & ((times < seen[first]) | (times > seen[last - 1]))

    @cached_property
    def process(self) -> Process:
        model, count = self.model, len(self.times)
        share = model.share(self.shape)
        lags = np.full(count, _UNRELATED)
        if model.serial:
            lags = lags_of(self.rows.subjects, self.times, model.range(self.shape))
        return Process(lags, share, (1 - share) / self.weights.rows)

    def whiten(self, columns: Array) -> Array:
        return self.process.whiten(columns / self.sizes)

    @property
    def products(self) -> Products:
        if self.model.serial:
            return cast(Products, SerialProducts(self.rows, self.whiten))
        return self._independent_products

    @cached_property
    def _independent_products(self) -> Products:
        return Products.of(self.rows, self.weights.rows / self.sizes**2)

    @property
    def correction(self) -> float:
        """What the log likelihood of `products` lacks."""
        logs = np.log(self.process.innovation_variances * self.sizes**2)
        return float(self.weights.integrated - self.rows.row_weights.total(logs) / 2)


@dataclass(frozen=True)
class Residuals:
    """The errors of some rows given the scores' posterior, in units of their size.

    Attributes
    ----------
    source : the rows.
    curves, coefficients : the response's mean beside its white loadings, and its coefficients.
    variance, scores : its error variance, and the posterior.
    """

    source: ErrorRows
    curves: Array
    coefficients: Array
    variance: float
    scores: Posterior

    @cached_property
    def deviations(self) -> Array:
        return self.source.sizes * np.sqrt(self.variance)

    @cached_property
    def _values(self) -> Array:
        return self.source.rows.curves(self.curves) / self.deviations

    @property
    def loadings(self) -> Array:
        return self._values[1:]

    @cached_property
    def mean(self) -> Array:
        rows = self.source.rows
        fitted = self._values[0] + (self.loadings * rows.by_row(self.scores.mean)).sum(axis=0)
        return (rows.response - rows.covariates @ self.coefficients) / self.deviations - fitted

    @cached_property
    def _root(self) -> Array:
        """Of each subject's covariance of the scores: (K, K, subjects)."""
        covariances = self.scores.covariance.transpose(2, 0, 1)
        try:
            root = np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:  # rounding, where the scores are all but known
            values, vectors = np.linalg.eigh(np.nan_to_num(covariances, posinf=0, neginf=0))
            root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
        return root.transpose(1, 2, 0)

    @cached_property
    def columns(self) -> Array:
        """The mean, then columns whose outer products sum to the errors' posterior covariance."""
        return np.vstack([self.mean, self._mixed(self.loadings, self._root)])

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        return self.source.process.solved(self.columns)

    def _mixed(self, columns: Array, matrices: Array) -> Array:
        """Each row of K columns times its subject's matrix (K, K, subjects)."""
        mixed = np.zeros(columns.shape)
        for matrix, column in zip(matrices, columns, strict=True):
            term = self.source.rows.by_row(matrix)
            term *= column
            mixed += term
        return mixed

    def level_slopes(self) -> Array:
        """Those of the log likelihood by each row's level, and by each of its white loadings."""
        solved = self._solved[1] / self.deviations
        by_loading = self.source.rows.by_row(self.scores.mean) * solved[0]
        solved[1:] = by_loading - self._mixed(solved[1:], self._root.swapaxes(0, 1))
        return solved

    def left_out(self) -> tuple[Array, Array]:
        """Each row's residual from its subject's other rows, and the variance of that."""
        process, solved = self.source.process, self._solved[1]
        precision = process.precision - (solved[1:] ** 2).sum(axis=0)
        precision = np.maximum(precision, 1e-12 * process.precision)
        return solved[0] / precision, 1 / precision

    def by_subject(self, response: int) -> Array:
        """Each subject's sum of squares, its expectation, and the information on its size."""
        source, scores = self.source, self.scores
        white = source.process.whiten(self.mean[None])
        squares, counts = source.rows.by_subject(np.vstack([white**2, np.ones(white.shape)]))
        precision = scores.precisions[response]
        shares = np.einsum("jkn,kln->jln", precision.own, precision.narrowed(scores.covariance))
        left = np.maximum(counts - np.einsum("jjn->n", shares), 0.0)
        information = (
            np.maximum(2 * left - counts + np.einsum("jln,ljn->n", shares, shares), 0.0) / 2
        )
        return np.array([squares, left, information])

    @property
    def _room(self) -> float:
        """What the bound on the process' share does to derivatives by its logit."""
        share = self.source.process.share
        return (1 - share / MOST_SHARE) / (1 - share)

    @cached_property
    def slopes(self) -> Array:
        """Each row's share of the gradient by the log variance and the shape."""
        # The copy takes the work on the inverse with it, which a large sample could not keep.
        return self._by_shape(copy(self.source.process).slopes(self.columns, *self._solved))

    def restriction_slopes(self, curves: Array, coefficients: Array, means: Array) -> Array:
        """The same for what restricting the likelihood adds.

        `curves` and `coefficients` are a root of the fixed effects' covariance, and `means`
        (K, subjects, n_fixed) the scores that each of its columns would have as a residual.
        """
        rows, process = self.source.rows, self.source.process
        columns = rows.design_times(curves, coefficients) / self.deviations
        for loading, mean in zip(self.loadings, means, strict=True):
            columns -= loading * rows.by_row(mean.T)
        return self._by_shape(process.shape_squares(columns, *process.solved(columns)))

    def _by_shape(self, slopes: Array) -> Array:
        """From `Process.slopes`."""
        source, (by_size, by_noise, by_range) = self.source, slopes
        by_share = ((1 - source.process.share) * by_size - by_noise) * self._room
        serial = [by_share, by_range] if source.model.serial else []
        return np.vstack([by_size, *serial, source.trend_terms * by_size])

    @property
    def known_loadings(self) -> Array:
        """R V^-1 times the loadings, as `mean` is R V^-1 times the residuals."""
        return self._mixed(self.loadings, self.scores.covariance)

    def changes(self, columns: Array) -> Array:
        """dR R^-1 times the columns, for the log variance and each number of the shape."""
        source, process = self.source, self.source.process
        solved, changes = process.solve(columns), [columns]
        if source.model.serial:
            by_share = ((1 - process.share) * columns - process.noise * solved) * self._room
            changes += [by_share, process.range_times(solved)]
        for term in source.trend_terms:
            changes.append((term * columns + process.times(term * solved)) / 2)
        return np.array(changes)
