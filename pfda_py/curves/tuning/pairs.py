"""The search for two responses: each alone, then both together (Zhou, Huang and Carroll, 2008)."""

from dataclasses import replace

import numpy as np

from pfda_py.curves.core.parameters import side_by_side
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.search import Search, Selection, Trial


def select_pair(sample: Sample, request: Request) -> Selection:
    """Choose each response's k alone, and fit the correlated model from those two fits."""
    searches = [Search(sample.alone(r), request.alone(r)) for r in range(2)]
    parts = [search.climb(search.first()) for search in searches]
    start = side_by_side(sample.structure, [part.guide.parameters for part in parts])
    joint = Search(sample, replace(request, start=np.vstack([p.fit.penalties for p in parts])))
    joint.free = np.vstack([search.free for search in searches])
    penalties = np.vstack([part.guide.penalties for part in parts])
    selection = joint.finish(joint.candidate(start, penalties))
    alone = [
        _widened(candidate.trial(False), r)
        for r, search in enumerate(searches)
        for candidate in search.tried
        if request.k[r] is None
    ]
    return replace(selection, trials=(*alone, *selection.trials))


def _widened(trial: Trial, response: int) -> Trial:
    k, penalties = [0, 0], np.full((2, 2), np.nan)
    k[response], penalties[response] = trial.k[0], trial.penalties[0]
    return replace(trial, k=tuple(k), penalties=penalties)


def select(sample: Sample, request: Request) -> Selection:
    """The search that suits the structure."""
    if sample.structure.n_sets == sample.structure.n_responses == 2:
        return select_pair(sample, request)
    return Search(sample, request).run()
