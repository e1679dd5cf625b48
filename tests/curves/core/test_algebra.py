"""The core's fast algebra against dense matrices and finite differences, for every structure."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pfda_py.basis import BSplineBasis, FourierBasis
from pfda_py.curves.core import observations as observations_module
from pfda_py.curves.core.components import component_changes, orthogonal, sizes
from pfda_py.curves.core.estep import gradient
from pfda_py.curves.core.fitting.mstep import maximise
from pfda_py.curves.core.information import SubjectTerms, score_jacobian
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.products import Band, Products
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block, Structure

SPLINE, FOURIER = BSplineBasis([0, 0.4, 1]), FourierBasis((0, 1), 3)
FIRST = Block.from_basis(SPLINE)
CASES = {
    "single": (Structure((FIRST,), (None,), 2), (2,)),
    "paired": (
        Structure((FIRST, Block.from_basis(FOURIER, response=1, score_set=1)), (None,) * 2, 2),
        (2, 1),
    ),
    "additive": (
        Structure((FIRST, Block.from_basis(SPLINE, domain=1, score_set=1)), (None,), 2),
        (1, 2),
    ),
    "shared": (
        Structure((FIRST, Block.from_basis(SPLINE, response=1)), (None,) * 2, 2, True),
        (2,),
    ),
}


class Case:
    def __init__(self, structure, k):
        rng = np.random.default_rng(1)
        responses = rng.normal(size=(60, structure.n_responses))
        responses[rng.random(responses.shape) < 0.2] = np.nan
        columns = responses, rng.random((60, 2)), rng.normal(size=(60, 2))
        self.rows = Observations.group(*columns, rng.permutation(np.arange(60) % 12), 12)
        self.structure, self.layout = structure, Layout(structure, k)
        self.sample = Sample(structure, self.rows)
        self.vector = rng.normal(0, 0.3, self.layout.size)
        self.parameters = self.layout.unpack(self.vector)

    def dense(self, vector):
        """Each subject's response, mean and covariance."""
        structure, rows, parameters = self.structure, self.rows, self.layout.unpack(vector)
        design = np.zeros((*rows.responses.shape, structure.n_fixed))
        for block, own in zip(structure.blocks, structure.block_rows, strict=True):
            design[:, block.response, own] = block.basis(rows.domains[:, block.domain])
        for r, own in enumerate(structure.covariate_rows):
            design[:, r, own] = rows.covariates
        noise = np.broadcast_to(parameters.variances, rows.responses.shape)
        for i in range(rows.n_subjects):
            seen = (rows.subjects == i)[:, None] & ~np.isnan(rows.responses)
            loadings = design[seen][:, : structure.n_curve] @ parameters.loadings
            covariance = loadings @ parameters.correlation @ loadings.T + np.diag(noise[seen])
            yield rows.responses[seen], design[seen] @ parameters.fixed, covariance

    def llf(self, vector):
        return sum(multivariate_normal.logpdf(*subject) for subject in self.dense(vector))

    def derivative(self, function):
        steps = 1e-6 * np.eye(self.layout.size)
        slopes = [(function(self.vector + h) - function(self.vector - h)) / 2e-6 for h in steps]
        return np.stack(slopes, axis=-1)

    def gradient(self, vector):
        parameters = self.layout.unpack(vector)
        white = gradient(self.structure, parameters, self.sample.expect(parameters))
        return self.layout.gradient(parameters, white)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(*CASES[request.param])


def test_likelihood_and_gradient(case):
    assert case.sample.expect(case.parameters).llf == pytest.approx(case.llf(case.vector))
    np.testing.assert_allclose(case.gradient(case.vector), case.derivative(case.llf), atol=1e-5)


