"""Gaussian rows: with independent and equal errors, or under an error model."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.curvature import average_information, with_loadings
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.errors.robust import TailCounts, reweigh
from pfda_py.curves.core.errors.rows import ErrorRows, ErrorWeights, Residuals, clip_absurd
from pfda_py.curves.core.estep import Conditioned, response_curves
from pfda_py.curves.core.information import Projections
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band, LocalRows, Products
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.terms.base import Rounding, Term


class GaussianTerm(Term):
    """Independent errors of one variance. Their cross-products never change."""

    def __init__(self, response: int, band: Band, subjects: Observations) -> None:
        super().__init__(response, band, subjects)
        self.plain = Products.of(self.local_rows())

    def error_rows(self) -> ErrorRows:
        rows = self.local_rows()
        times = np.zeros(len(rows.response))
        return ErrorRows(rows, times, ErrorModel(), ErrorWeights.even(rows), np.empty(0))

    def residuals(self, given: Conditioned) -> Residuals:
        r = self.response
        if r not in given.memory:
            curves = response_curves(given.structure, given.parameters, r)
            variance = given.parameters.variances[r]
            given.memory[r] = Residuals(self.error_rows(), *curves, variance, given.scores)
        return given.memory[r]

    def level_slopes(self, given: Conditioned) -> Array:
        residuals = self.residuals(given)
        return residuals.source.process.solve(residuals.mean[None])[0] / residuals.deviations

    def subject_gradients(self, given: Conditioned) -> Array:
        residuals, scores = self.residuals(given), given.scores
        explained = scores.precisions[self.response].traces(scores.covariance)
        return (residuals.source.rows.by_subject(residuals.mean[None] ** 2 - 1) + explained) / 2

    def subject_heights(self, given: Conditioned) -> Array:
        residuals = self.residuals(given)
        squares = residuals.mean[None] ** 2 + np.log(2 * np.pi * residuals.variance)
        return -residuals.source.rows.by_subject(squares)[0] / 2

    def left_out(self, given: Conditioned) -> Array:
        residuals, values = self.residuals(given), self.subjects.responses[:, self.response]
        source, (errors, variances) = residuals.source, residuals.left_out()
        clipped = (values[~np.isnan(values)] - source.rows.response) / residuals.deviations
        z = (errors + clipped) / np.sqrt(source.process.at_full_weight(variances))
        # The row has also had its say in the size of its subject's errors.
        said = source.weights.size_variances[source.rows.subjects] / 2
        rest = np.maximum(1 - said * errors**2 / variances, 0.25) / np.maximum(1 - said, 0.25)
        return np.array([z / np.sqrt(rest), source.weights.rows, z * np.nan, z * np.nan])


class ErrorTerm(GaussianTerm):
    """Serial, unequal or heavy-tailed errors. `rows` are whitened for each value of the shape."""

    def __init__(
        self, response: int, band: Band, subjects: Observations, model: ErrorModel
    ) -> None:
        Term.__init__(self, response, band, subjects)
        rows = self.local_rows()
        own = clip_absurd(rows) if model.tail else rows
        times = subjects.domains[~np.isnan(subjects.responses[:, response]), 0]
        self.rows = ErrorRows(own, times, model, ErrorWeights.even(own), np.zeros(len(model.ridge)))

    @property
    def plain(self) -> Products:  # type: ignore[override]
        """They are seldom read, and so are not kept."""
        return Products.of(self.local_rows())

    def error_rows(self) -> ErrorRows:
        return self.rows

    def products(self, structure: Structure, parameters: Parameters) -> tuple[Products, float]:
        self.rows = self.rows.at(parameters.shape[structure.shape_rows[self.response]])
        return self.rows.products, self.rows.correction

    def gaussian_rows(self, given: Conditioned) -> LocalRows:
        return self.rows.rows

    def whiten(self, columns: Array) -> Array:
        return self.rows.whiten(columns)

    def amend(self, given: Conditioned, gradient: Array) -> None:
        if len(self.rows.shape):
            slopes = self.rows.rows.row_weights.total(self.residuals(given).slopes[1:])
            gradient[given.own_parameters(self.response)[1:]] = slopes

    def gradient(self, given: Conditioned) -> Array:
        """The whole gradient of a model of this one response, without any cross-products."""
        residuals, rows = self.residuals(given), self.rows.rows
        slopes = residuals.level_slopes()
        by_curve, by_level = rows.project(slopes), rows.row_weights.times(slopes[0])
        own = rows.row_weights.total(residuals.slopes)
        return np.concatenate(
            [by_curve[:, 0], by_level @ rows.covariates, by_curve[:, 1:].ravel(), own]
        )

    def subject_gradients(self, given: Conditioned) -> Array:
        return self.rows.rows.by_subject(self.residuals(given).slopes)

    def restrict(self, given: Conditioned, root: Array, leverage: Array, gradient: Array) -> None:
        r, structure = self.response, given.structure
        own = root[structure.response_rows[r]], root[structure.covariate_rows[r]]
        means = (leverage @ root).reshape(*given.scores.mean.T.shape, root.shape[1])
        slopes = self.residuals(given).restriction_slopes(*own, means.swapaxes(0, 1))
        gradient[given.own_parameters(r)[1:]] = self.rows.rows.row_weights.total(slopes[1:])

    def border(self, given: Conditioned, projections: Projections, information: Array) -> None:
        if not len(self.rows.shape):
            return
        structure, own = given.structure, given.own_parameters(self.response)[1:]
        rows = structure.response_rows[self.response]
        by_factor = with_loadings(self.residuals(given), projections, rows)
        mixed = given.layout.of_factor(given.parameters, by_factor)
        factor = slice(structure.n_fixed, structure.n_fixed + mixed.shape[1])
        information[own, factor], information[factor, own] = mixed, mixed.T
        self.corner(given, information)

    def corner(self, given: Conditioned, information: Array) -> None:
        """Fill in the one part of the `border` that depends on the responses."""
        own = given.own_parameters(self.response)
        information[np.ix_(own, own)] = average_information(self.residuals(given))

    def reweigh(self, given: Conditioned) -> TailCounts:
        weights, counts = reweigh(self.residuals(given), self.response)
        self.rows = replace(self.rows, weights=weights)
        return counts

    def remodel(self, likelihood: ErrorModel, efficiency: float = 1.0) -> None:
        weights = replace(self.rows.weights, rows=self.rows.weights.rows * efficiency)
        self.rows = replace(self.rows, model=likelihood, weights=weights)

    def rounding(self, tolerance: float) -> Rounding:
        rows = self.rows
        least = (rows.process.noise * rows.sizes**2).min(initial=1.0)
        return Rounding(0.0, least, (1 / rows.weights.rows).sum() * rows.model.serial)
