"""Means and components in the user's units, as linear functions of the core's coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import component_changes, score_covariance_changes, sizes
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.fitting.covariance import WhiteCovariance
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.spectrum import spectrum_changes, variance_shares, whole_spectrum
from pfda_py.curves.model import CurveModel, Estimate, Predictor

_STEP = 1e-6


@dataclass(frozen=True)
class Population:
    """A `model` at one set of `parameters`, whose components are principal."""

    model: CurveModel
    parameters: Parameters

    def under(self, predictor: Predictor) -> "Population":
        """The population as one of the fit's predictors sees it."""
        model = replace(self.model, structure=predictor.structure, companion=predictor.companion)
        return Population(model, predictor.parameters)

    @cached_property
    def whole(self) -> Parameters:
        """With all the components of the smooth variation, a serial process' included."""
        return whole_spectrum(self.model.structure, self.parameters)

    @cached_property
    def shown(self) -> Parameters:
        """With the components that are reported."""
        whole, k, kept = self.whole, self.model.shown, self.kept
        if k is None:
            return whole
        scores = {"loadings": whole.loadings[:, kept], "correlation": np.eye(len(kept))}
        return replace(whole, k=k if isinstance(k, tuple) else (k,), **scores)

    @cached_property
    def kept(self) -> Array:
        """Their places in `whole`."""
        counts = zip(
            self.whole.columns, np.atleast_1d(self.model.shown or self.whole.k), strict=True
        )
        return np.concatenate([own.start + np.arange(k) for own, k in counts])

    @cached_property
    def labels(self) -> list[str]:
        k, prefixes = self.shown.k, [name and f"{name}:" for name in self.model.set_names]
        return [f"{p}PC{j + 1}" for p, count in zip(prefixes, k, strict=True) for j in range(count)]

    @cached_property
    def _metric(self) -> Array:
        return self.model.structure.by_row(self.model.block_scales**2)

    @cached_property
    def _units(self) -> Array:
        return self.shown.loadings / sizes(self.shown)

    @cached_property
    def _norms(self) -> Array:
        return np.sqrt(np.maximum(self._metric @ self._units**2, 1e-300))

    @cached_property
    def deviations(self) -> Array:
        """The standard deviation of each component's scores."""
        return sizes(self.shown) * self._norms

    @cached_property
    def components(self) -> Array:
        """Coefficients (n_curve, K) of the components, each with unit integral of its square."""
        return self._units / self._norms

    @cached_property
    def shares(self) -> Array:
        """Each component's share of its set's variance, any process included; standardised."""
        return variance_shares(self.model.structure, self.parameters)[self.kept]

    @cached_property
    def coefficient_units(self) -> Array:
        """The matrix that takes the standardised covariate coefficients to `params`."""
        model = self.model
        listed = model.covariate_scaling.matrix[model.listed]
        return np.kron(np.diag(model.response_scaling.scales), listed)

    @property
    def coefficients(self) -> Array:
        return self.coefficient_units @ self.parameters.fixed[self.model.structure.n_curve :]

    @property
    def intercept_variances(self) -> Array:
        """Those of the random intercepts, on the standardised scale."""
        structure, matrix = self.model.structure, self.model.covariate_scaling.matrix
        units = matrix.diagonal()[[structure.smooths[s][0] for s in structure.intercepts]]
        ridges = self.parameters.smooth_penalties[list(structure.intercepts)]
        return units**2 / ridges

    def shape(self, response: int) -> Array:
        """That of a response's family or error model."""
        return self.parameters.shape[self.model.structure.shape_rows[response]]

    def columns(self, block: int, level: int | None = None) -> Array:
        """The places of the components that a block carries: at one `level`, or at all."""
        sets, k = self.model.structure.prior.sets_of(block), self.shown.k
        wanted = sets if level is None else sets[level]
        return np.flatnonzero(np.isin(np.repeat(np.arange(len(k)), k), wanted))

    def average_variance(self, block: int, level: int | None) -> float:
        """The variance of a block's curves at a level, averaged over the domain."""
        structure = self.model.structure
        levels = structure.prior.levels(self.parameters.k)
        own = self.parameters.factor[structure.block_rows[block], levels == level]
        scale = self.model.response_scaling.scales[structure.blocks[block].response]
        return float(np.square(scale * own).sum())

    def basis(self, block: int, points: Array, deriv: int = 0) -> Array:
        """What takes a block's coefficients to a curve in the response's units."""
        own = self.model.structure.blocks[block]
        return own.basis(points, deriv) * self.model.response_scaling.scales[own.response]

    def design(
        self, block: int, points: Array, deriv: int, multipliers: Array
    ) -> tuple[Array, float]:
        """A block's curve is ``matrix @ fixed + offset``, with matrix (..., points, n_fixed).

        A response's first block carries its level. Each carries the covariates that have a shape
        over its domain. `multipliers` are (..., 1 or points, q).
        """
        model, structure = self.model, self.model.structure
        own, scaling = structure.blocks[block], model.response_scaling
        level = own is structure.blocks_of(own.response)[0] and deriv == 0
        plain = multipliers * (model.shapes.crossed < 0) - model.covariate_scaling.centres
        shaped = multipliers - model.shapes.held(model.mean_multipliers)
        covariates = shaped * self._shapes(block, points, deriv) + level * plain
        matrix = np.zeros((*covariates.shape[:-2], len(points), structure.n_fixed))
        matrix[..., structure.block_rows[block]] = self.basis(block, points, deriv)
        units = scaling.scales[own.response] * model.covariate_scaling.matrix
        matrix[..., structure.covariate_rows[own.response]] = covariates @ units
        return matrix, level * float(scaling.centres[own.response])

    def effects(self, block: int, points: Array, deriv: int) -> tuple[Array, Array]:
        """A block's curve where all multipliers are zero, and its slopes (points, q) by them."""
        model, structure, fixed = self.model, self.model.structure, self.parameters.fixed
        own = structure.blocks[block]
        design, offset = self.design(block, points, deriv, np.zeros((1, structure.n_covariates)))
        level = own is structure.blocks_of(own.response)[0] and deriv == 0
        coefficients = (
            model.covariate_scaling.matrix @ fixed[structure.covariate_rows[own.response]]
        )
        shapes = self._shapes(block, points, deriv) + level * (model.shapes.crossed < 0)
        return design @ fixed + offset, shapes * coefficients * model.response_scaling.scales[
            own.response
        ]

    def _shapes(self, block: int, points: Array, deriv: int) -> Array:
        """The covariates' shapes, or their derivatives by differences within the domain.

        Of the differences to the left and right the smaller is taken, which passes over a step.
        """
        own, shapes = self.model.structure.blocks[block], self.model.shapes.at
        if deriv == 0:
            return shapes(own.domain, points)
        (low, high), reach = own.basis.domain, own.length * _STEP ** (1 / deriv)
        ends = np.minimum(low, points), np.maximum(high, points) - reach * (1 + _STEP)
        sides = []
        for first in (np.clip(points - reach, *ends), np.clip(points, *ends)):
            values = [shapes(own.domain, first + reach * j / deriv) for j in range(deriv + 1)]
            sides.append(np.diff(values, deriv, axis=0)[0] * (deriv / reach) ** deriv)
        return np.where(np.abs(sides[0]) < np.abs(sides[1]), *sides)

    def surface(
        self, first: int, second: int, rows: Array, columns: Array, level: int | None = None
    ) -> Array:
        """The covariance of one block's curve at `rows` with another's at `columns`."""
        structure, factor = self.model.structure, self.parameters.factor
        if level is not None:
            factor = factor[:, structure.prior.levels(self.parameters.k) == level]
        left = self.basis(first, rows) @ factor[structure.block_rows[first]]
        surface = left @ (self.basis(second, columns) @ factor[structure.block_rows[second]]).T
        r = structure.blocks[first].response
        if first == second and (errors := structure.processes.get(r)):
            process = errors.process_covariance(self.shape(r), rows, columns)
            surface += self._error_variances[r] * errors.mean_size * process
        return surface

    @property
    def _error_variances(self) -> Array:
        variances = self.parameters.variances * self.model.response_scaling.scales**2
        return variances * (self.model.named is None)

    @property
    def noise_variances(self) -> Array:
        """Each response's variance of the independent part of the errors, in the user's units."""
        variances = self._error_variances
        for r, errors in self.model.structure.errors.items():
            variances[r] *= errors.typical_noise(self.shape(r))
        return variances

    def noise(self, response: int, points: Array) -> Array:
        """That variance at some points of the first domain."""
        errors = self.model.structure.errors.get(response, ErrorModel())
        own = errors.noise(self.shape(response), points) if errors.parts else np.ones(len(points))
        return self._error_variances[response] * own

    def variance(self, block: int, points: Array, level: int | None = None) -> Array:
        """The variance between subjects of a block's curve: the diagonal of its `surface`."""
        structure, r = self.model.structure, self.model.structure.blocks[block].response
        factor = self.parameters.factor[structure.block_rows[block]]
        if level is not None:
            factor = factor[:, structure.prior.levels(self.parameters.k) == level]
        variances = np.square(self.basis(block, points) @ factor).sum(axis=1)
        if errors := structure.processes.get(r):
            share = errors.mean_size * errors.share(self.shape(r))
            variances += self._error_variances[r] * share * errors.trend(self.shape(r), points)
        return variances

    def changes(self, estimate: Estimate) -> Array:
        """Changes (n_curve, K, m) of `whole`'s factor; outer products sum to its covariance."""
        structure, shape = self.model.structure, self.whole.loadings.shape
        if (covariance := estimate.component_covariance) is not None:
            unreported = (0, 0), (0, shape[1] - len(self.labels)), (0, 0)
            return np.pad(_root(covariance).reshape(shape[0], len(self.labels), -1), unreported)
        first = structure.n_fixed
        if structure.serial:  # a fit saved in formats 2 to 4
            changes = _root(estimate.covariance[first:, first:])
            return spectrum_changes(structure, self.parameters, changes)
        own = slice(first, first + self.parameters.factor.size)
        if isinstance(estimate.covariance, WhiteCovariance):
            return estimate.covariance.root()[own].reshape(*shape, -1)
        return _root(estimate.covariance[own, own]).reshape(*shape, -1)

    def component_changes(self, changes: Array) -> Array:
        """First-order changes (n_curve, K, m) of `components`, for changes of the factor."""
        turned = component_changes(self.model.structure, self.whole, changes)[:, self.kept]
        stretch = np.einsum("aj,ajm->jm", self._metric[:, None] * self._units, turned)
        return (
            turned - self._units[:, :, None] * stretch / self._norms[:, None] ** 2
        ) / self._norms[:, None]

    def score_changes(self, changes: Array) -> tuple[Array, Array]:
        """First-order changes of scaled log variances (K, m) and correlations (K, K, m)."""
        structure, parameters, size = self.model.structure, self.whole, sizes(self.whole)
        relative = score_covariance_changes(structure, parameters, changes)
        relative /= np.maximum(np.outer(size, size), 1e-30)[:, :, None]
        logs = np.einsum("jjm->jm", relative)
        correlations = relative - parameters.correlation[:, :, None] * (logs + logs[:, None]) / 2
        return logs[self.kept], correlations


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0.0))
