"""The group.lasso driver: selection by a penalty on the size of each curve, block and term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.criteria import extended_bic
from pfda_py.curves.core.fit import Settings
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError, PfdaError, check_choice, warn_of_convergence
from pfda_py.running import parallel_map
from pfda_py.scalar.arguments import (
    FOLD_CONTROLS,
    read_pair,
    refuse_unused,
    require_gaussian,
    subject_folds,
)
from pfda_py.scalar.candidates import Candidates, make_candidates
from pfda_py.scalar.canonical import canonical
from pfda_py.scalar.model import running
from pfda_py.scalar.selection.group_lasso import tuning
from pfda_py.scalar.selection.group_lasso.solver import Problem, Solution, degrees_of_freedom
from pfda_py.scalar.selection.group_lasso.tuning import Fold, Groups
from pfda_py.scalar.selection.path import assemble
from pfda_py.scalar.selection.result import GroupLassoResults

_ROUGHNESSES = (30.0, 3.0, 0.3, 0.03, 0.0)
# A sparser step also shrinks more. It may give up this share of the gain in held-out squared error.
_MOST_LOSS = 0.03
_CONTROLS = ("convergence_tolerance", "max_iterations", "keep")
_CURVE_CONTROLS = ("representation", "nknots")
_SEARCH_CONTROLS = ("penalty_method", *FOLD_CONTROLS)


@dataclass(frozen=True)
class Forced:
    """The candidates, split into those that are always kept and those that the lasso selects.

    The kept ones have no penalty, and are regressed out before the lasso.

    Attributes
    ----------
    kept, free : the indices of the candidates of each kind.
    mask : which standard columns belong to kept candidates.
    slopes : the coefficients of the free columns and, last, the response on the kept columns.
    groups : the residuals of those regressions, on which the lasso runs.
    """

    kept: tuple[int, ...]
    free: Array
    mask: Array
    slopes: Array
    groups: Groups

    @classmethod
    def of(cls, candidates: Candidates, y: Array, names: Sequence[str] | None) -> "Forced":
        kept, members = candidates.find(names), candidates.members
        if any(members[j].is_curve for j in kept) or len(kept) == len(members):
            raise PfdaError(
                "group.lasso can keep scalars only, and not all its terms. Use driver='flars'."
            )
        owners = np.repeat(np.arange(len(members)), [len(member.roughness) for member in members])
        mask, table = np.isin(owners, kept), np.column_stack([candidates.standard, y - y.mean()])
        forced, table = table[:, np.append(mask, False)], table[:, np.append(~mask, True)]
        slopes = np.linalg.lstsq(forced, table, rcond=None)[0]
        table -= forced @ slopes
        free, owners = np.unique(owners[~mask], return_inverse=True)
        groups = Groups(table[:, :-1], table[:, -1] / y.std(), owners, candidates.roughness[~mask])
        return cls(kept, free, mask, slopes, groups)

    def padded(self, values: Array) -> Array:
        """Values (steps, free columns) among all the columns, with 0 for the kept."""
        whole = np.zeros((len(values), len(self.mask)))
        whole[:, ~self.mask] = values
        return whole

    def coefficients(self, free: Array) -> Array:
        """The coefficients of all columns at each step, given those of the free columns."""
        whole = self.padded(free)
        whole[:, self.mask] = self.slopes[:, -1] - free @ self.slopes[:, :-1].T
        return whole


def fit_group_lasso(design: ScalarDesign, arguments: Arguments) -> GroupLassoResults:
    """Choose the roughness, and then a step on the path over the sparsities at that roughness."""
    _check_model(design, arguments)
    sparsity, roughness = _read_arguments(design, arguments)
    y, control = design.cases.response, arguments.control
    assert y is not None
    with running(arguments) as settings:
        candidates = make_candidates(design, arguments, settings)
        forced = Forced.of(candidates, y, control.keep)
        groups = forced.groups
        if sparsity is not None and roughness is not None:
            grid, table = tuning.sparsities(groups.problem(roughness).ceiling, sparsity), {}
        elif len(y) < 4:
            raise DataError("Cross-validation needs at least 4 subjects. Give both penalties.")
        else:
            folds = subject_folds(design, y, groups.columns, control)
            found = _search(groups, folds, sparsity, roughness, control.n_jobs, settings)
            roughness, grid, errors = found
            table = {"CV": errors * y.var()}
        problem, scales = groups.problem(roughness), groups.scales(roughness)
        solutions = list(tuning.follow(problem, grid, settings.tightened(1e-2)))
        order = [*forced.kept, *forced.free[_order_of_entry(problem, solutions, settings)]]
    table = {"sparsity": grid, "roughness": np.full(len(grid), roughness)} | table
    step, rule = len(grid) - 1, "penalties"
    if sparsity is None:
        step, rule = int(table["CV"].argmin()), control.penalty_method or control.stop
    if rule == "EBIC":
        table["EBIC"] = _refitted_criteria(groups, problem, solutions[: step + 1], len(solutions))
        sparsest = np.flatnonzero(table["EBIC"] == np.nanmin(table["EBIC"]))[-1]
        losses = table["CV"] - table["CV"].min()
        allowed = min(_MOST_LOSS * losses[0], table["CV"].min())
        step = int(max(sparsest, (losses <= allowed).argmax()))
    notes, converged = [], solutions[step].converged
    if not converged:
        notes.append("The fit did not converge. Try a larger sparsity, or more iterations.")
        warn_of_convergence(notes[-1])
    coefficients = np.array([each.coefficients for each in solutions]) * scales * y.std()
    penalties = np.array([_ridge_penalties(problem, each) for each in solutions])
    parts = assemble(
        design,
        candidates,
        forced.coefficients(coefficients),
        forced.padded(penalties * len(y) / scales**2),
        1 + forced.mask.sum() + np.array([degrees_of_freedom(problem, each) for each in solutions]),
        table=table,
        criteria=tuple(name for name in ("EBIC", "CV") if name in table),
        step=step,
        rule=rule,
        advice="Raise the sparsity",
        order=order,
        converged=converged,
        notes=notes,
    )
    return GroupLassoResults(*parts)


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
            fit = canonical(columns, y, groups.curvature[own], ridge)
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
    require_gaussian(design, arguments.family, "For others, use driver='gfera'.")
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


def _search(
    groups: Groups,
    folds: list[Array],
    sparsity: float | None,
    roughness: float | None,
    n_jobs: int,
    settings: Settings,
) -> tuple[float, Array, Array]:
    """The best roughness, its falling sparsities, and their cross-validated mean squared errors."""
    open_values = _ROUGHNESSES if groups.curvature.any() else (0.0,)
    values = open_values if roughness is None else (roughness,)
    prepared = [Fold.of(groups, fold) for fold in folds]
    run = partial(tuning.cross_validate, groups, prepared, sparsity, settings)
    paths = list(parallel_map(run, values, n_jobs))
    reached = [errors.min() if sparsity is None else errors[-1] for _, errors in paths]
    best = int(np.round(reached, 10).argmin())
    return values[best], *paths[best]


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
