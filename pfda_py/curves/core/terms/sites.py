"""Expectation propagation (Minka, 2001): each row of a family becomes a weighted Gaussian row."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Conditioned, eliminate, normal_equations
from pfda_py.curves.core.families.base import Family, Outcomes
from pfda_py.curves.core.information import Projections
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band, LocalRows, Products
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.terms.base import Rounding, Term
from pfda_py.curves.core.terms.latent import Latent

# Rounding keeps very precise rows from settling. Nearly is then enough.
_MOST_SWEEPS, _MOST_SETBACKS, _NEARLY = 200, 5, 0.1
# A site's value is its pull over its precision, so that must not vanish beside a pull.
_LEAST_WEIGHT, _LEAST_SIZE = 1e-12, 1e-5
# Beside sites of negative precision, a level's variance without its own row could be infinite.
_WIDEST_CAVITY = 100.0
_FIRST_DAMPING, _SAFE_DAMPING = 0.95, 0.7


class Sites(Term):
    """The rows of a family, each replaced by a Gaussian *site*.

    A site has a precision in `weights`, and that times its value in `pulls`. They are kept between
    calls, so that each starts from the last one's solution. `cavity` is what the subject's other
    rows say of each row's level, in the form that a family's methods take.
    """

    cavity: tuple[Outcomes, Array, Array]
    _room: Array | float = 1.0

    def __init__(self, response: int, band: Band, subjects: Observations, family: Family) -> None:
        super().__init__(response, band, subjects)
        self.family, self.rows, self.extras = (
            family,
            self.local_rows(),
            subjects.extras_of(response),
        )
        self.plain, self._rows = Products.of(self.rows), self.rows
        self.weights, self.pulls = np.zeros((2, len(self.rows.response)))

    def outcomes(self, structure: Structure, parameters: Parameters) -> Outcomes:
        shape = parameters.shape[structure.shape_rows[self.response]]
        return Outcomes(self.rows.response, self.extras, parameters.variances[self.response], shape)

    def gaussian_rows(self, given: Conditioned) -> LocalRows:
        """A site of negative precision becomes a faint one, with the same pull on the scores."""
        level = Latent.of(given.structure, given.parameters, self.response, self.rows)
        lift = np.where(self.weights < 0, _LEAST_SIZE - self.weights, 0.0)
        pulls = self.pulls + lift * level.mean(given.scores.mean)
        return replace(self.rows, response=pulls / (self.weights + lift))

    def whiten(self, columns: Array) -> Array:
        weights = np.where(self.weights < 0, _LEAST_SIZE, self.weights)
        return columns * np.sqrt(weights * self.cavity[0].variance)

    def products(self, structure: Structure, parameters: Parameters) -> tuple[Products, float]:
        """For the parameters at which the sites last settled."""
        rows = replace(self.rows, response=self.pulls / self.weights)
        outcomes, mean, variance = self.cavity
        precisions, total = self.weights * outcomes.variance, self.rows.row_weights.total
        products = replace(Products.of(rows, precisions), count=float(total(precisions)))
        spread = 1 + self.weights * variance
        misfit = (rows.response - mean) ** 2 * self.weights / spread
        lacking = total(self._log_chances() + (np.log(spread) + misfit) / 2)
        return products, float(lacking + products.count * np.log(2 * np.pi * outcomes.variance) / 2)

    def shape_slopes(self) -> Array:
        """Each row's, by the log error variance and by the shape."""
        return self.family.slopes(*self.cavity)

    def usable(self, weights: Array) -> Array:
        """Precisions that are kept away from zero."""
        if self.family.is_concave:
            return np.maximum(weights, _LEAST_WEIGHT)
        return np.where(np.abs(weights) < _LEAST_SIZE, _LEAST_SIZE, weights)

    def amend(self, given: Conditioned, gradient: Array) -> None:
        slopes = self.rows.row_weights.total(self.shape_slopes())
        gradient[given.own_parameters(self.response)] = slopes

    def level_slopes(self, given: Conditioned) -> Array:
        latent = Latent.of(given.structure, given.parameters, self.response, self.rows)
        return self.pulls - self.weights * latent.mean(given.scores.mean)

    def subject_gradients(self, given: Conditioned) -> Array:
        return self.rows.by_subject(self.shape_slopes())

    def subject_heights(self, given: Conditioned) -> Array:
        level = Latent.of(given.structure, given.parameters, self.response, self.rows).mean(
            given.scores.mean
        )
        (_, mean, variance), weights, pulls = self.cavity, self.weights, self.pulls
        spread = 1 + weights * variance
        # The square of a site's value, which is huge if its precision is tiny, cancels.
        at_cavity = (weights * mean**2 - 2 * pulls * mean - pulls**2 * variance) / spread
        logs = np.log(spread) + at_cavity - level * (weights * level - 2 * pulls)
        return self.rows.by_subject((self._log_chances() + logs / 2)[None])[0]

    def border(self, given: Conditioned, projections: Projections, information: Array) -> None:
        """By the outer product of the rows' gradients."""
        if len(own := given.own_parameters(self.response)[1:]):
            slopes = self.shape_slopes()[1:]
            information[np.ix_(own, own)] = self.rows.row_weights.times(slopes) @ slopes.T

    def left_out(self, given: Conditioned) -> Array:
        """The residual has the value's mid p value."""
        tails = self.family.tails(*self.cavity)
        return np.array([normal_scores(*tails, 0.5), np.ones(len(self.weights)), *tails])

    def rounding(self, tolerance: float) -> Rounding:
        return Rounding(
            tolerance**2 + self.family.inaccuracy, 1.0, 100 * np.abs(self.weights).sum()
        )

    def censored(self) -> tuple[Array, ...]:
        return self.family.sides(Outcomes(self.rows.response, self.extras, 1.0, np.empty(0)))

    def propose(self, outcomes: Outcomes, mean: Array, variance: Array) -> float:
        """From the posterior of each level, find the next step. Returns its sum of squares."""
        rest = np.maximum(1 - self.weights * variance, 1e-12)
        if not self.family.is_concave:
            rest = np.maximum(rest, np.minimum(variance / _WIDEST_CAVITY, 1.0))
        centre = (mean - variance * self.pulls) / rest
        self.cavity = outcomes, centre, np.maximum(variance, 0.0) / rest
        weights, pulls, self._log_chances = self.family.matched(*self.cavity)
        weights = self.usable(weights)
        self._steps = weights - self.weights, pulls - self.pulls
        if not self.family.is_concave:
            # No step may take more than half of a subject's precision, in any direction.
            losses = self.rows.by_subject(np.maximum(-self._steps[0], 0.0)[None] * variance)
            self._room = self.rows.by_row(np.minimum(0.5 / np.maximum(losses, 1e-12), 1.0))[0]
        # In units of the row's own error, where that is smaller than the level's unit.
        units = 1 / np.maximum(weights, 1.0)
        return float(
            np.square(self._steps[0] * units).sum()
            + np.square(self._steps[1] - self._steps[0] * mean) @ units
        )

    def move(self, damping: float) -> None:
        self.weights = self.weights + damping * self._room * self._steps[0]
        self.pulls = self.pulls + damping * self._room * self._steps[1]


