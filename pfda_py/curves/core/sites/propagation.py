"""Expectation propagation (Minka, 2001): each binary row becomes a weighted Gaussian row."""

from dataclasses import replace

import numpy as np
from scipy.special import erfcx, log_ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.estep import Chunk, Posterior, posterior, sweep
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import LocalRows, Products
from pfda_py.curves.core.sites.latent import Latent
from pfda_py.curves.core.structure import Structure

_MOST_SWEEPS = 200
_LEAST_WEIGHT = 1e-12


class Sites:
    """The weights and weighted responses that stand in for a chunk's binary rows.

    They are kept between calls, so that each starts from the last one's solution.
    """

    def __init__(self, rows: LocalRows) -> None:
        self.rows = rows
        self.weights, self.pulls = np.zeros((2, len(rows.response)))

    def condition(
        self, structure: Structure, parameters: Parameters, chunk: Chunk, tolerance: float
    ) -> tuple[Chunk, Posterior]:
        """The chunk with its stand-in rows, and the posterior with the approximate likelihood."""
        correction = self._propagate(Latent.of(structure, parameters, chunk, self.rows), tolerance)
        products = Products.of(replace(self.rows, response=self.pulls / self.weights), self.weights)
        chunk = tuple(
            products if b else old for b, old in zip(structure.binary, chunk, strict=True)
        )
        scores = posterior(structure, parameters, chunk)
        return chunk, replace(scores, llf=scores.llf + correction)

    def _propagate(self, latent: Latent, tolerance: float) -> float:
        """Update all sites at once until they settle. Returns the likelihood's correction."""
        damping, last = 0.85, np.inf
        for sweeps in range(1, _MOST_SWEEPS + 1):
            mean, variance = self.cavities(latent)
            weights, pulls = _match_moments(latent.signs, mean, variance)
            weights -= self.weights
            pulls -= self.pulls
            change = np.sqrt((weights @ weights + pulls @ pulls) / max(len(pulls), 1))
            if (change < tolerance and self.weights.all()) or sweeps == _MOST_SWEEPS:
                break
            # Sites of one subject overshoot together when its rows all agree.
            damping, last = damping if change < last else max(0.7 * damping, 0.1), change
            self.weights = self.weights + damping * weights
            self.pulls = self.pulls + damping * pulls
        spread = 1 + self.weights * variance
        misfit = (self.pulls - self.weights * mean) ** 2 / self.weights / spread
        exact = log_ndtr(latent.signs * mean / np.sqrt(1 + variance))
        return float((exact + (np.log(2 * np.pi * spread) + misfit) / 2).sum())

    def cavities(self, latent: Latent) -> tuple[Array, Array]:
        """The mean and variance of each row's latent mean, given the subject's other rows."""
        system = latent.system(self.weights, self.pulls - self.weights * latent.level)
        sweep(system)
        mean, variance = latent.mean(system[0, 1:]), -latent.variance(system[1:, 1:])
        rest = np.maximum(1 - self.weights * variance, 1e-12)
        return (mean - variance * self.pulls) / rest, np.maximum(variance, 0.0) / rest


def _match_moments(signs: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The Gaussian row that moves a cavity's mean and variance as the probit factor does."""
    scale = signs / np.sqrt(1 + variance)
    z = np.clip(mean * scale, -1e3, 25.0)
    mills = np.sqrt(2 / np.pi) / erfcx(z * -np.sqrt(0.5))
    step = (z + mills) * scale
    curvature = mills * step * scale
    weights = np.maximum(curvature / (1 - curvature * variance), _LEAST_WEIGHT)
    return weights, weights * (mean + 1 / step)
