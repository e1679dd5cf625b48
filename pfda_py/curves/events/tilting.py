"""Normal scores times the chance of an event time, integrated over the scores.

The log hazard at each node of a grid is linear in the scores, so the best normal approximation has
a closed form (Ormerod and Wand, 2012). Quadrature then corrects it along the one direction in which
the cumulative hazard changes most. Subjects come last in every array.
"""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import inverted, times
from pfda_py.curves.core.families.quadrature import hermite
from pfda_py.curves.core.weights import Weights

_MOST_STEPS, _MOST_LOG = 100, 60.0
# Visits leave a nearly normal posterior. Without them survival cuts one side off a wide prior.
_NARROW, _WIDE = hermite(7), np.linspace(-8, 8, 33)[:, None]


@dataclass(frozen=True)
class Exposure:
    """The factor exp(sum(events * h) - sum(widths * exp(h))), with h = levels + slopes @ scores.

    `levels`, `widths` and `events` are (nodes, subjects), and `slopes` is (nodes, K). If it
    `is_wide`, a finer quadrature is used.
    """

    levels: Array
    slopes: Array
    widths: Array
    events: Array
    is_wide: bool

    @property
    def squares(self) -> Array:
        return (self.slopes[:, :, None] * self.slopes[:, None]).reshape(len(self.slopes), -1)


@dataclass(frozen=True)
class Tilt:
    """The scores' distribution once an `exposure` is allowed for.

    Attributes
    ----------
    log_chance : the log of the factor's expectation.
    mean, covariance : the scores' moments.
    hazards : each node's expected share of the cumulative hazard.
    normal : the mean and covariance of the normal approximation.
    axis, excess : the direction of the quadrature, and what it adds to E[hazard * step] along it.
    is_settled : whether the normal approximation converged.
    """

    exposure: Exposure
    log_chance: Array
    mean: Array
    covariance: Array
    hazards: Array
    normal: tuple[Array, Array]
    axis: Array
    excess: Array
    is_settled: bool

    def can_start(self, exposure: Exposure) -> bool:
        """Whether it is near that answer. After a rotation of the scores its hazards overflow."""
        return self.is_settled and bool(np.abs(exposure.slopes - self.exposure.slopes).max() < 1)

    @property
    def residuals(self) -> Array:
        """The expected slopes of the log factor by each node's log hazard."""
        return self.exposure.events - self.hazards

    def with_scores(self, columns: Array, nodes: slice) -> Array:
        """Over some `nodes`, each column times E[that slope * scores]: (m, K, subjects)."""
        (mean, covariance), slopes, hazards = (
            self.normal,
            self.exposure.slopes[nodes],
            self.hazards[nodes],
        )
        products = (columns[:, :, None] * slopes[:, None]).reshape(len(slopes), -1).T @ hazards
        found = (columns.T @ self.exposure.events[nodes])[:, None] * self.mean
        found -= (columns.T @ hazards)[:, None] * mean + (columns.T @ self.excess[nodes])[
            :, None
        ] * self.axis
        return found - np.einsum("mjn,jkn->mkn", products.reshape(found.shape), covariance)

    def total_with_scores(self, weights: Weights) -> Array:
        """The sum over subjects of E[each node's slope * scores]: (nodes, K)."""
        (mean, covariance), exposure = self.normal, self.exposure
        hazards = weights.times(self.hazards)
        found = exposure.events @ weights.times(self.mean).T - hazards @ mean.T
        found -= self.excess @ weights.times(self.axis).T
        spreads = np.tensordot(hazards, covariance, (1, 2))
        return found - np.einsum("gj,gjk->gk", exposure.slopes, spreads)


