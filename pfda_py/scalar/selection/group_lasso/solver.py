"""The group lasso: minimise ``|y - Xb|^2 / 2 + sparsity * sum_j |b_j|``.

Since ``|b| = min over s >= 0 of (|b|^2 / s + s) / 2``, the problem is a ridge regression inside a
smooth convex problem in the groups' sizes s. Newton's method on those needs two or three steps from
a warm start however collinear the columns are, where coordinate descent needs hundreds of sweeps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Settings

_ROUNDING = 1e-13
_LEAST_ADMITTED = 10


@dataclass(frozen=True)
class Problem:
    """A centred `design` (rows, P) and `response`. `owners` has each column's group, ascending."""

    design: Array
    response: Array
    owners: Array

    def sums(self, coefficients: Array) -> Array:
        """Each group's part (rows, groups) of ``design @ coefficients``."""
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        return np.add.reduceat(self.design * coefficients, starts, axis=1)

    def norms(self, values: Array) -> Array:
        """The length of each group's part of `values`."""
        return np.sqrt(np.bincount(self.owners, values**2))

    @cached_property
    def ceiling(self) -> float:
        """The least sparsity at which no group is selected."""
        return float(self.norms(self.response @ self.design).max())

    def restricted(self, groups: Array) -> "Problem":
        """The problem with only the groups of a mask."""
        columns = groups[self.owners]
        owners = (groups.cumsum() - 1)[self.owners[columns]]
        return Problem(self.design[:, columns], self.response, owners)


@dataclass(frozen=True)
class Solution:
    """The group lasso at one penalty.

    Attributes
    ----------
    sparsity : the penalty.
    coefficients : (P,).
    pulls : the norm of each group's gradient, ``|X_j' residual|``.
    converged : whether Newton's method met the tolerance.
    """

    sparsity: float
    coefficients: Array
    pulls: Array
    converged: bool = True

    @classmethod
    def empty(cls, problem: Problem) -> "Solution":
        pulls = problem.norms(problem.response @ problem.design)
        return cls(problem.ceiling, np.zeros(len(problem.owners)), pulls)


def solve(problem: Problem, sparsity: float, start: Solution, settings: Settings) -> Solution:
    """Solve from a warm start, on groups screened by the strong rule (Tibshirani et al., 2012).

    At the solution a selected group's gradient has a norm equal to `sparsity`, and no other's is
    greater.
    """
    sizes, pulls, converged = problem.norms(start.coefficients), start.pulls, True
    coefficients, bar = np.zeros(len(problem.owners)), min(2 * sparsity - start.sparsity, sparsity)
    working = sizes > 0
    working |= _strongest(pulls, working, bar)
    while working.any():
        part = problem.restricted(working)
        ridge, converged = _newton(part, sparsity, sizes[working], settings)
        sizes[working] = ridge.sizes
        coefficients[working[problem.owners]] = ridge.coefficients
        pulls = problem.norms(ridge.residual @ problem.design)
        missed = _strongest(pulls, working, sparsity * (1 + settings.tolerance))
        if not missed.any():
            break
        working |= missed
    return Solution(sparsity, coefficients, pulls, converged)


def _strongest(pulls: Array, working: Array, bar: float) -> Array:
    """The groups to add to `working`: those with the largest gradient norms above `bar`.

    There are at most as many as it already has, or 10 if that is more.
    """
    outside = np.where(working, -np.inf, pulls)
    chosen = np.zeros(len(pulls), bool)
    chosen[np.argsort(-outside, kind="stable")[: max(_LEAST_ADMITTED, working.sum())]] = True
    return chosen & (outside > bar)


class _Ridge:
    """The ridge regression at given sizes: its residual is ``(I + Z Z')^-1 y``.

    Z holds the columns of each group times ``sqrt(size / sparsity)``.
    """

    def __init__(self, problem: Problem, sparsity: float, sizes: Array) -> None:
        weights = (sizes / sparsity)[problem.owners]
        self.sizes = sizes
        self.columns = problem.design[:, weights > 0] * np.sqrt(weights[weights > 0])
        self.apply = _inverse(self.columns)
        self.residual = self.apply(problem.response)
        self.products = self.residual @ problem.design
        self.coefficients = weights * self.products
        self.value = (problem.response @ self.residual + sparsity * sizes.sum()) / 2


def _gram(z: Array) -> Array:
    return z @ z.T if z.shape[1] >= len(z) else z.T @ z


def _inverse(z: Array) -> Callable[[Array], Array]:
    """Multiplication by ``(I + Z Z')^-1``, through whichever side of Z is shorter."""
    if not z.shape[1]:
        return lambda values: values
    gram = _gram(z)
    gram.flat[:: len(gram) + 1] += 1.0
    factor = cholesky(gram.T, check_finite=False, overwrite_a=True), False
    if len(gram) == len(z):
        return lambda values: cho_solve(factor, values, check_finite=False)
    return lambda values: values - z @ cho_solve(factor, z.T @ values, check_finite=False)


def _newton(
    problem: Problem, sparsity: float, sizes: Array, settings: Settings
) -> tuple[_Ridge, bool]:
    ridge = _Ridge(problem, sparsity, sizes)
    for _ in range(min(settings.max_iterations, 200)):
        ratios = problem.norms(ridge.products) / sparsity
        excess = np.where(ridge.sizes > 0, np.abs(ratios - 1), ratios - 1)
        if excess.max() <= settings.tolerance:
            return ridge, True
        gradient = sparsity * (1 - ratios**2) / 2
        step = _step(problem, ridge, sparsity, gradient, ratios)
        for length in 0.5 ** np.arange(30):
            trial = _Ridge(problem, sparsity, np.maximum(ridge.sizes + length * step, 0.0))
            if trial.value <= ridge.value + 1e-4 * length * (gradient @ step) + _ROUNDING:
                break
        else:
            break
        ridge = trial
    return ridge, False


def _step(
    problem: Problem, ridge: _Ridge, sparsity: float, gradient: Array, ratios: Array
) -> Array:
    """The minimum over sizes >= 0 of a quadratic model, less the present sizes."""
    moves = problem.sums(ridge.products / sparsity)
    # This scaling aims the step at 1 / ratio = 1, an equation nearly linear in the sizes.
    moves *= np.sqrt(2 / np.maximum(ratios * (1 + ratios), 1.0))
    hessian = moves.T @ ridge.apply(moves)
    hessian.flat[:: len(hessian) + 1] += 1e-9 * hessian.trace() / len(hessian) + 1e-300
    root = cholesky(hessian, check_finite=False)
    target = root @ ridge.sizes - solve_triangular(root, gradient, trans="T", check_finite=False)
    return nnls(root, target, maxiter=30 * len(root))[0] - ridge.sizes


def degrees_of_freedom(problem: Problem, solution: Solution) -> float:
    """The divergence of the fitted values: for scalars, the number selected.

    It is the trace of the ridge regression's hat matrix, plus a part for the sizes' own movement.
    """
    sizes = problem.norms(solution.coefficients)
    if not sizes.any():
        return 0.0
    part = problem.restricted(sizes > 0)
    ridge = _Ridge(part, solution.sparsity, sizes[sizes > 0])
    squares = np.maximum(np.linalg.eigvalsh(_gram(ridge.columns)), 0.0)
    moves = part.sums(ridge.products / solution.sparsity)
    pushed = ridge.apply(moves)
    movement = np.vdot(np.linalg.pinv(moves.T @ pushed, 1e-10, hermitian=True), pushed.T @ pushed)
    return float(np.sum(squares / (1 + squares)) + movement)
