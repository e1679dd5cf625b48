"""The group.lasso driver: selection by a penalty on the size of each curve, block and term."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.control import Control
from pfda_py.criteria import extended_bic
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.model import settings_of
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError, PfdaError, check_choice, warn_of_convergence
from pfda_py.running import Progress, parallel_map
from pfda_py.scalar.arguments import FOLD_CONTROLS, read_pair, refuse_unused, subject_folds
from pfda_py.scalar.candidates import make_candidates
from pfda_py.scalar.canonical import RATIOS, canonical
from pfda_py.scalar.families import Family
from pfda_py.scalar.model import Fitted, ScalarModel
from pfda_py.scalar.selection.group_lasso import tuning
from pfda_py.scalar.selection.group_lasso.forced import Forced
from pfda_py.scalar.selection.group_lasso.solver import Problem, Solution, degrees_of_freedom
from pfda_py.scalar.selection.group_lasso.tuning import Fold, Groups
from pfda_py.scalar.selection.path import SelectionPath, assemble

_ROUGHNESSES = (30.0, 3.0, 0.3, 0.03, 0.0)
# A sparser step also shrinks more. It may give up this share of the gain in held-out squared error.
_MOST_LOSS = 0.03
_CONTROLS = ("convergence_tolerance", "max_iterations", "keep")
_CURVE_CONTROLS = ("representation", "nknots")
_SEARCH_CONTROLS = ("penalty_method", *FOLD_CONTROLS)


@dataclass(frozen=True)
class _Choice:
    """The penalties that were chosen.

    Attributes
    ----------
    roughness : the roughness penalty.
    grid, step : the falling sparsity penalties at that roughness, and the index of the chosen one.
    errors : their cross-validated mean squared errors, or None if both penalties were given.
    """

    roughness: float
    grid: Array
    errors: Array | None
    step: int


def fit_group_lasso(
    design: ScalarDesign, arguments: Arguments
) -> tuple[ScalarModel, SelectionPath, Fitted]:
    """Returns the model, its path over the sparsities at one roughness, and the subjects."""
    _check_model(design, arguments)
    sparsity, roughness = _read_arguments(design, arguments)
    y = design.cases.response
    assert y is not None
    with Progress(arguments.progress, "Fitting") as tick:
        settings = replace(settings_of(arguments.control), tick=tick)
        candidates = make_candidates(design, arguments, settings)
        forced = Forced.of(candidates, y, arguments.control.keep)
        groups = forced.groups
        choice = _choose(design, groups, sparsity, roughness, arguments.control, settings)
        problem = groups.problem(choice.roughness)
        solutions = list(tuning.follow(problem, choice.grid, settings.tightened(1e-2)))
        order = [*forced.kept, *forced.free[_order_of_entry(problem, solutions, settings)]]
    scales, step, rule = groups.scales(choice.roughness), choice.step, "penalties"
    table = {"sparsity": choice.grid, "roughness": np.full(len(choice.grid), choice.roughness)}
    table |= {} if choice.errors is None else {"CV": choice.errors * y.var()}
    if (
        sparsity is None
        and (rule := arguments.control.penalty_method or arguments.control.stop) == "EBIC"
    ):
        table["EBIC"] = _refitted_criteria(groups, problem, solutions[: step + 1], len(solutions))
        sparsest = np.flatnonzero(table["EBIC"] == np.nanmin(table["EBIC"]))[-1]
        losses = table["CV"] - table["CV"].min()
        allowed = min(_MOST_LOSS * losses[0], table["CV"].min())
        step = int(max(sparsest, (losses <= allowed).argmax()))
    notes, converged = [], solutions[step].converged
    if not converged:
        notes.append("The fit did not converge. Try a larger sparsity, or more iterations.")
        warn_of_convergence(notes[-1])
    model, path, fitted = assemble(
        design,
        candidates,
        forced.coefficients(np.array([each.coefficients for each in solutions]) * scales * y.std()),
        forced.padded(
            np.array([_ridge_penalties(problem, each) for each in solutions]) * len(y) / scales**2
        ),
        1 + forced.mask.sum() + np.array([degrees_of_freedom(problem, each) for each in solutions]),
        table=table,
        criteria=tuple(name for name in ("EBIC", "CV") if name in table),
        step=step,
        rule=rule,
        converged=converged,
        notes=notes,
    )
    places = [path.names.index(candidates.members[j].name) for j in order]
    names = tuple(path.names[j] for j in places)
    return model, replace(path, names=names, active=path.active[:, places]), fitted


def _refitted_criteria(
    groups: Groups, problem: Problem, solutions: list[Solution], length: int
) -> Array:
    """The extended BIC of each step's terms, refitted without the lasso's shrinkage.

    Without the refit, a larger model would gain merely because it is shrunk less.
    """
    values, y, known = np.full(length, np.nan), groups.response, dict[bytes, float]()
    curved = np.bincount(groups.owners, groups.curvature) > 0
    for j, solution in enumerate(solutions):
        active = problem.norms(solution.coefficients) > 0
        if active.tobytes() not in known:
            own = active[groups.owners]
            columns, ridge = groups.columns[:, own], 1.0 * curved[groups.owners][own]
            fit = canonical(columns, y, groups.curvature[own], ridge, ratios=RATIOS[:1])
            rss = float(np.square(y - columns @ fit.coefficients).sum())
            known[active.tobytes()] = extended_bic(
                rss, fit.edf, int(active.sum()), len(y), len(active)
            )
        values[j] = known[active.tobytes()]
    return values


def _check_model(design: ScalarDesign, arguments: Arguments) -> None:
    encoding = design.encoding
    if encoding.formula.gp is not None:
        raise encoding.formula.gp.by.place.error(
            "The group.lasso driver has no random effect. Leave gp() out, or use driver='flars'."
        )
    family = Family.read(arguments.family, binary=encoding.levels is not None)
    if (family.name, family.link_name) != ("gaussian", "Identity"):
        binary = f"{encoding.response_name!r} is binary. " * (arguments.family is None)
        raise PfdaError(
            f"{binary}The group.lasso driver fits only the Gaussian family with the identity link. "
            "Use driver='gfera', or family='gaussian' to select by least squares."
        )
    check_choice("stop", arguments.control.stop, ("EBIC", "CV"))
    if arguments.control.penalty_method not in (None, "CV"):
        raise PfdaError(
            "The group.lasso driver chooses penalties by cross-validation, not by "
            f"{arguments.control.penalty_method}. Compare steps with fit.at_step(n).aic or .bic."
        )


def _read_arguments(
    design: ScalarDesign, arguments: Arguments
) -> tuple[float | None, float | None]:
    """The sparsity and the roughness, once whatever does not apply has been refused."""
    sparsity, roughness = read_pair(arguments.penalties, ("sparsity", "roughness"))
    curved = bool(design.encoding.curve_names)
    if sparsity == 0:
        raise PfdaError("A sparsity of 0 selects everything. Give a positive one, or None.")
    if roughness and not curved:
        raise PfdaError("There is no curve for the roughness penalty to smooth. Give None or 0.")
    roughness = roughness if curved else 0.0
    refuse_unused(
        arguments,
        design.driver + " (without curves)" * (not curved),
        ("penalties", "family", *("knots", "basis") * curved),
        _CONTROLS
        + ("stop",) * (sparsity is None)
        + _CURVE_CONTROLS * curved
        + _SEARCH_CONTROLS * (None in (sparsity, roughness)),
    )
    return sparsity, roughness


def _choose(
    design: ScalarDesign,
    groups: Groups,
    sparsity: float | None,
    roughness: float | None,
    control: Control,
    settings: Settings,
) -> _Choice:
    if sparsity is not None and roughness is not None:
        grid = tuning.sparsities(groups.problem(roughness).ceiling, sparsity)
        return _Choice(roughness, grid, None, len(grid) - 1)
    if len(groups.response) < 4:
        raise DataError("Cross-validation needs at least 4 subjects. Give both penalties.")
    folds = [Fold.of(groups, fold) for fold in subject_folds(design, groups.columns, control)]
    values = (
        [roughness] if roughness is not None else _ROUGHNESSES if groups.curvature.any() else [0.0]
    )
    run = partial(tuning.cross_validate, groups, folds, sparsity, settings)
    tried = []
    for value, (grid, errors) in zip(
        values, parallel_map(run, values, control.n_jobs), strict=True
    ):
        step = int(errors.argmin()) if sparsity is None else len(grid) - 1
        tried.append((round(errors[step], 10), _Choice(value, grid, errors, step)))
    return min(tried, key=lambda each: each[0])[1]


def _order_of_entry(problem: Problem, solutions: list[Solution], settings: Settings) -> list[int]:
    order, seen = [], np.zeros(len(solutions[0].pulls), bool)
    for before, after in pairwise([Solution.empty(problem), *solutions]):
        order += tuning.entries(problem, before, after, seen, settings.loosened(1e-4))
        seen[order] = True
        settings.tick()
    return order


def _ridge_penalties(problem: Problem, solution: Solution) -> Array:
    """The penalties of the ridge regression that has the same solution."""
    sizes = problem.norms(solution.coefficients)[problem.owners]
    return solution.sparsity / np.where(sizes > 0, sizes, np.inf)