def tilted(
    exposure: Exposure, mean: Array, covariance: Array, tolerance: float, start: Tilt | None
) -> Tilt:
    """For scores with this mean and covariance. `start` is the answer at the last parameters."""
    (precision, prior_log), slopes, squares = (
        inverted(covariance),
        exposure.slopes,
        exposure.squares,
    )
    first = start.normal if start and start.can_start(exposure) else (mean, covariance / 1e3)
    centre, spread, is_settled = _normal(
        exposure, mean, precision, tolerance, *(each.copy() for each in first)
    )
    linear, flat = exposure.levels + slopes @ centre, spread.reshape(len(mean) ** 2, -1)
    hazards = exposure.widths * np.exp(np.minimum(linear + squares @ flat / 2, _MOST_LOG))
    gap = centre - mean
    divergence = (precision * (spread + gap * gap[:, None])).sum(axis=(0, 1)) - len(mean)
    bound = (exposure.events * linear).sum(axis=0) - (
        divergence + prior_log - inverted(spread)[1]
    ) / 2
    # One step of the power method leads from the hazard's slope towards its largest curvature.
    direction = slopes.T @ (hazards * (slopes @ times(spread, slopes.T @ hazards)))
    axis = times(spread, direction)
    length = np.sqrt(np.abs((axis * direction).sum(axis=0)))
    axis /= np.where(length > 1e-100, length, np.inf)
    nodes, weights = (
        (_WIDE, np.exp(-(_WIDE**2) / 2) / np.sqrt(8 * np.pi)) if exposure.is_wide else _NARROW
    )
    # This is the largest array, so it is built in place, and only where anyone is at risk.
    rates, at_risk = slopes @ axis, exposure.widths.any(axis=1)
    at_nodes = nodes[:, None] - rates[at_risk] / 2
    at_nodes *= rates[at_risk]
    np.exp(at_nodes, out=at_nodes)  # which cannot overflow, as no exponent exceeds nodes**2 / 2
    at_nodes *= hazards[at_risk]
    slope = (axis * (slopes.T @ exposure.events - times(precision, gap))).sum(axis=0)
    bend = (axis * times(precision, axis)).sum(axis=0) - axis.any(axis=0)
    heights = np.log(weights) + slope * nodes - bend * (nodes**2 - 1) / 2 - at_nodes.sum(axis=1)
    chances = np.exp(heights - (top := heights.max(axis=0)))
    chances /= (total := chances.sum(axis=0))
    shift = (chances * nodes).sum(axis=0)
    stretch = np.maximum((chances * nodes**2).sum(axis=0) - shift**2, 1e-3) - 1
    hazards, moved = np.zeros((2, *rates.shape))
    hazards[at_risk], moved[at_risk] = (
        np.einsum("mn,mgn->gn", each, at_nodes) for each in (chances, chances * nodes)
    )
    moments = centre + shift * axis, spread + stretch * axis * axis[:, None]
    return Tilt(
        exposure,
        bound + top + np.log(total),
        *moments,
        hazards,
        (centre, spread),
        axis,
        moved - hazards * rates,
        is_settled,
    )


def _normal(
    exposure: Exposure,
    mean: Array,
    precision: Array,
    tolerance: float,
    centre: Array,
    spread: Array,
) -> tuple[Array, Array, bool]:
    """Newton steps on the centre, and damped ones on the spread, until no subject moves."""
    slopes, squares, size = exposure.slopes, exposure.squares, len(mean)
    pull, own = slopes.T @ exposure.events + times(precision, mean), np.arange(mean.shape[1])
    levels, widths = exposure.levels, exposure.widths
    for _ in range(_MOST_STEPS):
        variances = squares @ spread[..., own].reshape(size**2, -1)
        hazards = widths * np.exp(
            np.minimum(levels + slopes @ centre[:, own] + variances / 2, _MOST_LOG)
        )
        target = inverted(precision + (squares.T @ hazards).reshape(precision.shape))[0]
        change = (target - spread[..., own]) / (
            1 + np.einsum("gn,gn,gn->n", hazards, variances, variances) / 2
        )
        widening = squares @ change.reshape(size**2, -1) / 2
        step = times(
            target, pull - times(precision, centre[:, own]) - slopes.T @ (hazards * (1 + widening))
        )
        moves = (slopes @ step + widening) * (widths > 0)
        length = 1 / np.maximum(moves.max(axis=0), 1.0)
        centre[:, own] += length * step
        spread[..., own] += length * change
        sizes = np.maximum(np.abs(step).max(axis=0), np.abs(change).max(axis=(0, 1)))
        if not (moving := sizes > tolerance).any():
            break
        if 2 * moving.sum() < len(own):
            own, pull, precision, levels, widths = (
                each[..., moving] for each in (own, pull, precision, levels, widths)
            )
    return centre, spread, bool(sizes.max() < max(tolerance, 1e-2))
