"""Subjects' scores, curves and predictions, computed a batch of subjects at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Posterior
from pfda_py.curves.core.fitting.uncertainty import subject_covariances
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.results.population import Population
from pfda_py.design import Rows
from pfda_py.design.columns.labels import find_labels

_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class Batch:
    """Consecutive subjects' coefficients (n, n_fixed), and if asked for their covariances."""

    subjects: slice
    scores: Posterior
    coefficients: Array
    covariances: Array | None


@dataclass(frozen=True)
class Subjects:
    """Subjects with their rows, scored under a fitted model."""

    population: Population
    covariance: Array
    observations: Observations
    ids: "pd.Index[Any]"

    def batches(self, which: Array, *, uncertain: bool) -> Iterator[Batch]:
        """Score the subjects at positions `which`; -1 stands for a subject with no rows."""
        structure, parameters = self.population.model.structure, self.population.parameters
        cells = structure.n_fixed * (len(self.covariance) if uncertain else 20)
        size, done = max(_BATCH_CELLS // cells, 1), 0
        for start in range(0, len(which), size):
            sample = Sample(structure, self.observations.take(which[start : start + size]))
            for chunk, scores in sample.posteriors(parameters):
                count = scores.mean.shape[1]
                coefficients = np.tile(parameters.fixed, (count, 1))
                coefficients[:, : structure.n_curve] += (parameters.factor @ scores.mean).T
                covariances = None
                if uncertain:
                    covariances = subject_covariances(
                        structure, parameters, self.covariance, chunk, scores
                    )
                yield Batch(slice(done, done + count), scores, coefficients, covariances)
                done += count

    def scores(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Posterior means and standard deviations of the scores, in the user's units."""
        population = self.population
        root = population.deviations[:, None] * population.parameters.root
        means, variances = np.empty((2, len(self.ids), len(root)))
        for batch in self.batches(np.arange(len(self.ids)), uncertain=False):
            means[batch.subjects] = (root @ batch.scores.mean).T
            spread = np.tensordot(root, batch.scores.covariance, 1)
            variances[batch.subjects] = np.einsum("jkn,jk->nj", spread, root)
        return (
            pd.DataFrame(means, self.ids, population.labels),
            pd.DataFrame(np.sqrt(variances), self.ids, population.labels),
        )

    def predict(self, rows: Rows, *, uncertain: bool) -> Array:
        """For each row and response: the mean, its variance given the parameters, and in all.

        The result is (3, rows, responses), standardised. The second is computed only in models
        with a binary response, and the third only if `uncertain`.
        """
        model, factor = self.population.model, self.population.parameters.factor
        places = np.append(find_labels(self.ids, rows.ids), -1)[rows.subjects]
        which, codes = np.unique(places, return_inverse=True)
        order = np.argsort(codes, kind="stable")
        means, given, variances = moments = np.zeros((3, len(codes), model.structure.n_responses))
        bounds = np.append(0, np.cumsum(np.bincount(codes)))
        size = max(_BATCH_CELLS // model.structure.n_fixed ** (2 if uncertain else 1), 1)
        for batch in self.batches(which, uncertain=uncertain):
            own = order[bounds[batch.subjects.start] : bounds[batch.subjects.stop]]
            for part in np.split(own, np.arange(size, len(own), size)):
                design = row_design(self.population, rows.domains[part], rows.covariates[part])
                local = codes[part] - batch.subjects.start
                means[part] = np.einsum("nra,na->nr", design, batch.coefficients[local])
                if any(model.structure.binary):
                    loadings = design[:, :, : len(factor)] @ factor
                    spread = batch.scores.covariance.transpose(2, 0, 1)[local]
                    given[part] = (loadings @ spread * loadings).sum(axis=2)
                if batch.covariances is not None:
                    variances[part] = (design @ batch.covariances[local] * design).sum(axis=2)
        moments[1:] = np.maximum(moments[1:], 0.0)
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
        return Subjects(
            self.population, self.covariance, observations, given.ids.append(self.ids[kept])
        )


def row_design(population: Population, domains: Array, covariates: Array) -> Array:
    """What takes coefficients to each row's standardised responses: (rows, responses, n_fixed)."""
    structure = population.model.structure
    design = np.zeros((len(domains), structure.n_responses, structure.n_fixed))
    for block, own in zip(structure.blocks, structure.block_rows, strict=True):
        design[:, block.response, own] = block.basis(domains[:, block.domain])
    standard = population.model.standard_covariates(covariates, domains)
    for r, own in enumerate(structure.covariate_rows):
        design[:, r, own] = standard
    return design
