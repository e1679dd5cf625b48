"""Latent classes that also differ in how much their subjects vary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.classes.mixture import ClassChunk, Mixture
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Structure

# A weak prior: a class's log ratios have a standard deviation of 2.
_RIDGE = 0.25
# A bound on the ratios keeps the likelihood finite even without the prior (Hathaway, 1985).
_BOUND = np.log(1e3)


@dataclass(frozen=True)
class SpreadMixture(Mixture):
    """Its parameters start with the contrasts of the classes' *log ratios* to what they share.

    A class has one for the variance of each score set, for each error variance, and for each
    dispersion and odds of an extra zero. Thresholds are shared. `plain` is the model of one class.
    """

    plain: Structure
    knows_information = False

    @classmethod
    def of(cls, structure: Structure, subjects: Observations, count: int) -> "SpreadMixture":
        shared = Mixture.of(structure, subjects, count)
        return cls(count, shared.n_covariates, shared.bends, structure)

    @cached_property
    def _marks(self) -> tuple[Array, Array, Array]:
        """For each log ratio, 1 at its rows of the loadings, its responses, and its shape."""
        plain, groups = self.plain, self.plain.variance_groups
        sets = plain.by_row(np.array([block.score_set for block in plain.blocks]))
        own = [not isinstance(each, Bounded) for each in plain.likelihoods for _ in each.ridge]
        marks = block_diag(
            np.eye(plain.n_sets)[:, sets], groups.T, np.eye(len(own))[np.flatnonzero(own)]
        )
        rows, responses, shape = np.split(marks, np.cumsum([len(sets), len(groups)]), axis=1)
        return rows, responses, shape

    @property
    def n_ratios(self) -> int:
        return len(self._marks[0])

    @property
    def ridge(self) -> Array:
        return np.where(np.arange(self.size) < self.n_spreads, _RIDGE, super().ridge)

    def chunk(
        self, structure: Structure, bands: list[Band], subjects: Observations
    ) -> "SpreadChunk":
        return SpreadChunk(structure, bands, subjects, self)

    def log_ratios(self, parameters: Parameters) -> Array:
        """(classes, ratios), bent so that they stay within the bound."""
        return _BOUND * np.tanh(self.by_class(parameters)[0] / _BOUND)

    def split(self, parameters: Parameters) -> tuple[list[Parameters], Array]:
        (classes, logits), (rows, responses, shape) = super().split(parameters), self._marks
        return [
            replace(
                own,
                loadings=own.loadings * np.exp(logs @ rows / 2)[:, None],
                variances=own.variances * np.exp(logs @ responses),
                shape=own.shape + logs @ shape,
            )
            for own, logs in zip(classes, self.log_ratios(parameters), strict=True)
        ], logits

    def slopes(self, parameters: Parameters) -> Array:
        rows = np.repeat(np.arange(self.plain.n_curve), sum(parameters.k))
        return self._slopes(parameters, rows, parameters.factor.ravel(), self._marks[1])

    def free_slopes(self, parameters: Parameters) -> Array:
        """`slopes`, among the free parameters of a `Layout`."""
        layout, groups = Layout.of(self.plain, parameters.k), self.plain.variance_groups
        between = np.pad(self._marks[1] @ groups > 0, ((0, 0), (len(layout.pairs[0]), 0)))
        loadings = parameters.loadings[layout.entries]
        return self._slopes(parameters, layout.entries[0], loadings, between)

    def _slopes(
        self, parameters: Parameters, rows: Array, loadings: Array, between: Array
    ) -> Array:
        """For the fixed effects, these `loadings`, what lies `between`, and the shape."""
        of_rows, first = self._marks[0][:, rows] / 2, self.plain.n_fixed
        marks = np.hstack(
            [np.zeros((self.n_ratios, first)), of_rows * loadings, between, self._marks[2]]
        )
        size, own = marks.shape[1], slice(first, first + len(rows))
        slopes = self.mean_slopes(size)
        for c, logs in enumerate(self.log_ratios(parameters)):
            moved = marks.T * (1 - (logs / _BOUND) ** 2)
            slopes[c, :, size : size + self.n_spreads] = np.kron(self.contrasts[c], moved)
            slopes[c, own] *= np.exp(logs @ of_rows)[:, None]
        return slopes


class SpreadChunk(ClassChunk):
    """Each class has its own E-step."""

    mixture: SpreadMixture
    shares_covariance = False

    def _averaged(self, parameters: Parameters, gradients: Array) -> Array:
        slopes = self.mixture.slopes(parameters)[..., : gradients.shape[2] + self.mixture.n_spreads]
        return (self.chances[..., None] * gradients @ slopes).sum(axis=0)

    def information(self, parameters: Parameters, tolerance: float) -> Information:
        """What it would be if the classes were known, and alike in their visits."""
        shares, classes = self._shares(parameters, tolerance), self.mixture.split(parameters)[0]
        slopes = self.mixture.free_slopes(parameters)
        own = [
            chunk.information(each, tolerance).matrix * share
            for chunk, each, share in zip(self.members, classes, shares, strict=True)
        ]
        size = slopes.shape[2] - (self.mixture.count - 1) * self.design.shape[1]
        matrix = (slopes.swapaxes(1, 2) @ np.array(own) @ slopes).sum(axis=0)[:size, :size]
        return self._with_log_odds(matrix, shares)
