"""A mean curve at some covariates, or the difference of two, as a function of the parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pfda_py.arrays import Array
from pfda_py.curves.results.groups.contrasts import Inference, t_bands
from pfda_py.curves.results.query import Query
from pfda_py.errors import PfdaError


@dataclass(frozen=True)
class Levels:
    """Curves on one `scale`: "link", "probit" of the share of ones, or that "probability".

    The `query` says where. `inference` has the covariance of the fixed effects, and `whole` is
    that of all the parameters.
    """

    query: Query
    inference: Inference
    whole: Array
    scale: str = "link"

    def __post_init__(self) -> None:
        model = self.query.population.model
        binary = (
            model.encoding.families[model.structure.blocks[self.query.block].response] == "binomial"
        )
        if self.scale != "link" and (model.driver == "additive" or not binary):
            raise PfdaError("A probability curve needs a binary response over one domain.")
        if self.scale != "link" and self.query.deriv:
            raise PfdaError("deriv applies to the link scale: leave out scale='probability'.")

    @property
    def covariance(self) -> Array:
        """Of the parameters that `linearised` differentiates by."""
        fixed = self.inference.covariance
        if self.scale == "link":
            return fixed
        size = len(fixed) + self.query.population.parameters.factor.size
        covariance, own = self.whole[:size, :size].copy(), slice(len(fixed))
        # What the loadings explain of the fixed effects' variance stays; the rest is corrected.
        explained = (
            covariance[own, len(fixed) :]
            @ np.linalg.pinv(covariance[len(fixed) :, len(fixed) :], 1e-10, True)
            @ covariance[len(fixed) :, own]
        )
        values, vectors = np.linalg.eigh(fixed - explained)
        covariance[own, own] = explained + vectors * np.maximum(values, 0.0) @ vectors.T
        return covariance

    def linearised(
        self, points: Array, at: Array, less: Array | None = None
    ) -> tuple[Array, Array]:
        """The curve at multipliers `at`, less that at `less`, and its derivatives."""
        if less is not None:
            (a, first), (b, second) = self.linearised(points, at), self.linearised(points, less)
            return a - b, first - second
        population = self.query.population
        parameters = population.parameters
        design, offset = population.design(self.query.block, points, self.query.deriv, at[None])
        if self.scale == "link":
            return design @ parameters.fixed + offset, design
        basis = design[:, : len(parameters.factor)]
        loadings = basis @ parameters.factor
        spread = np.sqrt(1 + (loadings**2).sum(axis=1, keepdims=True))
        probit = (design @ parameters.fixed[:, None] + offset) / spread
        by_factor = (basis[:, :, None] * loadings[:, None]).reshape(
            len(points), parameters.factor.size
        )
        slopes = np.hstack([design / spread, -probit / spread**2 * by_factor])
        if self.scale == "probit":
            return probit[:, 0], slopes
        return ndtr(probit[:, 0]), slopes * np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi)

    def bands(self, at: Array, less: Array | None = None) -> Array:
        """Estimate, se, lower, upper and p value at the query's points."""
        query = self.query
        estimate, rows = self.linearised(query.points, at, less)
        fine = self.linearised(query.grid(), at, less)[1] if query.simultaneous else None
        dfs = self.inference.dfs(rows[:, : len(self.inference.working)])
        return t_bands(estimate, rows, self.covariance, dfs, query.alpha, fine)
