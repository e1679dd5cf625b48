"""Variances by level, against dense formulas, plain averages and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import spreads
from numpy.testing import assert_allclose
from scipy import stats

from pfda_py import DataError, PfdaError, PfdaWarning, anova, load, pfda

FORMULA = "y ~ t %|% id + arm"
TIMES = np.arange(5.0)


def arms(seed=0, n=120):
    """Arm B varies more between subjects, and less from visit to visit."""
    rng = np.random.default_rng(seed)
    d = spreads.trial(rng, n)
    noise = np.where(d.x, 0.2, 0.6) * rng.normal(size=len(d))
    return d.assign(y=0.1 * d.t + np.where(d.x, 1.2, 0.4) * d.u + noise)


DATA = arms()


@pytest.fixture(scope="module")
def fit():
    return pfda(FORMULA, DATA, spread="arm")


def moments(fit, level):
    mean = fit.mean_curve(TIMES, covariates={"arm": level}).estimate.to_numpy()
    noise = np.diag(fit.error_variance(TIMES, level=level))
    return mean, fit.covariance(TIMES, level=level).to_numpy(), noise


def test_the_likelihood_and_predictions_follow_from_each_levels_covariance(fit):
    llf = 0.0
    for level, own in DATA.groupby("arm"):
        (mean, curves, noise), y = moments(fit, level), own.y.to_numpy().reshape(-1, 5)
        llf += stats.multivariate_normal(mean, curves + noise).logpdf(y).sum()
        fitted = mean + (y - mean) @ np.linalg.solve(curves + noise, curves)
        assert_allclose(fit.fittedvalues[own.index], fitted.ravel(), atol=1e-6)
    assert fit.llf == pytest.approx(llf)


def test_complete_data_give_the_plain_difference_and_welchs_error(fit):
    a, b = (own.groupby("id").y.mean() for _, own in DATA.groupby("arm"))
    assert fit.params.item() == pytest.approx(b.mean() - a.mean(), abs=0.02 * fit.bse.item())
    assert fit.bse.item() == pytest.approx(np.hypot(a.sem(), b.sem()), rel=0.02)


def test_variances_scores_and_intervals_follow_the_level(fit):
    step = np.array([0, -1, 1, 0, 0]) / np.sqrt(2)
    changes = [np.sqrt(step @ sum(moments(fit, level)[1:]) @ step) for level in "AB"]
    assert_allclose(changes, [0.6, 0.2], rtol=0.25)
    assert_allclose(fit.zscores(DATA).groupby(DATA.arm).std(), 1, atol=0.12)
    residuals = fit.get_influence().summary_frame().student_resid
    assert_allclose(residuals.groupby(DATA.arm).std(), 1, atol=0.15)
    widths = fit.centiles([2], [0.1, 0.9]).diff(axis=1)[0.9].to_numpy()
    assert_allclose(widths, 2.563 * DATA.query("t == 2").groupby("arm").y.std(), rtol=0.25)
    drawn = fit.simulate(spreads.trial(np.random.default_rng(0), 2000), seed=0)
    within = drawn.assign(y=drawn.y - 0.1 * drawn.t).groupby(["arm", "id"]).y.var()
    assert_allclose(np.sqrt(within.groupby("arm").mean()), [0.6, 0.2], rtol=0.25)
    assert np.corrcoef(fit.scores.PC1[1::2], DATA.u[5::10])[0, 1] ** 2 > 0.95
    assert "Std dev by arm" in str(fit.summary())


def test_order_labels_and_saving_change_nothing(fit, tmp_path):
    other = DATA.sample(frac=1, random_state=0).assign(group=lambda d: 1 - d.x)
    again = pfda(FORMULA, other, spread="group")
    assert again.llf == pytest.approx(fit.llf, abs=0.05)
    assert_allclose(again.covariance(level=0), fit.covariance(level="B"), rtol=0.02)
    fit.save(tmp_path / "fit")
    ours, theirs = (each.get_prediction(DATA[:20]) for each in (fit, load(tmp_path / "fit")))
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame())
    assert_allclose(fit.get_robustcov_results(groups=DATA.id).bse, fit.bse, rtol=1e-6)


@pytest.mark.parametrize("name", spreads.STUDIES)
def test_ratios_of_means_are_near_the_plain_ones(name):
    (draw, response, family, _), rng = spreads.STUDIES[name], np.random.default_rng(0)
    d = spreads.trial(rng, 200)
    d["y"] = draw(d, rng)
    fit = pfda(f"{response} ~ t %|% id + arm", d, family=family, spread="arm")
    ratio, (a, b) = fit.difference("arm", [2], scale="ratio"), d.groupby("arm").y.mean()
    assert ratio.estimate.item() == pytest.approx(b / a, rel=0.12)
    overall = fit.mean_curve(TIMES, scale="response").estimate.mean()
    assert overall == pytest.approx(d.y.mean(), rel=0.1)
    predicted = fit.predict(scale="response").groupby(d.arm).mean()
    assert_allclose(predicted, [a, b], rtol=0.1)


def test_a_named_covariance_by_level_is_each_levels_sample_covariance():
    fit = pfda("y ~ t %|% id + arm * C(t)", DATA, covariance="unstructured", spread="arm")
    for level, own in DATA.groupby("arm"):
        plain = np.cov(own.y.to_numpy().reshape(-1, 5).T)
        assert_allclose(fit.covariance(TIMES, level=level), plain, atol=1e-4)


def test_bone_densities_have_z_scores_of_one_size(shared):
    bone = shared("data/bone.csv")
    fit = pfda("spnbmd ~ age %|% idnum + s(age, by=gender)", bone, spread="gender")
    sizes = fit.zscores(bone).groupby([bone.gender, pd.qcut(bone.age, 3)], observed=True).std()
    assert sizes.between(0.8, 1.2).all()


def test_mistakes_are_refused(fit):
    with pytest.raises(DataError, match="changes within"):
        pfda(FORMULA, DATA, spread="t")
    with pytest.raises(PfdaError, match="cannot be combined with spread"):
        pfda(FORMULA, DATA, spread="arm", errors="robust")
    with pytest.raises(PfdaError, match="arm is one of"):
        fit.covariance(level="C")
    with pytest.raises(PfdaError, match="not built"):
        fit.bootstrap(5)
    pooled = pfda(FORMULA, DATA, k=1)
    with pytest.raises(PfdaError, match="level needs"):
        pooled.covariance(level="A")
    with pytest.raises(PfdaError, match="same spread"):
        anova(pooled, fit)


def test_a_known_subject_in_another_level_is_warned_of(fit):
    own = DATA[DATA.arm == "A"][:5]
    for given in (None, own[:3]):
        with pytest.warns(PfdaWarning, match="keeps the spread"):
            fit.predict(own[3:].assign(arm="B"), given=given)


def test_levels_that_share_their_mean_are_noted_and_not_compared(fit):
    assert "not in the formula" not in str(fit.summary())
    shared = pfda("y ~ t %|% id", DATA, spread="arm")
    assert "arm is not in the formula" in str(shared.summary())
    for compare in (shared.difference, shared.visit_table):
        with pytest.raises(PfdaError, match="share this curve"):
            compare("arm")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_row_without_a_level_or_a_count_has_no_log_probability():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=rng.poisson(np.exp(1 + DATA.u / 2)) * (rng.random(len(DATA)) > 0.3))
    fit = pfda(FORMULA, data, spread="arm", family="zero_inflated_poisson", k=1)
    assert "typical subjects" in " ".join(str(fit.summary()).split())
    new = pd.DataFrame({"t": 1.0, "arm": ["A", None, "A"]})
    found = fit.get_prediction(new).logpdf([0, 0, np.nan])
    assert_allclose(found, [*fit.get_prediction(new[:1]).logpdf([0]), np.nan, np.nan])
    assert np.isnan(fit.get_prediction(new).logpdf([np.nan] * 3)).all()


def test_a_mean_that_misses_one_level_names_it():
    data = DATA.assign(y=DATA.y + DATA.x * DATA.t)
    with pytest.warns(PfdaWarning, match=r"where arm is '.'.*s\(t, by=arm\)"):
        pfda(FORMULA, data, spread="arm")
