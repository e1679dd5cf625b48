"""The flars driver: least angle regression among curves and scalars."""

from functools import partial

import numpy as np

from pfda_py.call import Arguments
from pfda_py.control import LARS
from pfda_py.design import ScalarDesign
from pfda_py.scalar.arguments import (
    CURVE_CONTROLS,
    FOLD_CONTROLS,
    refuse_unused,
    require_gaussian,
    subject_folds,
    sum_over_folds,
    warn_unused,
)
from pfda_py.scalar.candidates import make_candidates
from pfda_py.scalar.model import running
from pfda_py.scalar.selection.flars import stopping
from pfda_py.scalar.selection.flars.solver import Problem, Rules
from pfda_py.scalar.selection.path import assemble
from pfda_py.scalar.selection.result import SelectionResults


def fit_flars(design: ScalarDesign, arguments: Arguments) -> SelectionResults:
    """Trace the path, and stop on it by the rule that the control names."""
    _check(design, arguments)
    y, control = design.cases.response, arguments.control
    assert y is not None
    with running(arguments, "Selecting") as settings:
        terms = make_candidates(design, arguments, settings)
        problem = Problem(terms.standard, y - y.mean(), terms.columns, terms.roughness, terms.ridge)
        entry = control.entry or ("direction" if terms.ridge.any() else "variables")
        keep, count = terms.find(control.keep), len(terms.members)
        rules = Rules(control.normalization, entry, control.drop_threshold, keep)
        steps = stopping.follow(problem, rules, control.max_steps, settings.tick)
        table = stopping.statistics(steps, len(y), count)
        if control.stop == "CV":
            folds = subject_folds(design, y, problem.design, control)
            measure = partial(stopping.held_out_squares, problem, rules, len(steps))
            table["CV"] = sum_over_folds(measure, folds, control.n_jobs, settings.tick) / len(y)
    chosen, notes = stopping.choose(control.stop, table[control.stop]), []
    if (control.max_steps or stopping.LEAST_STEPS) <= chosen == len(steps) - 1 < count:
        notes.append(f"{control.stop} chose the last step traced. Raise max_steps to look further.")
    parts = assemble(
        design,
        terms,
        np.array([step.coefficients for step in steps]),
        np.array([step.penalty for step in steps]),
        np.array([step.edf + 1 for step in steps]),
        table=table,
        criteria=tuple(dict.fromkeys([control.stop, *table])),
        step=chosen,
        rule=control.stop,
        advice="Use another stopping rule",
        active=np.array([np.isin(np.arange(count), step.active) for step in steps]),
        notes=notes,
    )
    return SelectionResults(*parts)


def _check(design: ScalarDesign, arguments: Arguments) -> None:
    control, controls = arguments.control, LARS + CURVE_CONTROLS + FOLD_CONTROLS
    refuse_unused(arguments, "flars", ("knots", "basis", "family"), controls)
    require_gaussian(design, arguments.family, "For others, use driver='gfera'.")
    if control.stop != "CV":
        warn_unused(control.changed(*FOLD_CONTROLS), "it applies to stop='CV'")
    if not design.encoding.curve_names:
        given = [name for name in ("knots", "basis") if getattr(arguments, name) is not None]
        warn_unused(given + control.changed(*CURVE_CONTROLS), "no candidate is a curve")
