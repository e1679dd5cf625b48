"""The paired, additive and multivariate drivers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated
from dense import assert_matches, rebuild
from paired import compare
from scipy.integrate import simpson
from scipy.optimize import minimize

from pfda_py import DataError, PfdaError, PfdaWarning, pfda
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.sample import Sample

BLOCKS = {
    "dual.continuous": [("y", "y", "t"), ("z", "z", "t")],
    "additive": [("t", "y", "t"), ("x", "y", "x")],
    "multivariate": [("y", "y", "t"), ("z", "z", "t"), ("v", "v", "t")],
}
TRUE_K = {"dual.continuous": (2, 2), "additive": (2, 1), "multivariate": 2}
GRID = np.linspace(0.02, 0.98, 25)
every_driver = pytest.mark.parametrize("driver", BLOCKS)


def fit_scenario(driver, subjects=50, **options):
    case = simulated.SCENARIOS[driver](subjects)
    return case, pfda(case.formula, case.data, progress=False, **options)


@pytest.mark.parametrize("index", range(3))
@pytest.mark.filterwarnings("ignore:.*is wild", "ignore:.*misses the data")
def test_paired_fits_are_rs(index, reference, shared):
    case = reference("paired_r_pfda")[index]
    data = shared(f"data/{case['data']}")
    fit = pfda(case["formula"], data, case["knots"], case["penalties"], k=case["k"])
    signs = []
    for of, mean, components in zip(
        fit.model.endog_names, case["mean"], case["components"], strict=True
    ):
        ours = fit.component_curves(case["grid"], of=of).estimate.to_numpy().reshape(-1, len(mean))
        signs.append(np.sign((ours * components).sum(axis=1)))
        np.testing.assert_allclose(
            ours * signs[-1][:, None], components, atol=1e-4 * abs(ours).max()
        )
        np.testing.assert_allclose(fit.mean_curve(case["grid"], of=of).estimate, mean, rtol=1e-4)
    np.testing.assert_allclose(fit.variances, case["variances"], rtol=1e-4)
    np.testing.assert_allclose(fit.scale, case["scale"], rtol=1e-4)
    correlation = fit.score_correlation * np.outer(*signs)
    np.testing.assert_allclose(correlation, case["score_correlation"], atol=1e-4)
    if "llf" in case:
        assert fit.llf == pytest.approx(case["llf"], abs=1e-3)


@pytest.mark.slow
@every_driver
@pytest.mark.parametrize(
    "options",
    [{}, {"df": (6, 6)}, {"basis": "fourier", "knots": 5}, {"basis": "gaussian", "knots": 6}],
    ids=["marginal", "classic", "fourier", "gaussian"],
)
@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_likelihood_and_scores_are_the_dense_ones(driver, options):
    case, fit = fit_scenario(driver, k=TRUE_K[driver], errors="independent", **options)
    assert fit.driver == driver and fit.converged
    assert_matches(fit, rebuild(fit, case.data, BLOCKS[driver], ["w"]))
    again = pfda(
        case.formula,
        case.data,
        errors=fit.errors,
        k=fit.k,
        penalties=fit.penalties,
        method=fit.method,
        basis=fit.basis,
    )
    np.testing.assert_allclose(again.fittedvalues, fit.fittedvalues, atol=1e-3)


@every_driver
def test_an_optimiser_cannot_improve_an_unpenalised_fit(driver):
    _, fit = fit_scenario(driver, 80, k=TRUE_K[driver], penalties=0, knots=3)
    sample, start = (
        Sample(fit.model.structure, fit._view.subjects.observations),
        fit._view.estimate.fit,
    )
    layout = Layout(sample.structure, start.parameters.k)

    def loss(vector):
        try:
            return -sample.expect(layout.unpack(vector)).llf
        except np.linalg.LinAlgError:
            return 1e9

    best = minimize(loss, layout.pack(start.parameters), method="BFGS", options={"maxiter": 15})
    assert -best.fun - start.llf < 0.005


@pytest.mark.slow
@every_driver
def test_truth_is_recovered(driver):
    case, fit = fit_scenario(driver, 1000)
    assert fit.k == TRUE_K[driver]
    np.testing.assert_allclose(fit.params, case.params, atol=0.15)
    for of, truth in case.curves.items():
        np.testing.assert_allclose(fit.mean_curve(GRID, of=of).estimate, truth.mean(GRID), atol=0.3)
        curves = fit.component_curves(GRID, of=of).estimate.to_numpy().reshape(-1, len(GRID))
        np.testing.assert_allclose(np.abs(curves), np.abs(truth.components(GRID).T), atol=0.2)
        variances = fit.variances[fit.component_curves(of=of).index.unique(0)]
        np.testing.assert_allclose(variances, truth.scores.var(axis=0), rtol=0.12)
    if case.correlation is not None:
        np.testing.assert_allclose(abs(fit.score_correlation), abs(case.correlation), atol=0.09)


@pytest.mark.slow
@every_driver
def test_the_whole_result_interface(driver):
    case, fit = fit_scenario(driver)
    of, new = BLOCKS[driver][-1], case.data.assign(id=case.data.id + 100)
    np.testing.assert_allclose(fit.predict(new, given=new), fit.fittedvalues, atol=1e-8)
    np.testing.assert_allclose(fit.transform(new), fit.scores, atol=1e-8)
    frame = fit.get_prediction(of=of[1]).summary_frame()
    np.testing.assert_allclose(frame["mean"], pd.DataFrame(fit.fittedvalues)[of[1]])
    assert fit.simulate(seed=0)[of[1]].isna().equals(case.data[of[1]].isna())
    assert fit.bootstrap(3, seed=0).component_curves(GRID, of=of[0]).se.gt(0).all()
    assert all(label in str(fit.summary()) for label in fit.variances.index)
    assert fit.selection.llf[fit.selection.chosen].item() == pytest.approx(fit.llf)
    assert len(fit.plot().axes) == 3 * len(BLOCKS[driver])
    plt.close("all")
    with pytest.raises(PfdaError, match="of="):
        fit.mean_curve()


@pytest.mark.parametrize("driver", ["dual.continuous", "additive"])
def test_classic_chooses_what_is_open(driver):
    first = TRUE_K[driver][0]
    _, fit = fit_scenario(driver, knots=5, k=(first, None), df=[[5, None], [5, 5]])
    assert fit.k[0] == first and fit.method == "classic" and len(fit.selection) > 1
    assert fit.k[1] - TRUE_K[driver][1] in (0, 1)


def test_paired_k_is_each_responses_own():
    case, fit = fit_scenario("dual.continuous", errors="independent")
    alone = pfda("y ~ t %|% id + w", case.data, basis=fit.basis, errors="independent")
    row = fit.selection[fit.selection.k == (alone.k, 0)]
    assert fit.k[0] == alone.k and row.llf.item() == pytest.approx(alone.llf, abs=0.05)


def test_cross_correlation_follows_from_the_components():
    _, fit = fit_scenario("dual.continuous", k=2)
    y, z = (fit.component_curves(GRID, of=of).estimate.to_numpy().reshape(2, -1) for of in "yz")
    sd = np.sqrt(fit.variances.to_numpy())
    covariance = y.T @ (fit.score_correlation.to_numpy() * np.outer(sd[:2], sd[2:])) @ z
    spread = np.outer(*(np.sqrt(np.diag(fit.covariance(GRID, of=of))) for of in "yz"))
    np.testing.assert_allclose(fit.cross_correlation(GRID), covariance / spread)
    table = fit.score_correlation_conf_int()
    assert ((table.lower > -1) & (table.lower < table.estimate) & (table.upper < 1)).all()
    assert fit.plot_cross_correlation().axes[0].get_xlabel() == "t of z"
    plt.close("all")


def test_a_second_response_helps_predict_the_first():
    data = simulated.paired(300).data
    errors = compare(data, "y", "z", 2)
    assert errors["paired"] < 0.95 * errors["single"]
    fit = pfda("y %&% z ~ t %|% id", data.assign(y=data.y.mask(data.id < 60)))
    own = data[data.id < 60]
    assert fit.n_subjects == 300
    assert np.std(own.y - fit.predict(own).y) < 0.9 * np.std(own.y - fit.predict(own[["t"]]).y)


def test_responses_may_have_no_visit_in_common():
    data = simulated.paired(200).data
    odd = np.arange(len(data)) % 2 == 1
    fit = pfda("y %&% z ~ t %|% id + w", data.assign(y=data.y.mask(odd), z=data.z.where(odd)), k=2)
    assert abs(fit.score_correlation.iloc[0, 0]) == pytest.approx(0.7, abs=0.2)


def test_additive_parts():
    case, fit = fit_scenario("additive", knots={"t": 6, "x": [0, 0.5, 1]})
    assert [basis.size for basis in fit.basis] == [8, 5]
    assert fit.mean_curve(case.data.x, of="x").estimate.mean() == pytest.approx(0, abs=1e-9)
    own = case.data[case.data.id == 3]
    parts = [fit.subject_curves(3, own[of], of=of).estimate.to_numpy() for of in "tx"]
    np.testing.assert_allclose(sum(parts), fit.predict(own))
    assert fit.cross_correlation({"t": GRID, "x": GRID[:3]}).shape == (25, 3)
    assert fit.plot_surface().axes[0].name == fit.plot_surface(3).axes[0].name == "3d"
    plt.close("all")
    with pytest.raises(DataError, match="linear function"):
        pfda(case.formula, case.data.assign(x=3 - 2 * case.data.t))


def test_a_large_response_does_not_swamp_the_others():
    case, fit = fit_scenario("multivariate")
    large = case.data.assign(z=1000 * case.data.z)
    scaled = pfda(case.formula, large)
    np.testing.assert_allclose(scaled.response_shares, fit.response_shares, atol=1e-5)
    np.testing.assert_allclose(scaled.fittedvalues.y, fit.fittedvalues.y, atol=1e-5)
    assert "standard deviations" in str(scaled.summary())
    t = np.linspace(*fit.basis.domain, 1001)
    squares = sum(scaled.component_curves(t, of=of).estimate.to_numpy() ** 2 for of in "yzv")
    np.testing.assert_allclose(simpson(squares.reshape(fit.k, -1), x=t), 1, atol=1e-6)


def test_the_papers_multivariate_model():
    control = {
        "standardize": False,
        "error_variance": "common",
        "nu": (10, 20),
        "basis_sizes": (4, 8),
    }
    case, fit = fit_scenario(
        "multivariate", basis="gaussian", penalties=(0.1, 0), k=2, control=control
    )
    assert np.ptp(fit.scale) < 1e-12 and fit.basis.size == 8
    assert list(fit.selection.basis_size) == [4, 4, 8, 8] and list(fit.selection.nu) == [10, 20] * 2
    assert fit.aic == pytest.approx(fit.selection.criterion.min())
    assert_matches(fit, rebuild(fit, case.data, BLOCKS["multivariate"], ["w"]))
    t = np.linspace(*fit.basis.domain, 1001)
    curves = [fit.component_curves(t, of=of).estimate.to_numpy().reshape(2, -1) for of in "yzv"]
    products = np.array([simpson(c[:, None] * c, x=t) for c in curves])
    np.testing.assert_allclose(products.sum(axis=0), np.eye(2), atol=1e-6)
    np.testing.assert_allclose(fit.response_shares, np.einsum("rjj->rj", products), atol=1e-6)


def test_reconstruction_score_is_that_of_subjects_left_out():
    data = simulated.multivariate(12).data
    options = {"knots": [0, 0.5, 1], "k": 1, "penalties": 0, "driver": "multivariate"}
    plain = {"standardize": False}
    control = plain | {"penalty_method": "CV", "nfolds": 12}
    fit, squares = pfda("y %&% z ~ t %|% id", data, control=control, **options), 0
    for subject, own in data.groupby("id"):
        others = pfda("y %&% z ~ t %|% id", data[data.id != subject], control=plain, **options)
        squares += ((others.predict(own, given=own) - own[["y", "z"]]) ** 2).sum(axis=0).sum()
    assert np.exp(fit.selection.criterion.item() / fit.nobs) == pytest.approx(
        squares / fit.nobs, rel=0.02
    )


def test_a_gaussian_basis_grows_to_follow_the_mean():
    data = simulated.single(60).data
    fit = pfda("I(y + 3 * sin(25 * t)) ~ t %|% id + w", data, basis="gaussian", k=3, progress=False)
    assert fit.basis.size >= 13 and fit.scale < 0.3


def test_controls_of_other_drivers_are_not_ignored():
    data = simulated.single(20).data
    with pytest.warns(PfdaWarning, match="multivariate"):
        fit = pfda("y ~ t %|% id", data, k=1, control={"standardize": False})
    with pytest.raises(PfdaError, match="gaussian"):
        pfda("y ~ t %|% id", data, control={"nu": 5})
    with pytest.raises(PfdaError, match="one set of scores"):
        fit.score_correlation_conf_int()


def test_given_may_lack_one_response():
    case, fit = fit_scenario("dual.mixed", k=1)
    own = case.data[case.data.id == 3].assign(id=-1)
    expected = fit.predict(own, given=own.assign(z=np.nan))
    pd.testing.assert_frame_equal(fit.predict(own, given=own.drop(columns="z")), expected)
    with pytest.raises(DataError, match="no column"):
        fit.transform(own.drop(columns=["y", "z"]))


@pytest.mark.filterwarnings("ignore:A component's variance")
def test_a_needless_given_component_does_not_stop_the_other_search():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(150), 6)
    t, x, scores = rng.random(900), rng.random(900), rng.normal(size=(150, 2))[ids]
    y = scores[:, 0] + scores[:, 1] * np.cos(np.pi * t) + x + rng.normal(0, 0.3, 900)
    fit = pfda("y ~ t %&% x %|% id", {"id": ids, "t": t, "x": x, "y": y}, k=(None, 3))
    assert fit.k[0] >= 2
