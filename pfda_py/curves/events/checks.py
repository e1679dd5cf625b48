"""What a reader must be warned of in a fit with an event."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.events.hazard import CAUSE, ENTRY, TIME, EventChunk
from pfda_py.curves.model import CurveModel

# Fewer events a coefficient give biased hazard ratios (Vittinghoff and McCulloch, 2007).
_LEAST_EVENTS = 5
_LEVEL, _FACTOR, _SUBJECTS = 0.001, 1.25, 2_000
# Ties are heavy if this share of the pairs of events are tied, as on a grid of under 20 times. So
# many events must repeat a time, lest chance ties among a few count.
_TIED_PAIRS, _LEAST_REPEATS = 0.05, 10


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
    yield from _heavy_ties(surv.time.name, sample)
    yield from _against_the_events(model, sample, parameters)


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
    entries, columns[:, ENTRY] = columns[:, ENTRY].copy(), -np.inf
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
