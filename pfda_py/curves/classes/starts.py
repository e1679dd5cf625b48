"""Starting values for latent classes, from mixtures of the scores of the one-class fit.

Each subject's rows say something normal of its scores. A mixture is fitted through that noise
(Bovy, Hogg and Roweis, 2011), from many starts at once, as the likelihood has many maxima.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.classes.mixture import normalised
from pfda_py.curves.core.estep import inverted, times
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

_SUBJECTS, _DIRECTIONS = 1_000, 4
# How many starts go on, and for how many EM steps, at each stage.
_STAGES = ((24, 12), (8, 40))
_FIRST_SPREAD = 0.3


@dataclass(frozen=True)
class Mixtures:
    """Several at once: `means` (S, classes, K), `shares`, one `covariance` each, and `llf`."""

    means: Array
    shares: Array
    covariance: Array
    llf: Array

    def take(self, which: Array) -> "Mixtures":
        return Mixtures(*(each[which] for each in vars(self).values()))


@dataclass(frozen=True)
class Scores:
    """The leading white scores of a fair share of the subjects, in an order that ignores labels.

    Attributes
    ----------
    parameters, axes : the one-class fit, and what turns these directions into its scores.
    mean, precision, pull : each subject's posterior mean, and its rows' normal equations.
    subjects, weights : their places in the sample, and their weights.
    """

    parameters: Parameters
    axes: Array
    mean: Array
    precision: Array
    pull: Array
    subjects: Array
    weights: Array

    @classmethod
    def of(cls, sample: Sample, parameters: Parameters) -> "Scores":
        subjects = sample.observations.mixed_order()[:_SUBJECTS]
        some = sample.take(subjects).loosened(1e-4)
        found = [given.scores for given in some.conditioned(parameters)]
        axes = np.linalg.svd(parameters.factor, full_matrices=False)[2][:_DIRECTIONS].T
        mean = axes.T @ np.hstack([each.mean for each in found])
        covariance = np.einsum(
            "ja,jkn,kb->abn", axes, np.dstack([each.covariance for each in found]), axes
        )
        signs = np.where((mean**3).sum(axis=1) < 0, -1, 1)
        mean, precision = (
            mean * signs[:, None],
            inverted(covariance * np.outer(signs, signs)[..., None])[0],
        )
        parts = precision - np.eye(len(mean))[..., None], times(precision, mean)
        return cls(
            parameters,
            axes * signs,
            mean,
            *parts,
            subjects,
            some.observations.weights.filled(len(subjects)),
        )

    def mixtures(self, count: int, smaller: Mixtures | None) -> Mixtures:
        """The distinct maxima, best first. Half of the starts add a class to the best `smaller`."""
        rng, (total, _) = np.random.default_rng(count), _STAGES[0]
        kept = [smaller.means[0] if smaller and j % 2 else self.mean.T[:0] for j in range(total)]
        means = np.array([self._seeded(each, count, rng) for each in kept])
        spread = np.tile(_FIRST_SPREAD * np.eye(len(self.mean)), (total, 1, 1))
        found = Mixtures(means, np.full((total, count), 1 / count), spread, np.zeros(total))
        for number, steps in _STAGES:
            found = found.take(np.arange(len(found.llf))[:number])
            for _ in range(steps):
                found = self._step(found)
            order = np.argsort(-found.llf, kind="stable")
            shares = np.sort(found.shares[order])
            alike = np.abs(shares[:, None] - shares).max(axis=2) < 0.02
            alike &= np.abs(found.llf[order, None] - found.llf[order]) < 1
            found = found.take(order[~np.tril(alike, -1).any(axis=1)])
        return found

    def _seeded(self, centres: Array, count: int, rng: np.random.Generator) -> Array:
        """More centres, drawn by their squared distance as in k-means++."""
        while len(centres) < count:
            gaps = (
                np.square(self.mean - centres[..., None]).sum(axis=1).min(axis=0, initial=100.0)
                + 1e-12
            )
            centres = np.vstack([centres, self.mean[:, rng.choice(len(gaps), p=gaps / gaps.sum())]])
        return centres

    def _step(self, last: Mixtures) -> Mixtures:
        """One step of EM.

        In a class of mean m, a subject's scores have the covariance S and the mean u + Sy, where y
        is m times the prior's precision. Neither S nor u depends on the class, so the sums over
        classes and over subjects are products of matrices.
        """
        (total, count, size), weights = last.means.shape, self.weights / self.weights.sum()
        prior = np.linalg.inv(last.covariance)
        precision = prior.transpose(1, 2, 0)[..., None] + self.precision[:, :, None]
        spread, logs = inverted(precision.reshape(size, size, -1))
        spread = spread.reshape(precision.shape).transpose(2, 0, 1, 3)
        u, y = np.einsum("sjkn,kn->sjn", spread, self.pull), last.means @ prior
        of_subjects = np.hstack([u, spread.reshape(total, size**2, -1)])
        of_classes = np.dstack([y, (y[..., None] * y[:, :, None] / 2).reshape(total, count, -1)])
        heights = of_classes @ of_subjects
        heights += (np.log(last.shares) - (y * last.means).sum(axis=2) / 2)[..., None]
        chances, llfs = normalised(heights, 1)
        logs = logs.reshape(total, -1) + np.linalg.slogdet(last.covariance)[1][:, None]
        llfs += ((u * self.pull).sum(axis=1) - logs) / 2
        chances *= weights

        by_class, masses = chances @ of_subjects.swapaxes(1, 2), chances.sum(axis=2)[..., None]
        sums = by_class[..., size:].reshape(total, count, size, size) @ y[..., None]
        sums, shares = by_class[..., :size] + sums[..., 0], masses + 1e-12
        by_subject = of_classes.swapaxes(1, 2) @ chances
        # With its transpose, `half` is the sum of the outer products of the scores' means.
        moved = np.einsum("sjkn,skn->sjn", spread, by_subject[:, :size]) + u * weights / 2
        bent = np.einsum("sjkn,skln->sjln", spread, by_subject[:, size:].reshape(spread.shape))
        half = moved @ u.swapaxes(1, 2) + np.einsum("sjln,slkn->sjk", bent, spread)
        between = sums.swapaxes(1, 2) @ (sums / shares)
        return Mixtures(
            last.means + (sums - masses * last.means) / shares,
            shares[..., 0],
            half + half.swapaxes(1, 2) - between + spread @ weights,
            llfs @ self.weights,
        )

    def start(self, mixtures: Mixtures, which: int) -> tuple[Parameters, Array]:
        """One mixture's parameters within a class, and each class's curve less the mean."""
        one, axes = self.parameters, self.axes
        white = (
            np.eye(len(axes)) + axes @ (mixtures.covariance[which] - np.eye(axes.shape[1])) @ axes.T
        )
        covariance = one.root @ white @ one.root.T
        roots = block_diag(*(np.linalg.cholesky(covariance[own, own]) for own in one.columns))
        correlation = np.linalg.solve(roots, np.linalg.solve(roots, covariance).T)
        curves = mixtures.means[which] @ (one.factor @ axes).T
        return replace(one, loadings=one.loadings @ roots, correlation=correlation), curves
