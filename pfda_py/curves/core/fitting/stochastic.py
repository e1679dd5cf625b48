"""Stochastic approximation for a binary response (Redd, 2010): an E-step from latent draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pfda_py.arrays import Array
from pfda_py.curves.core.components import principal
from pfda_py.curves.core.estep import (
    Expectation,
    Posterior,
    expectation,
    gradient,
    normal_equations,
    sweep,
)
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.mstep import maximise
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.products import LocalRows, Products
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.latent import Latent

Step = Callable[[Parameters, Expectation], Array]

_BLOCK = 50
# Monte Carlo error falls too slowly for a tighter tolerance to be of use.
_LEAST_TOLERANCE = 5e-3


@dataclass(frozen=True)
class Schedule:
    """The draws an iteration: `first` during the `burnin` iterations, and `later` afterwards."""

    first: int
    later: int
    burnin: int


class Chain:
    """A Gibbs sampler of latent responses and scores, for all of a chunk's subjects at once."""

    def __init__(
        self, plain: list[Products], rows: LocalRows, scores: Array, rng: np.random.Generator
    ) -> None:
        self.plain, self.rows, self.scores, self.rng = plain, rows, scores, rng

    def expect(self, sample: Sample, parameters: Parameters, draws: int) -> Expectation:
        """The E-step, averaged over draws of the latent responses."""
        rows, r = self.rows, int(sample.structure.discrete.argmax())
        latent = Latent.of(sample.structure, parameters, r, rows)
        others = {s: products for s, products in enumerate(self.plain) if s != r}
        system = normal_equations(sample.structure, parameters, others, rows.n_subjects)[0]
        latent.add_to(system, np.ones(len(latent.level)), np.zeros(len(latent.level)))
        sweep(system)
        origin, covariance = system[0, 1:], -system[1:, 1:]
        root = np.linalg.cholesky(covariance.transpose(2, 0, 1)).transpose(1, 2, 0)
        sums: list[Array] = [np.zeros(())] * 4
        for _ in range(draws):
            values = self._draw_latent(latent)
            mean = origin + (covariance * latent.pull(values)).sum(axis=1)
            self.scores = mean + (root * self.rng.standard_normal(mean.shape)).sum(axis=1)
            drawn = values, mean, mean[:, None] * mean, values * rows.by_row(mean)
            sums = [total + term for total, term in zip(sums, drawn, strict=True)]
        values, mean, square, joint = (total / draws for total in sums)
        terms = (*self.plain[:r], Products.of(replace(rows, response=values)), *self.plain[r + 1 :])
        spread = covariance + square - mean[:, None] * mean
        expected = expectation(terms, Posterior(mean, spread, (), np.nan, rows.weights))
        expected.moments[r].cross[0, :, 1:] += rows.project(joint - values * rows.by_row(mean))
        return expected

    def _draw_latent(self, latent: Latent) -> Array:
        """Normals truncated to the observed side of zero, by inversion."""
        mean, signs = latent.mean(self.scores), 2 * self.rows.response - 1
        tail = log_ndtr(signs * mean) - self.rng.standard_exponential(len(mean))
        return mean - signs * ndtri_exp(tail)


def approximate(
    sample: Sample, fit: Fit, classic: bool, schedule: Schedule, settings: Settings, seed: int
) -> Fit:
    """Re-estimate the parameters of `fit`. After the burn-in, steps shrink and are averaged."""
    structure, rng = sample.structure, np.random.default_rng(seed)
    # The draws meet the scores one by one, so their signs must not be an eigensolver's choice.
    parameters = principal(structure, fit.parameters)
    layout = Layout.of(structure, parameters.k)
    step = _classic_step if classic else _scoring_step
    move = step(sample, layout, parameters, fit.penalties, settings)
    chains = [
        Chain([term.plain for term in chunk.terms], chunk.sites[0].rows, start.scores.mean, rng)
        for chunk, start in zip(sample.chunks, sample.conditioned(parameters), strict=True)
    ]
    vector = average = checkpoint = layout.pack(parameters)
    distance, tolerance = np.inf, max(settings.tolerance, _LEAST_TOLERANCE)
    for iteration in range(1, settings.max_iterations + 1):
        settings.tick()
        after = iteration - schedule.burnin
        draws = schedule.later if after > 0 else schedule.first
        expected = reduce(add, (chain.expect(sample, parameters, draws) for chain in chains))
        change = move(parameters, expected) / np.sqrt(1 + max(after, 0))
        while np.linalg.eigvalsh(layout.unpack(vector + change).correlation).min() < 1e-8:
            change /= 2
        vector = vector + change
        parameters, average = layout.unpack(vector), average + (vector - average) / max(after, 1)
        if after > 0 and after % _BLOCK == 0:
            distance = float(np.linalg.norm(average - checkpoint) / np.hypot.reduce([1, *average]))
            checkpoint = average
            if distance < tolerance:
                break
    parameters = layout.unpack(average)
    return replace(
        fit,
        parameters=parameters,
        llf=sample.llf(parameters),
        iterations=iteration,
        distance=distance,
        converged=distance < tolerance,
    )


def _classic_step(
    sample: Sample, layout: Layout, start: Parameters, penalties: Array, settings: Settings
) -> Step:
    def step(parameters: Parameters, expected: Expectation) -> Array:
        image = maximise(
            sample.structure, parameters, expected, penalties, settings.minimum_variance
        )
        return layout.pack(image) - layout.pack(parameters)

    return step


def _scoring_step(
    sample: Sample, layout: Layout, start: Parameters, penalties: Array, settings: Settings
) -> Step:
    penalty = Penalty(layout, penalties, start.smooth_penalties)
    fisher = sample.information(start).matrix
    # The gradient is noisy where the information is small, and the sampler lags behind the
    # parameters. Longer steps overshoot, and swing so that rounding errors grow.
    scaling = inverse(fisher + penalty.hessian(start) + np.eye(layout.size)) / 8

    def step(parameters: Parameters, expected: Expectation) -> Array:
        slope = layout.gradient(parameters, gradient(sample.structure, parameters, expected))
        return scaling @ (slope - penalty.gradient(layout.pack(parameters), parameters))

    return step
