"""A chunk of subjects: the prior on their scores, times a likelihood term for each response."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.errors.rows import ErrorRows, Residuals
from pfda_py.curves.core.estep import (
    Conditioned,
    Expectation,
    expectation,
    gradient,
    posterior,
    sweep,
)
from pfda_py.curves.core.families.base import Family, Likelihood, Outcomes
from pfda_py.curves.core.information import (
    Information,
    Projections,
    coupling,
    fixed_information,
    information,
    restriction_gradient,
)
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.terms.base import Rounding, Term
from pfda_py.curves.core.terms.exact import ExactSites
from pfda_py.curves.core.terms.gaussian import ErrorTerm, GaussianTerm
from pfda_py.curves.core.terms.sites import Sites, propagate
from pfda_py.curves.core.weights import Weights
from pfda_py.wide import dense

# With fewer rows, or more patterns for each subject, sharing costs more than it saves.
_LEAST_SHARED_ROWS, _MOST_PATTERNS = 1_000, 1 / 3


def term_for(likelihood: Likelihood, response: int, band: Band, subjects: Observations) -> Term:
    """The kind of term that fits a response's distribution."""
    if isinstance(likelihood, Family):
        return Sites(response, band, subjects, likelihood)
    if isinstance(likelihood, ErrorModel) and likelihood.parts:
        return ErrorTerm(response, band, subjects, likelihood)
    return GaussianTerm(response, band, subjects)


