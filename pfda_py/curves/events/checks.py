"""What a reader must be warned of in a fit with an event."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy.special import ndtr, ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.events.follow_up import FollowUp
from pfda_py.curves.events.hazard import CAUSE, ENTRY, TIME, EventChunk, Hazard
from pfda_py.curves.model import CurveModel
from pfda_py.design.curves.encoding import Encoding

# Fewer events a coefficient give biased hazard ratios (Vittinghoff and McCulloch, 2007).
_LEAST_EVENTS = 5
_LEVEL, _FACTOR, _SUBJECTS = 0.001, 1.25, 2_000
# Ties are heavy if this share of the pairs of events are tied, as on a grid of under 20 times. So
# many events must repeat a time, lest chance ties among a few count.
_TIED_PAIRS, _LEAST_REPEATS = 0.05, 10
# At most this share of the fits whose hazards are proportional are told that they are not.
_FALSE_ALARMS = 0.01


def doubts(model: CurveModel, sample: Sample, parameters: Parameters) -> Iterator[str]:
    event, surv = model.event, model.encoding.formula.event
    assert event is not None and surv is not None
    size = len(model.extra_names) // len(event.causes)
    for cause, count in zip(event.causes, event.counts, strict=True):
        if count < _LEAST_EVENTS * size:
            yield f"{cause} has {count} event(s) for {size} hazard ratio(s), too few to trust them."
    if len(model.extra_names) and sum(parameters.k) < len(surv.on) * model.structure.n_responses:
        yield (
            f"The hazard follows more functions of the curves than they have components, k = "
            f"{sum(parameters.k)}, so only their course in time tells the ratios apart. Follow "
            "fewer."
        )
    if event.of_entrants:
        yield (
            "The entries are spread too widely for anyone's follow-up to reach back to the first. "
            "So the curves describe subjects as they enter, not everyone who was alive then, and "
            "each one's hazard counts from its entry."
        )
    yield from _not_proportional(model)
    yield from _heavy_ties(surv.time.name, sample)
    yield from _against_the_events(model, sample, parameters)


def ratio_trends(sample: Sample, parameters: Parameters) -> Array:
    """Score tests, as normal deviates, that each log ratio drifts with the rank of the event times.

    The scores are freed of the hazard's own parameters (Grambsch and Therneau, 1994). Of their two
    variances the larger is taken: the observed one is too small in a group with few events.
    """
    hazard, columns, found = sample.structure.extension, sample.observations.baseline, []
    assert isinstance(hazard, Hazard) and columns is not None
    events = [np.sort(columns[columns[:, CAUSE] == c + 1, TIME]) for c in range(len(hazard.nodes))]
    clocks = np.array([np.searchsorted(each, hazard.grid) / len(each) - 0.5 for each in events])
    size, moments = hazard.parts[-1].stop, sample.total(partial(_moments, parameters, clocks))
    for information, expected, observed, scores in moments:
        absorbed = information[size:, :size] @ np.linalg.pinv(information[:size, :size], 1e-10)
        freed = np.hstack([-absorbed, np.eye(len(absorbed))])
        variances = np.maximum(*((freed @ v * freed).sum(axis=1) for v in (expected, observed)))
        is_tested = variances > 1e-8 * expected.diagonal()[size:]
        is_tested[hazard.varying] = False
        found.append(freed @ scores.diagonal() / np.sqrt(np.where(is_tested, variances, np.nan)))
    return np.concatenate(found)


def _moments(parameters: Parameters, clocks: Array, chunk: Chunk) -> Array:
    assert isinstance(chunk, EventChunk)
    return chunk.trend_moments(parameters, 1e-4, clocks)


def _not_proportional(model: CurveModel) -> Iterator[str]:
    event = model.event
    assert event is not None and event.trends is not None
    terms = list(compress(model.encoding.covariate_terms, event.selection.sum(axis=1)))
    limit = -ndtri(_FALSE_ALARMS / 2 / max(np.isfinite(event.trends).sum(), 1))
    for j in np.flatnonzero(np.abs(event.trends) > limit):
        place = j % (len(event.trends) // len(event.causes))
        advice = (
            f"Write Surv(..., varying={terms[place]!r}) and see hazard_ratio_curve()"
            if place < len(terms)
            else "Try a transform of the response, or another on= in Surv()"
        )
        yield (
            f"The hazards are not proportional: the ratio of {model.extra_names[j]} "
            f"{'rises' if event.trends[j] > 0 else 'falls'} with time (p = "
            f"{2 * ndtr(-abs(event.trends[j])):.1g}), so its one value is only an average. "
            f"{advice}."
        )


def separations(encoding: Encoding, follow_up: FollowUp) -> Iterator[str]:
    """Name the terms for which the likelihood rises without end as a ratio goes to 0 or infinity.

    Either a level has no event, or every event befalls the highest, or lowest, of those at risk.
    """
    spells, times, covariates = follow_up.spells, follow_up.times, encoding.covariates
    starts = np.maximum(spells.starts, follow_up.entries[spells.owners])
    stops, terms = np.minimum(spells.stops, times[spells.owners]), np.array(covariates.terms)

    def is_highest(values: Array, events: Array) -> bool:
        return all(
            values[i] >= values[(starts < stops[i]) & (stops[i] <= stops)].max() for i in events
        )

    for c, cause in enumerate(follow_up.names):
        events = spells.at(times)[follow_up.causes == c + 1]
        for term in dict.fromkeys(piece.term for piece in covariates.pieces if not piece.timed):
            values = spells.multipliers[:, terms == term]
            levels, with_events = (
                len(np.unique(values[rows], axis=0)) for rows in (starts < stops, events)
            )
            if with_events < levels <= values.shape[1] + 1 or any(
                is_highest(column, events) for column in np.vstack([values.T, -values.T])
            ):
                yield (
                    f"{term} separates the events of {cause}: a level has none, or they always "
                    "befall its highest or lowest value. Its hazard ratio has no finite estimate, "
                    "so disregard that ratio, its interval and its p-value. Merge levels, or drop "
                    "the term."
                )


def _heavy_ties(name: str, sample: Sample) -> Iterator[str]:
    columns = sample.observations.baseline
    assert columns is not None
    times = columns[columns[:, CAUSE] > 0, TIME]
    counts = np.unique(((times - times[0]) / (np.ptp(times) or 1)).round(9), return_counts=True)[1]
    n, tied = len(times), counts @ (counts - 1)
    if n - len(counts) >= _LEAST_REPEATS and tied > _TIED_PAIRS * n * (n - 1):
        yield (
            f"The {n:,} events fall on only {len(counts):,} value(s) of {name!r}, which the model "
            "takes as exact. If they were only noticed then, as at yearly interviews, survival "
            "and risks are biased. Draw each event's time uniformly from the interval in which it "
            "happened, and drop the visits after it."
        )


def _against_the_events(model: CurveModel, sample: Sample, parameters: Parameters) -> Iterator[str]:
    """Set the events against the population's hazard, which knows no subject's visits."""
    subjects = sample.observations.take(sample.observations.mixed_order()[:_SUBJECTS])
    assert subjects.baseline is not None
    columns, weights = subjects.baseline.copy(), subjects.weights.filled(subjects.n_subjects)
    entries = columns[:, ENTRY].copy()
    if model.event and not model.event.of_entrants:
        columns[:, ENTRY] = -np.inf
    unseen = replace(subjects.take(np.full(len(weights), -1)), baseline=columns)
    (chunk,) = Sample(sample.structure, unseen).chunks
    assert isinstance(chunk, EventChunk)

    def cumulative(times: Array) -> Array:
        chunk.follow(times, np.zeros(len(times)))
        return -chunk.by_subject(parameters, 1e-4)[0]

    before = cumulative(entries)
    if (reached := np.average(np.exp(-before), weights=weights)) < 0.5:
        yield (
            f"By the fit, only {reached:.0%} of a population would live to these subjects' "
            "entries. The mean and survival curves describe that whole population, which was "
            "never seen. Unless subjects were sampled from its survivors, count time from each "
            "one's entry."
        )
    seen, expected = (
        weights * (columns[:, CAUSE] > 0),
        weights * (cumulative(columns[:, TIME]) - before),
    )
    misses = seen - expected
    is_clear = abs(misses.sum()) > -ndtri(_LEVEL / 2) * np.linalg.norm(misses)
    if is_clear and not 1 / _FACTOR < (ratio := expected.sum() / seen.sum()) < _FACTOR:
        yield (
            f"The population's hazard gives {ratio:.1f} times as many events as there were. "
            "Compare the curves in plot_survival(), and try a larger k or a transform."
        )
