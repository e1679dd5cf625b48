"""Standardised rows, grouped by subject."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import issparse

from pfda_py.arrays import Array
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.products import Band, LocalRows
from pfda_py.wide import Matrix, fingerprints, stacked

_CHUNK_SUBJECTS = 2048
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
class Observations:
    """Rows sorted by subject: subject i has rows ``offsets[i]:offsets[i + 1]``.

    `responses` (NaN where missing), `domains` and `covariates` each have a row an observation.
    So have `extras` (rows, responses, 3), which families read; without a family they are None.
    The independent *units*, which are sampled, are the subjects or any `nesting`'s clusters.
    """

    responses: Array
    domains: Array
    covariates: Matrix
    offsets: Array
    extras: Array | None = None
    nesting: Nesting | None = None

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
        return rows._select(np.argsort(subjects, kind="stable"), offsets)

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

    def take(self, units: Array) -> "Observations":
        """These units in this order. One named twice becomes two; subject -1 has no rows."""
        if self.nesting is None:
            return self._select(*_runs(self.offsets, units))
        subjects = _runs(self.nesting.offsets, units)[0]
        return self._select(*_runs(self.offsets, subjects), Nesting(self.nesting.sizes[units]))

    def _select(
        self, rows: Array | slice, offsets: Array, nesting: Nesting | None = None
    ) -> "Observations":
        def of(values: Matrix) -> Matrix:
            plain = isinstance(rows, slice) or issparse(values)
            return values[rows] if plain else values.take(rows, axis=0)

        extras = None if self.extras is None else of(self.extras)
        return Observations(
            of(self.responses), of(self.domains), of(self.covariates), offsets, extras, nesting
        )

    def join(self, other: "Observations") -> "Observations":
        extras = [each.extras for each in (self, other) if each.extras is not None]
        return Observations(
            np.vstack([self.responses, other.responses]),
            np.vstack([self.domains, other.domains]),
            stacked([self.covariates, other.covariates]),
            np.append(self.offsets, other.offsets[1:] + self.offsets[-1]),
            np.vstack(extras) if extras else None,
            self.nesting
            and other.nesting
            and Nesting(np.append(self.nesting.sizes, other.nesting.sizes)),
        )

    def alone(self, response: int) -> "Observations":
        extras = None if self.extras is None else self.extras[:, [response]]
        return replace(self, responses=self.responses[:, [response]], extras=extras)

    def in_domain_order(self) -> "Observations":
        """The same, with each subject's rows in an order that depends on their values alone."""
        order = self.domain_order()
        return (
            self if (np.diff(order) > 0).all() else self._select(order, self.offsets, self.nesting)
        )

    def domain_order(self) -> Array:
        rising = np.diff(self.domains[:, 0]) > 0
        if (rising | (np.diff(self.subjects) > 0)).all():
            return np.arange(len(self.domains))
        keys = *fingerprints(self.covariates).T, *self.responses.T, *self.domains.T[::-1]
        return np.lexsort((*keys, self.subjects))

    def mixed_order(self) -> Array:
        """An order of the units in which every stretch is a fair sample of them all.

        It depends on the data alone, so folds and subsamples ignore labels and row order.
        """
        low, high = self.domains[:, 0].min(), self.domains[:, 0].max()
        weights = np.sqrt(2 + (self.domains[:, 0] - low) / (high - low))
        values = np.nansum(self.responses + np.pi, axis=1) * weights
        totals = np.bincount(self.units, values, self.n_units)
        return interleaved(np.argsort(totals, kind="stable"))

    def glimpse(self, rows: int, subjects: int) -> "Observations":
        """A fair share of the units, with about so many `rows`, but no fewer `subjects`."""
        if len(self.domains) <= rows:
            return self
        order = self.mixed_order()
        enough = int(np.searchsorted(np.cumsum(np.diff(self.unit_offsets)[order]), rows))
        return self.take(order[: max(enough + 1, subjects * self.n_units // self.n_subjects)])

    def thinned(self, visits: int) -> "Observations":
        """With evenly spread rows dropped, so that no subject has more than so many `visits`."""
        counts = np.diff(self.offsets)
        if counts.max() <= visits:
            return self
        whole, subjects = self.in_domain_order(), self.subjects
        strides = (counts[subjects] - 1) // visits + 1
        kept = (np.arange(len(subjects)) - self.offsets[subjects] + subjects) % strides == 0
        offsets = np.append(0, np.cumsum(kept))[self.offsets]
        return whole._select(np.flatnonzero(kept), offsets, self.nesting)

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
            stop = min(start + _CHUNK_SUBJECTS, fitting, self.n_subjects)
            nesting = self.nesting
            if nesting is not None:
                first, last = nesting.offsets.searchsorted([start, stop])
                stop, nesting = int(nesting.offsets[last]), Nesting(nesting.sizes[first:last])
            rows = slice(self.offsets[start], self.offsets[stop])
            yield self._select(rows, self.offsets[start : stop + 1] - rows.start, nesting)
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
        )

    def extras_of(self, response: int) -> Array:
        """At the rows of `local_rows`."""
        assert self.extras is not None
        return self.extras[~np.isnan(self.responses[:, response]), response]
