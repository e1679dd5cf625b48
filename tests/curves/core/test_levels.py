"""The algebra of two levels, against one dense matrix for all rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from pfda_py.basis import BSplineBasis
from pfda_py.curves.core import observations as observations_module
from pfda_py.curves.core.estep import gradient
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.inference import correction
from pfda_py.curves.core.inference.clusters import subject_scores
from pfda_py.curves.core.information import SubjectTerms, score_jacobian
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block, Structure

BLOCK = Block.from_basis(BSplineBasis([0, 1], order=3))
STRUCTURE = Structure((BLOCK,), (None,), 2, nested=True)
NESTING = Nesting(np.array([3, 1, 4, 2, 2, 3, 5, 2]))
RNG = np.random.default_rng(1)
ROWS = replace(
    Observations.group(
        RNG.normal(size=(99, 1)),
        RNG.random((99, 1)),
        RNG.normal(size=(99, 2)),
        np.arange(99) % 22,
        22,
    ),
    nesting=NESTING,
)
Y, BASIS = ROWS.responses[:, 0], BLOCK.basis(ROWS.domains[:, 0])
DESIGN = np.hstack([BASIS, ROWS.covariates])
TOGETHER = [codes[:, None] == codes for codes in (ROWS.units, ROWS.subjects)]


@pytest.fixture(scope="module", params=[(2, 2), (1, 2), (0, 1)])
def case(request):
    layout = Layout(STRUCTURE, request.param)
    return layout, np.random.default_rng(2).normal(0, 0.4, layout.size)


def covariance(parameters):
    parts = [BASIS @ parameters.loadings[:, own] for own in parameters.columns]
    shared = sum(part @ part.T * mask for part, mask in zip(parts, TOGETHER, strict=True))
    return shared + parameters.variances[0] * np.eye(len(Y))


def llf(parameters):
    return multivariate_normal.logpdf(Y, DESIGN @ parameters.fixed, covariance(parameters))


def derivative(function, layout, vector):
    steps = 1e-6 * np.eye(layout.size)
    return (
        np.array(
            [
                function(layout.unpack(vector + h)) - function(layout.unpack(vector - h))
                for h in steps
            ]
        )
        / 2e-6
    )


def test_coupling_is_the_observed_information(case):
    def slope(parameters):
        return DESIGN.T @ np.linalg.solve(covariance(parameters), Y - DESIGN @ parameters.fixed)

    observed = -derivative(slope, *case)[case[0].loadings].T
    assert_allclose(Sample(STRUCTURE, ROWS).coupling(case[0].unpack(case[1])), observed, atol=1e-5)


@pytest.mark.parametrize("chunk", [2048, 5])
def test_likelihood_gradient_and_information(case, chunk, monkeypatch):
    monkeypatch.setattr(observations_module, "_CHUNK_SUBJECTS", chunk)
    sample, parameters = Sample(STRUCTURE, ROWS), case[0].unpack(case[1])
    expected, precision = sample.expect(parameters), np.linalg.inv(covariance(parameters))
    assert expected.llf == pytest.approx(llf(parameters))
    assert_allclose(gradient(STRUCTURE, parameters, expected), derivative(llf, *case), atol=1e-5)
    means, pushed = (
        derivative(lambda p: DESIGN @ p.fixed, *case),
        precision @ derivative(covariance, *case),
    )
    dense = means @ precision @ means.T + np.einsum("iab,jba->ij", pushed, pushed) / 2
    assert_allclose(sample.information(parameters).matrix, dense, atol=1e-5)
    errors = Y - DESIGN @ parameters.fixed
    assert sample.distance(parameters) == pytest.approx(errors @ precision @ errors)


def test_score_jacobian_and_cluster_scores(case):
    sample, parameters = Sample(STRUCTURE, ROWS), case[0].unpack(case[1])
    terms = SubjectTerms.of(STRUCTURE, parameters, *next(sample.posteriors(parameters)))
    slopes = derivative(lambda p: next(sample.posteriors(p))[1].mean, *case)
    assert_allclose(score_jacobian(STRUCTURE, parameters, terms), slopes.T, atol=1e-6)
    information, pulls = subject_scores(sample, sample.parts[0], ROWS, parameters)
    pushed = (DESIGN * (ROWS.units == 2)[:, None]).T @ np.linalg.inv(covariance(parameters))
    assert_allclose(information[2], pushed @ DESIGN, atol=1e-9)
    assert_allclose(pulls[2], pushed @ (Y - DESIGN @ parameters.fixed), atol=1e-9)


def test_the_correction_is_a_step_of_restricted_likelihood(case, monkeypatch):
    monkeypatch.setattr(correction, "_LEAST_SHARE", -np.inf)
    parameters = case[0].unpack(case[1])
    precision = np.linalg.inv(whole := covariance(parameters))
    working = np.linalg.inv(DESIGN.T @ precision @ DESIGN)
    gain = working @ DESIGN.T @ precision
    projection = precision - precision @ DESIGN @ gain
    units = [BASIS @ each @ BASIS.T for each in correction._symmetric_units(3)]
    changes = np.array([*(each * mask for mask in TOGETHER for each in units), whole])
    pushed, residual = projection @ changes, projection @ Y
    step = np.linalg.solve(
        np.einsum("iab,jba->ij", pushed, pushed),
        changes @ residual @ residual - np.einsum("iaa->i", pushed),
    )
    fit = Fit(
        replace(parameters, fixed=gain @ Y), np.zeros((1, 3)), 0, 0, np.zeros((1, 3)), 0, 0, True
    )
    found = correction.correct(Sample(STRUCTURE, ROWS), fit)
    assert_allclose(
        found.covariance, working + gain @ np.tensordot(step, changes, 1) @ gain.T, atol=1e-6
    )
