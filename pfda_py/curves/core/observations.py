"""Standardised rows, grouped by subject."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pfda_py.arrays import Array
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.products import Band, LocalRows
from pfda_py.curves.core.weights import EQUAL, Weights
from pfda_py.wide import Matrix, fingerprints, stacked

CHUNK_SUBJECTS = 2048
_CHUNK_ROWS = 65536
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def interleaved(ranked: Array) -> Array:
    """Reorder ranked items so that every stretch of them spans the whole ranking evenly."""
    return ranked[np.argsort(np.arange(len(ranked)) * _GOLDEN_RATIO % 1)]


def _runs(offsets: Array, chosen: Array) -> tuple[Array, Array]:
    """The members of the chosen runs, end to end, and their new offsets."""
    starts = offsets[chosen]
    counts = np.where(chosen < 0, 0, offsets[chosen + 1] - starts)
    ends = np.append(0, np.cumsum(counts))
    return np.repeat(starts - ends[:-1], counts) + np.arange(ends[-1]), ends


@dataclass(frozen=True)
class Schedule:
    """The covariates that any subject would have at each of the study's `times`.

    They are ``(multipliers * shapes - centres) @ whitening``, for its first multipliers.

    Attributes
    ----------
    shapes : (times, covariates).
    known : the mask of the covariates that the subject and the time determine in that way.
    """

    times: Array
    shapes: Array
    centres: Array
    whitening: Array
    known: Array


@dataclass(frozen=True)
class Observations:
    """Rows sorted by subject: subject i has rows ``offsets[i]:offsets[i + 1]``.

    The independent *units*, which are sampled, are the subjects or any clusters of them.

    Attributes
    ----------
    responses, domains, covariates : a row an observation. A missing response is NaN.
    offsets : where each subject's rows start, and last the number of rows.
    extras : (rows, responses, 3), which families read as `Outcomes.extras`; or None.
    nesting : with two levels, which subjects form each cluster.
    weights : each subject's sampling weight, which is the same throughout a cluster.
    baseline : a row for each subject, which an extension reads; zeros for subject -1.
    schedule, multipliers : what completes the subjects' curves; the latter has a row for each.
    """

    responses: Array
    domains: Array
    covariates: Matrix
    offsets: Array
    extras: Array | None = None
    nesting: Nesting | None = None
    weights: Weights = EQUAL
    baseline: Array | None = None
    schedule: Schedule | None = None
    multipliers: Array | None = None

    @classmethod
    def group(
        cls,
        responses: Array,
        domains: Array,
        covariates: Matrix,
        subjects: Array,
        n_subjects: int,
        extras: Array | None = None,
    ) -> "Observations":
        """Group rows by their subject codes."""
        offsets = np.append(0, np.cumsum(np.bincount(subjects, minlength=n_subjects)))
        rows = cls(responses, domains, covariates, offsets, extras)
        if np.all(subjects[1:] >= subjects[:-1]):
            return rows
        return rows._select(np.argsort(subjects, kind="stable"))

    @property
    def n_subjects(self) -> int:
        return len(self.offsets) - 1

    @property
    def subjects(self) -> Array:
        return np.repeat(np.arange(self.n_subjects), np.diff(self.offsets))

    @property
    def unit_offsets(self) -> Array:
        """As `offsets`, for the units."""
        return self.offsets if self.nesting is None else self.offsets[self.nesting.offsets]

    @property
    def n_units(self) -> int:
        return self.n_subjects if self.nesting is None else len(self.nesting.sizes)

    @property
    def units(self) -> Array:
        return np.repeat(np.arange(self.n_units), np.diff(self.unit_offsets))

    @property
    def unit_weights(self) -> Weights:
        return self.weights if self.nesting is None else self.nesting.of_clusters(self.weights)

    def take(self, units: Array) -> "Observations":
        """These units in this order. One named twice becomes two; subject -1 has no rows."""
        subjects = self.subjects_in(units)
        nesting = None if self.nesting is None else Nesting(self.nesting.sizes[units])
        rows, offsets = _runs(self.offsets, subjects)
        return self._select(rows, offsets=offsets, nesting=nesting, **self._of_subjects(subjects))

    def subjects_in(self, units: Array) -> Array:
        """The places of the subjects that `take` keeps."""
        return units if self.nesting is None else _runs(self.nesting.offsets, units)[0]

    def _of_subjects(self, which: Array) -> dict[str, Any]:
        """The fields that have an entry for each subject, for some of them."""
        found: dict[str, Any] = {"weights": self.weights.take(which)}
        for name in ("baseline", "multipliers"):
            if (table := getattr(self, name)) is not None:
                found[name] = np.zeros((len(which), table.shape[1]))
                found[name][which >= 0] = table[which[which >= 0]]
        return found

    def _select(self, rows: Array | slice, **changes: Any) -> "Observations":
        def of(values: Matrix) -> Matrix:
            plain = isinstance(rows, slice) or issparse(values)
            return values[rows] if plain else values.take(rows, axis=0)

        names = "responses", "domains", "covariates", *["extras"] * (self.extras is not None)
        return replace(self, **{name: of(getattr(self, name)) for name in names}, **changes)

    def join(self, other: "Observations") -> "Observations":
        """The subjects of both, to be scored. They lose any clusters and weights."""
        extras = [each.extras for each in (self, other) if each.extras is not None]
        baselines = [each.baseline for each in (self, other) if each.baseline is not None]
        return Observations(
            np.vstack([self.responses, other.responses]),
            np.vstack([self.domains, other.domains]),
            stacked([self.covariates, other.covariates]),
            np.append(self.offsets, other.offsets[1:] + self.offsets[-1]),
            np.vstack(extras) if extras else None,
            baseline=np.vstack(baselines) if baselines[1:] else None,
        )

    def alone(self, response: int) -> "Observations":
        extras = None if self.extras is None else self.extras[:, [response]]
        return replace(self, responses=self.responses[:, [response]], extras=extras)

    def in_domain_order(self) -> "Observations":
        """The same, with each subject's rows in an order that depends on their values alone."""
        order = self.domain_order()
        return self if (np.diff(order) > 0).all() else self._select(order)

    def domain_order(self) -> Array:
        rising = np.diff(self.domains[:, 0]) > 0
        if (rising | (np.diff(self.subjects) > 0)).all():
            return np.arange(len(self.domains))
        keys = *fingerprints(self.covariates).T, *self.responses.T, *self.domains.T[::-1]
        return np.lexsort((*keys, self.subjects))

    def mixed_order(self, *, any_sign: bool = False) -> Array:
        """An order of the units in which every stretch is a fair sample of them all.

        It depends on the data alone, so folds and subsamples ignore labels and row order. If
        `any_sign`, it is also the same for a negated response.
        """
        signs = (
            np.where(np.nansum(self.responses**2 * self.responses, axis=0) < 0, -1, 1)
            if any_sign
            else 1
        )
        low, high = self.domains[:, 0].min(), self.domains[:, 0].max()
        weights = np.sqrt(2 + (self.domains[:, 0] - low) / (high - low))
        values = np.nansum(signs * self.responses + np.pi, axis=1) * weights
        totals = np.bincount(self.units, values, self.n_units)
        return interleaved(np.argsort(totals, kind="stable"))

    @cached_property
    def fair_order(self) -> Array:
        """The `mixed_order` from which subsamples are taken."""
        return self.mixed_order(any_sign=True)

    def subsample(self, rows: int, subjects: int) -> "Observations":
        """A fair share of the units, with about so many `rows`, but no fewer `subjects`."""
        if len(self.domains) <= rows:
            return self
        order = self.fair_order
        enough = int(np.searchsorted(np.cumsum(np.diff(self.unit_offsets)[order]), rows))
        return self.take(order[: max(enough + 1, subjects * self.n_units // self.n_subjects)])

    def thinned(self, visits: int) -> "Observations":
        """With evenly spread rows dropped, of each subject that then keeps so many `visits`."""
        counts = np.diff(self.offsets)
        if counts.max() < 2 * visits:
            return self
        whole, subjects = self.in_domain_order(), self.subjects
        strides = np.maximum(counts[subjects] // visits, 1)
        kept = (np.arange(len(subjects)) - self.offsets[subjects] + subjects) % strides == 0
        offsets = np.append(0, np.cumsum(kept))[self.offsets]
        return whole._select(np.flatnonzero(kept), offsets=offsets)

    def designs(self) -> tuple[Array, Array]:
        """The first subject of each pattern of times and covariates, and each subject's pattern."""
        columns = np.column_stack([self.domains, fingerprints(self.covariates)])
        sizes = np.abs(columns).max(axis=0, initial=1e-300)
        mixed = (columns / sizes * np.sqrt(np.arange(2, len(sizes) + 2) * np.pi)).sum(axis=1)
        marks = np.sin(1e3 * mixed + 1) * ~np.isnan(self.responses[:, 0])
        keys = [np.bincount(self.subjects, each, self.n_subjects) for each in (marks, marks**2)]
        _, first, codes = np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)
        return first, codes

    def extreme_units(self, count: int) -> Array:
        """The units that have the `count` values of largest size."""
        sizes = np.nan_to_num(np.fmax.reduce(np.abs(self.responses), axis=1))
        rows = np.argpartition(-sizes, min(count, len(sizes) - 1))[:count]
        return np.unique(np.searchsorted(self.unit_offsets, rows, "right") - 1)

    def chunks(self) -> Iterator["Observations"]:
        """Runs of units small enough for their work to stay in the processor's cache."""
        start = 0
        while start < self.n_subjects:
            fitting = int(np.searchsorted(self.offsets, self.offsets[start] + _CHUNK_ROWS))
            stop = min(start + CHUNK_SUBJECTS, fitting, self.n_subjects)
            nesting = self.nesting
            if nesting is not None:
                first, last = nesting.offsets.searchsorted([start, stop])
                stop, nesting = int(nesting.offsets[last]), Nesting(nesting.sizes[first:last])
            rows = slice(self.offsets[start], self.offsets[stop])
            offsets, own = self.offsets[start : stop + 1], self._of_subjects(np.arange(start, stop))
            yield self._select(rows, offsets=offsets - rows.start, nesting=nesting, **own)
            start = stop

    def local_rows(self, band: Band, response: int) -> LocalRows:
        """The rows at which one response was observed."""
        missing = np.isnan(self.responses[:, response])
        rows = np.flatnonzero(~missing) if missing.any() else slice(None)
        return LocalRows(
            band,
            self.n_subjects,
            self.subjects[rows],
            *band.local(self.domains[rows]),
            self.covariates[rows],
            self.responses[rows, response],
            self.weights,
        )

    def extras_of(self, response: int) -> Array:
        """At the rows of `local_rows`."""
        assert self.extras is not None
        return self.extras[~np.isnan(self.responses[:, response]), response]
