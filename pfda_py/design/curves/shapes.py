"""Covariates along a domain, as curves and plots need them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import Axis
from pfda_py.design.covariates.factors import Factor
from pfda_py.design.curves.encoding import Encoding, Rows
from pfda_py.errors import DataError
from pfda_py.wide import Matrix, dense, extremes, in_blocks

# Curves are interpolated between the study's times, and a small noise magnifies that error.
_LEAST_TIMES = 2_000


@dataclass(frozen=True)
class Shapes:
    """Each covariate column of an `encoding` as a *multiplier* times a *shape*.

    The shape is the product of the column's factors that one domain determines: `t` in ``arm:t``.
    """

    encoding: Encoding

    @cached_property
    def crossed(self) -> Array:
        """For each covariate column, the domain over which it has a shape, or -1."""
        return self.encoding.covariates.by_column(
            [piece.domain for piece in self.encoding.covariates.pieces]
        )

    @cached_property
    def baseline(self) -> Array:
        """The multipliers when all else is zero: 1 for a function of a domain alone."""
        pieces = self.encoding.covariates.pieces
        return self.encoding.covariates.by_column(
            [float({*p.timed} == {*p.factors}) for p in pieces]
        )

    def frozen_terms(self, *, alone: bool) -> list[str]:
        """The terms that read a domain's column but cannot be computed along that domain.

        If `alone`, only those that read no other column.
        """
        domains = {name for variable in self.encoding.domain_variables for name in variable.columns}
        factors, terms = self.encoding.covariates.factors, []
        for piece in self.encoding.covariates.pieces:
            others = [i for i in piece.factors if i not in piece.timed]
            columns = {name for i in others for name in factors[i].variable.columns}
            if columns & domains and (columns <= domains or not alone):
                terms.append(piece.term)
        return list(dict.fromkeys(terms))

    def held(self, multipliers: Array) -> Array:
        """Those multipliers whose shapes' main effects the mean curve holds; 0 for the others."""
        return multipliers * self.encoding.covariates.by_column(
            [p.held for p in self.encoding.covariates.pieces]
        )

    def free_visits(self, domain: int) -> int:
        """The most levels of a factor whose main effect the domain's mean curve holds, or 0.

        Only Gaussian means can be left free at each: a visit's log odds or rate may be infinite.
        """
        covariates = self.encoding.covariates
        if set(self.encoding.families) != {"gaussian"}:
            return 0
        held = (p.timed[0] for p in covariates.pieces if p.held and p.domain == domain)
        levels = (covariates.factors[i].levels for i in held)
        counts = [len(each) for each in levels if each is not None]
        return max([len(self.encoding.axes[domain].labels), *counts])

    def main_effects(self, domains: Array) -> Array:
        """Centred, orthonormal columns that span the `held` shapes at these rows."""
        held = self.held(self.encoding.covariates.unpenalised) > 0
        if not held.any():
            return np.empty((len(domains), 0))
        blocks = np.array_split(domains, len(domains) * len(held) // 4_000_000 + 1)
        columns = np.vstack(
            [np.sum([self.at(d, t)[:, held] for d, t in enumerate(each.T)], 0) for each in blocks]
        )
        columns = columns[:, np.ptp(columns, axis=0) > 0]
        if not columns.size:
            return columns
        return orth((columns - columns.mean(axis=0)) / np.ptp(columns, axis=0), 1e-6)

    def centred(self, covariates: Matrix, domains: Array, multipliers: Array) -> Matrix:
        """Covariates less the `held` shapes at these multipliers.

        At the average ones, the spline is the curve of the average subject. What it fails to follow
        then does not pass for a difference between groups.
        """
        weights = self.held(multipliers)
        if not len(crossed := np.unique(self.crossed[weights != 0])):
            return covariates

        def build(rows: slice) -> Array:
            shapes = sum(weights * self.at(domain, domains[rows, domain]) for domain in crossed)
            return dense(covariates[rows]) - shapes

        return in_blocks(build, *covariates.shape)

    def determined(self, rows: Rows, multipliers: Array, first: Array) -> Array:
        """The mask of the columns that are a subject's `multipliers` times a function of time.

        A visit's label counts as one even where its actual times scatter, if the multipliers are
        those of each subject's `first` row.
        """
        plain, timed = self.crossed < 0, self.crossed == 0
        known, covariates = np.zeros(len(plain), dtype=bool), rows.covariates
        if plain.any():
            some = np.empty(len(rows.ids), np.intp)
            some[rows.subjects] = np.arange(len(rows.subjects))
            known = plain & _negligible(covariates - covariates[some[rows.subjects]], covariates)
        if timed.any():
            times, places = np.unique(rows.domains[:, 0], return_inverse=True)
            expected = self.at(0, times)[:, timed][places] * multipliers[:, timed][rows.subjects]
            known[timed] = _negligible(dense(covariates[:, timed]) - expected, expected)
            coding = self.encoding.covariates
            scheduled = {i for i, f in enumerate(coding.factors) if f.schedule is not None}
            labelled = coding.by_column([bool(scheduled & {*p.timed}) for p in coding.pieces])
            known |= timed & (labelled > 0) & np.isclose(first, multipliers).all(axis=0)
        return known

    def at(self, domain: int, points: Array) -> Array:
        """The covariate columns (points, q) at unit multipliers; 0 unless over this domain."""
        covariates, axis = self.encoding.covariates, self.encoding.axes[domain]
        values: dict[int, Array] = {}
        timed = {i for piece in covariates.pieces if piece.domain == domain for i in piece.timed}
        if not timed or not len(points):
            return np.zeros((len(points), len(self.crossed)))
        for i in timed:
            factor = covariates.factors[i]
            if factor.schedule is not None:
                values[i] = factor.scheduled_at(points)
                continue
            if factor.variable.name == axis.name:
                values[i] = points[:, None] if factor.spline is None else factor.spline(points)
                continue
            inputs = {axis.name: pd.Series(axis.from_numbers(points))}
            value, _ = factor.variable.compute(
                inputs, np.ones(len(points), bool), self.encoding.context
            )
            values[i] = _read_shape(factor, value, axis)
        matrix = covariates.matrix(values, len(points), lambda _, i: i in timed)
        return matrix * (self.crossed == domain)


def study_times(rows: Rows) -> Array:
    """The distinct times. Of very many, their quantiles together with an even grid."""
    times = np.sort(rows.domains[:, 0])
    most = max(_LEAST_TIMES, 2 * len(times) // len(rows.ids))
    distinct = times[np.diff(times, prepend=-np.inf) > 0]
    if len(distinct) <= most:
        return distinct
    quantiles = times[np.linspace(0, len(times) - 1, most // 2).round().astype(np.intp)]
    return np.union1d(quantiles, np.linspace(times[0], times[-1], most // 2))


def _negligible(gaps: Matrix, columns: Matrix) -> Array:
    """Whether each column's gaps are as small as rounding makes them."""
    return np.abs(extremes(gaps)).max(axis=0) <= 1e-9 * np.ptp(extremes(columns), axis=0)


def _read_shape(factor: Factor, value: Any, axis: Axis) -> Array:
    try:
        return factor.read(value)
    except DataError:
        raise DataError(
            f"{factor.variable.name!r} is not finite over all of {axis.name!r} that the curve "
            "spans. Choose the points with at=, or give knots that end where the data do."
        ) from None
