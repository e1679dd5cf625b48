"""The group lasso: its optimality conditions, the plain lasso, and the driver."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

from pfda_py import PfdaError, PfdaWarning, datasets, pfda
from pfda_py.curves.core.fit import Settings
from pfda_py.scalar.selection.group_lasso import tuning
from pfda_py.scalar.selection.group_lasso.solver import Problem, degrees_of_freedom, solve

FORMULA = "y ~ . + t %|% sample"
TRUTH = {"x1", "x2", "x3", "z1", "z2", "z3"}


def lasso(formula, data, **options):
    return pfda(formula, data, driver="group.lasso", progress=False, **options)


@pytest.fixture(scope="module")
def data():
    return datasets.simulate_selection(1, n_samples=60, n_curves=4, n_scalars=4, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return lasso(FORMULA, data, control={"nfolds": 4})


def scalars(n, p):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * rng.uniform(0.1, 9, p)
    frame = pd.DataFrame(x, columns=[f"z{j}" for j in range(p)])
    return frame.assign(y=(x / x.std(axis=0))[:, :4] @ [2, -1.5, 1, 1] + rng.normal(size=n))


def collinear(n, groups):
    rng = np.random.default_rng(2)
    owners = np.repeat(np.arange(groups), rng.integers(1, 7, groups))
    x = rng.normal(size=(n, len(owners))) * 0.2 + rng.normal(size=(n, groups))[:, owners]
    x, owners = np.hstack([x, x[:, owners == 0]]), np.append(owners, owners[owners == 0] + groups)
    y = x[:, :9] @ rng.normal(size=9) + rng.normal(size=n)
    return Problem(x / np.sqrt(n), y / np.linalg.norm(y), owners)


@pytest.mark.parametrize(("n", "groups"), [(80, 8), (25, 60)])
def test_every_step_meets_the_optimality_conditions(n, groups):
    problem = collinear(n, groups)
    for solution in tuning.follow(problem, tuning.sparsities(problem.ceiling)[:28], Settings(1e-7)):
        b = solution.coefficients
        pull = problem.design.T @ (problem.response - problem.design @ b) / solution.sparsity
        assert solution.converged
        for own in problem.owners == np.arange(groups + 1)[:, None]:
            if b[own].any():
                np.testing.assert_allclose(pull[own], b[own] / np.linalg.norm(b[own]), atol=1e-5)
            else:
                assert np.linalg.norm(pull[own]) <= 1 + 1e-6


def test_degrees_of_freedom_are_the_divergence():
    problem, settings = collinear(25, 10), Settings(1e-11)
    *_, at = tuning.follow(problem, tuning.sparsities(problem.ceiling)[:14], settings)
    total = 0.0
    for i, nudge in enumerate(1e-6 * np.eye(25)):
        moved = Problem(problem.design, problem.response + nudge, problem.owners)
        change = solve(moved, at.sparsity, at, settings).coefficients - at.coefficients
        total += problem.design[i] @ change / 1e-6
    assert degrees_of_freedom(problem, at) == pytest.approx(total, abs=0.01)


@pytest.mark.parametrize(("n", "p"), [(100, 12), (30, 60)])
def test_scalars_alone_give_the_lasso(n, p):
    linear_model = pytest.importorskip("sklearn.linear_model")
    frame = scalars(n, p)
    fit, x, y = lasso("y ~ .", frame), frame.drop(columns="y"), frame["y"]
    standard, alpha = (x - x.mean()) / x.std(ddof=0), fit.penalties[0] * y.std(ddof=0)
    peer = linear_model.Lasso(alpha, tol=1e-12, max_iter=100_000).fit(standard, y)
    slopes = fit.params.reindex(x.columns, fill_value=0.0)
    np.testing.assert_allclose(slopes * x.std(ddof=0), peer.coef_, atol=1e-5)
    np.testing.assert_allclose(
        fit.params["Intercept"] + x @ slopes, peer.predict(standard), 0, 1e-5
    )
    assert fit.edf == pytest.approx(1 + len(fit.selected))
    centred = (y - y.mean()).to_numpy()
    order = linear_model.lars_path(standard.to_numpy(), centred, method="lasso", alpha_min=alpha)[1]
    assert set(fit.selected) == set(x.columns[order])
    assert fit.selected[:12] == list(x.columns[order[:12]])


def test_finds_the_truth_and_its_penalties_reproduce_it(fit, data):
    assert set(fit.selected[:6]) == TRUTH
    assert fit.converged
    assert len(fit.selected) <= 7
    by_error = lasso(FORMULA, data, control={"stop": "CV"})
    assert by_error.step == by_error.path["CV"].idxmin() > fit.step
    assert fit.at_step(0).selected == []
    again = lasso(FORMULA, data, penalties=fit.penalties)
    np.testing.assert_allclose(again.fittedvalues, fit.predict(data), atol=1e-6)


def test_estimates_on_the_original_scale_give_the_fitted_values(fit, data):
    first = data.groupby("sample").first()
    total = fit.params["Intercept"] + first[fit.params.index[1:]] @ fit.params.iloc[1:]
    for name in ("x1", "x2", "x3", "x4"):
        wide = data.pivot(index="sample", columns="t", values=name)
        total += trapezoid(wide * fit.coefficient_curve(name, wide.columns).estimate, wide.columns)
    np.testing.assert_allclose(total, fit.fittedvalues, atol=0.03)


def test_order_labels_and_units_change_nothing(fit, data):
    other = data.sample(frac=1, random_state=0).assign(
        sample=lambda d: 999 - d["sample"],
        t=lambda d: 50 * d["t"] + 3,
        x1=lambda d: 1e4 * d["x1"] + 7,
        z2=lambda d: d["z2"] / 1e5,
        y=lambda d: 10 * d["y"],
    )
    moved = lasso(FORMULA, other, control={"nfolds": 4})
    assert moved.selected == fit.selected
    np.testing.assert_allclose(moved.fittedvalues.to_numpy()[::-1], 10 * fit.fittedvalues, 1e-6)


@pytest.mark.parametrize("representation", ["basis", "points", "quadrature"])
def test_the_roughness_penalty_smooths(data, representation):
    def bends(roughness):
        control = {"representation": representation}
        fit = lasso(FORMULA, data, penalties=(0.03, roughness), control=control)
        return np.sum(np.diff(fit.coefficient_curve("x1")["estimate"], 2) ** 2)

    assert 0 < bends(1) < bends(0)


def test_blocks_and_factors_enter_whole_and_groups_shape_the_folds():
    frame = scalars(60, 6).assign(site=np.arange(60) // 10, arm=list("abc") * 20)
    frame["y"] += 3 * (frame["arm"] == "b")
    formula = "y ~ block(z0, z1) + z2 + arm"
    fit = lasso(formula, frame, control={"groups": "site"})
    assert set(fit.selected) == {"block(z0, z1)", "z2", "arm"}
    assert len(fit.params) == 6
    assert fit.path["CV"][3] != lasso(formula, frame).path["CV"][3]


def test_summary_and_plots(fit, data):
    empty = lasso(FORMULA, data, penalties=(5, 0))
    assert empty.selected == []
    for each in (fit, empty):
        assert "conditional on the selection" in str(each.summary()).replace("\n", " ")
        plt.close(each.plot())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z0 + gp(z1, by=site)", {}, "no random effect"),
        ("y ~ z0", {"family": "poisson"}, "only the Gaussian"),
        ("I(y > 0) ~ z0", {}, "is binary"),
        ("y ~ z0", {"penalties": 0.1}, "must be a pair"),
        ("y ~ z0", {"penalties": (0, None)}, "selects everything"),
        ("y ~ z0", {"penalties": (-1, None)}, "sparsity"),
        ("y ~ z0", {"penalties": (0.1, 1)}, "no curve"),
        ("y ~ z0", {"knots": 5}, "knots does not apply"),
        ("y ~ z0", {"k": 2}, "k does not apply"),
        ("y ~ z0", {"control": {"penalty_method": "BIC"}}, "cross-validation"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(PfdaError, match=message):
        lasso(formula, scalars(20, 4).assign(site=np.arange(20) // 5), **options)


def test_unused_controls_are_reported():
    with pytest.warns(PfdaWarning, match="nfolds"):
        lasso("y ~ .", scalars(20, 4), penalties={"sparsity": 0.1}, control={"nfolds": 3})
