"""The core's fast algebra against dense matrices and finite differences, for every structure."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from scipy.stats import multivariate_normal

from pfda_py.basis import BSplineBasis, FourierBasis
from pfda_py.curves.core import observations as observations_module
from pfda_py.curves.core.components import component_changes, orthogonal, sizes
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.mstep import maximise
from pfda_py.curves.core.inference.leverage import Bread
from pfda_py.curves.core.inference.sandwich import sandwich
from pfda_py.curves.core.information import Projections, score_jacobian
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.products import Band, Products
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Block, Structure
from pfda_py.curves.core.weights import Weights

SPLINE, FOURIER = BSplineBasis([0, 0.4, 1]), FourierBasis((0, 1), 3)
SECOND = SPLINE.transformed(np.eye(5)[:, 1:])
FIRST, GAUSSIAN = Block.from_basis(SPLINE), ErrorModel()
SMALL = [Block.from_basis(FOURIER, response=r, score_set=r) for r in range(3)]
SHARED = tuple(replace(block, score_set=0) for block in SMALL[:2])
NESTING = Nesting(np.array([3, 1, 4, 2, 2]))
CASES = {
    "single": (Structure((FIRST,), (GAUSSIAN,), 2), (2,)),
    "paired": (Structure((FIRST, SMALL[1]), (GAUSSIAN,) * 2, 2), (2, 1)),
    "additive": (
        Structure((FIRST, Block.from_basis(SECOND, domain=1, score_set=1)), (GAUSSIAN,), 2),
        (1, 2),
    ),
    "shared": (Structure(SHARED, (GAUSSIAN,) * 2, 2, True), (2,)),
    "correlated": (Structure(tuple(SMALL), (GAUSSIAN,) * 3, 2), (1, 2, 1)),
    "lines": (Structure((FIRST, replace(FIRST, response=1)), (GAUSSIAN,) * 2, 2, degree=1), (2,)),
    "two levels": (Structure((FIRST,), (GAUSSIAN,), 2, n_levels=2), (2, 2)),
    "no outer scores": (Structure(SHARED[:1], (GAUSSIAN,), 2, n_levels=2), (0, 1)),
    "shared, two levels": (Structure(SHARED, (GAUSSIAN,) * 2, 2, n_levels=2), (1, 2)),
    "paired, two levels": (
        Structure(tuple(SMALL[:2]), (GAUSSIAN,) * 2, 2, n_levels=2),
        (1, 1, 2, 1),
    ),
}


class Case:
    """Twelve subjects with unequal weights, and a point in the parameters' layout."""

    def __init__(self, structure, k):
        rng = np.random.default_rng(1)
        responses = rng.normal(size=(60, structure.n_responses))
        responses[rng.random(responses.shape) < 0.2] = np.nan
        columns = responses, rng.random((60, 2)), rng.normal(size=(60, 2))
        rows = Observations.group(*columns, rng.permutation(np.arange(60) % 12), 12)
        nesting = NESTING if structure.n_levels > 1 else None
        weights = Weights(NESTING.spread(rng.uniform(0.5, 2, 5)))
        self.rows = replace(rows, nesting=nesting, weights=weights)
        self.weights = self.rows.unit_weights.values
        self.structure, self.layout = structure, Layout(structure, k)
        self.sample = Sample(structure, self.rows)
        self.vector = rng.normal(0, 0.3, self.layout.size)
        self.parameters = self.layout.unpack(self.vector)
        self.design = np.zeros((*responses.shape, structure.n_fixed))
        for block, own in zip(structure.blocks, structure.block_rows, strict=True):
            self.design[:, block.response, own] = block.basis(rows.domains[:, block.domain])
        for r, own in enumerate(structure.covariate_rows):
            self.design[:, r, own] = rows.covariates
        self.seen = [
            (self.rows.units == i)[:, None] & ~np.isnan(rows.responses)
            for i in range(self.rows.n_units)
        ]

    def dense(self, vector):
        """Each unit's response, mean and covariance."""
        structure, rows, parameters = self.structure, self.rows, self.layout.unpack(vector)
        noise = np.broadcast_to(parameters.variances, rows.responses.shape)
        outer = np.arange(sum(parameters.k)) < sum(parameters.k[: structure.n_sets // 2])
        outer &= structure.n_levels > 1
        for seen in self.seen:
            subjects = rows.subjects[np.nonzero(seen)[0]]
            loadings = self.design[seen][:, : structure.n_curve] @ parameters.loadings
            shared, own = (
                loadings * mask @ parameters.correlation @ (loadings * mask).T
                for mask in (outer, ~outer)
            )
            covariance = shared + own * (subjects[:, None] == subjects) + np.diag(noise[seen])
            yield rows.responses[seen], self.design[seen] @ parameters.fixed, covariance

    def llf(self, vector):
        return self.weights @ [
            -(np.linalg.slogdet(2 * np.pi * v)[1] + (y - mean) @ np.linalg.solve(v, y - mean)) / 2
            for y, mean, v in self.dense(vector)
        ]

    def derivative(self, function):
        steps = 1e-6 * np.eye(self.layout.size)
        slopes = [(function(self.vector + h) - function(self.vector - h)) / 2e-6 for h in steps]
        return np.stack(slopes, axis=-1)

    def jacobian(self):
        return self.layout.changes(self.parameters, np.eye(self.layout.size)).T

    def gradient(self, vector):
        return self.sample.llf_and_gradient(self.layout.unpack(vector))[1]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(*CASES[request.param])


def test_likelihood_and_gradient(case):
    assert case.sample.expect(case.parameters).llf == pytest.approx(case.llf(case.vector))
    np.testing.assert_allclose(case.gradient(case.vector), case.derivative(case.llf), atol=1e-5)


def test_the_gradient_of_the_restricted_likelihood(case):
    def term(vector):
        information = np.eye(case.structure.n_fixed)
        for weight, seen, (_, _, v) in zip(
            case.weights, case.seen, case.dense(vector), strict=True
        ):
            information += weight * case.design[seen].T @ np.linalg.solve(v, case.design[seen])
        return -np.linalg.slogdet(information)[1] / 2

    sample = Sample(replace(case.structure, is_default=True), case.rows)
    found = sample.restriction(case.parameters, np.ones(case.structure.n_fixed))
    np.testing.assert_allclose(found, case.derivative(term), atol=1e-5)


def test_takeuchis_degrees_of_freedom_come_from_each_units_gradient(case):
    def llfs(vector):
        return np.array([multivariate_normal(m, v).logpdf(y) for y, m, v in case.dense(vector)])

    sample = Sample(replace(case.structure, is_default=True), case.rows)
    slopes = (case.derivative(llfs) * case.weights[:, None])[:, case.structure.n_fixed :]
    found = sample.information(case.parameters).seen_shares(np.eye(case.layout.size))
    expected = len(slopes) * slopes.var(axis=0, ddof=1)
    np.testing.assert_allclose(found[case.structure.n_fixed :], expected, rtol=1e-4, atol=1e-6)


def test_information(case):
    means = case.derivative(lambda v: np.concatenate([s[1] for s in case.dense(v)]))
    covariances = case.derivative(lambda v: np.concatenate([s[2].ravel() for s in case.dense(v)]))
    expected = 0
    for weight, (y, _, covariance) in zip(case.weights, case.dense(case.vector), strict=True):
        n, precision = len(y), np.linalg.inv(covariance)
        slope, means = means[:n], means[n:]
        change, covariances = covariances[: n * n].reshape(n, n, -1), covariances[n * n :]
        pushed = np.tensordot(precision, change, 1)
        own = slope.T @ precision @ slope + np.einsum("abi,baj->ij", pushed, pushed) / 2
        expected += weight * own
    np.testing.assert_allclose(case.sample.information(case.parameters).matrix, expected, atol=1e-5)


def test_coupling_is_the_observed_information(case):
    layout = case.layout
    observed = -case.derivative(case.gradient)[layout.fixed, layout.loadings]
    jacobian = case.jacobian()[layout.white_factor, layout.loadings]
    np.testing.assert_allclose(
        case.sample.coupling(case.parameters) @ jacobian, observed, atol=1e-5
    )


def test_score_jacobian(case):
    def curves(vector):
        parameters = case.layout.unpack(vector)
        return (parameters.factor @ next(case.sample.conditioned(parameters)).scores.mean).T

    parameters, jacobian = case.parameters, case.jacobian()
    terms = Projections.of(next(case.sample.conditioned(parameters)))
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

    changes = case.jacobian()[case.layout.white_factor]
    turn = np.zeros(principal.correlation.shape)
    for own in np.unique(case.structure.prior.same_level(principal.k), axis=0):
        factors = case.parameters.factor[:, own], principal.factor[:, own]
        turn[np.ix_(own, own)] = np.linalg.lstsq(*factors, rcond=None)[0]
    changes = np.einsum("akm,kl->alm", changes.reshape(*principal.factor.shape, -1), turn)
    predicted = component_changes(case.structure, principal, changes)
    np.testing.assert_allclose(predicted, case.derivative(units), atol=1e-5)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][0].n_levels == 1])
