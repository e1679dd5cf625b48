"""Which parts of a fitted error model have earned their place."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Part
from pfda_py.curves.core.errors.companion import Departures
from pfda_py.curves.core.errors.weighing import Tally
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.growth import add_component
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.prior import Prior, inverse
from pfda_py.curves.core.fitting.weighted import fit_weighted
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

# What a part must add to the log likelihood.
_WORTH = {"serial": 1.5, "varying": 4.0, "robust": 4.0}
_STRAIGHT, _ROUNDS = 1e12, 2
_LEAPING, _CLEARLY_BETTER, _FAR_OUT = 1.5, 0.9, 2.0


def worthy_weights(sample: Sample, fit: Fit, tallies: Sequence[Tally]) -> tuple[str, ...]:
    """Which of "varying" and "robust" to keep, of a fit that has all that it can."""
    if not sample.structure.of_errors.any():
        return ("robust",) if sum(t.tail_gain for t in tallies) > _WORTH["robust"] else ()
    return tuple(part for part, gain in _gains(sample, fit, tallies).items() if gain > _WORTH[part])


def _gains(sample: Sample, fit: Fit, tallies: Sequence[Tally]) -> dict[str, float]:
    """What each part adds to the log likelihood."""
    parameters, structure = fit.parameters, sample.structure
    prior = Prior.at(structure, parameters, fit.penalties)
    fisher = prior.fisher(
        parameters, (fit.information or sample.rough_information(parameters)).matrix
    )
    own = np.flatnonzero(structure.of_errors)[2 * structure.serial :] - structure.n_shape
    trend, count = parameters.shape[own], len(own)
    spread = inverse(fisher + prior.hessian(parameters))[np.ix_(own, own)]
    sizes = sum(tally.size_gain for tally in tallies)
    gains: dict[str, Any] = {
        "varying": (trend @ np.linalg.solve(spread, trend) - count + 2) / 2 + sizes,
        "robust": sum(tally.tail_gain for tally in tallies),
    }
    leaping = structure.serial and _can_leap(sample) and not is_far_out(sample, parameters)
    if leaping and not _weights_help(sample, parameters):
        gains["robust"] = 0.0
    return gains


def _can_leap(sample: Sample) -> bool:
    """Whether the process changes between visits by clearly more than the noise."""
    process = next(sample.each(lambda part: part.errors[0].process))
    steps = 1 - process.decay[process.decay > 0] ** 2
    return bool(len(steps) and process.share * np.median(steps) > _LEAPING * (1 - process.share))


def is_far_out(sample: Sample, parameters: Parameters) -> bool:
    """Whether a wild row lies far further from the mean than any other, as no leap would."""

    def extremes(part: Part) -> list[float]:
        rows = Departures.of(part.errors[0], parameters.fixed)
        sizes = np.abs(rows.values)
        return [sizes.max(initial=0.0), sizes[rows.weights == 1].max(initial=0.0)]

    if len(sample.structure.blocks) > 1:
        return False
    furthest, tame = np.max(list(sample.each(extremes)), axis=0)
    return bool(furthest > _FAR_OUT * tame)


def _weights_help(sample: Sample, parameters: Parameters) -> bool:
    """Whether rows are better predicted from the others when the wild ones are down-weighted.

    They are not where a subject's curve really leaps, which also looks like a heavy tail.
    """

    def squares(part: Part) -> Array:
        rows, totals = part.errors[0], np.zeros(2)
        even = replace(rows, weights=replace(rows.weights, rows=np.ones(len(rows.times))))
        for j, part.errors[0] in enumerate([even, rows]):
            residuals = part.residuals(parameters, part.condition(parameters, 0.0)[1])[0]
            totals[j] = np.square(residuals.left_out()[0] * residuals.deviations).sum()
        return totals

    totals = sample.total(squares)
    return bool(totals[1] < totals[0] * _CLEARLY_BETTER)


def rank_without_process(sample: Sample, fit: Fit, settings: Settings) -> int | None:
    """The k with which the serial process is not worth keeping, or None if it is.

    It must also beat a random slope, for which it can stand in.
    """
    parameters, (rank,) = fit.parameters, fit.parameters.k
    structure = replace(sample.structure, errors=(replace(sample.structure.errors[0], reach=None),))
    rival = sample.derived(structure, Observations.in_domain_order, 0).with_pilot()
    start = replace(fit, parameters=replace(parameters, shape=parameters.shape[2:]))
    without = fit_weighted(rival, start, settings, _ROUNDS)[0]
    if fit.llf - without.llf <= _WORTH["serial"]:
        return rank
    if rank > 1 or min(sample.ranks[0], sample.n_subjects - 2) < 2:
        return None
    straight = replace(without, penalties=without.penalties * [1, 0] + [0, _STRAIGHT])
    lines = fit_marginal(
        rival, *add_component(rival, straight, 0, np.zeros((1, 2), bool)), settings
    )
    lines = fit_weighted(rival, lines, settings, _ROUNDS)[0]
    return 2 if fit.llf - fit.edf < lines.llf - lines.edf + _WORTH["serial"] else None
