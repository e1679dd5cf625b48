"""The gfera driver: one component for each curve or block, in a generalised linear model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.checks import by_name
from pfda_py.control import Control
from pfda_py.criteria import information_criterion
from pfda_py.curves.core.fit import Settings
from pfda_py.design import ScalarDesign
from pfda_py.design.scalar.build import warn_of_unused_trials
from pfda_py.errors import PfdaError, warn, warn_of_convergence
from pfda_py.scalar.arguments import (
    FOLD_CONTROLS,
    read_penalty,
    refuse_unused,
    subject_folds,
    sum_over_folds,
    warn_unused,
)
from pfda_py.scalar.effect import fit_effect, with_effect
from pfda_py.scalar.families import Family
from pfda_py.scalar.gfera import solver
from pfda_py.scalar.gfera.problem import Coordinates, diagonalise, guard
from pfda_py.scalar.gfera.result import Components, GferaResults
from pfda_py.scalar.gfera.solver import Problem, follow, likelihood
from pfda_py.scalar.inference.significance import term_tests
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel, prepare, running

_CONTROLS = ("penalty_method", "nknots", "convergence_tolerance", "max_iterations", *FOLD_CONTROLS)
_FEW_CLUSTERS = 20


def fit_gfera(design: ScalarDesign, arguments: Arguments) -> GferaResults:
    """Choose any open penalties, and fit the components beside any random effect."""
    refuse_unused(arguments, design.driver, ("knots", "basis", "penalties", "family"), _CONTROLS)
    family, design = _with_family(design, arguments.family)
    encoding, y, control = design.encoding, design.cases.response, arguments.control
    assert y is not None
    if encoding.gp_by is not None and not family.is_linear:
        raise PfdaError("gp() needs the Gaussian family with the identity link.")
    with running(arguments) as settings:
        model, matrix, notes = prepare(design, arguments, family, settings)
        names = ["Intercept", *encoding.components, *encoding.covariate_names]
        model, fitted = replace(model, exog_names=names), Fitted.of(design.cases, matrix)
        problem, coordinates = diagonalise(model, matrix, y)
        problem = replace(problem, trials=design.cases.trials)
        given = _penalties(arguments.penalties, model, problem)
        problem = guard(problem, given, design, settings, notes)
        penalties, start, selection = _choose(problem, given, design, control, settings)
        coefficients, shares, estimate = _solve(
            problem, coordinates, penalties, start, settings, clusters=design.clusters
        )
        if encoding.gp_by is not None:
            scale = estimate.scale
            stiffness = problem.stiffness(penalties, problem.sizes(coefficients))
            effect, *white = fit_effect(fitted, problem.design, stiffness, scale, settings.tick)
            mixed = replace(problem, design=white[0], response=white[1])
            coefficients, shares, estimate = _solve(
                mixed, coordinates, penalties, coefficients, settings, scale
            )
            estimate = with_effect(estimate, effect, fitted)
    if not estimate.converged:
        notes.append(
            "The fit did not converge. Try a larger penalty or max_iterations, or another link."
        )
        warn_of_convergence(notes[-1])
    if design.clusters is not None:
        notes.append(_cluster_note(encoding.formula.level_names[0], int(design.clusters.max()) + 1))
    estimate = replace(estimate, lost_subjects=design.lost_subjects, notes=tuple(notes))
    scores = problem.design @ problem.directions(coefficients)
    slopes = _slopes(model, matrix, scores, estimate.coefficients)
    edf, criterion = shares @ problem.membership, control.penalty_method or "CV"
    tests = term_tests(model, fitted, estimate.effect, model.columns, design.clusters)
    components = Components(
        slopes @ estimate.coefficients, slopes, penalties, edf, criterion, selection, tests
    )
    return GferaResults(model, estimate, components, fitted)


def _cluster_note(name: str, count: int) -> str:
    note = f"Standard errors and tests are robust to the {count} values of {name}."
    if count < _FEW_CLUSTERS:
        note += " With so few, intervals and the covariates' p values may overstate the evidence."
        warn(note)
    return note


def _with_family(design: ScalarDesign, given: Any) -> tuple[Family, ScalarDesign]:
    """The family, and the design with its response as that family takes it."""
    encoding, counted = design.encoding, design.cases.trials is not None
    family = Family.read(given, binary=counted or encoding.levels is not None)
    if family.name == "binomial":
        design = design.as_binary()
    else:
        warn_of_unused_trials(design.cases, encoding)
        design = replace(design, cases=replace(design.cases, trials=None))
    y = design.cases.response
    assert y is not None
    family.check(y, encoding.response_name)
    if family.name == "binomial" and not counted and (y % 1).any():
        warn(
            f"{encoding.response_name!r} holds shares, and each counts as one trial. If they come "
            "from several, the standard errors are too large: write cbind(successes, failures)."
        )
    return family, design


def _solve(
    problem: Problem,
    coordinates: Coordinates,
    penalties: Array,
    start: Array,
    settings: Settings,
    known_scale: float | None = None,
    clusters: Array | None = None,
) -> tuple[Array, Array, LinearEstimate]:
    """The problem's coefficients, each one's degrees of freedom, and the estimate."""
    coefficients, converged = solver.alternate(problem, penalties, start, settings.tightened(1e-3))
    shares = solver.degrees_of_freedom(problem, penalties, coefficients)
    llf, scale = likelihood(problem, coefficients, shares.sum())
    estimate = LinearEstimate(
        coefficients=coordinates.transform @ coefficients,
        covariance=coordinates.covariance(
            problem, penalties, coefficients, known_scale or scale, clusters
        ),
        scale=scale,
        llf=llf,
        deviance=problem.deviance(coefficients),
        null_deviance=problem.deviance(problem.null()),
        edf=float(shares.sum()),
        nobs=len(problem.response),
        converged=converged,
        lost_subjects=0,
        notes=(),
    )
    return coefficients, shares, estimate


def _slopes(model: ScalarModel, matrix: Array, scores: Array, coefficients: Array) -> Array:
    """The loadings' derivatives by the coefficients, signed to make most weight positive."""
    slopes = np.zeros((scores.shape[1], matrix.shape[1]))
    for j, (name, own) in enumerate(model.columns.items()):
        sign = -1.0 if model.balance(name, matrix, coefficients[own]) < 0 else 1.0
        slopes[j, own] = sign * scores[:, j] @ matrix[:, own] / len(matrix)
    return slopes


