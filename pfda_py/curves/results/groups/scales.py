"""From a response's level to its expected value in its own units, averaged over subjects."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pfda_py.arrays import Array, invertible_root
from pfda_py.curves.core.families.base import Bounded, Outcomes
from pfda_py.curves.core.inference.smearing import Smearing
from pfda_py.curves.results.groups.intercepts import total_variance
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.transforms import is_in_own_units
from pfda_py.errors import PfdaError, warn

_NEARLY_ONE, _MOST_LOG = 1 - 1e-15, 700.0


@dataclass(frozen=True)
class Scale:
    """The scale on which a `block` of a `fit` was fitted. Its subclasses undo a link or transform.

    Theirs also depend on *spreads*, which are functions of time such as the subjects' variance.
    """

    fit: FitView
    block: int

    @property
    def covariance(self) -> Array:
        """That of the fixed effects, followed by the other parameters that `spreads` depend on."""
        return self.fit.inference.covariance

    @cached_property
    def by_level(self) -> tuple["Scale", ...]:
        """The same scale in each level of `spread`; without one, itself."""
        levels = range(len(self.fit.model.encoding.spread_levels))
        return tuple(self._of(self.fit.under(each)) for each in levels) or (self,)

    def _of(self, fit: FitView) -> "Scale":
        return replace(self, fit=fit)

    def spreads(self, points: Array) -> tuple[Array, Array]:
        """Their values (d, points), and their slopes (d, points, parameters) by the others."""
        return np.empty((0, len(points))), np.empty((0, len(points), 0))

    @cached_property
    def between_groups(self) -> Array:
        """What random intercepts add to the first spread, and its standard error."""
        return total_variance(self.fit)

    def average(self, level: Array, spreads: Array) -> Array:
        """For levels (m, points): the expected values, and their slopes by level and by spreads."""
        return np.array([level, np.ones(level.shape)])

    def of_subject(self, points: Array, mean: Array, variance: Array | float) -> Array:
        """The expected value for a subject whose level is known to this mean and variance."""
        return mean

    def linked(self, values: Array) -> tuple[Array, Array]:
        """The values on the scale on which bands are symmetric, and the slopes of that change."""
        return values, np.ones(len(values))

    def unlinked(self, values: Array) -> Array:
        return values

    def warn_if_unseen(self, points: Array) -> None:
        """Say where an average in these units rests on values unlike any that were seen."""

    @property
    def response(self) -> int:
        return self.fit.model.structure.blocks[self.block].response


@dataclass(frozen=True)
class _NormalScores(Scale):
    """Averages over normal scores. Its first spread is the variance of the level."""

    @cached_property
    def covariance(self) -> Array:
        """What the other parameters explain of the fixed effects' variance stays as it is.

        The rest grows or shrinks by the factor that takes the model's variance to the robust one.
        """
        fixed, whole = self.fit.inference.covariance, np.array(self.fit.estimate.covariance)
        own, rest = slice(len(fixed)), slice(len(fixed), None)
        explained = (
            whole[own, rest] @ np.linalg.pinv(whole[rest, rest], 1e-10, True) @ whole[rest, own]
        )
        root = invertible_root(whole[own, own])
        back = np.linalg.inv(root)
        shares, axes = np.linalg.eigh(back @ explained @ back.T)
        carry = root @ (axes * np.sqrt(np.maximum(1 - shares, 0.0))) @ axes.T @ back
        whole[own, own] = explained + carry @ fixed @ carry.T
        return whole

    def spreads(self, points: Array) -> tuple[Array, Array]:
        population, structure = self.fit.population, self.fit.model.structure
        factor, own = population.parameters.factor, structure.block_rows[self.block]
        basis, by_factor = (
            population.basis(self.block, points),
            np.zeros((len(points), *factor.shape)),
        )
        by_factor[:, own] = 2 * basis[:, :, None] * (basis @ factor[own])[:, None]
        rest = (0, 0), (0, structure.n_responses + structure.n_shape)
        slopes = np.pad(by_factor.reshape(len(points), factor.size), rest)
        return population.variance(self.block, points)[None], slopes[None]

    @property
    def _shape_places(self) -> Array:
        """The places of the response's own shape, counted from the end of the parameters."""
        structure = self.fit.model.structure
        return np.arange(-structure.n_shape, 0)[structure.shape_rows[self.response]]


