"""Latent classes: against a dense likelihood, R's lcmm and simulated truth."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cohorts import best_rule, class_means, in_classes
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from pfda_py import DataError, PfdaError, PfdaWarning, load, pfda
from pfda_py.basis import BSplineBasis

FORMULA, SHARES, GRID = "y ~ t %|% id", (0.55, 0.3, 0.15), np.linspace(0.1, 0.9, 5)
DATA = in_classes(150, 0, SHARES)
KINDS = DATA.groupby("id").kind.first()


@cache
def fitted():
    return pfda(FORMULA, DATA, classes="auto", progress=False)


def dense_heights(fit, data):
    """The log density of each subject's rows in each class, and its curve there at its rows."""
    means, heights, curves = (
        fit.class_curves(data.t).estimate.to_numpy().reshape(-1, len(data)),
        [],
        [],
    )
    loadings = fit.component_curves(data.t).estimate.to_numpy().reshape(-1, len(data)).T * np.sqrt(
        fit.variances.to_numpy()
    )
    for rows in data.groupby("id").indices.values():
        smooth, y = loadings[rows] @ loadings[rows].T, data.y.to_numpy()[rows]
        covariance = smooth + fit.scale * np.eye(len(rows))
        heights.append(stats.multivariate_normal(y, covariance).logpdf(means[:, rows]))
        curves.append(means[:, rows] + (y - means[:, rows]) @ np.linalg.solve(covariance, smooth))
    return np.log(fit.class_shares.estimate.to_numpy()) + heights, curves


def test_auto_finds_the_classes():
    fit = fitted()
    table, shares = fit.selection.query("spread == 'shared'").reset_index(), fit.class_shares
    assert (
        table.classes.tolist() == [1, 2, 3, 4, 5]
        and table.chosen.idxmax() == table.bic.idxmin() == 2
    )
    assert table.bic[2] == pytest.approx(fit.bic) and "3 (by BIC)" in str(fit.summary())
    assert_allclose(shares.estimate, KINDS.value_counts(normalize=True), atol=0.03)
    assert_allclose(shares.se, np.sqrt(shares.estimate * (1 - shares.estimate) / 150), rtol=0.2)
    right = (fit.class_probabilities.idxmax(axis=1) - 1 == KINDS).mean()
    assert right > (best_rule(DATA, SHARES) == KINDS).mean() - 0.05
    bands = fit.class_curves(GRID)
    assert (np.abs(bands.estimate - class_means(GRID)[:3].ravel()) < 4 * bands.se).all()
    assert_allclose(fit.mean_curve(GRID).estimate, shares.estimate @ bands.estimate.unstack())
    assert_allclose(fit.mean_curve(GRID).se, pfda(FORMULA, DATA).mean_curve(GRID).se, rtol=0.2)


def test_the_likelihood_and_the_predictions_agree_with_dense_matrices():
    fit = fitted()
    heights, curves = dense_heights(fit, DATA)
    chances = softmax(heights, axis=1)
    assert fit.llf == pytest.approx(logsumexp(heights, axis=1).sum(), abs=1e-6)
    assert_allclose(fit.class_probabilities, chances, atol=1e-7)
    assert_allclose(
        fit.fittedvalues,
        np.hstack([p @ c for p, c in zip(chances, curves, strict=True)]),
        atol=1e-7,
    )
    new = DATA[DATA.id < 5].assign(id=lambda d: d.id + 1000)
    assert_allclose(fit.classify(new), chances[:5], atol=1e-7)
    assert_allclose(fit.predict({"t": GRID}), fit.mean_curve(GRID).estimate)
    bands = fit.get_prediction(DATA.drop(columns="id")).summary_frame()
    assert DATA.y.between(bands.obs_ci_lower, bands.obs_ci_upper).mean() > 0.92


# The best of 30 starts of lcmm 2.1.0.
@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
@pytest.mark.parametrize(
    ("name", "count", "llf"), [("hlme", 2, -784.2687), ("paquid", 3, -5661.7466)]
)
def test_random_lines_reach_lcmms_maximum(shared, name, count, llf):
    data = shared(f"data/classes_{name}.csv")
    options = {
        "basis": BSplineBasis([data.t.min(), data.t.max()], order=2),
        "k": 2,
        "penalties": (0, 0),
    }
    fit = pfda(FORMULA, data, classes=count, **options)
    assert fit.llf > llf - 0.01 and fit.llf == pytest.approx(
        logsumexp(dense_heights(fit, data)[0], axis=1).sum()
    )
    shuffled = data.sample(frac=1, random_state=0).assign(id=lambda d: -d.id)
    assert pfda(FORMULA, shuffled, classes=count, **options).llf == pytest.approx(fit.llf, abs=1e-3)


def test_a_covariate_that_separates_the_classes_is_named():
    data = DATA[DATA.kind < 2].assign(marked=lambda d: (d.kind == 1) & (d.id % 3 == 0))
    with pytest.warns(PfdaWarning, match="values of 'marked', class 1 or class 2") as caught:
        fit = pfda(FORMULA, data, classes=2, membership="male + marked")
    assert len(caught) == 1 and "values of 'marked'" in str(fit.summary())