def _penalties(value: Any, model: ScalarModel, problem: Problem) -> Array:
    """Read a penalty for each component: NaN if it is to be chosen, 0 if nothing is smoothed."""
    curves = model.encoding.curve_names
    if len(curves) == 1 and np.ndim(value) == 1 and len(value) == 1:
        value = next(iter(value))
    given = dict(zip(curves, by_name("penalties", value, curves), strict=True))
    values = [read_penalty("penalties", given.get(name, 0.0)) for name in model.columns]
    penalties, smoothed = np.array(values, float), problem.roughness @ problem.membership != 0
    return np.where(np.isnan(penalties) & ~smoothed, 0.0, penalties)


def _choose(
    problem: Problem, given: Array, design: ScalarDesign, control: Control, settings: Settings
) -> tuple[Array, Array, dict[str, Array]]:
    """The penalties, a start for the final fit, and the columns of the selection table."""
    if not np.isnan(given).any():
        idle = control.changed("penalty_method", *FOLD_CONTROLS)
        warn_unused(idle, "no penalty is left to choose")
        return given, problem.null(), {}
    path, n = follow(problem, given, settings), len(problem.response)
    table = {"penalty": path.penalties[:, np.isnan(given).argmax()], "edf": path.edf}
    if control.penalty_method in ("AIC", "BIC"):
        warn_unused(control.changed(*FOLD_CONTROLS), "it applies to penalty_method='CV'")
        fits = zip(path.coefficients, path.edf, strict=True)
        values = [
            information_criterion(control.penalty_method, likelihood(problem, *fit)[0], fit[1], n)
            for fit in fits
        ]
        table["criterion"] = np.array(values)
    else:
        folds = subject_folds(design, problem.response, problem.design, control)
        measure = partial(solver.held_out_deviances, problem, path, settings)
        table["held_out"] = sum_over_folds(measure, folds, control.n_jobs, settings.tick) / n
        # Alone, the held-out deviance now and then picks a wildly rough fit in a small sample.
        scale = table["held_out"].min() if problem.family.has_scale else 1.0
        table["criterion"] = table["held_out"] + scale * path.edf / n
    best = int(table["criterion"].argmin())
    table["chosen"] = np.arange(len(path.edf)) == best
    return path.penalties[best], path.coefficients[best], table