def test_unpenalised_em_never_lowers_the_likelihood(name):
    case = Case(*CASES[name])
    parameters, path = orthogonal(case.structure, case.parameters), []
    penalties = np.zeros((len(case.structure.blocks), 2))
    for _ in range(25):
        expected = case.sample.expect(parameters)
        path.append(expected.llf)
        parameters = maximise(case.structure, parameters, expected, penalties, 1e-9)
    assert (np.diff(path) > 0).all()
    units = parameters.loadings / sizes(parameters)
    np.testing.assert_allclose(units.T @ units, np.eye(units.shape[1]), atol=1e-10)


def test_the_sandwich_is_cr2(case):
    """Against dense matrices, with every row times the root of its unit's weight."""
    size, penalties = case.structure.n_fixed, np.ones((len(case.structure.blocks), 1))
    penalties = penalties.repeat(case.structure.n_penalties, 1) / 10
    fit = Fit(case.parameters, penalties, 0, 0, penalties, 0, 0, True)
    found, white = sandwich(case.sample, fit, Bread.of(case.sample, fit)), []
    for seen, weight, (y, mean, v) in zip(
        case.seen, case.weights, case.dense(case.vector), strict=True
    ):
        white.append(
            np.linalg.solve(np.linalg.cholesky(v / weight), np.c_[case.design[seen], y - mean])
        )
    x = np.vstack(white)[:, :size]
    bread = np.linalg.inv(x.T @ x + np.diag(found.penalty))
    units = np.repeat(np.arange(len(white)), list(map(len, white)))
    rest = np.eye(len(x)) - x @ bread @ x.T
    raised = fractional_matrix_power(rest * (units[:, None] == units), -0.5).real @ x @ bread
    pulls = [raised[units == i].T @ each[:, size] for i, each in enumerate(white)]
    expected = np.transpose(pulls) @ pulls + bread * found.penalty @ bread
    np.testing.assert_allclose(found.covariance, expected, atol=1e-5 * expected.max())
    spread = raised[:, -1:] * (units[:, None] == range(len(white))) * np.sqrt(case.weights)
    df = found.working[-1, -1] ** 2 / np.square(spread.T @ rest @ spread).sum()
    for each in (found, found.anonymous()):
        assert each.dfs(np.eye(size)[-1:]) == pytest.approx(min(df, len(white) - 1), rel=1e-4)


def test_chunks_do_not_change_the_sums(case, monkeypatch):
    monkeypatch.setattr(observations_module, "CHUNK_SUBJECTS", 5)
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
