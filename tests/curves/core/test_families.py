"""Each family's moments, chances and gradients, against sums over a fine grid."""

import numpy as np
import pytest
import simulated
from dense import checked_gradient
from numpy.testing import assert_allclose
from scipy import stats

from pfda_py import pfda
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.censored import Censored
from pfda_py.curves.core.families.negative_binomial import NegativeBinomial
from pfda_py.curves.core.families.ordinal import Ordinal
from pfda_py.curves.core.families.poisson import Poisson
from pfda_py.curves.core.parameters import Layout

CUTS = np.array([-np.inf, 0, 0.5, 2, np.inf])
NODES = np.linspace(-12, 12, 48001)[:, None]


def censored_density(y, x):
    normal = stats.norm(x, 0.7)
    return np.where(y == 0, normal.cdf(0), np.where(y == 3, normal.sf(3), normal.pdf(y)))


def size_and_chance(x):
    return 1 / 0.3, 1 / (1 + 0.3 * np.exp(x))


CASES = {
    "poisson": (Poisson(), [0, 1, 7, 60], lambda y, x: stats.poisson.pmf(y, np.exp(x))),
    "negative_binomial": (
        NegativeBinomial(),
        [0, 1, 7, 60],
        lambda y, x: stats.nbinom.pmf(y, *size_and_chance(x)),
    ),
    "ordinal": (
        Ordinal(np.array([0.5, 1.5])),
        [0, 1, 2, 3],
        lambda y, x: (
            stats.norm.sf(CUTS[y.astype(int)] - x) - stats.norm.sf(CUTS[y.astype(int) + 1] - x)
        ),
    ),
    "censored": (Censored(), [0, 1, 2.5, 3], censored_density),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("mean", "variance"), [(1.0, 0.05), (2.0, 0.5), (-0.5, 3.0)])
def test_moments_and_chances(name, mean, variance):
    family, values, density = CASES[name]
    y, offset = np.array(values, float), 0.4 * family.discrete
    seen = Outcomes(
        y,
        np.tile([offset, 0, 3], (4, 1)),
        1.0 if family.discrete else 0.49,
        np.zeros(len(family.ridge)),
    )
    levels, prior = mean + np.sqrt(variance) * NODES, stats.norm.pdf(NODES) * 24 / 48000
    joint = prior * density(y, levels + offset)
    total, cavity = joint.sum(axis=0), (seen, np.full(4, mean), np.full(4, variance))
    centre = (joint * levels).sum(axis=0) / total
    weights, pulls = family.match(*cavity)
    spread = 1 / (1 / variance + weights)
    assert_allclose(family.log_chance(*cavity), np.log(total), atol=2e-4)
    assert_allclose(spread * (mean / variance + pulls), centre, atol=2e-3)
    assert_allclose(spread, (joint * (levels - centre) ** 2).sum(axis=0) / total, rtol=3e-3)
    if family.discrete:
        chances = (prior[::20] * density(np.arange(y.max() + 1), levels[::20] + offset)).sum(
            axis=0
        ) * 20
        below, above = family.tails(*cavity)
        assert_allclose(below, np.append(0, chances.cumsum())[values], atol=5e-4)
        assert_allclose(above, 1 - chances.cumsum()[values], atol=5e-4)


def test_gradients_of_a_mix_of_all_families():
    cases = {name: make(25) for name, make in simulated.FAMILIES.items()}
    data = cases["censored"].data.assign(**{name: case.data.y for name, case in cases.items()})
    formula = "poisson %&% negative_binomial %&% ordinal %&% censored(y, limit, 3) ~ t %|% id + w"
    fit = pfda(formula, data, k=1, knots=2, family=("poisson", "negative_binomial", None, None))
    sample, parameters, found = checked_gradient(fit, step=1e-4, tolerance=5e-3)
    white = sample.chunks[0].by_subject(parameters, 1e-9)[1].sum(axis=0)
    assert_allclose(Layout(sample.structure, (1,)).gradient(parameters, white), found, atol=2e-3)
