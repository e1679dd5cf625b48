"""Predictor curves as coefficients in a basis, predicted by a curve model where data are sparse."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth

from pfda_py.arrays import Array
from pfda_py.basis.diagonal import Diagonal
from pfda_py.control import Control
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block, Structure
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.search import Search

_LEAST_ERROR_VARIANCE = 1e-8
_PENALTIES = 60
_MARGIN = 1e3


@dataclass(frozen=True)
class Visits:
    """Where one predictor curve was observed.

    Attributes
    ----------
    block : the basis in which the curve is represented, with its roughness.
    subjects, points : each observation's subject code and point, sorted by subject and then point.
    count : the number of subjects, including any without an observation.
    """

    block: Block
    subjects: Array
    points: Array
    count: int

    @cached_property
    def offsets(self) -> Array:
        return np.searchsorted(self.subjects, np.arange(self.count + 1))

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """The points of a typical subject, and the subjects observed at exactly those points."""
        counts = np.diff(self.offsets)
        size = int(np.bincount(counts).argmax())
        alike = np.flatnonzero(counts == size)
        table = self.points[self.offsets[alike, None] + np.arange(size)]
        grid = table[np.argsort(table.sum(axis=1))[len(table) // 2]]
        return grid, alike[(table == grid).all(axis=1)]

    @cached_property
    def on_grid(self) -> Array:
        return self.block.basis(self.grid[0])

    @cached_property
    def projector(self) -> tuple[Array, float]:
        """The least-squares map from values on the grid, and the least eigenvalue of its B'B."""
        basis = self.on_grid
        return np.linalg.pinv(basis), float(np.linalg.eigvalsh(basis.T @ basis)[0])

    @property
    def share_grid(self) -> bool:
        """Whether at least half of the subjects, and more than one, have the grid."""
        return len(self.grid[1]) >= max(self.count / 2, 2) and len(self.grid[0]) > 0

    @property
    def grid_suffices(self) -> bool:
        """Whether least squares on the grid is well conditioned and leaves residuals."""
        return self.block.size < len(self.grid[0]) and self.projector[1] >= self.block.size / 2

    @cached_property
    def _span(self) -> Array:
        return orth(self.on_grid, 1e-10)

    def leftover(self, table: Array) -> float:
        """The residual variance of least squares on rows of values on the grid."""
        squares = np.sum(table**2) - np.sum((table @ self._span) ** 2)
        return float(max(squares, 0.0) / len(table) / (len(self._span) - self._span.shape[1]))

    def table(self, values: Array) -> Array:
        """The values of the subjects who have the grid, a row each."""
        grid, alike = self.grid
        if len(alike) == self.count:
            return values.reshape(self.count, -1)
        return values[self.offsets[alike, None] + np.arange(len(grid))]

    def observations(self, values: Array, subjects: Array) -> Observations:
        empty = np.empty((len(values), 0))
        rows = Observations(values[:, None], self.points[:, None], empty, self.offsets)
        return rows.take(subjects)

    def sample(self, values: Array, subjects: Array, block: Block | None = None) -> Sample:
        """These subjects as a sample of the single continuous model, in `block` if it is given."""
        structure = Structure((block or self.block,), (ErrorModel(),))
        return Sample(structure, self.observations(values, subjects))


