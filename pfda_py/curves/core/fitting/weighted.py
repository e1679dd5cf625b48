"""Fitting with weights on subjects and rows, which alternate with the parameters."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.weighing import Tally
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

_SWEEPS_A_ROUND = 3
_ROUND_ITERATIONS, _ROUND_TOLERANCE = 8, 0.01
_SETTLED = 0.03


def fit_weighted(
    sample: Sample, fit: Fit, settings: Settings, rounds: int, free: Array | None = None
) -> tuple[Fit, list[Tally]]:
    """Go on from `fit` until the log weights settle, for at most so many `rounds`.

    The sample is left with the weights and tails of the result.
    """
    iterations, tallies = fit.iterations, [Tally()] * sample.structure.n_responses
    weighted = any(model.n_hyperparameters for model in sample.structure.errors)
    rough = settings.loosened(_ROUND_TOLERANCE).capped(_ROUND_ITERATIONS)
    for left in reversed(range(rounds if weighted else 1)):
        tallies, moved = weigh(sample, fit.parameters) if weighted else (tallies, 0.0)
        last = not left or moved < _SETTLED
        fit = fit_marginal(sample, fit.parameters, fit.penalties, settings if last else rough, free)
        iterations += fit.iterations
        if last:
            break
    return replace(fit, iterations=iterations), tallies


def weigh(sample: Sample, parameters: Parameters) -> tuple[list[Tally], float]:
    """One round's sweeps: the last one's tallies, and how far the weights moved."""
    moved = 0.0
    for _ in range(_SWEEPS_A_ROUND):
        tallies = sample.reweigh(parameters)
        sample.remodel(list(map(Tally.update, tallies, sample.structure.errors)))
        moved += np.sqrt(sum(tally.moved for tally in tallies) / sample.n_rows)
    return tallies, moved
