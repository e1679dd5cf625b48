"""The gfera driver: one component for each curve or block, in a generalised linear model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.checks import by_name, positive_number
from pfda_py.control import Control
from pfda_py.criteria import information_criterion
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.model import settings_of
from pfda_py.design import ScalarDesign
from pfda_py.errors import PfdaError, warn, warn_of_convergence
from pfda_py.running import Progress
from pfda_py.scalar.arguments import FOLD_CONTROLS, refuse_unused, subject_folds
from pfda_py.scalar.effects.driver import fit_effect, with_effect
from pfda_py.scalar.families import Family
from pfda_py.scalar.gfera import solver
from pfda_py.scalar.gfera.problem import Coordinates, diagonalise, guard
from pfda_py.scalar.gfera.solver import Problem, likelihood
from pfda_py.scalar.gfera.tuning import cross_validate, follow
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel, prepare

_CONTROLS = ("penalty_method", "nknots", "convergence_tolerance", "max_iterations", *FOLD_CONTROLS)


@dataclass(frozen=True)
class Components:
    """What gfera adds to a linear estimate; each array has an entry for each curve and block.

    Attributes
    ----------
    loadings : signed, so that a component's weights are its coefficients over its loading.
    slopes : (components, P), the derivatives of the loadings by the coefficients.
    penalties, edf : each component's roughness penalty and effective degrees of freedom.
    criterion : "CV", "AIC" or "BIC".
    selection : the columns of the table of candidate penalties; empty if none was chosen.
    """

    loadings: Array
    slopes: Array
    penalties: Array
    edf: Array
    criterion: str
    selection: dict[str, Array]


def fit_gfera(
    design: ScalarDesign, arguments: Arguments
) -> tuple[ScalarModel, LinearEstimate, Components, Fitted]:
    """Returns the model, its estimate in two parts, and the fitted subjects."""
    refuse_unused(arguments, design.driver, ("knots", "basis", "penalties", "family"), _CONTROLS)
    family = Family.read(arguments.family, binary=design.encoding.levels is not None)
    design = design.as_binary() if family.name == "binomial" else design
    encoding, y, control = design.encoding, design.cases.response, arguments.control
    assert y is not None
    family.check(y, encoding.response_name)
    if encoding.gp_by is not None and not family.is_linear:
        raise PfdaError("gp() needs the Gaussian family with the identity link.")
    with Progress(arguments.progress, "Fitting") as tick:
        settings = replace(settings_of(control), tick=tick)
        model, matrix, notes = prepare(design, arguments, family, settings)
        names = ["Intercept", *encoding.components, *encoding.covariate_names]
        model, fitted = replace(model, exog_names=names), Fitted.of(design.cases, matrix)
        problem, coordinates = diagonalise(model, matrix, y)
        given = _penalties(arguments.penalties, model, problem)
        problem = guard(problem, given, design, settings, notes)
        penalties, start, selection = _choose(problem, given, design, control, settings)
        coefficients, shares, estimate = _solve(problem, coordinates, penalties, start, settings)
        if encoding.gp_by is not None:
            stiffness = problem.stiffness(penalties, problem.sizes(coefficients))
            effect, *white = fit_effect(fitted, problem.design, stiffness, estimate.scale, tick)
            mixed = replace(problem, design=white[0], response=white[1])
            coefficients, shares, estimate = _solve(
                mixed, coordinates, penalties, coefficients, settings, estimate.scale
            )
            estimate = with_effect(estimate, effect, fitted)
    if not estimate.converged:
        notes.append(
            "The fit did not converge. Try a larger penalty or max_iterations, or another link."
        )
        warn_of_convergence(notes[-1])
    estimate = replace(estimate, lost_subjects=design.lost_subjects, notes=tuple(notes))
    slopes = _slopes(model, matrix, problem.design @ problem.directions(coefficients), estimate)
    edf, criterion = shares @ problem.membership, control.penalty_method or "CV"
    components = Components(
        slopes @ estimate.coefficients, slopes, penalties, edf, criterion, selection
    )
    return model, estimate, components, fitted


def _solve(
    problem: Problem,
    coordinates: Coordinates,
    penalties: Array,
    start: Array,
    settings: Settings,
    known_scale: float | None = None,
) -> tuple[Array, Array, LinearEstimate]:
    """The problem's coefficients, each one's degrees of freedom, and the estimate."""
    solution = solver.alternate(problem, penalties, start, settings.tightened(1e-3))
    coefficients = solution.coefficients
    shares = solver.degrees_of_freedom(problem, penalties, coefficients)
    llf, scale = likelihood(problem, coefficients, shares.sum())
    estimate = LinearEstimate(
        coefficients=coordinates.transform @ coefficients,
        covariance=(known_scale or scale)
        * coordinates.covariance(problem, penalties, coefficients),
        scale=scale,
        llf=llf,
        deviance=problem.deviance(coefficients),
        null_deviance=problem.deviance(problem.null()),
        edf=float(shares.sum()),
        nobs=len(problem.response),
        converged=solution.converged,
        lost_subjects=0,
        notes=(),
    )
    return coefficients, shares, estimate


def _slopes(model: ScalarModel, matrix: Array, scores: Array, estimate: LinearEstimate) -> Array:
    """The derivatives of the signed loadings by the coefficients."""
    slopes = np.zeros((scores.shape[1], matrix.shape[1]))
    for j, own in enumerate(model.columns.values()):
        slopes[j, own] = scores[:, j] @ matrix[:, own] / len(matrix)
    return slopes * _signs(model, matrix, estimate.coefficients)[:, None]


def _penalties(value: Any, model: ScalarModel, problem: Problem) -> Array:
    """Read a penalty for each component: NaN if it is to be chosen, 0 if nothing is smoothed."""
    curves = model.encoding.curve_names
    if (
        len(curves) == 1
        and np.ndim(value) == 1
        and not isinstance(value, Mapping)
        and len(value) == 1
    ):
        value = next(iter(value))
    given = dict(zip(curves, by_name("penalties", value, curves), strict=True))
    values = [given.get(name, 0.0) for name in model.columns]
    penalties = np.array(
        [
            np.nan if pd.isna(v) is True else positive_number("penalties", v, or_zero=True)
            for v in values
        ]
    )
    return np.where(
        np.isnan(penalties) & (problem.roughness @ problem.membership == 0), 0.0, penalties
    )


def _choose(
    problem: Problem, given: Array, design: ScalarDesign, control: Control, settings: Settings
) -> tuple[Array, Array, dict[str, Array]]:
    """The penalties, a start for the final fit, and the columns of the selection table."""
    if not np.isnan(given).any():
        for name in control.changed("penalty_method", *FOLD_CONTROLS):
            warn(f"{name} is not used: no penalty is left to choose.")
        return given, problem.null(), {}
    path, n = follow(problem, given, settings), len(problem.response)
    table = {"penalty": path.penalties[:, np.isnan(given).argmax()], "edf": path.edf}
    if control.penalty_method in ("AIC", "BIC"):
        for name in control.changed(*FOLD_CONTROLS):
            warn(f"{name} is not used: it applies to penalty_method='CV'.")
        fits = zip(path.coefficients, path.edf, strict=True)
        values = [
            information_criterion(control.penalty_method, likelihood(problem, *fit)[0], fit[1], n)
            for fit in fits
        ]
        table["criterion"] = np.array(values)
    else:
        folds = subject_folds(design, problem.design, control)
        table["held_out"] = (
            cross_validate(problem, path, folds, settings, control.n_jobs).sum(axis=0) / n
        )
        # Alone, the held-out deviance now and then picks a wildly rough fit in a small sample.
        scale = table["held_out"].min() if problem.family.has_scale else 1.0
        table["criterion"] = table["held_out"] + scale * path.edf / n
    best = int(table["criterion"].argmin())
    table["chosen"] = np.arange(len(path.edf)) == best
    return path.penalties[best], path.coefficients[best], table


def _signs(model: ScalarModel, matrix: Array, coefficients: Array) -> Array:
    """Signs that put most of each component's squared weight where the weight is positive."""
    balances = []
    for name, own in model.columns.items():
        if name in model.curves:
            basis = model.curves[name][0].basis
            weights = basis(np.linspace(*basis.domain, 201)) @ coefficients[own]
        else:
            weights = matrix[:, own].std(axis=0) * coefficients[own]
        balances.append(weights @ np.abs(weights))
    return np.where(np.array(balances) < 0, -1.0, 1.0)
