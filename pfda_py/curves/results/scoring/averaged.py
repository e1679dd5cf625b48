"""Subjects scored under several models, whose curves are averaged.

A variance is that of the mixture: the models' average variance, plus the spread of their means.
"""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.scoring.batch import Batch


@dataclass(frozen=True)
class AveragedBatch:
    """The same subjects' `batches`, with `weights` (batches, subjects), used as one `Batch`."""

    batches: tuple[Batch, ...]
    weights: Array

    @property
    def subjects(self) -> slice:
        return self.batches[0].subjects

    @property
    def coefficients(self) -> Array:
        return self._mean([batch.coefficients for batch in self.batches])

    def moments(self, subjects: Array, times: Array, design: Array) -> Array:
        each = np.array([batch.moments(subjects, times, design) for batch in self.batches])
        weights = self.weights[:, subjects, None]
        moments = np.einsum("pnx,pmnr->mnr", weights, each)
        between = (weights * (each[:, 0] - moments[0]) ** 2).sum(axis=0)
        moments[2:3] += between
        if self.batches[0].heights is not None:
            moments[1] += between * self.batches[0].population.model.structure.discrete
        return moments

    def component_scores(self, population: Population) -> tuple[Array, Array]:
        each = np.array([batch.component_scores(population) for batch in self.batches])
        return self._mixed(each[:, 0], each[:, 1])

    def bands(self, query: Query, covariates: Array) -> Array:
        each = np.array([batch.bands(query, covariates) for batch in self.batches])
        estimate, variance = self._mixed(each[..., 0], each[..., 1] ** 2)
        critical = self._mean((each[..., 3] - each[..., 0]) / np.maximum(each[..., 1], 1e-300))
        se = np.sqrt(variance)
        return np.stack([estimate, se, estimate - critical * se, estimate + critical * se], axis=-1)

    def smooth(self, block: int) -> tuple[Array, Array]:
        coefficients, covariances = zip(
            *(batch.smooth(block) for batch in self.batches), strict=True
        )
        gaps = np.array(coefficients) - (mean := self._mean(coefficients))
        return mean, self._mean(covariances + gaps[..., None] * gaps[..., None, :])

    def _mean(self, values: object) -> Array:
        return np.einsum("pn,pn...->n...", self.weights, np.asarray(values))

    def _mixed(self, means: Array, variances: Array) -> tuple[Array, Array]:
        mean = self._mean(means)
        return mean, self._mean(variances + (means - mean) ** 2)
