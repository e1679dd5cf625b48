"""Paths of the group lasso, and their cross-validation over sparsity and roughness."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Settings
from pfda_py.scalar.canonical import split_fold
from pfda_py.scalar.selection.group_lasso.solver import Problem, Solution, solve

STEPS_A_DECADE = 8
_DECADES = 6
_FOLD_TOLERANCE = 1e-2
_PATIENCE = 4
_RISE = 1.1
_LEAST_GAIN = 1e-3
_LONG_PATIENCE = 2 * STEPS_A_DECADE


@dataclass(frozen=True)
class Groups:
    """The data of a group lasso, before a roughness penalty is chosen.

    The penalty of a group's coefficients b is ``sqrt(sum((1 + roughness * curvature) * b**2))``,
    times a weight that gives every group the same expected squared gradient under pure noise.

    Attributes
    ----------
    columns : (N, P), centred.
    response : (N,), centred and divided by the standard deviation of the original response.
    owners : (P,), the group of each column.
    curvature : (P,), the roughness of each column; 0 for scalars.
    """

    columns: Array
    response: Array
    owners: Array
    curvature: Array

    def scales(self, roughness: float) -> Array:
        """Factors on the columns that turn each group's penalty into a plain length."""
        factors = 1 / (1 + roughness * self.curvature)
        totals = np.bincount(self.owners, factors * np.mean(self.columns**2, axis=0))
        return np.sqrt(factors / totals[self.owners])

    def problem(self, roughness: float) -> Problem:
        return _problem(_table(self.columns, self.response), self.scales(roughness), self.owners)


def _table(columns: Array, response: Array) -> Array:
    """A table whose cross-products are the mean cross-products of the columns and the response.

    It is reduced by QR if it would have over twice as many rows as columns.
    """
    table = np.column_stack([columns, response]) / np.sqrt(len(response))
    if len(table) > 2 * table.shape[1]:
        table = np.linalg.qr(table, mode="r")
    return np.asfortranarray(table)


def _problem(table: Array, scales: Array, owners: Array) -> Problem:
    return Problem(table[:, :-1] * scales, table[:, -1], owners)


@dataclass(frozen=True)
class Fold:
    """One fold of cross-validation.

    `fitted` has the training subjects. `columns` and `response` are those of the held-out subjects,
    centred at the training means.
    """

    fitted: Array
    columns: Array
    response: Array

    @classmethod
    def of(cls, groups: Groups, fold: Array) -> "Fold":
        (x, rows), (y, targets) = (split_fold(a, fold) for a in (groups.columns, groups.response))
        return cls(_table(x, y), rows, targets)

    def squares(
        self, scales: Array, owners: Array, grid: Array, settings: Settings
    ) -> Iterator[float]:
        """The held-out sum of squares at each sparsity in turn."""
        for solution in follow(_problem(self.fitted, scales, owners), grid, settings):
            errors = self.response - self.columns @ (scales * solution.coefficients)
            yield float(errors @ errors)


def sparsities(ceiling: float, floor: float | None = None) -> Array:
    """A falling grid from the empty model, which ends at `floor` if that is given."""
    grid = max(ceiling, 1e-12) * np.logspace(0, -_DECADES, _DECADES * STEPS_A_DECADE + 1)
    return grid if floor is None else np.append(grid[grid > floor * (1 + 1e-9)], floor)


def follow(problem: Problem, grid: Iterable[float], settings: Settings) -> Iterator[Solution]:
    """The solution at each sparsity in turn, each started from the last."""
    solution = Solution.empty(problem)
    for sparsity in grid:
        solution = solve(problem, sparsity, solution, settings)
        yield solution


def cross_validate(
    groups: Groups, folds: list[Fold], sparsity: float | None, settings: Settings, roughness: float
) -> tuple[Array, Array]:
    """The sparsities tried and their held-out mean squared error.

    An open sparsity falls until the error has clearly turned upward or stopped falling.
    """
    scales, count = groups.scales(roughness), len(groups.response)
    pulls = groups.response @ groups.columns * scales / count
    grid = sparsities(float(np.sqrt(np.bincount(groups.owners, pulls**2).max())), sparsity)
    loose, errors = settings.loosened(_FOLD_TOLERANCE), []
    paths = [fold.squares(scales, groups.owners, grid, loose) for fold in folds]
    for squares in zip(*paths, strict=True):
        settings.tick()
        errors.append(sum(squares) / count)
        if sparsity is None and _past_best(np.array(errors)):
            break
    return grid[: len(errors)], np.array(errors)


def _past_best(errors: Array) -> bool:
    best = int(errors.argmin())
    if len(errors) - best > _PATIENCE and errors[-1] > _RISE * errors[best]:
        return True
    earlier = errors[:-_LONG_PATIENCE].min(initial=np.inf)
    return bool(errors[best] > (1 - _LEAST_GAIN) * earlier)


def entries(
    problem: Problem, before: Solution, after: Solution, seen: Array, settings: Settings
) -> list[int]:
    """The groups of `after` that are not in the mask `seen`, in order of entry, by bisection."""
    sizes = problem.norms(after.coefficients)
    new = (sizes > 0) & ~seen
    if new.sum() < 2 or before.sparsity < after.sparsity * 1.001:
        return sorted(np.flatnonzero(new).tolist(), key=lambda group: -sizes[group])
    middle = solve(problem, np.sqrt(before.sparsity * after.sparsity), before, settings)
    first = entries(problem, before, middle, ~new, settings)
    new[first] = False
    return first + entries(problem, middle, after, ~new, settings)