@dataclass(frozen=True)
class Completion:
    """How one curve is turned into coefficients, at the fit and for new subjects alike.

    A well-observed subject gets least squares. Any other is completed: it gets its posterior mean.

    Attributes
    ----------
    block : the basis B, with its roughness.
    centre, scale : the mean and standard deviation by which the values are standardised.
    enough : a subject is well observed if its B'B has no eigenvalue below this.
    parameters, converged : the curve model of the standardised values, and whether it converged.
    typical : the posterior covariance of the scores, averaged over all fitted subjects with 0 for
        the well observed. None if no subject was completed.
    """

    block: Block
    centre: float
    scale: float
    enough: float
    parameters: Parameters
    converged: bool = True
    typical: Array | None = None

    @classmethod
    def learn(
        cls,
        visits: Visits,
        values: Array,
        settings: Settings,
        *,
        smooth: bool = False,
        guide: Block | None = None,
    ) -> "Completion":
        """Estimate the curve model: from least-squares coefficients if most subjects have them.

        Otherwise it is fitted by EM, with the roughness of `guide` if that is given. With `smooth`,
        it comes from smoothing splines on the common grid. With neither option the basis may be the
        caller's, and a common grid gets least squares whenever that has full rank.
        """
        block, centre, scale = visits.block, float(values.mean()), float(values.std())
        enough, values = block.size / 2, (values - centre) / scale
        lenient = not smooth and guide is None
        if lenient and 2 * len(visits.grid[1]) >= visits.count and visits.projector[1] > 1e-6:
            enough = min(enough, visits.projector[1] / 2)
        coefficients, squares, spare = _least_squares(visits, values, enough)
        sparse = np.isnan(coefficients[:, 0])
        seen = coefficients[~sparse]
        if smooth:
            parameters, converged = _from_smoothing(visits, values), True
        elif len(seen) == visits.count or len(seen) >= max(visits.count / 2, 2 * block.size):
            parameters, converged = _from_seen(visits, seen, squares, spare), True
        else:
            parameters, converged = _fit_core(visits, values, guide or block, settings)
        learnt = cls(block, centre, scale, enough, parameters, converged)
        if not sparse.any():
            return learnt
        parts = learnt._posteriors(visits, values, sparse)
        total = np.sum([covariance.sum(axis=2) for _, _, covariance in parts], axis=0)
        return replace(learnt, typical=total / visits.count)

    def __call__(self, visits: Visits, values: Array) -> tuple[Array, Array]:
        """Coefficients (subjects, size) of the curves less `centre`, and which were completed."""
        values = (values - self.centre) / self.scale
        coefficients = _least_squares(visits, values, self.enough)[0]
        sparse = np.isnan(coefficients[:, 0])
        for subjects, scores, _ in self._posteriors(visits, values, sparse):
            coefficients[subjects] = self.parameters.fixed + (self.parameters.factor @ scores).T
        return coefficients * self.scale, sparse

    def excess_variance(self, visits: Visits, values: Array, weights: Array) -> Array:
        """Each subject's posterior variance of ``coefficients @ weights``, minus a baseline.

        The baseline is its average over the fitted subjects, which the error variance already
        holds.
        """
        values, variances = (values - self.centre) / self.scale, np.zeros(visits.count)
        sparse = np.isnan(_least_squares(visits, values, self.enough)[0][:, 0])
        gradient = self.scale * weights @ self.parameters.factor
        for subjects, _, covariance in self._posteriors(visits, values, sparse):
            variances[subjects] = gradient @ (gradient @ covariance)
        return variances - (0.0 if self.typical is None else gradient @ self.typical @ gradient)

    def _posteriors(
        self, visits: Visits, values: Array, sparse: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield batches of `sparse` subjects, with the means and covariances of their scores.

        Subjects run along the last axis of both.
        """
        others = np.flatnonzero(sparse)
        if len(others) and visits.share_grid and sparse[alike := visits.grid[1]].all():
            yield alike, *self._grid_posterior(visits, values)
            others = np.setdiff1d(others, alike, assume_unique=True)
        if len(others):
            sample = visits.sample(values, others)
            for each in (given.scores for given in sample.conditioned(self.parameters)):
                subjects, others = np.split(others, [each.mean.shape[1]])
                yield subjects, each.mean, each.covariance

    def _grid_posterior(self, visits: Visits, values: Array) -> tuple[Array, Array]:
        """The posterior means and covariances of the scores of all subjects on the common grid."""
        parameters, noise = self.parameters, self.parameters.variances[0]
        design = visits.on_grid @ parameters.factor
        residuals = visits.table(values) - visits.on_grid @ parameters.fixed
        left, singular, right = np.linalg.svd(design, full_matrices=False)
        gains = singular / (singular**2 + noise)
        covariance = np.eye(design.shape[1]) - right.T * (gains * singular) @ right
        shape = (*covariance.shape, len(residuals))
        return right.T * gains @ (residuals @ left).T, np.broadcast_to(covariance[..., None], shape)


def _from_seen(visits: Visits, seen: Array, squares: float, spare: int) -> Parameters:
    loadings = _root(np.atleast_2d(np.cov(seen.T)))
    noise = squares / spare if spare >= visits.block.size else _fine_variance(visits, loadings)
    return _full_model(seen.mean(axis=0), loadings, noise)


def _from_smoothing(visits: Visits, values: Array) -> Parameters:
    """A curve model for a common grid that is too short or uneven for least squares.

    Each subject's curve is fitted by a smoothing spline, all with one penalty. As in a step of EM,
    their posterior covariance is added to that of the fits, so the result has full rank.
    """
    table = visits.table(values)
    mean = table.mean(axis=0)
    diagonal = Diagonal.of(visits.on_grid, np.diag(np.sqrt(visits.block.roughness)))
    axes, centred = visits.on_grid @ diagonal.directions, table - mean
    scores = centred @ axes
    spare = len(axes) - axes.shape[1]
    rest = np.sum((centred - scores @ axes.T) ** 2) if spare else 0.0
    penalty, noise = _restricted_fit(diagonal, scores, rest, spare)
    shrinkage = diagonal.shrinkage(penalty)
    spread = np.cov((scores * shrinkage).T) + noise * np.diag(shrinkage)
    covariance = diagonal.directions @ spread @ diagonal.directions.T
    covariance += diagonal.unseen @ diagonal.unseen.T * noise / penalty
    centre = diagonal.directions @ (diagonal.shrinkage(penalty / len(table)) * (mean @ axes))
    return _full_model(centre, _root(covariance), noise)


def _restricted_fit(
    diagonal: Diagonal, scores: Array, rest: float, spare: int
) -> tuple[float, float]:
    """The penalty and the error variance, from the restricted likelihood of all subjects.

    They are posterior means on the log scale, since three points leave that likelihood flat.
    """
    bends, subjects = diagonal.roughness > 0, len(scores) - 1
    roughness, squares = diagonal.roughness[bends], np.sum(scores[:, bends] ** 2, axis=0)
    # Without residuals, bends pass for noise. A coefficient would swell to undo their shrinkage.
    most = _MARGIN / roughness.min() if spare else np.exp(-np.log(roughness).mean())
    penalties = np.geomspace(1 / _MARGIN / roughness.max(), most, _PENALTIES)
    removed = 1 / (1 + 1 / np.outer(penalties, roughness))
    count = subjects * (len(roughness) + spare)
    noises = np.maximum((rest + removed @ squares) / count, _LEAST_ERROR_VARIANCE)
    likelihoods = (subjects * np.log(removed).sum(axis=1) - count * np.log(noises)) / 2
    weights = np.exp(likelihoods - likelihoods.max())
    penalty, noise = np.exp(np.log([penalties, noises]) @ weights / weights.sum())
    return float(penalty), float(noise)


def _root(covariance: Array) -> Array:
    variances, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(variances, 0.0))


def _full_model(mean: Array, loadings: Array, noise: float) -> Parameters:
    error = np.array([max(noise, _LEAST_ERROR_VARIANCE)])
    return Parameters(mean, loadings, np.eye(len(mean)), error, (len(mean),))


def _fine_variance(visits: Visits, loadings: Array) -> float:
    """The error variance where the basis interpolates the grid, which leaves no residual.

    It is the mean of the smaller half of the values' principal variances.
    """
    variances = np.linalg.svd(visits.on_grid @ loadings, compute_uv=False)[: visits.count - 1] ** 2
    return float(variances[len(variances) // 2 :].mean())


def _least_squares(visits: Visits, values: Array, enough: float) -> tuple[Array, float, int]:
    """Each subject's coefficients, NaN if it is sparse, and the pooled residual SS and df."""
    block, counts = visits.block, np.diff(visits.offsets)
    coefficients, squares = np.full((visits.count, block.size), np.nan), 0.0
    if not len(values):
        return coefficients, 0.0, 0
    grid, alike = visits.grid
    if len(grid) >= block.size and visits.projector[1] >= enough:
        table = visits.table(values)
        coefficients[alike] = table @ visits.projector[0].T
        squares += np.vdot(table, table) - np.vdot(table @ visits.on_grid, coefficients[alike])
    others = np.setdiff1d(np.flatnonzero(counts >= block.size), alike, assume_unique=True)
    if len(others):
        solved, rest = _irregular(visits.sample(values, others), enough)
        coefficients[others], squares = solved, squares + rest
    spare = (counts - block.size)[~np.isnan(coefficients[:, 0])].sum()
    return coefficients, float(squares), int(spare)


def _irregular(sample: Sample, enough: float) -> tuple[Array, float]:
    parts, explained = [], []
    for products in (term.plain for chunk in sample.chunks for term in chunk.terms):
        gram, right = products.band.dense(products.gram.T), products.cross[0].T
        good, solved = np.linalg.eigvalsh(gram)[:, 0] >= enough, np.full(right.shape, np.nan)
        solved[good] = np.linalg.solve(gram[good], right[good, :, None])[..., 0]
        parts.append(solved)
        explained.append((solved * right).sum(axis=1))
    rows = sample.observations
    totals = np.bincount(rows.subjects, rows.responses[:, 0] ** 2, rows.n_subjects)
    return np.vstack(parts), float(np.nansum(totals - np.concatenate(explained)))


def _fit_core(
    visits: Visits, values: Array, guide: Block, settings: Settings
) -> tuple[Parameters, bool]:
    """A default fit of the single continuous model, and whether it converged."""
    roughness = guide.roughness
    # The core expects a roughness free of units.
    block = replace(guide, roughness=roughness * 1e3 / max(roughness.max(), 1e-300))
    sample = visits.sample(values, np.arange(visits.count), block)
    unknown = np.full((1, 2), np.nan)
    request = Request("marginal", (None,), unknown, unknown, Control(), settings)
    # With more loadings than values, the model would interpolate and lose all precision.
    most = min(request.most_components, max(len(values) // block.size, 1))
    fit = Search(sample, replace(request, most_components=most)).run().fit
    if guide is visits.block:
        return fit.parameters, fit.converged
    turn, own = np.linalg.solve(visits.block.basis.matrix, guide.basis.matrix), fit.parameters
    return replace(own, fixed=turn @ own.fixed, loadings=turn @ own.loadings), fit.converged
