"""The flars driver: least angle regression among curves and scalars."""

from dataclasses import replace
from functools import partial

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.control import LARS, Control
from pfda_py.curves.model import settings_of
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.running import Progress, parallel_map
from pfda_py.scalar.arguments import CURVE_CONTROLS, FOLD_CONTROLS, refuse_unused, subject_folds
from pfda_py.scalar.candidates import Candidates, make_candidates
from pfda_py.scalar.families import Family
from pfda_py.scalar.model import Fitted, ScalarModel
from pfda_py.scalar.selection.flars import stopping
from pfda_py.scalar.selection.flars.solver import Problem, Rules, Step
from pfda_py.scalar.selection.path import SelectionPath, assemble, mix_step


def fit_flars(
    design: ScalarDesign, arguments: Arguments
) -> tuple[ScalarModel, SelectionPath, Fitted]:
    """Returns the arguments of `SelectionResults`."""
    _check(design, arguments)
    control = arguments.control
    with Progress(arguments.progress, "Selecting") as tick:
        candidates = make_candidates(design, arguments, replace(settings_of(control), tick=tick))
        problem, rules = _problem(design, candidates, control)
        steps = stopping.follow(problem, rules, control.max_steps, tick)
        table = stopping.statistics(steps, len(problem.response), len(problem.columns))
        if control.stop == "CV":
            table["CV"] = _cross_validate(design, problem, rules, len(steps), control, tick)
    chosen = stopping.choose(control.stop, table[control.stop])
    model, path, fitted = assemble(
        design,
        candidates,
        np.array([step.coefficients for step in steps]),
        np.array([step.penalty for step in steps]),
        np.array([step.edf + 1 for step in steps]),
        table=table,
        criteria=tuple(dict.fromkeys([control.stop, *table])),
        step=chosen,
        rule=control.stop,
        active=np.array([np.isin(np.arange(len(problem.columns)), s.active) for s in steps]),
        notes=_notes(steps, chosen, problem, control),
    )
    return model, mix_step(model, path, fitted), fitted


def _check(design: ScalarDesign, arguments: Arguments) -> None:
    encoding, control = design.encoding, arguments.control
    refuse_unused(
        arguments, "flars", ("knots", "basis", "family"), LARS + CURVE_CONTROLS + FOLD_CONTROLS
    )
    _check_family(design, arguments)
    for name in [] if control.stop == "CV" else control.changed(*FOLD_CONTROLS):
        warn(f"{name} is not used: it applies to stop='CV'.")
    given = [name for name in ("knots", "basis") if getattr(arguments, name) is not None]
    for name in [] if encoding.curve_names else given + control.changed(*CURVE_CONTROLS):
        warn(f"{name} is not used: no candidate is a curve.")


def _check_family(design: ScalarDesign, arguments: Arguments) -> None:
    if arguments.family is None:
        if design.encoding.levels is not None:
            raise DataError(
                f"{design.encoding.response_name!r} is binary, and the flars driver fits Gaussian "
                "responses only. To treat it as the numbers 0 and 1, give family='gaussian'."
            )
    elif Family.read(arguments.family, binary=False) != Family("gaussian", "Identity"):
        raise PfdaError("The flars driver fits only the Gaussian family with the identity link.")


def _problem(
    design: ScalarDesign, candidates: Candidates, control: Control
) -> tuple[Problem, Rules]:
    y = design.cases.response
    assert y is not None
    problem = Problem(
        candidates.standard,
        y - y.mean(),
        candidates.columns,
        candidates.roughness,
        candidates.ridge,
    )
    entry = control.entry or ("direction" if candidates.ridge.any() else "variables")
    return problem, Rules(
        control.normalization, entry, control.drop_threshold, candidates.find(control.keep)
    )


def _cross_validate(
    design: ScalarDesign,
    problem: Problem,
    rules: Rules,
    length: int,
    control: Control,
    tick: Progress,
) -> Array:
    """The mean squared error of the subjects left out, at each step."""
    folds, total = subject_folds(design, problem.design, control), np.zeros(length)
    measure = partial(stopping.held_out_squares, problem, rules, length)
    for squares in parallel_map(measure, folds, control.n_jobs):
        total += squares
        tick()
    return total / len(problem.response)


def _notes(steps: list[Step], chosen: int, problem: Problem, control: Control) -> list[str]:
    limit = control.max_steps or stopping.LEAST_STEPS
    if limit <= chosen == len(steps) - 1 < len(problem.columns):
        return [f"{control.stop} chose the last step traced. Raise max_steps to look further."]
    return []
