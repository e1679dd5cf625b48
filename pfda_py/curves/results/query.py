"""The arguments that all curve methods share, checked once."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.curves.results.population import Population
from pfda_py.design.columns.table import listed
from pfda_py.errors import PfdaError, check_choice, warn
from pfda_py.results.bands import TUBE_POINTS, band_columns, check_alpha, read_points


class Default(str):
    """A `covariates` that the caller left out. It gives way to "observed" on a response's scale."""


@dataclass(frozen=True)
class Query:
    """Which curves are wanted, where, and with what band.

    Attributes
    ----------
    population, block, level : the model, the block, and the level if one is named.
    points, index : where, as numbers and as the labels of the result.
    deriv, alpha, simultaneous : as the caller gave them.
    since : the point from which a mean's change is taken, if any.
    """

    population: Population
    block: int
    points: Array
    index: "pd.Index[Any]"
    deriv: int
    alpha: float
    simultaneous: bool
    level: int | None
    since: Array | None = None

    @classmethod
    def read(
        cls,
        population: Population,
        at: Any,
        of: str | None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> "Query":
        model = population.model
        block = model.find_block(of)
        own = model.structure.blocks[block]
        axis = model.encoding.axes[own.domain]
        points = read_points(at, axis, own.basis.domain)
        options = whole_number("deriv", deriv, 0), check_alpha(alpha), bool(simultaneous)
        if deriv and model.named is not None:
            raise PfdaError(
                "A fit with covariance= has a mean at each visit and no curve between them, so it "
                "has no derivative. For the change from a visit, give since= to mean_curve or "
                "difference; for a slope, fit without covariance=."
            )
        return cls(
            population, block, points, axis.from_numbers(points), *options, model.find_level(of)
        )

    def changing(self, since: Any) -> "Query":
        """For the change since a point, unless that is None."""
        if since is None:
            return self
        model = self.population.model
        own = model.structure.blocks[self.block]
        if (
            len(points := read_points(since, model.encoding.axes[own.domain], own.basis.domain))
            != 1
        ):
            raise PfdaError(f"since must be one point of the domain, not {since!r}.")
        return replace(self, since=points)

    @property
    def rows(self) -> slice:
        return self.population.model.structure.block_rows[self.block]

    @property
    def columns(self) -> Array:
        return self.population.columns(self.block, self.level)

    @property
    def labels(self) -> "pd.Index[Any]":
        return pd.Index(self.population.labels, name="component")[self.columns]

    def reference(self, covariates: str, given: Collection[str] = ()) -> Array:
        """The covariates at which a mean curve is shown, before any `given` columns are set."""
        check_choice("covariates", covariates, ("zero", "mean"))
        model, zero = self.population.model, covariates == "zero"
        self.warn_of_frozen_terms(zero=zero, given=given)
        if zero and isinstance(covariates, Default) and model.averages:
            of_change = self.deriv > 0 or self.since is not None
            model.averages.warn_of_zeros(model.encoding, of_change=of_change)
        return (model.shapes.baseline if zero else model.mean_multipliers)[None]

    def warn_of_frozen_terms(self, *, zero: bool = False, given: Collection[str] = ()) -> None:
        """Say which terms change with the domain in the model, but not in its curves."""
        model = self.population.model
        if model.averages:
            model.averages.warn_of_ties(model.encoding, given)
        if terms := model.shapes.frozen_terms(alone=zero):
            warn(
                f"These curves hold {listed(terms)} at {'zero' if zero else 'an average'}, though "
                "it changes with the domain. Use predict() for values along it, or write the term "
                "like arm:t or I(t > 5)."
            )

    def basis(self) -> Array:
        return self.population.basis(self.block, self.points, self.deriv)

    def design(self, covariates: Array) -> tuple[Array, float]:
        return self.population.design(self.block, self.points, self.deriv, covariates)

    def level_bands(self, covariates: Array, coefficients: Array, covariance: Array) -> Array:
        """Band columns of curves that carry the response's level: means and subjects' curves."""
        design, offset = self.design(covariates)
        fine = None
        if self.simultaneous:
            fine = self.population.design(self.block, self.grid(), self.deriv, covariates)[0]
        columns = band_columns(design, coefficients, covariance, self.alpha, fine)
        return columns + offset * np.array([1, 0, 1, 1])

    def shape_bands(self, coefficients: Array, covariance: Array) -> Array:
        """Band columns of curves in the block's basis alone: components."""
        fine = None
        if self.simultaneous:
            fine = self.population.basis(self.block, self.grid(), self.deriv)
        return band_columns(self.basis(), coefficients, covariance, self.alpha, fine)

    def grid(self) -> Array:
        """The points over which a simultaneous band holds."""
        low, high = self.population.model.structure.blocks[self.block].basis.domain
        return np.linspace(self.points.min(initial=low), self.points.max(initial=high), TUBE_POINTS)