@dataclass(frozen=True)
class Share(_NormalScores):
    """The chance of the `category` with this code. Further spreads are its two thresholds."""

    category: int

    @property
    def _family(self) -> Bounded:
        family = self.fit.model.structure.likelihoods[self.response]
        assert isinstance(family, Bounded)
        return family

    def spreads(self, points: Array) -> tuple[Array, Array]:
        variances, slopes = super().spreads(points)
        cuts = self._family.thresholds(self.fit.population.shape(self.response))
        own, by_shape = (
            slice(self.category, self.category + 2),
            np.zeros((len(cuts) + 2, slopes.shape[2])),
        )
        by_shape[1:-1, self._shape_places] = np.tri(len(cuts), len(cuts) - 1, -1) * np.diff(cuts)
        ends = np.r_[-1e6, cuts, 1e6][own, None].repeat(len(points), axis=1)
        return np.vstack([variances, ends]), np.vstack(
            [slopes, by_shape[own, None].repeat(len(points), 1)]
        )

    def average(self, level: Array, spreads: Array) -> Array:
        errors, (variance, low, high) = self._family.errors, spreads
        (at_low, first), (at_high, second) = (
            errors.slopes(level - cut, variance) for cut in (low, high)
        )
        chances = errors.between(low - level, high - level, variance)
        return np.array([chances, at_low - at_high, first - second, -at_low, at_high])

    def of_subject(self, points: Array, mean: Array, variance: Array | float) -> Array:
        shape = self.fit.population.shape(self.response)
        return self._family.chances(shape, mean, variance)[..., self.category]

    def linked(self, values: Array) -> tuple[Array, Array]:
        probits = ndtri(np.clip(values, 1e-300, _NEARLY_ONE))
        return probits, np.exp(probits**2 / 2) * np.sqrt(2 * np.pi)

    def unlinked(self, values: Array) -> Array:
        return np.clip(ndtr(values), 1 - _NEARLY_ONE, _NEARLY_ONE)


@dataclass(frozen=True)
class Square(_NormalScores):
    """Undoes a square root. The mean of a square is exact whatever the distribution."""

    def spreads(self, points: Array) -> tuple[Array, Array]:
        (variances, slopes), structure = super().spreads(points), self.fit.model.structure
        slopes[0, :, self.response - structure.n_responses - structure.n_shape] = self._noise
        return variances + self._noise, slopes

    def average(self, level: Array, spreads: Array) -> Array:
        values = self.of_subject(level, level, spreads[0] - self._noise)
        return np.array([values, 2 * np.maximum(level, 0.0), np.ones(level.shape)])

    def of_subject(self, points: Array, mean: Array, variance: Array | float) -> Array:
        transform = self.fit.model.transforms[self.response]
        assert transform is not None
        return transform.undone(mean, variance + self._noise)

    @property
    def _noise(self) -> float:
        return float(self.fit.population.noise_variances[self.response])


@dataclass(frozen=True)
class Exponential(_NormalScores):
    """Undoes a log, by the subjects' own `smearing`. Its one spread is the log of that factor."""

    smearing: Smearing

    def _of(self, fit: FitView) -> Scale:
        own = fit.smearings[self.response] or _normal_smearing(fit, self.block)
        return Exponential(fit, self.block, own)

    @cached_property
    def covariance(self) -> Array:
        joint, n_fixed = self.smearing.covariance, self.fit.model.structure.n_fixed
        covariance, own = np.pad(super().covariance, (0, len(joint))), slice(-len(joint), None)
        covariance[own, :n_fixed], covariance[own, own] = joint[:, :n_fixed], joint[:, n_fixed:]
        covariance[:n_fixed, own] = joint[:, :n_fixed].T
        sizes = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        return _without_negatives(covariance / sizes / sizes[:, None]) * sizes * sizes[:, None]

    def spreads(self, points: Array) -> tuple[Array, Array]:
        """The model supplies the part of a subject's curve that its visits leave unknown.

        If u is that share of the variance, the subjects' own spread gives (1 - u)^4 of the variance
        of its estimate, and the rest comes with the loadings.
        """
        basis, slopes = self._basis(points), super().spreads(points)[1][0]
        unknown = np.clip(basis @ self.smearing.unknown, 0.0, 1.0)
        slopes *= self._unit**2 / 2
        shape = self.fit.population.shape(self.response)
        for place, step in zip(self._shape_places, 1e-5 * np.eye(len(shape)), strict=True):
            slopes[:, place] = (
                self._log_counted(shape + step) - self._log_counted(shape - step)
            ) / 2e-5
        slopes *= np.sqrt(1 - (1 - unknown[:, None]) ** 4)
        spread = basis @ self.smearing.whole + self._log_counted(shape)
        return spread[None], np.hstack([slopes, basis])[None]

    @cached_property
    def between_groups(self) -> Array:
        return total_variance(self.fit) * self._unit**2 / 2

    def average(self, level: Array, spreads: Array) -> Array:
        values = np.exp(np.minimum(self._unit * level + spreads[0], _MOST_LOG))
        return np.array([values - self._shift, self._unit * values, values])

    def of_subject(self, points: Array, mean: Array, variance: Array | float) -> Array:
        """The factor runs from that of the errors, for a known level, to everyone's.

        Any variance beyond that of the subjects counts as normal, up to the random intercepts'.
        """
        population, basis, r = self.fit.population, self._basis(points), self.response
        noise = population.noise_variances[r] * (not self.fit.model.structure.discrete[r])
        known = basis @ self.smearing.noise + self._unit**2 * noise / 2
        between = np.maximum(population.variance(self.block, points), 1e-300)
        spread = known + np.minimum(variance / between, 1) * (basis @ self.smearing.whole - known)
        spread += np.clip(self._unit**2 * (variance - between) / 2, 0.0, self.between_groups[0])
        return self.average(mean, (spread + self._log_counted(population.shape(r)))[None])[0]

    def linked(self, values: Array) -> tuple[Array, Array]:
        values = np.maximum(values + self._shift, 1e-300)
        return np.log(values), 1 / values

    def unlinked(self, values: Array) -> Array:
        return np.exp(np.minimum(values, _MOST_LOG)) - self._shift

    def warn_if_unseen(self, points: Array) -> None:
        fit, model, r = self.fit, self.fit.model, self.response
        if fit.data is None:
            return
        rows, transform = fit.data.rows, model.transforms[r]
        seen, offsets = rows.responses[:, r], model.encoding.offsets_of(rows)[:, r]
        largest = np.nanmax(
            transform.undone(seen - offsets) if transform else seen / np.exp(offsets)
        )
        level, effects = fit.population.effects(self.block, points, 0)
        means = self.average(level + effects @ model.mean_multipliers, self.spreads(points)[0])[0]
        if (beyond := means > largest).any():
            axis = model.encoding.axes[0]
            warn(
                f"At {axis.name} = {axis.show(points[beyond][0])} the mean exceeds the largest "
                f"value that was seen, {largest:.3g}. It counts the extrapolated curves of "
                "subjects who had left. Keep to the times at which most were seen."
            )

    def _basis(self, points: Array) -> Array:
        """The factor is not extrapolated."""
        basis = self.fit.model.structure.blocks[self.block].basis
        is_circle = self.fit.model.encoding.axes[0].period is not None
        return basis(points if is_circle else np.clip(points, *basis.domain))

    @property
    def _unit(self) -> float:
        transform = self.fit.model.transforms[self.response]
        return (transform and transform.log_base) or 1.0

    @property
    def _shift(self) -> float:
        transform = self.fit.model.transforms[self.response]
        return transform.shift if transform else 0.0

    def _log_counted(self, shape: Array) -> float:
        """The log of the share of rows that are no extra zeros."""
        family, zero = self.fit.model.structure.likelihoods[self.response], np.zeros(1)
        if not family.discrete:
            return 0.0
        return float(np.log(family.expected(Outcomes.bare(zero, shape), zero, zero))[0])


