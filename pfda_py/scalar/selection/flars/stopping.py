"""Where to stop on a path of functional least angle regression (Cheng 2016, section 4.4)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pfda_py.arrays import Array
from pfda_py.criteria import extended_bic
from pfda_py.scalar.canonical import log_likelihood, split_fold
from pfda_py.scalar.selection.flars.solver import Problem, Rules, Step, trace

LEAST_STEPS, _PATIENCE = 20, 10
_SHORT = 0.1


def follow(
    problem: Problem, rules: Rules, max_steps: int | None, tick: Callable[[], None]
) -> list[Step]:
    """The path, up to `max_steps` or else until the extended BIC has long stopped falling."""
    steps, values = [], []
    for number, step in enumerate(trace(problem, rules)):
        tick()
        steps.append(step)
        values.append(_extended_bic(step, len(problem.response), len(problem.columns)))
        if number >= (max_steps or max(LEAST_STEPS, int(np.argmin(values)) + _PATIENCE)):
            break
    return steps


def _extended_bic(step: Step, count: int, candidates: int) -> float:
    return extended_bic(step.refit_rss, step.refit_edf, len(step.active), count, candidates)


def statistics(steps: Sequence[Step], count: int, candidates: int) -> dict[str, Array]:
    """Each step's stopping statistics, except CV. Cp takes its variance from the last refit."""
    rss, edf, distance, correlation = np.array(
        [(step.rss, step.edf + 1, step.distance, step.correlation) for step in steps]
    ).T
    last = next(step for step in reversed(steps) if count - 1 - step.refit_edf > 0.5)
    variance = max(last.refit_rss / (count - 1 - last.refit_edf), 1e-20 * rss[0])
    deviance = -2 * log_likelihood(rss, count)
    angle = np.degrees(np.arccos(np.abs(correlation)))
    return {
        "distance": distance / np.sqrt(rss[0] / count),
        "angle": angle,
        "AD": angle * distance / np.sqrt(rss[0] / count),
        "Cp": rss / variance - count + 2 * edf,
        "AIC": deviance + 2 * edf,
        "BIC": deviance + np.log(count) * edf,
        "EBIC": np.array([_extended_bic(step, count, candidates) for step in steps]),
    }


def choose(rule: str, values: Array) -> int:
    """The step that a rule picks, given its statistic."""
    if rule == "AD":
        return int(np.nan_to_num(values, nan=-1.0).argmax())
    if rule == "distance":
        short = np.flatnonzero(values < _SHORT * np.fmax.accumulate(values))
        return int(short[0] if len(short) else len(values)) - 1
    return int(values.argmin())


def held_out_squares(problem: Problem, rules: Rules, length: int, fold: Array) -> Array:
    """The fold's sum of squared errors at each of `length` steps of a path traced without it."""
    (design, rows), (y, targets) = (split_fold(a, fold) for a in (problem.design, problem.response))
    steps = islice(trace(replace(problem, design=design, response=y), rules), length)
    squares = [np.sum((targets - rows @ step.coefficients) ** 2) for step in steps]
    return np.pad(squares, (0, length - len(squares)), mode="edge")
