"""An event time whose log hazard follows the subject's curves (Wulfsohn and Tsiatis, 1997).

For each cause it is a spline in time, plus covariates, plus a multiple of each *association*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.estep import Conditioned, inverted, times
from pfda_py.curves.core.inference.leverage import WhiteRows, marker_rows
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band
from pfda_py.curves.core.structure import Extension, Structure, consecutive
from pfda_py.curves.core.terms.base import Rounding
from pfda_py.curves.events.spells import Period, Spells
from pfda_py.curves.events.tilting import Tilt, tilted

# The columns of `Observations.baseline`. A cause of 0 is censoring; the spells follow.
ENTRY, TIME, CAUSE, SPELLS = 0, 1, 2, slice(3, None)
_MOST_ROUNDS, _INACCURACY = 30, 1e-6


@dataclass(frozen=True)
class Association:
    """The value, slope or area of one `response`'s curve, at the nodes of the grid.

    It is `basis` times the curve's coefficients, plus ``multipliers * shapes - offsets`` times the
    covariates' own.
    """

    response: int
    basis: Array
    shapes: Array
    offsets: Array


@dataclass(frozen=True)
class Hazard(Extension):
    """Each cause's parameters are those of its spline, its covariates and its associations.

    Last come the splines, without their constants, of the covariates whose effects vary in time.

    Attributes
    ----------
    grid : the times between which the log hazard is interpolated, and the hazard integrated.
    spline, bends : the baseline's basis there, and the roughness of each of its functions.
    log_rates : each cause's crude rate, from which its spline departs.
    centres, selection : what takes multipliers to the hazard's standardised covariates.
    whitening : what takes the markers' standardised coefficients to those of the columns.
    associations : the functions of the curves that the hazard follows.
    varying : the places among the covariates of those whose effects vary in time.
    of_entrants : whether the curves describe subjects as they enter, so that no hazard counts
        before that. Otherwise they describe everyone who was alive at the start of the grid.
    """

    grid: Array
    spline: Array
    bends: Array
    log_rates: Array
    centres: Array
    selection: Array
    whitening: Array
    associations: tuple[Association, ...]
    varying: list[int]
    of_entrants: bool

    @cached_property
    def parts(self) -> tuple[slice, ...]:
        sizes = len(self.bends), self.selection.shape[1], len(self.associations)
        return consecutive([*sizes, len(self.varying) * (len(self.bends) - 1)])

    @cached_property
    def nodes(self) -> tuple[slice, ...]:
        """Each cause's, when all are laid end to end."""
        return consecutive([len(self.grid)] * len(self.log_rates))

    @cached_property
    def roughness(self) -> Array:
        own = np.zeros((1 + len(self.varying), self.parts[-1].stop))
        own[0, self.parts[0]] = self.bends
        own[1:, self.parts[3]] = np.kron(np.eye(len(self.varying)), self.bends[1:])
        return np.kron(np.eye(len(self.log_rates)), own)

    def chunk(
        self, structure: Structure, bands: list[Band], subjects: Observations
    ) -> "EventChunk":
        return EventChunk(structure, bands, subjects, self)

    def coefficients(self, parameters: Parameters) -> Array:
        """A row for each cause."""
        return parameters.shape[-self.size :].reshape(len(self.log_rates), -1)

    def values(
        self, structure: Structure, parameters: Parameters, multipliers: Array
    ) -> tuple[Array, Array]:
        """The associations at scores of zero (J, grid, subjects), and their slopes (J, grid, K)."""
        levels, slopes = [], []
        for each in self.associations:
            rows, own = (
                structure.response_rows[each.response],
                structure.covariate_rows[each.response],
            )
            effects = self.whitening @ parameters.fixed[own]
            shared = each.basis @ parameters.fixed[rows] - each.offsets @ effects
            levels.append(shared[:, None] + each.shapes * effects @ multipliers.T)
            slopes.append(each.basis @ parameters.factor[rows])
        return np.array(levels), np.array(slopes)

    def covariates(self, multipliers: Array) -> Array:
        return (multipliers - self.centres) @ self.selection

    def effects(self, coefficients: Array) -> Array:
        """The covariates' log hazard ratios (rows, covariates, grid) for rows of `coefficients`."""
        found = coefficients[:, self.parts[1], None].repeat(len(self.grid), axis=2)
        shape = len(coefficients), len(self.varying), len(self.bends) - 1
        found[:, self.varying] += coefficients[:, self.parts[3]].reshape(shape) @ self.spline.T[1:]
        return found

    def logs(
        self, parameters: Parameters, multipliers: Array, values: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The log hazards at scores of zero (nodes, subjects), and their slopes (nodes, K)."""
        coefficients = self.coefficients(parameters)
        spline, factors = coefficients[:, self.parts[0]], coefficients[:, self.parts[2]]
        levels, slopes = (np.tensordot(factors, each, 1) for each in values)
        levels += (self.log_rates[:, None] + spline @ self.spline.T)[..., None]
        levels += self.effects(coefficients).swapaxes(1, 2) @ self.covariates(multipliers).T
        return np.vstack(list(levels)), np.vstack(list(slopes))

    def weights(self, times: Array) -> tuple[Array, Array]:
        """Weights (grid, times) that integrate up to each time, and that interpolate there."""
        steps, columns = np.diff(self.grid), np.arange(len(times))
        cells = np.clip(np.searchsorted(self.grid, times) - 1, 0, len(steps) - 1)
        shares = np.clip((times - self.grid[cells]) / steps[cells], 0.0, 1.0)
        halves = (
            (np.eye(len(self.grid), len(steps)) + np.eye(len(self.grid), len(steps), -1))
            * steps
            / 2
        )
        widths, places = (
            (halves.cumsum(axis=1) - halves)[:, cells],
            np.zeros((len(self.grid), len(times))),
        )
        widths[cells, columns] += steps[cells] * (shares - shares**2 / 2)
        widths[cells + 1, columns] += steps[cells] * shares**2 / 2
        places[cells, columns], places[cells + 1, columns] = 1 - shares, shares
        return widths, places


class EventChunk(Chunk):
    """Subjects whose scores are conditioned on their visits, and then on their event times.

    One who enters late is known to have survived until then, so that chance divides its likelihood,
    unless the hazard is `of_entrants`.
    """

    def __init__(
        self, structure: Structure, bands: list[Band], subjects: Observations, hazard: Hazard
    ) -> None:
        super().__init__(structure, bands, subjects)
        assert subjects.baseline is not None
        self.spells = Spells.from_columns(subjects.baseline[:, SPELLS], len(hazard.centres))
        self.hazard, self.multipliers = hazard, self.spells.multipliers
        self._entries = subjects.baseline[:, ENTRY]
        self.follow(subjects.baseline[:, TIME], subjects.baseline[:, CAUSE], is_wide=False)

    def follow(self, times: Array, causes: Array, is_wide: bool = True) -> None:
        """Set when each subject's follow-up ends, and by what."""
        causes = causes == 1 + np.arange(len(self.hazard.log_rates))[:, None, None]
        self._periods = [self._until(times, causes, is_wide)]
        if not self.hazard.of_entrants and (self._entries > self.hazard.grid[0]).any():
            self._periods.append(self._until(self._entries, 0 * causes, True))
        self._tilts: list[Tilt | None] = [None] * len(self._periods)

    def _until(self, times: Array, causes: Array, is_wide: bool) -> Period:
        """The period up to these times, with a mask (causes, 1, subjects) of what happens then."""
        spells, (widths, places) = self.spells, self.hazard.weights(times)
        if self.hazard.of_entrants or not spells.is_constant:
            entries = self._entries[spells.owners] if self.hazard.of_entrants else -np.inf
            before, through = (
                self.hazard.weights(np.minimum(times[spells.owners], np.maximum(each, entries)))[0]
                for each in (spells.starts, spells.stops)
            )
            widths = np.maximum(through - before, 0.0)
        widths, events = np.tile(widths, (len(causes), 1)), np.vstack(list(places * causes))
        return Period(spells, widths, spells.at(times), events, is_wide)

    def condition(self, parameters: Parameters, tolerance: float) -> Conditioned:
        self._values = self.hazard.values(self.structure, parameters, self.multipliers)
        levels, slopes = self.hazard.logs(parameters, self.multipliers, self._values)
        exposure, *before = (period.exposure(levels, slopes) for period in self._periods)
        for _ in range(_MOST_ROUNDS):
            self._visits = given = super().condition(parameters, tolerance)
            scores = given.scores
            self._tilts[0] = tilt = tilted(
                exposure, scores.mean, scores.covariance, tolerance, self._tilts[0]
            )
            if not self.sites or not self._moves_the_sites(given, tilt, tolerance):
                break
        for each in before:
            prior = np.eye(len(scores.mean))[..., None] + np.zeros(scores.covariance.shape)
            self._tilts[1] = tilted(each, 0 * scores.mean, prior, tolerance, self._tilts[1])
        llf = scores.llf + self.subjects.weights.total(self._event_llfs())
        return replace(
            given,
            scores=replace(scores, mean=tilt.mean, covariance=tilt.covariance, llf=llf),
            memory={},
        )

    def _moves_the_sites(self, given: Conditioned, tilt: Tilt, tolerance: float) -> bool:
        """Tell a family's rows of the event, as one more Gaussian factor. Is that news?"""
        before, after = (inverted(each.covariance)[0] for each in (given.scores, tilt))
        factor = np.pad(after - before, ((1, 0), (1, 0), (0, 0)))
        factor[0, 1:] = factor[1:, 0] = times(after, tilt.mean) - times(before, given.scores.mean)
        last, self.outside = self.outside, factor if np.isfinite(factor).all() else 0.0
        return bool(np.sqrt(np.mean((factor - last) ** 2)) > max(tolerance, 1e-6))

    @property
    def _signed(self) -> list[tuple[int, Tilt]]:
        return [(sign, tilt) for sign, tilt in zip((1, -1), self._tilts, strict=False) if tilt]

    def _event_llfs(self) -> Array:
        return np.sum([sign * tilt.log_chance for sign, tilt in self._signed], axis=0)

    def by_subject(self, parameters: Parameters, tolerance: float) -> tuple[Array, Array]:
        given = self.condition(parameters, tolerance)
        gradients = np.pad(self.subject_gradients(given), ((0, 0), (0, self.hazard.size)))
        return self.subject_llfs(self._visits) + self._event_llfs(), gradients + self._slopes(
            parameters
        ).T

    def llf_and_gradient(self, parameters: Parameters, tolerance: float) -> Array:
        found = super().llf_and_gradient(parameters, tolerance)
        found[1:] += self._slopes(parameters, summed=True)[:, 0]
        # No rotation of the scores changes the likelihood, so a slope that way is quadrature's
        # error.
        factor = parameters.factor
        by_factor = found[1 + self.structure.n_fixed :][: factor.size].reshape(factor.shape)
        by_factor -= _rotating_part(factor, by_factor)
        return found

    def _slopes(self, parameters: Parameters, *, summed: bool = False) -> Array:
        """The expected slopes (white coordinates, subjects) of each event's log chance.

        If they are `summed` over the subjects, there is one column, which costs much less.
        """
        hazard, structure, weights = self.hazard, self.structure, self.subjects.weights
        coefficients, n = hazard.coefficients(parameters), 1 if summed else self.subjects.n_subjects
        covariates = hazard.covariates(self.multipliers).T

        def gathered(values: Array) -> Array:
            return weights.total(values)[..., None] if summed else values

        def over_spells(values: Array) -> Array:
            return gathered(self.spells.totals(values))

        fixed, factor = np.zeros((structure.n_fixed, n)), np.zeros((*parameters.factor.shape, n))
        own = np.zeros((*coefficients.shape, n))
        for (sign, tilt), period in zip(self._signed, self._periods, strict=True):
            by_spell = period.residuals(tilt)
            totals = tilt.total_with_scores(weights) if summed else None
            for c, nodes in enumerate(hazard.nodes):
                residuals = sign * by_spell[nodes]
                by_node = over_spells(residuals)
                own[c, hazard.parts[0]] += hazard.spline.T @ by_node
                own[c, hazard.parts[1]] += over_spells(covariates * residuals.sum(axis=0))
                if hazard.varying:
                    products = covariates[hazard.varying, None] * (hazard.spline.T[1:] @ residuals)
                    own[c, hazard.parts[3]] += over_spells(np.vstack(list(products)))
                for j, each in enumerate(hazard.associations):
                    place, rows = hazard.parts[2].start + j, structure.response_rows[each.response]
                    strength = coefficients[c, place]
                    moments = sign * (
                        tilt.with_scores(each.basis, nodes)
                        if totals is None
                        else (each.basis.T @ totals[nodes])[..., None]
                    )
                    own[c, place] += over_spells(
                        np.einsum("gn,gn->n", residuals, self._values[0][j])
                    )
                    own[c, place] += np.einsum("ak,akn->n", parameters.factor[rows], moments)
                    factor[rows] += strength * moments
                    fixed[rows] += strength * each.basis.T @ by_node
                    columns = over_spells(self.multipliers.T * (each.shapes.T @ residuals))
                    columns = strength * (columns - each.offsets.T @ by_node)
                    fixed[structure.covariate_rows[each.response]] += hazard.whitening.T @ columns
        between = np.zeros((structure.n_responses + structure.n_shape - hazard.size, n))
        return np.vstack([fixed, factor.reshape(-1, n), between, own.reshape(-1, n)])

    def information(self, parameters: Parameters, tolerance: float) -> Information:
        """That of the visits, and of a Poisson process at each subject's expected curves."""
        hazard, design = self.hazard, self._design(self.condition(parameters, tolerance))
        found = self.information_of(self._visits)
        design, hazards = (
            design.reshape(len(design), -1),
            self._observed_hazards() * self._spell_weights,
        )
        places = consecutive([len(design)] * len(hazard.nodes), len(found.matrix) - hazard.size)
        for nodes, own in zip(hazard.nodes, places, strict=True):
            found.matrix[own, own] = design * hazards[nodes].ravel() @ design.T
        return found

    @property
    def _spell_weights(self) -> Array:
        return self.subjects.weights.filled(self.subjects.n_subjects)[self.spells.owners]

    def _observed_hazards(self) -> Array:
        """The expected hazards (nodes, spells) after entry. No event could be seen before it."""
        whole, *before = self._periods
        hazards = whole.hazards(self._signed[0][1])
        for each in before:
            hazards = hazards * np.maximum(1 - each.widths / np.maximum(whole.widths, 1e-300), 0.0)
        return hazards

    def _design(self, given: Conditioned) -> Array:
        """The slopes (parameters, grid, spells) of a log hazard, at the expected curves."""
        values = self._values[0] + self._values[1] @ given.scores.mean[:, self.spells.owners]
        spline = self.hazard.spline.T[..., None]
        covariates = self.hazard.covariates(self.multipliers).T[:, None]
        parts = spline, covariates, values, *(spline[1:] * covariates[self.hazard.varying, None])
        return np.vstack([np.broadcast_to(p, (len(p), *values.shape[1:])) for p in parts])

    def working_rows(self, parameters: Parameters, tolerance: float) -> list[WhiteRows]:
        """The roots of each subject's part of `information`, with runs of nodes pooled.

        There are as many runs as the baseline has functions, so that each is still determined.
        """
        hazard, n_fixed = self.hazard, self.structure.n_fixed
        size, design = n_fixed + hazard.size, self._design(self.condition(parameters, tolerance))
        runs = np.arange(len(hazard.grid)) * len(hazard.bends) // len(hazard.grid)
        pooling = 1.0 * (runs == np.unique(runs)[:, None])
        weights, parts = self.subjects.weights.filled(self.subjects.n_subjects), []
        for c, nodes in enumerate(hazard.nodes):
            hazards = self._observed_hazards()[nodes]
            pooled, totals = (self.spells.totals(pooling @ v) for v in (design * hazards, hazards))
            pooled = pooled / np.sqrt(np.maximum(totals, 1e-300))
            before = n_fixed + c * len(design)
            pooled = np.pad(pooled.T, ((0, 0), (0, 0), (before, size - before - len(design))))
            parts.append(WhiteRows.bare(pooled, weights))
        return [*parts, marker_rows(self, parameters, np.eye(n_fixed, size))]

    def trend_moments(self, parameters: Parameters, tolerance: float, clocks: Array) -> Array:
        """What a score test needs, were each ratio to drift with its cause's clock (causes, grid).

        For each cause, of its parameters and then the drifts: the information, the scores' variance
        under the model and as observed, and on the diagonal of a fourth matrix the scores.
        """
        hazard, design = self.hazard, self._design(self.condition(parameters, tolerance))
        ratios, found = design[hazard.parts[1].start : hazard.parts[2].stop], []
        covariates, weights = hazard.covariates(self.multipliers).T, self._spell_weights
        slopes = np.split(self._slopes(parameters)[-hazard.size :], len(clocks))
        for nodes, clock, own in zip(hazard.nodes, clocks[..., None], slopes, strict=True):
            drifts = np.zeros((len(ratios), self.subjects.n_subjects))
            for (sign, tilt), period in zip(self._signed, self._periods, strict=True):
                residuals = sign * clock * period.residuals(tilt)[nodes]
                parts = (
                    covariates * residuals.sum(axis=0),
                    (self._values[0] * residuals).sum(axis=1),
                )
                drifts += self.spells.totals(np.vstack(parts))
                for j, loadings in enumerate(self._values[1], len(covariates)):
                    drifts[j] += sign * np.trace(tilt.with_scores(clock * loadings, nodes))
            scores = self.subjects.weights.times(np.vstack([own, drifts]))
            wider = np.vstack([design, clock * ratios]).reshape(len(scores), -1)
            hazards = self._observed_hazards()[nodes]
            expected = [wider * (hazards * w).ravel() @ wider.T for w in (weights, weights**2)]
            found.append([*expected, scores @ scores.T, np.diag(scores.sum(axis=1))])
        return np.array(found)

    def rounding(self, tolerance: float) -> Rounding:
        return super().rounding(tolerance) + Rounding(tolerance**2 + _INACCURACY)


def _rotating_part(factor: Array, change: Array) -> Array:
    """The projection of a change of the loadings on those that only rotate the scores.

    These are the loadings times a skew matrix. On the principal axes, each of its entries has a
    normal equation of its own.
    """
    left, lengths, axes = np.linalg.svd(factor, full_matrices=False)
    crossed, squares = (left * lengths).T @ change @ axes.T, np.add.outer(lengths**2, lengths**2)
    squares[squares <= np.finfo(float).eps * squares.max(initial=0.0)] = np.inf
    return left * lengths @ ((crossed - crossed.T) / squares) @ axes
