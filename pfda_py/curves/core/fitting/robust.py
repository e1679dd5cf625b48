"""Fitting robust errors, whose weights alternate with the parameters."""

from dataclasses import replace
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

_SWEEPS_A_ROUND = 3
_ROUND_ITERATIONS, _ROUND_TOLERANCE = 8, 0.01
_SETTLED = 0.03


def fit_robust(
    sample: Sample, fit: Fit, settings: Settings, rounds: int, free: Array | None = None
) -> tuple[Fit, list[TailCounts]]:
    """Go on from `fit` until the log weights settle, for at most so many `rounds`.

    The sample is left with the weights and tails of the result.
    """
    iterations, tail_counts = fit.iterations, [TailCounts()] * sample.structure.n_responses
    weighted = sample.structure.n_hyperparameters
    rough = settings.loosened(_ROUND_TOLERANCE).capped(_ROUND_ITERATIONS)
    for left in reversed(range(rounds if weighted else 1)):
        tail_counts, moved = weigh(sample, fit.parameters) if weighted else (tail_counts, 0.0)
        last = not left or moved < _SETTLED
        fit = fit_marginal(sample, fit.parameters, fit.penalties, settings if last else rough, free)
        iterations += fit.iterations
        if last:
            break
    return replace(fit, iterations=iterations), tail_counts


def weigh(sample: Sample, parameters: Parameters) -> tuple[list[TailCounts], float]:
    """One round's sweeps: the last one's tail_counts, and how far the weights moved."""
    moved = 0.0
    for _ in range(_SWEEPS_A_ROUND):
        tail_counts = sample.reweigh(parameters)
        sample.remodel(sample.structure.with_errors(partial(_updated, tail_counts)))
        moved += np.sqrt(sum(each.moved for each in tail_counts) / sample.n_rows)
    return tail_counts, moved


def _updated(tail_counts: list[TailCounts], response: int, model: ErrorModel) -> ErrorModel:
    return tail_counts[response].update(model)
