"""Which search chooses k. Correlated responses are searched one by one, and then joined."""

from dataclasses import replace

import numpy as np

from pfda_py.curves.core.parameters import side_by_side
from pfda_py.curves.core.prior import ScorePrior
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.classic import ClassicSearch
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.search import Search, Selection, Trial


def select(sample: Sample, request: Request) -> Selection:
    """Choose what the request leaves open of k and the penalties, and fit."""
    kind, structure = ClassicSearch if request.is_classic else Search, sample.structure
    sample.check_size(_least(sample, request))
    if structure.n_responses > 1 and structure.prior.is_correlated:
        return _one_by_one(kind, sample, request)
    return kind(sample, request).run()


def _least(sample: Sample, request: Request) -> list[int]:
    """The smallest k that the request allows."""
    counts = zip(request.k, sample.structure.prior.fewest, strict=True)
    return [least if k is None else k for k, least in counts]


def _one_by_one(kind: type[Search], sample: Sample, request: Request) -> Selection:
    """Choose each response's k alone, and start from those fits (Zhou, Huang and Carroll, 2008)."""
    structure, prior = sample.structure, sample.structure.prior
    responses = range(structure.n_responses)
    searches = [kind(sample.alone(r), request.alone(r, prior.sets_of(r))) for r in responses]
    parts, k = [], np.array(_least(sample, request))
    for r, search in enumerate(searches):
        parts.append(search.climb(search.first()))
        k[prior.sets_of(r)] = parts[-1].guide.parameters.k
        sample.check_size(k.tolist())
    start = side_by_side(structure, [part.guide.parameters for part in parts])
    joint = kind(sample, replace(request, start=np.vstack([p.fit.penalties for p in parts])))
    joint.free = np.vstack([search.free for search in searches])
    penalties = np.vstack([part.guide.penalties for part in parts])
    selection = joint.finish(joint.candidate(start, penalties))
    alone = [
        _widened(candidate.trial(False), r, prior, request)
        for r, search in enumerate(searches)
        for candidate in search.tried
        if None in search.request.k
    ]
    return replace(selection, trials=(*alone, *selection.trials))


def _widened(trial: Trial, response: int, prior: ScorePrior, request: Request) -> Trial:
    """One response's trial, with 0 for the others' k and NaN for their penalties."""
    k, penalties = np.zeros(len(request.k), dtype=int), np.full(request.penalties.shape, np.nan)
    k[prior.sets_of(response)], penalties[response] = trial.k, trial.penalties[0]
    return replace(trial, k=tuple(k.tolist()), penalties=penalties)
