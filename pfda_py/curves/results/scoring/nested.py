"""Subjects in clusters, who are scored a whole cluster at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Posterior
from pfda_py.curves.core.fitting.uncertainty import subject_covariances
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.model import Predictor
from pfda_py.curves.results.scoring.batch import Batch
from pfda_py.curves.results.scoring.subjects import Subjects
from pfda_py.design import Rows
from pfda_py.design.columns.labels import find_labels
from pfda_py.design.columns.table import Index


@dataclass(frozen=True)
class NestedSubjects(Subjects):
    """`homes` is each subject's place in `clusters`. Position -2 - c is a new subject in cluster c.

    If `outer`, the `ids` and positions are the clusters', whose curves lack any subject's part.
    """

    clusters: Index
    homes: Array
    outer: bool = False

    @classmethod
    def of(cls, subjects: Subjects, homes: Index) -> "NestedSubjects":
        """From the id of each subject's cluster."""
        (codes, clusters), rows = homes.factorize(), replace(subjects.observations, nesting=None)
        return cls(
            subjects.population,
            subjects.predictors,
            rows,
            subjects.ids,
            pd.Index(clusters, name=homes.name),
            codes,
        )

    @property
    def outer_level(self) -> "NestedSubjects":
        return replace(self, ids=self.clusters, outer=True)

    def places(self, rows: Rows) -> Array:
        assert rows.clusters is not None
        homes = np.append(find_labels(self.clusters, rows.clusters.values), -1)[rows.clusters.codes]
        places = super().places(rows)
        return np.where(places < 0, -2 - homes, places)

    def updated(self, given: Rows, named: Index) -> "NestedSubjects":
        kept = self.clusters[self.homes[named.get_indexer(self.ids) < 0]]
        subjects = super().updated(replace(given, clusters=None), named)
        return self.of(subjects, homes_of(given).append(kept) if len(kept) else homes_of(given))

    def _scored(
        self, predictor: Predictor, which: Array, done: int, known: Array | None
    ) -> Iterator[Batch]:
        structure, parameters = predictor.structure, predictor.parameters
        members, nesting, wanted = self._gathered(-2 - which if self.outer else which)
        rows = replace(self.observations.take(members), nesting=nesting)
        sample, total, start = Sample(structure, rows).weighed(parameters), sum(parameters.k), 0
        mean, spread = np.empty((total, len(which))), np.empty((total, total, len(which)))
        covariances = np.empty(
            (len(which) * (known is not None), structure.n_fixed, structure.n_fixed)
        )
        for chunk in sample.chunks:
            given = chunk.condition(parameters, sample.tolerance)
            scores, inner = given.scores, slice(given.scores.n_shared, None)
            stop = start + scores.mean.shape[1]
            own = (wanted >= start) & (wanted < stop)
            local, start = wanted[own] - start, stop
            if self.outer:
                scores.covariance[inner, inner, local] = 0.0
            mean[:, own], spread[..., own] = scores.mean[:, local], scores.covariance[..., local]
            if known is not None:
                covariances[own] = subject_covariances(given, known)[local]
        scores, run = Posterior(mean, spread, (), np.nan), slice(done, done + len(which))
        yield Batch(self.population, run, scores, None if known is None else covariances, {})

    def _gathered(self, which: Array) -> tuple[Array, Nesting, Array]:
        """All subjects of the clusters concerned, each after a new one, and where `which` are."""
        homes = np.where(which < 0, -2 - which, np.append(self.homes, -1)[np.maximum(which, -1)])
        clusters = np.unique(homes)
        seen = np.flatnonzero(np.isin(self.homes, clusters))
        members, owners = np.append(-2 - clusters, seen), np.append(clusters, self.homes[seen])
        members = members[np.argsort(owners, kind="stable")]
        nesting = Nesting(np.unique(owners, return_counts=True)[1])
        return np.maximum(members, -1), nesting, pd.Index(members).get_indexer(pd.Index(which))


def homes_of(rows: Rows) -> Index:
    """The id of each subject's cluster."""
    assert rows.clusters is not None
    return rows.clusters.values[rows.homes]
