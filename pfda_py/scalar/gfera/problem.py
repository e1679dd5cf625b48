"""From a model matrix to the problem that gfera's estimator solves, with its checks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array, solve
from pfda_py.basis.base import upper_factor
from pfda_py.basis.diagonal import Diagonal
from pfda_py.curves.checks.families import separating_terms, warn_of_separation
from pfda_py.curves.core.fit import Settings
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError
from pfda_py.scalar.families import Family
from pfda_py.scalar.gfera import solver
from pfda_py.scalar.gfera.solver import Problem
from pfda_py.scalar.inference.clusters import cluster_scores
from pfda_py.scalar.model import ScalarModel

SEPARATION_RIDGE = 0.1
RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Coordinates:
    """The map from a `Problem`'s coefficients to those of the model matrix.

    Attributes
    ----------
    transform : the matrix of that map.
    unseen : for each component, its columns and the directions that the data do not determine.
    """

    transform: Array
    unseen: tuple[tuple[slice, Array], ...]

    def covariance(
        self,
        problem: Problem,
        penalties: Array,
        coefficients: Array,
        scale: float,
        clusters: Array | None = None,
    ) -> Array:
        """The covariance of the model matrix's coefficients, at the dispersion `scale`.

        Directions that the data do not determine get the prior variance that the penalty implies.
        With `clusters`, the data's part of the covariance is that of their jackknife.
        """
        reduced = solver.band_penalties(problem, penalties, coefficients)
        gram, precision = problem.information(reduced, coefficients)
        inverse = solve(precision, np.eye(len(precision)))
        if clusters is not None:
            scores = _left_out_scores(problem, coefficients, inverse, clusters)
            inverse = inverse @ (scores.T @ scores / scale + precision - gram) @ inverse
        covariance = self.transform @ inverse @ self.transform.T
        for (own, unseen), size, penalty in zip(
            self.unseen, problem.sizes(coefficients), reduced, strict=True
        ):
            covariance[own, own] += unseen @ unseen.T * (size**2 / penalty if penalty else 0.0)
        return scale * covariance


def _left_out_scores(
    problem: Problem, coefficients: Array, inverse: Array, clusters: Array
) -> Array:
    weights, working = problem.working(coefficients)
    design = problem.design * np.sqrt(weights)[:, None]
    residuals = np.sqrt(weights) * (working - problem.design @ coefficients)
    variances, vectors = np.linalg.eigh(inverse)
    hat_root = design @ (vectors * np.sqrt(np.maximum(variances, 0.0)))
    return cluster_scores(design, hat_root, residuals, clusters, 1.0)


def diagonalise(model: ScalarModel, matrix: Array, y: Array) -> tuple[Problem, Coordinates]:
    """The model matrix in the coordinates that the estimator works in."""
    n, plain = len(y), model.n_plain
    maps = [np.diag(1 / np.sqrt(np.mean(matrix[:, :plain] ** 2, axis=0)))]
    roughness, owners, unseen = [np.zeros(plain)], [-1] * plain, []
    for j, (name, own) in enumerate(model.columns.items()):
        columns = matrix[:, own] / np.sqrt(n)
        if name in model.curves:
            block, units = model.curves[name][0], np.ones(columns.shape[1])
            root = np.diag(np.sqrt(block.roughness * block.length))
            flat = model.is_flat(name, float(np.linalg.norm(columns)))
        else:
            units, root = np.linalg.norm(columns, axis=0) + 1e-300, np.zeros((1, columns.shape[1]))
            flat = not columns.any()
        if flat:
            raise DataError(f"{name!r} is the same for every subject, so it explains nothing.")
        diagonal = Diagonal.of(_without_noise(columns / units), root)
        maps.append(diagonal.directions / units[:, None])
        roughness.append(diagonal.roughness)
        unseen.append((own, diagonal.unseen))
        owners += [j] * len(diagonal.roughness)
    transform = block_diag(*maps)
    problem = Problem(
        matrix @ transform, y, np.array(owners), np.concatenate(roughness), model.family
    )
    return problem, Coordinates(transform, tuple(unseen))


def _without_noise(columns: Array) -> Array:
    """A matrix with the same cross-products, less directions too faint to invert in float64."""
    square = upper_factor(columns) if len(columns) > columns.shape[1] else columns
    _, singular, right = np.linalg.svd(square, full_matrices=False)
    return np.where(singular > RANK_TOLERANCE * singular[0], singular, 0.0)[:, None] * right


def guard(
    problem: Problem, given: Array, design: ScalarDesign, settings: Settings, notes: list[str]
) -> Problem:
    """Refuse an unpenalised part that is too large or collinear; add a ridge under separation."""
    held = problem.roughness * (problem.membership @ (given != 0)) > 0
    columns = problem.design[:, ~held]
    n, size = columns.shape
    if size >= n:
        raise DataError(
            f"{n} subjects are too few for {size} unpenalised coefficients. "
            "Use fewer terms or knots, or leave the penalty to be chosen."
        )
    names = np.array([*design.encoding.components, "the covariates"])[problem.owners[~held]]
    residual = np.abs(upper_factor(columns).diagonal()) / np.sqrt(n)
    if residual.min() < 1e-7:
        raise DataError(
            f"{names[residual.argmin()]!s} repeats what the terms before it hold, "
            "so their effects cannot be told apart. Remove one."
        )
    if problem.family.name != "binomial":
        return problem
    terms = separating_terms(
        design.cases.covariates, design.encoding.covariate_terms, problem.response
    )
    if not terms and not _separated(columns, problem.response, settings):
        return problem
    cause = f"The covariate {terms[0]!r}" if terms else "A combination of the predictors"
    notes.append(warn_of_separation(cause, design.encoding.response_name))
    return replace(problem, ridge=SEPARATION_RIDGE)


def _separated(columns: Array, y: Array, settings: Settings) -> bool:
    """Whether logistic regression on the unpenalised columns alone diverges."""
    # A link that is bounded, as the log is, can fail to settle without any separation.
    size = columns.shape[1]
    free = Problem(columns, y, np.full(size, -1), np.zeros(size), Family("binomial", "Logit"))
    brief = Settings(1e-4, 25, tick=settings.tick)
    coefficients, converged = solver.alternate(free, np.empty(0), free.null(), brief)
    return not converged or (free.deviance(coefficients) < 1e-3 and np.isin(y, (0, 1)).all().item())
