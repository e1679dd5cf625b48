"""single.continuous against references, a dense likelihood and simulated truth."""

import numpy as np
import pytest
import simulated
from dense import assert_matches, rebuild
from scipy.integrate import simpson

from pfda_py import pfda
from pfda_py.basis import BSplineBasis

GRID = np.linspace(0, 1, 201)


@pytest.mark.parametrize("method", ["classic", "marginal"])
@pytest.mark.parametrize("index", [0, 1])
def test_full_rank_model_is_lme4s(index, method, reference, pbc, shared):
    case = reference("full_rank_r_lme4")[index]
    data = pbc if case["data"] == "pbcseq.csv" else shared(f"data/{case['data']}")
    fit = pfda(case["formula"], data, case["knots"], case["penalties"], k=4, method=method)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-3)
    assert fit.scale == pytest.approx(case["scale"], rel=1e-4)
    np.testing.assert_allclose(fit.params, case["params"], rtol=2e-3)
    np.testing.assert_allclose(fit.bse, case["bse"], rtol=1e-3)
    assert fit.edf == pytest.approx(4 + 1 + 10 + 1, abs=1e-3)


def test_balanced_data_give_probabilistic_pca(shared):
    knots = [0.025, 0.2, 0.4, 0.6, 0.8, 0.975]
    fit = pfda("hip ~ cycle %|% boy", shared("data/gait.csv"), knots, (0, 0), k=3)
    assert fit.llf == pytest.approx(-1950.950731, abs=1e-4)
    assert fit.scale == pytest.approx(5.145910, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"df": (6, 5), "k": 2}, {"k": 1}, {"basis": "fourier"}])
@pytest.mark.filterwarnings("ignore:.*scores average")
def test_likelihood_and_scores_are_the_dense_ones(options):
    case = simulated.single(40)
    data = case.data.assign(t=300 * case.data.t, y=7 * case.data.y + 100)
    fit = pfda(case.formula, data, errors="independent", **options)
    assert_matches(fit, rebuild(fit, data, [("y", "y", "t")], ["w"]))


@pytest.mark.parametrize("options", [{}, {"method": "classic", "k": 3}])
def test_truth_is_recovered(options):
    case = simulated.single(1500)
    fit, truth = pfda(case.formula, case.data, **options), case.curves["y"]
    inner = GRID[1:-1]
    assert fit.k == 3 and fit.converged
    assert fit.scale == pytest.approx(0.25, rel=0.05)
    assert fit.params["w"] == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(fit.variances, [1, 0.4, 0.15], rtol=0.12)
    np.testing.assert_allclose(fit.mean_curve(inner)["estimate"], truth.mean(inner), atol=0.13)
    curves = fit.component_curves(inner)["estimate"].to_numpy().reshape(3, -1)
    assert (np.abs((curves * truth.components(inner).T).mean(axis=1)) > 0.99).all()


def test_components_are_orthonormal_in_the_users_units_and_signed(pbc):
    fit, days = (
        pfda("np.log(bili) ~ day %|% id", pbc, k=3, errors="independent"),
        np.linspace(0, 5152, 2001),
    )
    curves = fit.component_curves(days)["estimate"].to_numpy().reshape(3, -1)
    np.testing.assert_allclose(simpson(curves[:, None] * curves, x=days), np.eye(3), atol=1e-6)
    assert (curves.max(axis=1) > -curves.min(axis=1)).all()
    assert fit.variances.is_monotonic_decreasing
    np.testing.assert_allclose(fit.explained_variance_ratio, fit.variances / fit.variances.sum())
    expected = (curves.T * fit.variances.to_numpy() @ curves)[::500, ::500]
    np.testing.assert_allclose(fit.covariance(days[::500]), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*scores average")
def test_marginal_penalties_are_in_the_users_units():
    """With the components fixed, the mean solves penalised generalised least squares."""
    data = simulated.single(30).data.assign(t=lambda d: 50 * d.t, y=lambda d: 4 * d.y)
    knots = [0, 10, 25, 40, 50]
    fit = pfda(
        "y ~ t %|% id", data, knots, (0.3, 0.01), k=2, method="marginal", errors="independent"
    )
    basis, dense = BSplineBasis(knots), rebuild(fit, data, [("y", "y", "t")])
    design, left, right = basis(data.t), 0.3 * basis.penalty(), 0
    for own, _, covariance in dense.subjects():
        weighted = np.linalg.solve(covariance, design[own]).T
        left, right = left + weighted @ design[own], right + weighted @ dense.y[own]
    np.testing.assert_allclose(design @ np.linalg.solve(left, right), dense.mean, atol=1e-3)


@pytest.mark.slow
def test_held_out_error_beats_the_best_peer(shared):
    data, errors = shared("holdout/pbc_logbili.csv"), []
    for fold in range(5):
        held = data[data.fold == fold]
        errors.append(held.y - pfda("y ~ t %|% id", data[data.fold != fold]).predict(held))
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 0.4140


@pytest.mark.filterwarnings("error")
def test_a_dominant_trend_does_not_hide_the_components():
    data = simulated.workload(300)
    plain, steep = (pfda(f"{y} ~ t %|% id", data) for y in ("y", "I(y + 5000 * t)"))
    assert steep.k == plain.k and steep.scale == pytest.approx(plain.scale, rel=0.01)
    np.testing.assert_allclose(steep.variances, plain.variances, rtol=0.03)
