"""Rows of a family whose subjects have one score, which quadrature integrates out exactly.

Expectation propagation understates the variance between subjects where most of them never change.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pfda_py.arrays import Array
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Products
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.terms.latent import Latent
from pfda_py.curves.core.terms.sites import Sites

# In standard deviations of the approximate posterior. The trapezoidal rule suits skewed ones.
_NODES = np.linspace(-8, 8, 49)[:, None]


class ExactSites(Sites):
    """Each site is the regression of its row's slope on its level, under the true posterior.

    By Stein's identity the Gaussian rows then give that posterior's moments, and the true gradient.
    """

    def products(self, structure: Structure, parameters: Parameters) -> tuple[Products, float]:
        rows, outcomes = self.rows, self.cavity[0]
        latent, system = (
            Latent.of(structure, parameters, 0, rows),
            np.zeros((2, 2, rows.n_subjects)),
        )
        latent.add_to(system, self.weights, self.pulls)
        scores = (system[0, 1] + _NODES * np.sqrt(1 + system[1, 1])) / (1 + system[1, 1])
        levels, known = (
            latent.level + latent.loadings * rows.by_row(scores),
            np.zeros(len(self.pulls)),
        )
        matched = [self.family.matched(outcomes, level, known) for level in levels]
        slopes = np.array(
            [pulls - weights * x for (weights, pulls, _), x in zip(matched, levels, strict=True)]
        )
        heights = rows.by_subject(np.array([each[2]() for each in matched])) - scores**2 / 2
        totals = logsumexp(heights, axis=0)
        chances = rows.by_row(np.exp(heights - totals))
        centre = (chances * levels).sum(axis=0)
        weighted = chances * (levels - centre)
        weights = -(weighted * slopes).sum(axis=0) / ((weighted * levels).sum(axis=0) + 1e-12)
        self.weights = self.usable(weights)
        self.pulls = (chances * slopes).sum(axis=0) + self.weights * centre
        self._shape_slopes = sum(
            chance * self.family.slopes(outcomes, level, known)
            for chance, level in zip(chances, levels, strict=True)
        )
        values, precisions = self.pulls / self.weights, self.weights * outcomes.variance
        gaussian = logsumexp(
            -(rows.by_subject(self.weights * (values - levels) ** 2) + scores**2) / 2, axis=0
        )
        count = float(rows.row_weights.total(precisions))
        lacking = (
            self.subjects.weights.total(totals - gaussian)
            + count * np.log(2 * np.pi * outcomes.variance) / 2
        )
        return replace(Products.of(replace(rows, response=values), precisions), count=count), float(
            lacking
        )

    def shape_slopes(self) -> Array:
        return np.asarray(self._shape_slopes)