def test_information(case):
    means = case.derivative(lambda v: np.concatenate([s[1] for s in case.dense(v)]))
    covariances = case.derivative(lambda v: np.concatenate([s[2].ravel() for s in case.dense(v)]))
    expected = 0
    for y, _, covariance in case.dense(case.vector):
        n, precision = len(y), np.linalg.inv(covariance)
        slope, means = means[:n], means[n:]
        change, covariances = covariances[: n * n].reshape(n, n, -1), covariances[n * n :]
        pushed = np.tensordot(precision, change, 1)
        expected += slope.T @ precision @ slope + np.einsum("abi,baj->ij", pushed, pushed) / 2
    white = case.sample.information(case.parameters).matrix
    np.testing.assert_allclose(case.layout.information(case.parameters, white), expected, atol=1e-5)


def test_coupling_is_the_observed_information(case):
    layout = case.layout
    observed = -case.derivative(case.gradient)[layout.fixed, layout.loadings]
    jacobian = layout.jacobian(case.parameters)[layout.white_factor, layout.loadings]
    np.testing.assert_allclose(
        case.sample.coupling(case.parameters) @ jacobian, observed, atol=1e-5
    )


def test_score_jacobian(case):
    def curves(vector):
        parameters = case.layout.unpack(vector)
        return (parameters.factor @ next(case.sample.posteriors(parameters))[1].mean).T

    parameters, jacobian = case.parameters, case.layout.jacobian(case.parameters)
    terms = SubjectTerms.of(case.structure, parameters, *next(case.sample.posteriors(parameters)))
    moved = parameters.factor @ score_jacobian(case.structure, parameters, terms) @ jacobian
    factor = jacobian[case.layout.white_factor].reshape(*parameters.factor.shape, -1)
    moved += np.einsum("akm,nk->nam", factor, terms.mean)
    np.testing.assert_allclose(moved, case.derivative(curves), atol=1e-6)


def test_component_changes(case):
    principal = orthogonal(case.structure, case.parameters)

    def units(vector):
        loadings = orthogonal(case.structure, case.layout.unpack(vector)).loadings
        signs = np.sign((loadings * principal.loadings).sum(axis=0))
        return loadings * signs / np.linalg.norm(loadings, axis=0)

    changes = case.layout.jacobian(case.parameters)[case.layout.white_factor]
    turn = np.linalg.lstsq(case.parameters.factor, principal.factor, rcond=None)[0]
    changes = np.einsum("akm,kl->alm", changes.reshape(*principal.factor.shape, -1), turn)
    predicted = component_changes(case.structure, principal, changes)
    np.testing.assert_allclose(predicted, case.derivative(units), atol=1e-5)


def test_unpenalised_em_never_lowers_the_likelihood(case):
    parameters, path = orthogonal(case.structure, case.parameters), []
    penalties = np.zeros((len(case.structure.blocks), 2))
    for _ in range(25):
        expected = case.sample.expect(parameters)
        path.append(expected.llf)
        parameters = maximise(case.structure, parameters, expected, penalties, 1e-9)
    assert (np.diff(path) > 0).all()
    units = parameters.loadings / sizes(parameters)
    np.testing.assert_allclose(units.T @ units, np.eye(units.shape[1]), atol=1e-10)


def test_chunks_do_not_change_the_sums(case, monkeypatch):
    monkeypatch.setattr(observations_module, "_CHUNK_SUBJECTS", 5)
    split = Sample(case.structure, case.rows)
    assert split.expect(case.parameters).llf == pytest.approx(case.llf(case.vector))
    np.testing.assert_allclose(
        split.information(case.parameters).matrix,
        case.sample.information(case.parameters).matrix,
        atol=1e-10,
    )


def test_row_weights(case):
    band = Band(case.structure.blocks_of(0))
    rows = case.rows.local_rows(band, 0)
    weights = np.random.default_rng(2).random(len(rows.response))
    products, own = Products.of(rows, weights), rows.subjects == 3
    basis = rows.curves(np.eye(band.transform.shape[1]))[:, own]
    np.testing.assert_allclose(band.dense(products.gram[:, 3]), basis * weights[own] @ basis.T)
    np.testing.assert_allclose(products.cross[0, :, 3], basis @ (weights * rows.response)[own])