def response_scales(fit: FitView, block: int) -> dict[Any, Scale]:
    """A block's scale in its response's own units, under None; or one for each ordered category."""
    own, fit = fit, fit.pooled
    model, r = fit.model, fit.model.structure.blocks[block].response
    family, transform, encoding = (
        model.structure.likelihoods[r],
        model.transforms[r],
        model.encoding,
    )
    if not family.discrete and transform is None:
        if not is_in_own_units(encoding.response_variables[r].expression):
            raise PfdaError(
                f"The response's own scale undoes log, log2, log10, log1p or sqrt, but not "
                f"{encoding.response_names[r]!r}. Fit the response itself, or one of those."
            )
        return {None: Scale(own, block)}
    if len(model.bases) > 1:
        raise PfdaError(
            "The curves over two domains add up only on the scale that was fitted. A probability "
            "curve, or any other in the response's own units, needs one domain: see predict()."
        )
    if encoding.families[r] == "ordinal":
        return {name: Share(fit, block, j) for j, name in enumerate(encoding.levels[r] or ())}
    if isinstance(family, Bounded):
        return {None: Share(fit, block, 1)}
    if model.log_unit(r) is None:
        return {None: Square(fit, block)}
    return {None: Exponential(fit, block, fit.smearings[r] or _normal_smearing(fit, block))}


def view_on(fit: FitView, of: str | None, scale: str) -> FitView:
    """The fit whose mean curves are taken to a scale: with classes, that of one class for all."""
    if scale == "link" or fit.pooled is fit:
        return fit
    return next(iter(response_scales(fit, fit.model.find_block(of)).values())).fit


def _normal_smearing(fit: FitView, block: int) -> Smearing:
    """For one latent class, or a fit in an old format that was saved without its subjects."""
    structure, population = fit.model.structure, fit.population
    basis, r = structure.blocks[block].basis, structure.blocks[block].response
    points, unit = np.linspace(*basis.domain, 10 * basis.size), fit.model.log_unit(r) or 1.0
    variances = population.variance(block, points) + population.noise_variances[r] * (
        not structure.discrete[r]
    )
    logs = (unit / fit.model.response_scaling.scales[r]) ** 2 * variances / 2
    whole, ones = np.linalg.lstsq(basis(points), np.c_[logs, np.ones(len(logs))], rcond=None)[0].T
    return Smearing(whole, 0 * whole, ones, np.zeros((basis.size, structure.n_fixed + basis.size)))


def _without_negatives(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0.0) @ vectors.T