def test_groups_have_their_own_shares_of_the_classes():
    data = in_classes(200, 0)
    fit = pfda(f"{FORMULA} + s(t, by=C(male))", data, classes=2, k=1, membership="male")
    plain = smf.ols("y ~ t * male", data).fit(cov_type="cluster", cov_kwds={"groups": data.id})
    gap = plain.t_test("male + 0.8 * t:male = 0")
    for scale in ("link", "response"):
        found = fit.difference("male", 0.8, scale=scale).iloc[0]
        assert found.estimate == pytest.approx(gap.effect[0], abs=found.se) and found.lower > 0
        assert found.se == pytest.approx(gap.sd.item(), rel=0.3)
    means = plain.predict(pd.DataFrame({"t": 0.8, "male": [0, 1]}))
    assert_allclose(fit.mean_curve(0.8, by="male").estimate, means, atol=0.2)
    averages = fit.features(by="male", between=(0.79, 0.81)).estimate.xs("average", level=1)
    assert_allclose(averages.iloc[:2], means, atol=0.2)
    within = fit.term_curve("s(t, by=C(male))", 0.8).iloc[0]
    assert within.lower < 0 < within.upper


def test_membership_weights_simulation_and_saving(tmp_path):
    data = DATA[DATA.kind < 2].assign(w=lambda d: 1 + d.male)
    fit, subjects = pfda(FORMULA, data, classes=2, membership="male"), data.groupby("id").first()
    table = pd.crosstab(subjects.kind, subjects.male).to_numpy()
    ratio = fit.odds_ratios.loc["class 2:male"]
    assert ratio.estimate == pytest.approx(
        stats.contingency.odds_ratio(table, kind="sample").statistic, rel=0.15
    )
    assert fit.bse["class 2:male"] == pytest.approx(np.sqrt((1 / table).sum()), rel=0.1)
    ends = fit.class_curves(0.9).estimate.to_numpy()
    assert_allclose(
        fit.predict({"t": [0.9, 0.9], "male": [0, 1]}), ends @ table / table.sum(axis=0), atol=0.1
    )
    weighted = pfda(FORMULA, data, classes=2, weights="w").class_shares.estimate
    assert weighted[2] == pytest.approx(np.average(subjects.kind, weights=subjects.w), abs=0.02)
    drawn = fit.simulate(seed=0)
    assert fit.classify(drawn)[2].groupby(subjects.male).mean().diff()[1] > 0
    fit.save(tmp_path / "fit", subjects=False)
    opened = load(tmp_path / "fit")
    assert_allclose(opened.classify(data), fit.class_probabilities)
    assert_allclose(opened.class_curves(), fit.class_curves())
    assert len(fit.plot_classes().axes[0].get_legend().texts) == 2 and len(fit.plot().axes) == 3
    plt.close("all")


@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
@pytest.mark.parametrize(
    ("left", "family"), [("count", "poisson"), ("high", None), ("y %&% z", None)]
)
def test_other_responses(left, family):
    rng, data = np.random.default_rng(0), in_classes(100, 1)
    noise = rng.normal(0, 0.5, len(data))
    data = data.assign(count=rng.poisson(np.exp(data.y)), high=data.y > 0.8, z=noise - data.y)
    fit = pfda(f"{left} ~ t %|% id", data, family=family, classes=2, k=1, knots=3, progress=False)
    agreement = (
        fit.class_probabilities.idxmax(axis=1) - 1 == data.groupby("id").kind.first()
    ).mean()
    assert fit.converged and max(agreement, 1 - agreement) > 0.8
    name, options = left[-1] if "%" in left else left, {"scale": "response"}
    curves = fit.class_curves(GRID, of=name, **options).estimate.unstack()
    new = pd.DataFrame(fit.predict({"t": GRID}))[name]
    assert_allclose(new, fit.class_shares.estimate @ curves, rtol=0.01)
    assert_allclose(new, fit.mean_curve(GRID, of=name, **options).estimate, rtol=0.25, atol=0.1)
    assert len(fit.plot_classes().axes) == 1 + ("%" in left)
    plt.close("all")


def test_one_population_is_not_split_in_silence():
    assert len(pfda(FORMULA, in_classes(150, 0, (1,)), classes="auto").class_shares) == 1
    with pytest.warns(PfdaWarning, match="no better than one skewed population"):
        pfda(FORMULA, in_classes(200, 0, (1,), "scores"), classes=2)


def test_classes_that_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr("pfda_py.wide.memory", lambda: 2e8)
    with pytest.raises(DataError, match=r"20 classes, with 2,\d+ parameters.*the limit is 0.2 GB"):
        pfda(FORMULA, DATA, classes=20, knots=120, k=1, progress=False)


def test_an_outlier_makes_a_tiny_class():
    data = in_classes(100, 0, (1,))
    with pytest.warns(PfdaWarning) as caught:
        pfda(FORMULA, data.assign(y=data.y + 8 * (data.id == 0)), classes=2)
    assert any("Class 2 is tiny, with 1 of 100" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FORMULA, {"classes": 40}, PfdaError, "more than these data can hold"),
        (FORMULA, {"classes": "many"}, PfdaError, "a number or 'auto'"),
        (FORMULA, {"membership": "male"}, PfdaError, "Give classes="),
        (FORMULA, {"classes": 2, "membership": "t"}, DataError, "'t' changes within id"),
        (FORMULA, {"classes": 2, "errors": "robust"}, PfdaError, "cannot be combined"),
        ("y ~ t %|% male/id", {"classes": 2}, PfdaError, "Two levels cannot"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        pfda(formula, DATA, **options)


def test_a_covariate_of_the_curves_does_not_move_the_shares():
    data = in_classes(80, 0, (0.5, 0.5)).assign(x=lambda d: np.sin(d.id))
    fit = pfda("y ~ t %|% id + x", data, classes=2, k=1)
    new = pd.DataFrame({"t": 0.5, "x": [0.0, 1.0]})
    assert np.diff(fit.predict(new)) == pytest.approx(fit.params["x"])
