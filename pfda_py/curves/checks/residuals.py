"""A fit's residuals, and the test of whether a discrepancy among them is systematic."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.families.counts import CountFamily
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.latent import Latent
from pfda_py.curves.core.terms.sites import Sites

LEVEL = 0.001
# Means of counts, variances and numbers of zeros must be off by this factor.
FACTOR = 1.5
# A lack of zeros, or a gap in them between groups, must also concern this share of the rows.
SHARE = 0.05
# The share of the units' squared discrepancies that must be systematic: a third of a deviation.
_LARGE = 0.1


@dataclass(frozen=True)
class Residuals:
    """One response's rows in some subjects.

    Attributes
    ----------
    visits, subjects, units, weights, times, values : each row's. A visit's responses share it.
    slopes : those of the log likelihood by each row's level, which average zero under the model.
    variances : for a family, what the model says that those slopes vary by. Otherwise zero.
    precisions : minus the second derivatives by the levels. The slopes' squares average these.
    departures, explained : the square of the subject's estimated departure from the mean, and the
        variance that the model gives that estimate.
    expected : the expected values for a new subject.
    zeros : for a count, the chance of a zero given the subject's other rows.
    """

    visits: Array
    subjects: Array
    units: Array
    weights: Array
    times: Array
    values: Array
    slopes: Array
    variances: Array
    precisions: Array
    departures: Array
    explained: Array
    expected: Array
    zeros: Array

    @classmethod
    def of(cls, sample: Sample, parameters: Parameters) -> list["Residuals"]:
        """Those of each response."""
        parts: list[list[tuple[Array, ...]]] = [[] for _ in sample.structure.likelihoods]
        visits, subjects, units = 0, 0, 0
        for chunk in sample.chunks:
            own, given = chunk.subjects, chunk.condition(parameters, 1e-3)
            places = (
                visits + np.arange(len(own.domains)),
                own.subjects + subjects,
                own.units + units,
            )
            weights = own.weights.filled(own.n_subjects)[own.subjects]
            for r, values in enumerate(own.responses.T):
                columns, seen = (*places, weights, own.domains[:, 0], values), ~np.isnan(values)
                parts[r].append((*(each[seen] for each in columns), *_judged(chunk, given, r)))
            visits, subjects = visits + len(own.domains), subjects + own.n_subjects
            units += own.n_units
        return [cls(*map(np.concatenate, zip(*each, strict=True))) for each in parts]

    def disagree(
        self, discrepancies: Array, variances: Array | float = 0.0, tests: int = 1
    ) -> bool:
        """Whether each unit's sum of them clearly does not average zero, as one of some `tests`.

        They are taken to have at least these `variances`.
        """
        sums = np.bincount(self.units, discrepancies * self.weights)[:, None]
        return _is_systematic(sums, np.sum(variances * self.weights**2), level=LEVEL / tests)

    def slopes_disagree(self, cells: Array) -> bool:
        """Whether each unit's sums of the slopes, by cell, are clearly and far from zero.

        In a cell where an outcome is rare, the slopes hardly vary until it happens. So they are
        taken to vary at least as much as the model says.
        """
        shape = self.units.max() + 1, cells.max() + 1
        sums = np.bincount(
            self.units * shape[1] + cells, self.slopes * self.weights, shape[0] * shape[1]
        ).reshape(shape)
        return _is_systematic(sums, np.bincount(cells, self.variances * self.weights**2), _LARGE)

    def bins(self, count: int) -> Array:
        """Stretches of time with about equal numbers of rows."""
        distinct, codes = np.unique(self.times, return_inverse=True)
        if len(distinct) <= count:
            return codes
        return np.searchsorted(np.quantile(self.times, np.arange(1, count) / count), self.times)

    def average(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights))


def _is_systematic(
    sums: Array, least: Array | float = 0.0, large: float = 0.0, level: float = LEVEL
) -> bool:
    """Hotelling's test of `sums` (units, cells), whose squares count as at least `least` a cell."""
    sums = sums[sums.any(axis=1)]
    lacking = np.sqrt(np.maximum(least - np.square(sums).sum(axis=0), 0.0))
    ones = np.append(np.ones(len(sums)), 0 * lacking)
    fitted, _, rank, _ = np.linalg.lstsq(np.vstack([sums, np.diag(lacking)]), ones, rcond=1e-6)
    share = float(np.clip(np.sum(sums @ fitted) / max(len(sums), 1), 0, 1))
    return bool(
        share > large
        and len(sums) > rank
        and betainc((len(sums) - rank) / 2, rank / 2, 1 - share) < level
    )


def _judged(chunk: Chunk, given: Conditioned, r: int) -> tuple[Array, ...]:
    """The fields of `Residuals` from the `slopes` on."""
    term, structure, scores = chunk.terms[r], chunk.structure, given.scores
    slopes, family = term.level_slopes(given), structure.likelihoods[r]
    latent = Latent.of(structure, given.parameters, r, term.local_rows())
    prior = np.square(latent.loadings).sum(axis=0)
    between = (
        (latent.mean(scores.mean) - latent.level) ** 2,
        prior - latent.variance(scores.covariance),
    )
    if not isinstance(term, Sites):
        own = chunk.residuals(given, r)
        precisions = 1 / (own.left_out()[1] * own.deviations**2)
        return slopes, 0 * slopes, precisions, *between, latent.level, slopes[:0]
    outcomes, *cavity = term.cavity
    precisions, zeros = term.weights / (1 + term.weights * cavity[1]), slopes[:0]
    if isinstance(family, CountFamily):
        zeros = np.exp(family.log_chance(replace(outcomes, values=0 * slopes), *cavity))
    expected = family.expected(outcomes, latent.level, prior)
    return slopes, precisions * (term.weights > 0), precisions, *between, expected, zeros


def shared_errors(sample: Sample, parameters: Parameters, pair: tuple[int, int]) -> Array:
    """At each visit with both of two responses, their slopes' product less its expectation.

    That is minus the posterior covariance of the two levels, times both rows' own precisions.
    """
    found = []
    for chunk in sample.chunks:
        given, seen = (
            chunk.condition(parameters, 1e-3),
            ~np.isnan(chunk.subjects.responses[:, pair]),
        )
        both, slopes, loadings = seen[:, 0] & seen[:, 1], [], []
        for r, own in zip(pair, seen.T, strict=True):
            term = chunk.terms[r]
            if isinstance(term, Sites):
                precisions = term.weights
            else:
                errors = chunk.residuals(given, r)
                precisions = errors.source.process.precision / errors.deviations**2
            latent = Latent.of(chunk.structure, parameters, r, term.local_rows())
            slopes.append(term.level_slopes(given)[both[own]])
            loadings.append((latent.loadings * precisions)[:, both[own]])
        subjects = chunk.subjects.subjects[both]
        products = slopes[0] * slopes[1]
        for first, covariances in zip(loadings[0], given.scores.covariance, strict=True):
            products += first * (covariances[:, subjects] * loadings[1]).sum(axis=0)
        found.append(products)
    return np.concatenate(found)
