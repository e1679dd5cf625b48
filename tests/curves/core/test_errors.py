"""The error models' linear algebra against dense matrices and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pfda_py.basis import BSplineBasis
from pfda_py.curves.core.errors.model import ErrorModel, time_ranks_of
from pfda_py.curves.core.errors.process import Process
from pfda_py.curves.core.errors.rows import ErrorWeights, lags_of
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block, Structure

RNG = np.random.default_rng(0)
SUBJECTS = np.repeat(np.arange(7), [1, 2, 30, 0, 4, 3, 5])
TIMES = RNG.random(len(SUBJECTS)).round(1)
TIMES = TIMES[np.lexsort((TIMES, SUBJECTS))]
SAME, GAPS = SUBJECTS[:, None] == SUBJECTS, abs(TIMES[:, None] - TIMES)
Y, X = np.sort(RNG.normal(size=len(TIMES))), RNG.normal(size=(len(TIMES), 1))
BLOCK = Block.from_basis(BSplineBasis([0, 0.5, 1]))
MODELS = {
    "serial": ErrorModel(0.4),
    "varying": ErrorModel(None, time_ranks_of(TIMES)),
    "both": ErrorModel(0.4, time_ranks_of(TIMES)),
}


@pytest.mark.parametrize("count", [2, 1000], ids=["by LAPACK", "by doubling"])
def test_the_process_against_its_dense_matrix(count):
    noise, columns = RNG.random(len(TIMES)) + 0.1, RNG.normal(size=(count, len(TIMES)))
    process = Process(lags_of(SUBJECTS, TIMES, 0.3), 0.7, noise)
    kernel = 0.7 * SAME * np.exp(-GAPS / 0.3)
    inverse = np.linalg.inv(kernel + np.diag(noise))
    assert process.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    for fast, dense in [
        (process.solve(columns), columns @ inverse),
        (process.times(columns @ inverse), columns),
        (process.range_times(columns), columns @ (kernel * GAPS / 0.3)),
        (process.precision, inverse.diagonal()),
        (process.neighbour_precision[1:], inverse.diagonal(1)),
    ]:
        np.testing.assert_allclose(fast, dense, atol=1e-10)


@pytest.fixture(params=MODELS)
def case(request):
    """A sample with uneven weights, a point in its layout, and the dense mean and covariance."""
    model, rng = MODELS[request.param], np.random.default_rng(1)
    structure = Structure((BLOCK,), (model,), 1)
    sample = Sample(structure, Observations.group(Y[:, None], TIMES[:, None], X, SUBJECTS, 7))
    weights = ErrorWeights(rng.uniform(0.1, 1, len(Y)), rng.normal(size=7), np.zeros(7))
    (term,), layout = sample.chunks[0].terms, Layout(structure, (2,))
    term.rows = replace(term.rows, weights=weights)

    def moments(vector):
        parameters, basis = layout.unpack(vector), BLOCK.basis(TIMES)
        shape, sizes = parameters.shape, np.exp(weights.subjects / 2)[SUBJECTS]
        noise = (1 - model.share(shape)) * model.trend(shape, TIMES) / weights.rows
        errors = model.process_covariance(shape, TIMES, TIMES) + np.diag(noise)
        curves = basis @ parameters.loadings
        covariance = curves @ curves.T + parameters.variances * errors * np.outer(sizes, sizes)
        return np.column_stack([basis, X]) @ parameters.fixed, covariance * SAME

    return sample, layout, rng.normal(size=layout.size) / 2, moments


def differences(function, vector):
    steps = 1e-5 * np.eye(len(vector))
    return np.array([(function(vector + h) - function(vector - h)) / 2e-5 for h in steps])


def test_likelihood_and_gradient(case):
    sample, layout, vector, moments = case
    parameters = layout.unpack(vector)
    expected = sample.expect(parameters)

    def llf(point):
        return multivariate_normal(*moments(point)).logpdf(Y)

    assert expected.llf == pytest.approx(llf(vector))
    slope = sample.llf_and_gradient(parameters)[1]
    np.testing.assert_allclose(slope, differences(llf, vector), atol=1e-5)


def test_information_and_left_out_residuals(case):
    sample, layout, vector, moments = case
    parameters, (mean, covariance) = layout.unpack(vector), moments(vector)
    inverse, changes = np.linalg.inv(covariance), differences(lambda v: moments(v)[1], vector)
    matrix, pulled = sample.information(parameters).matrix, changes @ inverse @ (Y - mean)
    expected = np.einsum("aij,bji->ab", inverse @ changes, inverse @ changes) / 2
    own, last = layout.loadings, slice(layout.variances.start, None)
    np.testing.assert_allclose(matrix[own], expected[own], atol=1e-5)
    np.testing.assert_allclose(
        matrix[last, last], (pulled @ inverse @ pulled.T)[last, last] / 2, atol=1e-5
    )
    (chunk,) = sample.chunks
    residuals = chunk.residuals(chunk.condition(parameters, 0.0), 0)
    errors, variances = residuals.left_out()
    np.testing.assert_allclose(
        errors * residuals.deviations, inverse @ (Y - mean) / inverse.diagonal()
    )
    np.testing.assert_allclose(variances * residuals.deviations**2, 1 / inverse.diagonal())
