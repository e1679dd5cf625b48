"""Functional LARS against ordinary LARS and dense algebra, its results, and its simulator."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaError, PfdaWarning, datasets, load, pfda
from pfda_py.scalar.canonical import canonical, canonicals
from pfda_py.scalar.selection.flars.solver import Problem, Rules, trace

FORMULA = "y ~ . + t %|% sample"
TRUE = {"x1", "x2", "x3", "z1", "z2", "z3"}
KEEP = {"keep": ["idle"]}
REPRESENTATIONS = ["basis", "points", "quadrature"]


def select(data, formula=FORMULA, options=None, **control):
    return pfda(formula, data, driver="flars", control=control, progress=False, **(options or {}))


@pytest.fixture(scope="module")
def data():
    return datasets.simulate_selection(4, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return select(data)


def scalars(count, width, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, width)) + rng.normal(size=(count, 1))
    frame = pd.DataFrame(x * rng.uniform(0.1, 9, width) + 3).add_prefix("v")
    return frame.assign(y=x[:, :4] @ [3, -2, 1, 0.5] + rng.normal(size=count))


def small_problem():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 15)) + 0.7 * rng.normal(size=(40, 1))
    design[:, 14] = design[:, 12] + design[:, 13] + rng.normal(size=40) / 2
    design -= design.mean(axis=0)
    y = design[:, [0, 1, 7, 12, 13]] @ [0.7, 0.5, 0.5, 2, 2] + rng.normal(size=40) / 2
    columns = (slice(0, 6), slice(6, 12), slice(12, 13), slice(13, 14), slice(14, 15))
    roughness = np.r_[[0, 0, 1, 8, 30, 90] * 2, 0, 0, 0].astype(float)
    return Problem(design, y - y.mean(), columns, roughness, 1.0 * (np.arange(15) < 12))


@pytest.mark.parametrize(("count", "width", "steps"), [(100, 8, 8), (30, 60, 12)])
def test_scalars_alone_follow_ordinary_lars(count, width, steps):
    lars_path = pytest.importorskip("sklearn.linear_model").lars_path
    frame = scalars(count, width)
    x, y = frame.drop(columns="y"), frame.y
    sizes = x.std(ddof=0)
    standard = ((x - x.mean()) / sizes).to_numpy()
    _, order, path = lars_path(standard, (y - y.mean()).to_numpy(), max_iter=steps, method="lar")
    result = select(frame, "y ~ .", max_steps=steps)
    assert result.at_step(steps).selected == list(x.columns[order])
    for step in range(steps + 1):
        slopes = result.at_step(step).params.reindex(x.columns, fill_value=0.0)
        assert_allclose(slopes * sizes, path[:, step], atol=1e-8)


def test_the_last_step_among_scalars_is_least_squares():
    from statsmodels.regression.linear_model import OLS

    frame = scalars(60, 5)
    last = select(frame, "y ~ .").at_step(5)
    expected = OLS(frame.y, frame.assign(Intercept=1.0)[last.params.index]).fit()
    assert_allclose(last.params, expected.params)
    assert_allclose(last.bse, expected.bse)
    assert_allclose([last.llf, last.aic, last.edf], [expected.llf, expected.aic, 6])
    assert_allclose(last.path.loc[5, ["Cp", "AIC", "BIC"]].tolist(), [6, last.aic, last.bic])


@pytest.mark.parametrize("rows", [40, 10])
def test_canonical_correlation_equals_the_dense_formula(rows):
    problem = small_problem()
    x, y = problem.design[:rows], problem.response[:rows]
    (found,) = canonicals(x, [y], problem.roughness, problem.ridge)
    solved = np.linalg.solve(x.T @ x + np.diag(found.penalty), x.T)
    assert_allclose(found.coefficients, solved @ y, atol=1e-7)
    assert_allclose(found.edf, np.trace(x @ solved))


@pytest.mark.parametrize("threshold", [None, 0.3])
def test_degrees_of_freedom_are_the_trace_of_the_dense_hat_matrix(threshold):
    problem = small_problem()
    x, y = problem.design, problem.response
    steps = list(trace(problem, Rules("norm", "direction", threshold)))
    smoother, entered = np.zeros(x.T.shape), set()
    for before, step in pairwise(steps):
        moving = {*before.active, *step.active}
        own = np.r_[tuple(problem.columns[j] for j in moving)]
        residual = y - x @ before.coefficients
        (found,) = canonicals(x[:, own], [residual], problem.roughness[own], problem.ridge[own])
        solved = np.linalg.solve(x[:, own].T @ x[:, own] + np.diag(found.penalty), x[:, own].T)
        length = step.distance / np.std(x[:, own] @ solved @ residual)
        smoother[own] += length * solved @ (np.eye(len(y)) - x @ smoother)
        for j in moving - set(step.active):
            smoother[problem.columns[j]] = 0
        entered |= moving
        assert_allclose(step.coefficients, smoother @ y, atol=1e-7)
        assert_allclose(step.edf, np.trace(x @ smoother))
    assert (entered > set(steps[-1].active)) == (threshold is not None)


@pytest.mark.parametrize("normalization", ["norm", "trace", "rank", "identity"])
def test_a_candidate_enters_when_it_is_level_with_the_direction(normalization):
    problem = small_problem()
    x, y = problem.design, problem.response
    size = {"norm": np.linalg.norm, "trace": np.trace, "rank": np.linalg.matrix_rank}
    steps = list(trace(problem, Rules(normalization, "direction")))
    for before, step, after in zip(steps, steps[1:], steps[2:], strict=False):
        own = problem.columns[after.active[-1]]
        start, end = y - x @ before.coefficients, y - x @ step.coefficients
        parts = problem.roughness[own], problem.ridge[own]
        penalty = canonical(x[:, own], start, *parts).penalty
        hat = x[:, own] @ np.linalg.solve(x[:, own].T @ x[:, own] + np.diag(penalty), x[:, own].T)
        score = end @ hat @ end / (end @ end) / size.get(normalization, lambda _: 1)(hat)
        assert_allclose(score, step.correlation**2, rtol=1e-6)


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_the_truth_is_found_on_the_original_scale(data, representation):
    result = select(data, representation=representation, max_steps=8)
    assert set(result.selected) == TRUE
    assert_allclose(result.params[["z1", "z2", "z3"]], [0.2201, 0.2087, 0.1931], atol=0.03)
    assert_allclose(result.predict(data), result.fittedvalues)
    grid, first = data.t.unique(), data.groupby("sample").first()
    total = (
        result.params["Intercept"] + first[["z1", "z2", "z3"]] @ result.params[["z1", "z2", "z3"]]
    )
    for name, truth in datasets.selection_coefficients(grid).items():
        curve = result.coefficient_curve(name, grid).estimate.to_numpy()
        assert np.corrcoef(curve, truth)[0, 1] > 0.97
        values = data[name].to_numpy().reshape(-1, 100) * curve
        total += (values[:, 1:] + values[:, :-1]).sum(axis=1) / 198
    assert_allclose(
        total, result.fittedvalues, atol=0.1 if representation == "quadrature" else 0.01
    )


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_order_labels_and_units_change_nothing(data, representation):
    control = {"representation": representation, "stop": "CV", "nfolds": 3, "max_steps": 7}
    changed = data.assign(
        sample=(1000 - data["sample"]).astype(str),
        t=data.t * 3600 + 50,
        y=data.y * 1e4 - 7,
        x1=data.x1 * -1e-5 + 2,
        z1=data.z1 * 1e7,
    ).sample(frac=1, random_state=0)
    one, other = select(data, **control), select(changed, **control)
    assert (one.selected, one.step) == (other.selected, other.step)
    assert_allclose(other.path.CV, one.path.CV * 1e8, rtol=1e-5)
    labels = (1000 - one.fittedvalues.index).astype(str)
    assert_allclose((other.fittedvalues[labels] + 7) / 1e4, one.fittedvalues, atol=1e-6)
    assert_allclose(other.tvalues.iloc[1:], one.tvalues.iloc[1:], rtol=1e-5)


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_curves_may_have_gaps(data, representation):
    gappy = data.sample(frac=0.9, random_state=0)
    gappy = gappy[(gappy["sample"] > 2) | (gappy.index % 9 == 0)]
    formula = "y ~ curve(x1) + curve(x2) + curve(x3) + z1 + z2 + z3 + t %|% sample"
    result = select(gappy, formula, representation=representation)
    assert set(result.selected) == TRUE
    assert result.resid.std() < 0.07


@pytest.mark.parametrize("stop", ["EBIC", "Cp", "AIC", "BIC", "distance", "AD", "CV"])
def test_each_rule_keeps_the_true_variables(data, stop):
    folds = {"nfolds": 3, "groups": "patient"} if stop == "CV" else {}
    frame = data.assign(patient=data["sample"] // 4) if folds else data
    result = select(frame, stop=stop, max_steps=8, **folds)
    assert set(result.selected) >= TRUE
    assert result.path.chosen.idxmax() == result.step
    assert stop in result.path


def test_more_candidates_than_samples():
    result = select(datasets.simulate_selection(7, n_samples=80, seed=0))
    assert set(result.selected) == TRUE
    assert set(result.effects) == set(result.path.entered[1:]) and len(result.path) == 21


def test_noise_selects_nothing():
    frame = scalars(50, 30).assign(y=np.random.default_rng(1).normal(size=50))
    result = select(frame, "y ~ .")
    assert result.selected == []
    assert_allclose(result.predict(frame), frame.y.mean())
    assert "Intercept" in result.summary().as_text()


def test_a_misleading_curve_is_dropped():
    frame = datasets.simulate_selection(6, seed=1)
    result = select(frame, drop_threshold=0.1, normalization="identity")
    assert result.path.entered[1] == "x4" and "x4" in set(result.path.dropped)
    assert set(result.selected) & {"x4", *TRUE} == TRUE


def test_the_decoy_of_scenario_6_enters_first():
    frames = (datasets.simulate_selection(6, seed=seed) for seed in range(5))
    assert {select(frame, max_steps=1).path.entered[1] for frame in frames} == {"x4"}


@pytest.mark.parametrize("driver", ["flars", "group.lasso"])
def test_a_kept_term_is_in_every_step_and_the_refit_is_least_squares(driver):
    frame = scalars(90, 6)
    result = pfda("y ~ .", frame.assign(idle=np.cos(range(90))), driver=driver, control=KEEP)
    assert "idle" in result.selected and "idle" in result.at_step(1).selected
    refit = result.refit()
    ols = smf.ols(f"y ~ {' + '.join(result.selected)}", frame.assign(idle=np.cos(range(90)))).fit()
    assert_allclose(refit.params[ols.params.index], ols.params, atol=1e-8)
    assert_allclose(refit.bse[ols.params.index], ols.bse, rtol=1e-6)
    assert refit.llf == pytest.approx(ols.llf) and "idle" in str(refit.summary())
    with pytest.raises(PfdaError, match="idle"):
        pfda("y ~ .", frame, driver=driver, control=KEEP)


def test_the_refit_of_curves_fits_no_worse(data):
    result = select(data)
    refit = result.refit()
    assert refit.rsquared >= result.rsquared
    assert_allclose(refit.predict(data), refit.fittedvalues, atol=1e-8)
    assert len(refit.plot().axes) == 1 + sum(name[0] == "x" for name in result.selected)


def test_factors_and_blocks_enter_whole_and_copies_not_at_all():
    frame = scalars(90, 6).assign(g=list("abc") * 30, copy=lambda d: 2 * d.v0)
    frame["y"] += 4 * (frame.g == "b")
    formula = "y ~ v0 + copy + g + block(v1, v2) + v5"
    last = select(frame, formula).at_step(4)
    assert set(last.selected) == {"v0", "g", "block(v1, v2)", "v5"}
    assert {"g[T.b]", "g[T.c]", "block(v1, v2)[v1]"} < set(last.params.index)
    relabelled = select(frame.assign(g=frame.g.map({"a": "z", "b": "y", "c": "x"})), formula)
    assert_allclose(relabelled.path.AD, last.path.AD)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_tiny_samples_give_a_result(count):
    frame = datasets.simulate_selection(1, n_samples=6, seed=0).query(f"sample <= {count}")
    assert np.isfinite(select(frame, stop="CV").fittedvalues).all()


def test_an_exact_fit_ends_the_path():
    frame = scalars(40, 6).assign(y=lambda d: d.v0 - d.v1)
    result = select(frame, "y ~ .")
    assert_allclose(result.fittedvalues, frame.y, atol=1e-10 * frame.y.std())


def test_every_step_is_a_whole_result(fit, data):
    assert list(fit.at_step(0).params.index) == ["Intercept"]
    third = fit.at_step(3)
    assert third.selected == fit.path.entered[1:4].tolist()
    assert_allclose(
        np.sum((data.groupby("sample").y.first() - third.predict(data)) ** 2), third.deviance
    )
    assert (third.get_prediction(data).summary_frame().mean_se > 0).all()
    assert not third.coefficient_curve("x7").to_numpy().any()
    assert third.at_step(fit.step).params.equals(fit.params)
    assert "conditional on the selection" in " ".join(fit.summary().as_text().split())
    assert fit.t_test("z1 = 0").pvalue < 1e-6


def test_a_fit_saved_without_its_subjects_holds_none_and_still_predicts(fit, data, tmp_path):
    def has_a_row_a_subject(path):
        with np.load(path) as file:
            return any(fit.nobs in np.shape(file[name]) for name in file)

    fit.save(whole := tmp_path / "whole.pfda")
    fit.save(shared := tmp_path / "shared.pfda", subjects=False)
    assert has_a_row_a_subject(whole) and not has_a_row_a_subject(shared)
    assert_allclose(load(shared).at_step(3).predict(data), fit.at_step(3).predict(data))


def test_plots(fit):
    plt = pytest.importorskip("matplotlib.pyplot")
    assert len(fit.plot().axes) == 5
    assert len(fit.at_step(0).plot().axes) == 2
    figure, (left, right) = plt.subplots(1, 2)
    assert fit.plot_stopping("AD", ax=left) is fit.plot_coefficient("x7", ax=right) is figure
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "control", "message"),
    [
        ({"k": 2}, {}, "k does not apply"),
        ({"family": "poisson"}, {}, "only the Gaussian"),
        ({"basis": "fourier"}, {"representation": "points"}, "basis does not apply"),
        ({"knots": 2}, {"representation": "quadrature"}, "at least 3"),
        ({}, {"stop": "never"}, "stop"),
        ({}, {"max_steps": 0}, "at least 1"),
        ({}, {"drop_threshold": 2}, "below 1"),
    ],
)
def test_bad_arguments_are_refused(data, options, control, message):
    with pytest.raises(PfdaError, match=message):
        select(data, options=options, **control)


def test_other_refusals(fit, data):
    with pytest.raises(PfdaError, match="limit"):
        fit.at_step(99)
    with pytest.raises(DataError, match="binary"):
        select(data.assign(y=data.y > 10))
    with pytest.raises(PfdaError, match="scenario"):
        datasets.simulate_selection(6, mixed=False)


def test_unused_controls_are_named(data, pbc):
    with pytest.warns(PfdaWarning, match="nfolds is not used"):
        select(data, nfolds=3, max_steps=1)
    with pytest.warns(PfdaWarning, match="no candidate is a curve"):
        select(scalars(30, 5), "y ~ .", representation="points")
    with pytest.warns(PfdaWarning, match="same curve for every subject: clock"):
        select(data.assign(clock=2 * data.t), max_steps=1)
    with pytest.warns(PfdaWarning, match="max_steps is not used"):
        pfda("bili ~ day %|% id", pbc[pbc.id < 40], k=1, control={"max_steps": 3}, progress=False)


@pytest.mark.parametrize("scenario", [1, 2, 3, 4, 5])
def test_scenarios_of_curves_alone(scenario):
    frame = datasets.simulate_selection(scenario, mixed=False, seed=0)
    assert {"x1", "x2", "x3"} <= set(select(frame, max_steps=6).selected)


def test_the_stroke_data_enter_as_in_r(shared):
    visits = shared("data/stroke_visits.csv").drop(columns=["patient", "visit", "fold"])
    frame = shared("data/stroke_curves.csv.gz").merge(visits)
    result = select(frame, "cahai ~ . + t %|% sample", max_steps=8)
    assert list(result.path.entered[1:6]) == ["z1", "z5", "z7", "LA07_rx", "LA05_ry"]
    for name in set(result.path.entered[4:]):
        moved = result.at_step(8).coefficient_curve(name).estimate.any()
        assert moved == (name in result.at_step(8).selected) == (name == "LA07_rx")