class Chunk:
    """Some `subjects`, with their `terms`. A `tolerance` is that of any expectation propagation.

    `outside` is what something other than the terms adds to the scores' system, for that alone. A
    chunk `remembers` its last E-step if it is a sample's only one, as that takes little memory.
    """

    def __init__(self, structure: Structure, bands: list[Band], subjects: Observations) -> None:
        self.structure = structure
        self.subjects = subjects.in_domain_order() if structure.serial else subjects
        self.terms = [
            term_for(likelihood, r, bands[r], self.subjects)
            for r, likelihood in enumerate(structure.likelihoods)
        ]
        self._last: Conditioned | None = None
        self.remembers = False
        self.outside: Array | float = 0.0

    def copy(self) -> "Chunk":
        """One whose state may change apart from this one's."""
        other = copy(self)
        other.terms = list(map(copy, self.terms))
        return other

    @property
    def sites(self) -> list[Sites]:
        return [term for term in self.terms if isinstance(term, Sites)]

    @property
    def error_rows(self) -> dict[int, ErrorRows]:
        """By response, the rows that have an error model."""
        return {term.response: term.rows for term in self.terms if isinstance(term, ErrorTerm)}

    @cached_property
    def _patterns(self) -> "tuple[Chunk, Array] | None":
        """One subject of each design with the weight of all, and each subject's place among them.

        Beside a process every step whitens the rows anew, and subjects of one design share that.
        """
        structure, subjects = self.structure, self.subjects
        alike = structure.is_default and structure.serial
        if not alike or len(subjects.domains) < _LEAST_SHARED_ROWS:
            return None
        first, codes = subjects.designs()
        if len(first) > _MOST_PATTERNS * len(codes):
            return None
        weights = Weights(np.bincount(codes, subjects.weights.filled(len(codes))))
        few = Chunk(structure, [self.terms[0].band], replace(subjects.take(first), weights=weights))
        few.remembers, few.__dict__["_patterns"] = True, None
        return few, codes

    def run(self, function: Callable[["Chunk"], Any]) -> Any:
        """A function of this chunk. If it is one of many, any work on a process is then dropped."""
        found = function(self)
        for term in self.terms if self.structure.serial and not self.remembers else ():
            cast(ErrorTerm, term).rows = cast(ErrorTerm, term).rows.afresh()
        return found

    def integrate_exactly(self) -> None:
        """From now on take the one score of the one response out by quadrature."""
        (term,) = self.sites
        self.terms = [ExactSites(0, term.band, self.subjects, term.family)]

    def condition(self, parameters: Parameters, tolerance: float) -> Conditioned:
        """Condition the scores on every term."""
        if self._last is not None and self._last.parameters is parameters:
            return self._last
        structure, subjects, sites = self.structure, self.subjects, self.sites
        exact = {
            term.response: term.products(structure, parameters)
            for term in self.terms
            if term not in sites
        }
        if sites:
            known = {r: products for r, (products, _) in exact.items()}
            propagate(sites, structure, parameters, known, tolerance, self.outside)
        products, lacking = zip(
            *(exact.get(r) or t.products(structure, parameters) for r, t in enumerate(self.terms)),
            strict=True,
        )
        scores = posterior(structure, parameters, products, subjects.nesting, sum(lacking))
        given = Conditioned(structure, parameters, products, scores)
        self._last = given if self.remembers and not sites else None
        return given

    def residuals(self, given: Conditioned, response: int) -> Residuals:
        """Those of a Gaussian response."""
        term = self.terms[response]
        assert isinstance(term, GaussianTerm)
        return term.residuals(given)

    def expect(self, parameters: Parameters, tolerance: float) -> Expectation:
        given = self.condition(parameters, tolerance)
        return expectation(given.products, given.scores)

    def llf(self, parameters: Parameters, tolerance: float) -> float:
        return self.condition(parameters, tolerance).scores.llf

    def llf_and_gradient(self, parameters: Parameters, tolerance: float) -> Array:
        """The log likelihood, followed by its gradient in white coordinates."""
        given = self.condition(parameters, tolerance)
        if (
            isinstance(only := self.terms[0], ErrorTerm)
            and only.rows.model.serial
            and not self.terms[1:]
        ):
            return np.append(given.scores.llf, only.gradient(given))
        expected = expectation(given.products, given.scores, narrow=True)
        slopes = gradient(self.structure, parameters, expected)
        for term in self.terms:
            term.amend(given, slopes)
        return np.append(given.scores.llf, slopes)

    def by_subject(self, parameters: Parameters, tolerance: float) -> tuple[Array, Array]:
        """Each subject's log likelihood, and its gradient (subjects, white coordinates)."""
        given = self.condition(parameters, tolerance)
        return self.subject_llfs(given), self.subject_gradients(given)

    def subject_llfs(self, given: Conditioned) -> Array:
        """With one level: the joint density at the scores' mean, over the posterior's there."""
        scores = given.scores
        logs = np.log(sweep(scores.covariance.copy(), 0, 1e-300)) - scores.mean**2
        return logs.sum(axis=0) / 2 + sum(term.subject_heights(given) for term in self.terms)

    def subject_gradients(self, given: Conditioned) -> Array:
        """(subjects, white coordinates). With clusters, each is its share of its cluster's."""
        terms, covariates = Projections.of(given, brief=given.is_sparse), []
        for term in self.terms if self.structure.n_covariates else ():
            rows = term.local_rows()
            covariates.append(
                rows.by_subject(dense(rows.covariates).T * term.level_slopes(given)).T
            )
        return np.column_stack([terms.residual, *covariates, self._covariance_gradients(given)])

    def _covariance_gradients(self, given: Conditioned) -> Array:
        """The part of `subject_gradients` after the fixed effects."""
        terms, p = Projections.of(given, brief=given.is_sparse), self.structure.n_curve
        factor = terms.residual[:, :, None] * terms.mean[:, None] - terms.leverage[:, :p]
        slopes = [term.subject_gradients(given) for term in self.terms]
        own = *(each[0] for each in slopes), *(each[1:].T for each in slopes)
        return np.column_stack([factor.reshape(len(factor), -1), *own])

    def restriction_gradient(
        self, parameters: Parameters, covariance: Array, root: Array, tolerance: float
    ) -> Array:
        """That of -log det(M^-1) / 2, for the fixed effects' `covariance` M.

        The outer products of the columns of `root` sum to M, at least on average.
        """
        if self._patterns:
            return self._patterns[0].restriction_gradient(parameters, covariance, root, tolerance)
        given = self.condition(parameters, tolerance)
        slopes, leverage = restriction_gradient(given, covariance)
        for term in self.terms:
            term.restrict(given, root, leverage, slopes)
        return slopes

    def information(self, parameters: Parameters, tolerance: float) -> Information:
        given = self.condition(parameters, tolerance)
        found, subjects = self.information_of(given), self.subjects
        if not self.structure.is_default:
            return found
        slopes = given.layout.covariance_gradient(parameters, self._covariance_gradients(given))
        slopes = subjects.weights.times(slopes, 0)
        slopes = subjects.nesting.total(slopes) if subjects.nesting else slopes
        slopes = np.column_stack([np.ones(len(slopes)), slopes])
        return replace(found, gradients=slopes.T @ slopes)

    def information_of(self, given: Conditioned) -> Information:
        if self._patterns:
            return self._shared_information(given, *self._patterns)
        projections = Projections.of(given, brief=given.is_sparse)
        found = information(given, projections)
        for term in self.terms:
            term.border(given, projections, found.matrix)
        return replace(found, matrix=given.layout.pooled(given.layout.pooled(found.matrix).T))

    def _shared_information(self, given: Conditioned, few: "Chunk", codes: Array) -> Information:
        """From the `_patterns`, apart from what depends on the responses."""
        alike, term = few.condition(given.parameters, 0.0), cast(ErrorTerm, self.terms[0])
        matrix, terms = (
            few.information_of(alike).matrix,
            Projections.of(alike, brief=given.is_sparse),
        )
        term.corner(given, matrix)
        pulls, weights = term.rows.rows.pulls(term.level_slopes(given)), given.scores.weights
        shared = terms.covariance[codes], terms.projected[codes], terms.leverage[codes]
        given.memory["projections", given.is_sparse] = Projections(
            given.scores.mean.T, *shared, pulls, given.scores.common, weights, None
        )
        return Information(matrix, weights.contract(pulls, pulls))

    def fixed_information(self, parameters: Parameters, tolerance: float) -> Information:
        given = self.condition(parameters, tolerance)
        terms = Projections.of(given, brief=given.is_sparse)
        outer = terms.weights.contract(terms.residual, terms.residual)
        return Information(fixed_information(given, terms), outer)

    def coupling(self, parameters: Parameters, tolerance: float) -> Array:
        return coupling(self.condition(parameters, tolerance))

    def reweigh(self, parameters: Parameters, tolerance: float) -> list[TailCounts]:
        """One sweep over the weights of robust errors, with each response's counts."""
        given, self._last = self.condition(parameters, tolerance), None
        return [term.reweigh(given) for term in self.terms]

    def remodel(self, structure: Structure, efficiencies: Sequence[float]) -> None:
        """Take new estimates of the error models. Their weights are multiplied, and stay."""
        self.structure, self._last = structure, None
        for each in zip(self.terms, structure.likelihoods, efficiencies, strict=True):
            each[0].remodel(*each[1:])

    def squares(self, parameters: Parameters, tolerance: float) -> Array:
        """Sums of squares of each response's residuals, and last of the white scores."""
        given = self.condition(parameters, tolerance)
        certain = replace(given.scores, covariance=np.zeros_like(given.scores.covariance))
        errors = [
            moments.normal_residual(*given.curves(r))[2]
            for r, moments in enumerate(expectation(given.products, certain).moments)
        ]
        return np.append(errors, given.scores.total(np.square(given.scores.mean)))

    def known_scores(self, parameters: Parameters, tolerance: float) -> float:
        """The effective number of scores."""
        scores = self.condition(parameters, tolerance).scores
        return scores.total(1 - np.einsum("jjn->jn", scores.covariance))

    def rounding(self, tolerance: float) -> Rounding:
        return sum((term.rounding(tolerance) for term in self.terms), Rounding())

    def log_sizes(self) -> float:
        """What the sheer size of values with a log link takes from any model's log likelihood."""
        logs = (term for term in self.sites if term.family.link == "log")
        return sum(
            float(
                t.rows.row_weights.total(
                    t.family.on_link(Outcomes.bare(t.rows.response, np.empty(0)))
                )
            )
            for t in logs
        )

    def censored(self) -> Array:
        """How many of each response's rows lie at a lower limit, and at an upper one: (R, 2)."""
        return np.array([list(map(np.sum, term.censored())) or [0, 0] for term in self.terms])

    def censored_weight(self) -> Array:
        """The total sampling weight of those rows: (R,)."""
        found = np.zeros(len(self.terms))
        for term in self.sites:
            found[term.response] = sum(map(term.rows.row_weights.total, term.censored()))
        return found
