"""Expectation propagation (Minka, 2001): each row of a family becomes a weighted Gaussian row."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Chunk, eliminate, normal_equations
from pfda_py.curves.core.families.base import Family, Seen
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import LocalRows, Products
from pfda_py.curves.core.sites.latent import Latent
from pfda_py.curves.core.structure import Structure

# Rounding keeps very precise rows from settling. Nearly is then enough.
_MOST_SWEEPS, _MOST_SETBACKS, _NEARLY = 200, 5, 0.1
_LEAST_WEIGHT = 1e-12
_FIRST_DAMPING, _SAFE_DAMPING = 0.95, 0.7


class Sites:
    """The precisions and weighted values that stand in for one response's rows in a chunk.

    They are kept between calls, so that each starts from the last one's solution. `cavity` is what
    the subject's other rows say of each row's level, in the form that a family's methods take.
    """

    cavity: tuple[Seen, Array, Array]

    def __init__(self, family: Family, rows: LocalRows, extras: Array) -> None:
        self.family, self.rows, self.extras = family, rows, extras
        self.weights, self.pulls = np.zeros((2, len(rows.response)))

    @property
    def stand_ins(self) -> tuple[LocalRows, Array]:
        """The Gaussian rows, and their weights beside the response's variance."""
        rows = replace(self.rows, response=self.pulls / self.weights)
        return rows, self.weights * self.cavity[0].variance

    def products(self) -> tuple[Products, float]:
        """Those of the Gaussian rows, and what their log likelihood lacks."""
        (rows, weights), (seen, mean, variance) = self.stand_ins, self.cavity
        products = replace(Products.of(rows, weights), count=float(weights.sum()))
        spread = 1 + self.weights * variance
        misfit = (rows.response - mean) ** 2 * self.weights / spread
        terms = self._log_chances() + (np.log(spread) + misfit) / 2
        return products, float(terms.sum() + products.count * np.log(2 * np.pi * seen.variance) / 2)

    def propose(self, seen: Seen, mean: Array, variance: Array) -> float:
        """From the posterior of each level, find the next step. Returns its sum of squares."""
        rest = np.maximum(1 - self.weights * variance, 1e-12)
        self.cavity = seen, (mean - variance * self.pulls) / rest, np.maximum(variance, 0.0) / rest
        weights, pulls, self._log_chances = self.family.matched(*self.cavity)
        weights = np.maximum(weights, _LEAST_WEIGHT)
        self._steps = weights - self.weights, pulls - self.pulls
        # In units of the row's own error, where that is smaller than the level's unit.
        units = 1 / np.maximum(weights, 1.0)
        return float(
            np.square(self._steps[0] * units).sum()
            + np.square(self._steps[1] - self._steps[0] * mean) @ units
        )

    def move(self, damping: float) -> None:
        self.weights = self.weights + damping * self._steps[0]
        self.pulls = self.pulls + damping * self._steps[1]


def propagate(
    sites: dict[int, Sites],
    structure: Structure,
    parameters: Parameters,
    chunk: Chunk,
    nesting: Nesting | None,
    tolerance: float,
) -> None:
    """Update all sites at once until they settle. `chunk` has the other responses' rows."""
    base = normal_equations(structure, parameters, chunk, skip=sites)[0]
    parts = [
        (
            each,
            Latent.of(structure, parameters, r, each.rows),
            Seen(
                each.rows.response,
                each.extras,
                parameters.variances[r],
                parameters.shape[structure.shape_rows[r]],
            ),
        )
        for r, each in sites.items()
    ]
    count = max(sum(len(each.weights) for each in sites.values()), 1)
    tolerance = max(tolerance, *(10 * each.family.roughness for each in sites.values()))
    fresh = not all(each.weights.all() for each in sites.values())
    damping, last, setbacks = _FIRST_DAMPING, np.inf, 0
    for sweeps in range(1, _MOST_SWEEPS + 1):
        system = base.copy()
        for each, latent, _ in parts:
            latent.add_to(system, each.weights, each.pulls)
        eliminate(system, nesting, parameters.k[0])
        squares = sum(
            each.propose(seen, latent.mean(system[0, 1:]), -latent.variance(system[1:, 1:]))
            for each, latent, seen in parts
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
        for each in sites.values():
            each.move(damping)
    # A wild trial step. Without weights the likelihood is undefined, so the ascent takes it back.
    for each in sites.values():
        each.weights, each.pulls = np.zeros((2, len(each.weights)))
