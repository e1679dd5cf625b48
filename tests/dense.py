"""The oracle: a fit's model rebuilt from its public output, with a full covariance a subject."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.sample import Sample


@dataclass
class Dense:
    """One entry for each observed value: y = mean + loadings @ scores + error."""

    y: np.ndarray
    ids: np.ndarray
    mean: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray
    score_covariance: np.ndarray

    def subjects(self):
        for subject in np.unique(self.ids):
            own = self.ids == subject
            loadings = self.loadings[own]
            covariance = loadings @ self.score_covariance @ loadings.T + np.diag(self.noise[own])
            yield own, loadings, covariance

    def llf(self):
        return sum(
            multivariate_normal.logpdf(self.y[own], self.mean[own], covariance)
            for own, _, covariance in self.subjects()
        )

    def scores(self):
        means, deviations = [], []
        for own, loadings, covariance in self.subjects():
            gain = np.linalg.solve(covariance, loadings @ self.score_covariance).T
            means.append(gain @ (self.y[own] - self.mean[own]))
            posterior = self.score_covariance - gain @ loadings @ self.score_covariance
            deviations.append(np.sqrt(posterior.diagonal()))
        return np.array(means), np.array(deviations)


def rebuild(fit, data, blocks, covariates=()):
    """`blocks` lists (of, response column, domain column); subjects are in column `id`."""
    labels, parts = list(fit.variances.index), []
    responses = list(dict.fromkeys(response for _, response, _ in blocks))
    for r, response in enumerate(responses):
        rows = data.dropna(subset=[response])
        coefficients = fit.params.to_numpy().reshape(len(responses), -1)[r]
        mean = rows[list(covariates)].to_numpy(float) @ coefficients
        loadings = np.zeros((len(rows), len(labels)))
        for of, _, domain in (block for block in blocks if block[1] == response):
            mean = (
                mean + fit.mean_curve(rows[domain], of=of, covariates="zero")["estimate"].to_numpy()
            )
            curves = fit.component_curves(rows[domain], of=of)["estimate"]
            columns = [labels.index(label) for label in curves.index.unique(0)]
            loadings[:, columns] = curves.to_numpy().reshape(len(columns), -1).T
        noise = np.full(len(rows), np.atleast_1d(fit.scale)[r])
        parts.append((rows[response].to_numpy(float), rows["id"].to_numpy(), mean, loadings, noise))
    correlation = pd.DataFrame(np.eye(len(labels)), labels, labels)
    if isinstance(fit.k, tuple):
        between = fit.score_correlation
        correlation.loc[between.index, between.columns] = between
        correlation.loc[between.columns, between.index] = between.T
    deviations = np.sqrt(fit.variances.to_numpy())
    covariance = correlation.to_numpy() * np.outer(deviations, deviations)
    return Dense(*map(np.concatenate, zip(*parts, strict=True)), covariance)


def assert_matches(fit, dense):
    """The fit's likelihood and scores are those of the dense model."""
    np.testing.assert_allclose(fit.llf, dense.llf(), rtol=1e-8)
    means, deviations = dense.scores()
    np.testing.assert_allclose(fit.scores, means, atol=1e-7 * np.abs(means).max())
    np.testing.assert_allclose(fit.scores_se, deviations, rtol=1e-5)


def checked_gradient(fit, step, tolerance):
    """A sample, parameters off its maximum, and their gradient, checked by differences."""
    structure, best = fit.model.structure, fit._view.estimate.fit.parameters
    layout, sample = Layout(structure, best.k), Sample(structure, fit._view.subjects.observations)
    vector = 0.8 * layout.pack(best)
    parameters = layout.unpack(vector)
    found = sample.llf_and_gradient(parameters)[1]
    ends = [
        [sample.llf(layout.unpack(vector + sign * h)) for sign in (-1, 1)]
        for h in step * np.eye(layout.size)
    ]
    slopes = np.diff(ends)[:, 0] / (2 * step)
    np.testing.assert_allclose(found, slopes, atol=tolerance)
    return sample, parameters, found