def propagate(
    sites: list[Sites],
    structure: Structure,
    parameters: Parameters,
    others: Mapping[int, Products],
    tolerance: float,
    outside: Array | float = 0.0,
) -> None:
    """Update all sites at once until they settle, beside the `others` responses' Gaussian rows."""
    subjects, n_shared = sites[0].subjects, structure.prior.n_shared(parameters.k)
    base = normal_equations(structure, parameters, others, subjects.n_subjects)[0] + outside
    parts = [
        (
            each,
            Latent.of(structure, parameters, each.response, each.rows),
            each.outcomes(structure, parameters),
        )
        for each in sites
    ]
    count = max(sum(len(each.weights) for each in sites), 1)
    tolerance = max(tolerance, *(10 * each.family.inaccuracy for each in sites))
    fresh = not all(each.weights.all() for each in sites)
    damping, last, setbacks = _FIRST_DAMPING, np.inf, 0
    for sweeps in range(1, _MOST_SWEEPS + 1):
        system = base.copy()
        for each, latent, _ in parts:
            latent.add_to(system, each.weights, each.pulls)
        eliminate(system, subjects.nesting, n_shared)
        squares = sum(
            each.propose(outcomes, latent.mean(system[0, 1:]), -latent.variance(system[1:, 1:]))
            for each, latent, outcomes in parts
        )
        change = np.sqrt(squares / count)
        setbacks += change > last
        stalled = setbacks > _MOST_SETBACKS or sweeps == _MOST_SWEEPS
        if change < (max(_NEARLY, tolerance) if stalled else tolerance) and sweeps > fresh:
            return
        if not np.isfinite(change):
            break
        # Sites of one subject overshoot together when its rows all agree.
        if change > last:
            damping = max(0.7 * damping, 0.1)
        elif change > 0.5 * last:
            damping = min(damping, _SAFE_DAMPING)
        last = change
        for each in sites:
            each.move(damping)
    # A wild trial step. Without weights the likelihood is undefined, so the ascent takes it back.
    for each in sites:
        each.weights, each.pulls = np.zeros((2, len(each.weights)))


def normal_scores(below: Array, above: Array, spots: Array | float) -> Array:
    """The normal values at these `spots` (0 to 1) of the chance that the two tails leave."""
    left = np.maximum(1 - below - above, 0.0)
    below, above = below + spots * left, above + (1 - spots) * left
    return np.sign(above - below) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
