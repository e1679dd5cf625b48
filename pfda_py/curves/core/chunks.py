"""A chunk of subjects: its cross-products, and the state that some models keep beside them."""

from collections.abc import Sequence
from dataclasses import replace
from operator import is_

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.curvature import bordered
from pfda_py.curves.core.errors.rows import ErrorRows, Residuals, Weights, within_reach
from pfda_py.curves.core.errors.weighing import Tally, reweigh
from pfda_py.curves.core.estep import (
    Chunk,
    Expectation,
    Posterior,
    expectation,
    posterior,
    response_curves,
)
from pfda_py.curves.core.information import Information, SubjectTerms, information
from pfda_py.curves.core.levels.information import nested_information
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band, Products, SparseProducts
from pfda_py.curves.core.sites.propagation import Sites, propagate
from pfda_py.curves.core.structure import Structure

Conditioned = tuple[Chunk, Posterior, dict[int, Residuals]]

# A part of so few rows spends its time on overheads, and remembers its last E-step.
_FEW_ROWS = 3_000


class Part:
    """`plain` has each response's unweighted products; `errors` and `sites` are by response."""

    def __init__(self, structure: Structure, bands: list[Band], subjects: Observations) -> None:
        self.structure, self.nesting = structure, subjects.nesting
        subjects = subjects.in_domain_order() if structure.serial else subjects
        rows = [subjects.local_rows(band, r) for r, band in enumerate(bands)]
        self.plain: Chunk = tuple(map(Products.of, rows))
        self.sites = {
            r: Sites(family, rows[r], subjects.extras_of(r))
            for r, family in enumerate(structure.families)
            if family is not None
        }
        self._remembers = len(subjects.domains) <= _FEW_ROWS and not self.sites
        self._last: tuple[tuple[object, ...], Conditioned] | None = None
        self.errors: dict[int, ErrorRows] = {}
        for r, model in enumerate(structure.errors):
            if model.parts:
                times = subjects.domains[~np.isnan(subjects.responses[:, r]), 0]
                shape = np.zeros(len(model.ridge))
                own = within_reach(rows[r]) if model.tail else rows[r]
                self.errors[r] = ErrorRows(own, times, model, Weights.even(own), shape)

    def condition(self, parameters: Parameters, tolerance: float) -> tuple[Chunk, Posterior]:
        """The products that stand for the rows, and the posterior of the scores."""
        structure, chunk, correction = self.structure, list(self.plain), 0.0
        for r, rows in self.errors.items():
            rows = self.errors[r] = rows.at(parameters.shape[structure.shape_rows[r]])
            chunk[r], correction = rows.products, correction + rows.correction
        if self.sites:
            propagate(self.sites, structure, parameters, tuple(chunk), self.nesting, tolerance)
        for r, sites in self.sites.items():
            chunk[r], lacking = sites.products()
            correction += lacking
        scores = posterior(structure, parameters, tuple(chunk), self.nesting)
        return tuple(chunk), replace(scores, llf=scores.llf + correction) if correction else scores

    def residuals(self, parameters: Parameters, scores: Posterior) -> dict[int, Residuals]:
        """For the parameters of the last `condition`."""
        return {
            r: Residuals(
                rows,
                *response_curves(self.structure, parameters, r),
                parameters.variances[r],
                scores,
            )
            for r, rows in self.errors.items()
        }

    def _conditioned(self, parameters: Parameters, tolerance: float) -> Conditioned:
        if self._last and all(map(is_, self._last[0], (parameters, *self.errors.values()))):
            return self._last[1]
        chunk, scores = self.condition(parameters, tolerance)
        found = chunk, scores, self.residuals(parameters, scores)
        if self._remembers:
            self._last = (parameters, *self.errors.values()), found
        return found

    def expect(self, parameters: Parameters, tolerance: float) -> Expectation:
        chunk, scores, residuals = self._conditioned(parameters, tolerance)
        structure = self.structure
        by_shape, by_variance = np.zeros(structure.n_shape), np.zeros(structure.n_responses)
        for r, each in residuals.items():
            if structure.ridges[r]:
                by_shape[structure.shape_rows[r]] = each.gradient()
        for r, sites in self.sites.items():
            slopes = sites.family.slopes(*sites.cavity).sum(axis=1)
            by_variance[r], by_shape[structure.shape_rows[r]] = slopes[0], slopes[1:]
        return replace(expectation(chunk, scores), by_shape=by_shape, by_variance=by_variance)

    def information(self, parameters: Parameters, tolerance: float) -> Information:
        chunk, scores, residuals = self._conditioned(parameters, tolerance)
        structure = self.structure
        brief = all(isinstance(each, SparseProducts) for each in chunk) and not structure.nested
        terms = SubjectTerms.of(structure, parameters, chunk, scores, brief=brief)
        plain = (
            nested_information(structure, parameters, chunk, terms)
            if structure.nested
            else information(structure, parameters, chunk, scores, terms)
        )
        if not structure.n_shape:
            return plain
        whole = bordered(structure, terms, plain, residuals)
        for r, sites in self.sites.items():
            own = len(plain.matrix) + np.r_[structure.shape_rows[r]].astype(int)
            slopes = sites.family.slopes(*sites.cavity)[1:]
            whole.matrix[np.ix_(own, own)] = slopes @ slopes.T
        return whole

    def reweigh(self, parameters: Parameters, tolerance: float) -> list[Tally]:
        """One sweep over the weights, with a tally for each response."""
        scores, tallies = self.condition(parameters, tolerance)[1], [Tally()] * len(self.plain)
        for r, residuals in self.residuals(parameters, scores).items():
            weights, tallies[r] = reweigh(residuals, r)
            self.errors[r] = replace(residuals.source, weights=weights)
        return tallies

    def discount(self, efficiencies: Sequence[float]) -> None:
        for r, rows in self.errors.items():
            lower = replace(rows.weights, rows=rows.weights.rows * efficiencies[r])
            self.errors[r] = replace(rows, weights=lower)

    def squares(self, parameters: Parameters, tolerance: float) -> Array:
        """Sums of squares of each response's residuals, and last of the white scores."""
        chunk, scores = self.condition(parameters, tolerance)
        certain = replace(scores, covariance=np.zeros_like(scores.covariance))
        errors = [
            moments.normal_residual(*response_curves(self.structure, parameters, r))[2]
            for r, moments in enumerate(expectation(chunk, certain).moments)
        ]
        return np.append(errors, scores.total(np.square(scores.mean), parameters.k[0]))

    def known_scores(self, parameters: Parameters, tolerance: float) -> float:
        """The effective number of scores."""
        scores = self.condition(parameters, tolerance)[1]
        return scores.total(1 - np.einsum("jjn->jn", scores.covariance), parameters.k[0])

    def strains(self, tolerance: float) -> tuple[float, float, float]:
        """What costs precision: unsettled sites, the least relative variance, and large weights."""
        sites, errors = self.sites.values(), self.errors.values()
        return (
            max((tolerance**2 + each.family.roughness for each in sites), default=0.0),
            min(((e.process.noise * e.sizes**2).min(initial=1.0) for e in errors), default=1.0),
            sum((1 / each.weights.rows).sum() for each in errors if each.model.serial)
            + 100 * sum(each.weights.sum() for each in sites),
        )

    def remodel(self, structure: Structure) -> None:
        """Take new estimates of the error models, and keep the weights."""
        self.structure = structure
        for r, rows in self.errors.items():
            self.errors[r] = replace(rows, model=structure.errors[r])
