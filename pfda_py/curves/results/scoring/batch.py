"""Some subjects, scored: their coefficients, and their curves with any serial process."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import sizes
from pfda_py.curves.core.errors.forecast import Kriged, Projection, at_times
from pfda_py.curves.core.errors.rows import ErrorRows
from pfda_py.curves.core.estep import Posterior
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.query import Query
from pfda_py.results.bands import normal_critical, tube_critical

# Real curves keep their course longer than a serial process does, so their forecasts stray further.
_STRAYING = 0.4


@dataclass(frozen=True)
class Batch:
    """Consecutive subjects under one model.

    Attributes
    ----------
    population, subjects : the model, and the subjects' places among those asked for.
    scores : the posterior of their scores.
    covariances : those of `coefficients`, if they were asked for.
    errors : by response, the rows under its error model.
    sizes : `posterior_sizes`, if subjects differ in size and covariances were asked for.
    heights : for a latent class, each subject's log odds of it, given its rows.
    """

    population: Population
    subjects: slice
    scores: Posterior
    covariances: Array | None
    errors: dict[int, ErrorRows]
    sizes: Array | None = None
    heights: Array | None = None

    @cached_property
    def coefficients(self) -> Array:
        """(subjects, n_fixed), of the mean and the loadings' part of each subject's curve."""
        parameters = self.population.parameters
        coefficients = np.tile(parameters.fixed, (self.scores.mean.shape[1], 1))
        coefficients[:, : len(parameters.factor)] += (parameters.factor @ self.scores.mean).T
        return coefficients

    @property
    def _process(self) -> ErrorRows:
        """The rows of a serial process, which only a model of one block predicts with."""
        (response,) = self.population.model.structure.processes
        return self.errors[response]

    def moments(self, subjects: Array, times: Array, design: Array) -> Array:
        """For rows with a `design` (rows, responses, n_fixed), on the standardised scale:

        the mean, and its variance from the scores alone if a response is discrete. With
        `covariances`, also its variance from all but the process, the variances of the process and
        of the noise at the subject's likeliest size, the variance of the log of that size, and
        the reciprocal of the degrees of freedom of the subject's t distribution.
        """
        structure, parameters = self.population.model.structure, self.population.parameters
        moments = np.zeros((7, *design.shape[:2]))
        mean, of_scores, variance, process, noise, size_variances, of_size = moments
        design = design.copy() if structure.serial else design
        for r in structure.processes:
            kriged = self._kriged(subjects, times)
            design[:, r] -= kriged.design
            mean[:, r], variance[:, r] = kriged.offset + kriged.shifts, kriged.shifts**2
            process[:, r] = kriged.remainder * parameters.variances[r]
        mean += np.einsum("nra,na->nr", design, self.coefficients[subjects])
        if structure.discrete.any():
            loadings = design[:, :, : structure.n_curve] @ parameters.factor
            spread = self.scores.covariance.transpose(2, 0, 1)[subjects]
            of_scores += np.maximum((loadings @ spread * loadings).sum(axis=2), 0.0)
        if self.covariances is None:
            return moments[:2]
        variance += np.maximum((design @ self.covariances[subjects] * design).sum(axis=2), 0.0)
        noise += parameters.variances
        for r, rows in self.errors.items():
            noise[:, r] *= (1 - rows.process.share) * rows.squares_at(subjects, times)
            size_variances[:, r] = rows.weights.size_variances[subjects]
            if rows.model.serial:
                beyond = rows.is_beyond(subjects, times)
                noise[:, r] += _STRAYING * beyond * (variance + process)[:, r]
        if self.sizes is not None:
            moments[2:5] *= self.sizes[0, subjects]
            of_size += self.sizes[1, subjects]
        return moments

    def component_scores(self, population: Population) -> tuple[Array, Array]:
        """Means and variances (subjects, K) of the scores on a `population`'s components."""
        parameters = self.population.parameters
        if not self.population.model.structure.serial:
            root = population.deviations[:, None] * parameters.root[population.kept]
            if self.heights is not None:  # a class may have its own variances
                root *= (sizes(parameters) / sizes(population.parameters))[population.kept, None]
            spread = np.tensordot(root, self.scores.covariance, 1)
            return (root @ self.scores.mean).T, np.einsum("jkn,jk->nj", spread, root)
        factor = np.pad(
            parameters.factor, ((0, len(parameters.fixed) - len(parameters.factor)), (0, 0))
        )
        coefficients, covariances = self._smoothed(
            Projection.of(population.model.structure.blocks[0]),
            factor @ self.scores.covariance.transpose(2, 0, 1) @ factor.T,
        )
        units = np.zeros((len(factor), len(population.labels)))
        units[: len(parameters.factor)] = (
            population.shown.loadings * population.deviations / sizes(population.shown) ** 2
        )
        return (coefficients - parameters.fixed) @ units, (covariances @ units * units).sum(axis=1)

    def bands(self, query: Query, covariates: Array) -> Array:
        """Band columns (subjects, points, 4). A process has no slope; its projection's is taken."""
        if query.deriv or not self.population.model.structure.serial:
            return query.level_bands(covariates, *self.smooth(query.block))
        estimate, se, _ = self._curves(query.points, covariates)
        se *= np.sqrt(self._size(0))
        critical = np.asarray(normal_critical(query.alpha))
        if query.simultaneous:
            critical = tube_critical(query.alpha, self._path_lengths(query.grid(), covariates))[
                :, None
            ]
        return np.stack([estimate, se, estimate - critical * se, estimate + critical * se], axis=-1)

    def smooth(self, block: int) -> tuple[Array, Array]:
        """The coefficients and covariances of curves that have slopes: any process is smoothed."""
        assert self.covariances is not None
        structure = self.population.model.structure
        coefficients, covariances = self.coefficients, self.covariances
        if structure.serial:
            projection = Projection.smoothing(structure.blocks[0], self._process.model.visits)
            coefficients, covariances = self._smoothed(projection, covariances)
        return coefficients, covariances * self._size(block)[..., None]

    def _size(self, block: int) -> Array:
        """The factor (subjects, 1) on the variances of a block's curves."""
        response = self.population.model.structure.blocks[block].response
        return np.ones((1, 1)) if self.sizes is None else self.sizes[0][:, [response]]

    def _curves(self, points: Array, covariates: Array) -> tuple[Array, Array, Array]:
        """Values and standard errors (subjects, points), and what takes coefficients to them."""
        population, rows = self.population, self._process
        scale = population.model.response_scaling.scales[0]
        kriged = self._on_grid(points)
        shifts = kriged.shifts.reshape(len(self.coefficients), len(points))
        design, offset = population.design(0, points, 0, covariates)
        design = design - scale * kriged.design.reshape(design.shape)
        values = (design @ self.coefficients[:, :, None])[:, :, 0] + offset
        units = (
            scale**2 * population.parameters.variances[0] * np.exp(rows.weights.size_variances / 2)
        )
        variances = np.maximum((design @ self.covariances * design).sum(axis=2), 0.0)
        variances += kriged.remainder.reshape(values.shape) * units[:, None] + (scale * shifts) ** 2
        values += scale * (kriged.offset.reshape(values.shape) + shifts)
        return values, np.sqrt(variances), design

    def _kriged(self, subjects: Array, times: Array) -> Kriged:
        """The process of `subjects[j]` at `times[j]`."""
        kriged, model = at_times(self._process, subjects, times), self.population.model
        if model.companion is None:
            return kriged
        state = self.population.parameters, self.scores, self._process, kriged
        return replace(kriged, shifts=model.companion.shifts(*state, subjects, times))

    def _on_grid(self, points: Array) -> Kriged:
        """Each subject's process at the points in turn."""
        n = len(self.coefficients)
        return self._kriged(np.repeat(np.arange(n), len(points)), np.tile(points, n))

    def _path_lengths(self, grid: Array, covariates: Array) -> Array:
        """For the tube formula, from the variance of the change between points of the grid."""
        rows, population = self._process, self.population
        _, se, design = self._curves(grid, covariates)
        steps, model = np.diff(design, axis=1), rows.model
        rate = (
            2
            * rows.process.share
            * np.diff(grid)
            / model.range(rows.shape)
            * model.trend(rows.shape, grid[1:])
        )
        units = (
            population.parameters.variances[0] * population.model.response_scaling.scales[0] ** 2
        )
        changes = (steps @ self.covariances * steps).sum(axis=2) + units * np.outer(
            rows.expected_sizes, rate
        )
        products = np.maximum(se[:, 1:] * se[:, :-1], 1e-300)
        return np.arccos(np.clip(1 - changes / products / 2, 0.0, 1.0)).sum(axis=1)

    def _smoothed(self, projection: Projection, covariances: Array) -> tuple[Array, Array]:
        """The coefficients and their covariances, with the process projected on the basis."""
        structure = self.population.model.structure
        kriged, p = projection.kriged(self._process), structure.n_curve
        kept = np.tile(np.eye(structure.n_fixed), (len(covariances), 1, 1))
        kept[:, :p] -= kriged.design
        coefficients = (kept @ self.coefficients[:, :, None])[:, :, 0]
        covariances = kept @ covariances @ kept.transpose(0, 2, 1)
        coefficients[:, :p] += kriged.offset
        if self.population.model.companion is not None:
            shifts = self._on_grid(projection.nodes).shifts.reshape(len(coefficients), -1)
            coefficients[:, :p] += shifts @ projection.matrix
        covariances[:, :p, :p] += kriged.remainder * self.population.parameters.variances[0]
        return coefficients, covariances
