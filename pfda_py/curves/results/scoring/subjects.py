"""Subjects' scores, curves and predictions, computed a batch of subjects at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.classes.mixture import normalised, with_constant
from pfda_py.curves.core.errors.sizes import distances, posterior_sizes
from pfda_py.curves.core.fitting.uncertainty import given_shapes, subject_covariances
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.model import Predictor
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.scoring.averaged import AveragedBatch
from pfda_py.curves.results.scoring.batch import Batch
from pfda_py.design import Rows
from pfda_py.design.columns.labels import find_labels
from pfda_py.wide import dense

_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class Subjects:
    """Subjects with `ids` and `observations`, scored under the `predictors` of a `population`."""

    population: Population
    predictors: tuple[Predictor, ...]
    observations: Observations
    ids: "pd.Index[Any]"

    def batches(self, which: Array, *, uncertain: bool, points: int = 0) -> Iterator[AveragedBatch]:
        """Score the subjects at positions `which`; -1 stands for a subject with no rows.

        Batches are smaller if their curves are wanted at many `points`.
        """
        width = sum(len(each.covariance) if uncertain else 20 for each in self.predictors)
        cells = self.population.model.structure.n_fixed * max(width, points // 4)
        size, weights = max(_BATCH_CELLS // cells, 1), np.array([p.weight for p in self.predictors])
        known = [
            given_shapes(each.covariance, each.structure.n_shape) if uncertain else None
            for each in self.predictors
        ]
        for start in range(0, len(which), size):
            scored = (
                self._scored(each, which[start : start + size], start, own)
                for each, own in zip(self.predictors, known, strict=True)
            )
            for batches in zip(*scored, strict=True):
                run, heights = batches[0].subjects, [each.heights for each in batches]
                if heights[0] is None:
                    yield AveragedBatch(batches, weights[:, None].repeat(run.stop - run.start, 1))
                else:
                    yield AveragedBatch(batches, normalised(np.array(heights))[0])

    def _scored(
        self, predictor: Predictor, which: Array, done: int, known: Array | None
    ) -> Iterator[Batch]:
        """With covariances and sizes, if the covariance of the parameters is `known`."""
        structure, parameters = predictor.structure, predictor.parameters
        sample = Sample(structure, self.observations.take(which)).weighed(parameters)
        for chunk in sample.chunks:
            given, covariances, sizes = chunk.condition(parameters, sample.tolerance), None, None
            if known is not None:
                covariances = subject_covariances(given, known)
            if known is not None and predictor.size_df is not None:
                squares, counts = distances(chunk, given)
                sizes = posterior_sizes(squares, counts, predictor.size_df)
            run, population = (
                slice(done, done + chunk.subjects.n_subjects),
                self.population.under(predictor),
            )
            heights = None
            if predictor.logits is not None:
                heights = (
                    chunk.subject_llfs(given) + with_constant(chunk.subjects) @ predictor.logits
                )
            yield Batch(
                population, run, given.scores, covariances, chunk.error_rows, sizes, heights
            )
            done = run.stop

    def scores(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Posterior means and standard deviations of the scores, in the user's units."""
        labels = self.population.labels
        means, variances = np.empty((2, len(self.ids), len(labels)))
        for batch in self.batches(np.arange(len(self.ids)), uncertain=False):
            means[batch.subjects], variances[batch.subjects] = batch.component_scores(
                self.population
            )
        deviations = np.sqrt(np.maximum(variances, 0.0))
        return pd.DataFrame(means, self.ids, labels), pd.DataFrame(deviations, self.ids, labels)

    def places(self, rows: Rows) -> Array:
        """Each row's subject, as `batches` takes it."""
        return np.append(find_labels(self.ids, rows.ids), -1)[rows.subjects]

    def _with_strangers(self, rows: Rows) -> tuple["Subjects", Array]:
        """With a subject for each row that has none, if its covariates bear on its class."""
        places, scaling = self.places(rows), self.population.model.membership_scaling
        if scaling is None or rows.membership is None or not (new := places < 0).any():
            return self, places
        places[new] = self.observations.n_subjects + np.arange(new.sum())
        strangers = replace(
            self.observations.take(np.full(new.sum(), -1)), baseline=scaling(rows.membership[new])
        )
        return replace(self, observations=self.observations.join(strangers)), places

    def class_chances(self, rows: Rows) -> Array:
        """The probabilities (classes, rows) of each row's subject."""
        subjects, places = self._with_strangers(rows)
        which, codes = np.unique(places, return_inverse=True)
        found = (batch.weights for batch in subjects.batches(which, uncertain=False))
        return np.hstack([np.empty((len(self.predictors), 0)), *found])[:, codes]

    def predict(self, rows: Rows, *, uncertain: bool) -> Array:
        """`Batch.moments`, with any offset in the mean: (moments, rows, responses)."""
        model, structure = self.population.model, self.population.model.structure
        subjects, places = self._with_strangers(rows)
        which, codes = np.unique(places, return_inverse=True)
        order = np.argsort(codes, kind="stable")
        moments = np.zeros((7 if uncertain else 2, len(codes), structure.n_responses))
        bounds = np.append(0, np.cumsum(np.bincount(codes)))
        size = max(_BATCH_CELLS // structure.n_fixed ** (2 if uncertain else 1), 1)
        for batch in subjects.batches(which, uncertain=uncertain):
            own = order[bounds[batch.subjects.start] : bounds[batch.subjects.stop]]
            for part in np.split(own, np.arange(size, len(own), size)):
                design = row_design(self.population, rows.domains[part], rows.covariates[part])
                local = codes[part] - batch.subjects.start
                moments[:, part] = batch.moments(local, rows.domains[part, 0], design)
        moments[0] += model.encoding.offsets_of(rows) / model.response_scaling.scales
        for g, (_, columns) in enumerate(model.encoding.covariates.intercepts.values()):
            unseen = rows.covariates[:, columns].sum(axis=1) == 0
            variances = unseen[:, None] * self.population.intercept_variances[g]
            moments[1] += variances * structure.discrete.any()
            moments[2:3] += variances
        return moments

    def block_values(self, rows: Rows, block: int, multipliers: Array) -> Array:
        """One block's part of the fitted values of these subjects' own rows."""
        model = self.population.model
        points = rows.domains[:, model.structure.blocks[block].domain]
        design, offset = self.population.design(block, points, 0, multipliers[rows.subjects])
        batches = self.batches(np.arange(len(self.ids)), uncertain=False)
        coefficients = np.vstack([batch.coefficients for batch in batches])
        return np.einsum("na,na->n", design, coefficients[rows.subjects]) + offset

    def updated(self, given: Rows, named: "pd.Index[Any]") -> "Subjects":
        """These subjects, with those `named` scored from their rows in `given`, if any, instead."""
        kept = np.flatnonzero(named.get_indexer(self.ids) < 0)
        observations = self.population.model.observations(given).join(self.observations.take(kept))
        ids = given.ids.append(self.ids[kept])
        return Subjects(self.population, self.predictors, observations, ids)


def row_design(population: Population, domains: Array, covariates: Array) -> Array:
    """What takes coefficients to each row's standardised responses: (rows, responses, n_fixed)."""
    structure = population.model.structure
    design = np.zeros((len(domains), structure.n_responses, structure.n_fixed))
    for block, own in zip(structure.blocks, structure.block_rows, strict=True):
        design[:, block.response, own] = block.basis(domains[:, block.domain])
    standard = dense(population.model.standard_covariates(covariates, domains))
    for r, own in enumerate(structure.covariate_rows):
        design[:, r, own] = standard
    return design
