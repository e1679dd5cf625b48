"""The autoregression and the mixed model of scalars, against least squares and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from simulated import weekly

from pfda_py import DataError, PfdaError, PfdaWarning, datasets, pfda

AR1, WEEKS = "y ~ z + ar1(week, by=id)", [1, 2, 3, 4, 6, 8, 10, 12]


def test_with_gaps_of_one_it_is_least_squares_on_the_last_response():
    data = weekly(15)
    fit = pfda(AR1, data.sample(frac=1, random_state=0))
    ols = smf.ols("y ~ z + ar1", data.assign(ar1=data.groupby("id").y.shift())).fit()
    for name in ("params", "bse", "pvalues", "llf", "nobs"):
        assert_allclose(getattr(fit, name), getattr(ols, name), rtol=1e-5, atol=1e-12)
    assert_allclose(fit.predict(data).dropna(), ols.fittedvalues, atol=1e-6)
    ours = fit.get_prediction(data).summary_frame().dropna().filter(regex="mean$|se|obs")
    assert_allclose(ours, ols.get_prediction().summary_frame()[ours.columns], atol=1e-5)
    cooks = fit.get_influence().summary_frame().cooks_d.sort_index()
    assert_allclose(cooks, ols.get_influence().cooks_distance[0], atol=1e-6)
    assert "ar1" in str(fit.summary()) and fit.plot().axes


def test_the_likelihood_over_gaps_is_the_dense_one():
    data = weekly(12).query("week in @WEEKS")
    fit = pfda("y ~ age + week + ar1(week, by=id)", data)
    level, by_age, by_week, alpha = fit.params
    steps, total = np.arange(2, 13), 0.0
    carry, seen = np.tril(alpha ** np.abs(steps[:, None] - steps)), np.array(WEEKS[1:]) - 2
    for _, own in data.groupby("id"):
        drift = level + by_age * own.age.iloc[0] + by_week * steps
        mean = carry @ drift + alpha ** (steps - 1) * own.y.iloc[0]
        normal = multivariate_normal(mean[seen], fit.scale * carry[seen] @ carry[seen].T)
        total += normal.logpdf(own.y.iloc[1:])
        assert_allclose(fit.predict(own, recursive=True).iloc[1:], mean[seen])
    assert fit.llf == pytest.approx(total)


def test_the_truth_is_recovered_with_interpolated_covariates():
    fit = pfda(AR1, weekly(300).query("week in @WEEKS"))
    assert (np.abs(fit.params - [2, 1, 0.7]) < 3 * fit.bse).all()
    assert fit.scale == pytest.approx(0.25, rel=0.1)


def test_a_new_patient_is_forecast_from_the_visits_given():
    data = weekly(20)
    fit, new = pfda(AR1, data[data.id > 0]), data[data.id == 0]
    with pytest.warns(PfdaWarning, match="given="):
        assert fit.predict(new).isna().all()
    expected = fit.params @ [1, new.z.iloc[5], new.y.iloc[4]]
    assert fit.predict(new, given=new).iloc[5] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (AR1, lambda d: d.assign(week=d.week * 1.5), "whole units"),
        (AR1, lambda d: pd.concat([d, d[:1]], ignore_index=True), "two rows"),
        (AR1, lambda d: d[(d.week == 1) | (d.index < 3)], "too few"),
        ("y ~ z + ar1(week)", lambda d: d, "by=patient"),
        ("y ~ lag(y, week, by=id) + gp(week, by=id)", lambda d: d, "own past"),
    ],
)
def test_refusals(formula, change, message):
    with pytest.raises(PfdaError, match=message):
        pfda(formula, change(weekly(10)))


def test_a_lag_is_the_earlier_value_and_is_interpolated_in_gaps():
    data = weekly(40)
    data = data.assign(before=data.groupby("id").z.shift())
    data = data.assign(y=(data.y - data.y.mean()) / 50 + 3 * data.before)
    lagged, exact = (f"y ~ {term} + gp(week, by=id)" for term in ("lag(z, week, by=id)", "before"))
    assert_allclose(pfda(lagged, data).params, pfda(exact, data).params, atol=1e-6)
    assert pfda(lagged, data.query("week in @WEEKS")).params.iloc[1] == pytest.approx(3, abs=0.15)


def test_the_mixed_model_is_statsmodels_under_a_random_intercept():
    data, rng = weekly(40), np.random.default_rng(1)
    data["y"] = 1 + data.z + data.age + 2 * rng.normal(size=40)[data.id] + rng.normal(size=480)
    fit = pfda("y ~ z + age + gp(week, by=id)", data)
    peer = smf.mixedlm("y ~ z + age", data, groups="id").fit()
    assert fit.driver == "mixed" and "Linear Mixed Model" in str(fit.summary())
    assert (np.abs(fit.params - peer.fe_params) < 0.2 * fit.bse).all()
    assert_allclose(fit.bse, peer.bse_fe, rtol=0.1)
    with pytest.raises(DataError, match="binary"):
        pfda("y ~ z + gp(week, by=id)", data.assign(y=data.y > 1))


def test_an_unseen_patient_can_take_the_average_of_the_fitted_ones():
    data = weekly(12)
    fit, new = pfda("y ~ z + gp(week, by=id)", data), data[data.id == 0].assign(id=-1)
    each = [fit.predict(new.assign(id=i)) for i in range(12)]
    assert_allclose(fit.predict(new, unseen="average"), np.mean(each, axis=0))
    assert_allclose(fit.predict(new), fit.params.iloc[0] + fit.params.z * new.z)


def test_the_tests_of_an_autoregression_agree():
    fit = pfda("albumin ~ age + ar1(day, by=id)", datasets.load("pbcseq").query("id < 9"))
    for test in (fit.t_test, fit.wald_test, fit.f_test):
        assert test("age = 0").pvalue == pytest.approx(fit.pvalues["age"])
    assert fit.t_test("age = 0").conf_int()[0] == pytest.approx(fit.conf_int().loc["age"].tolist())
    assert fit.t_test("age = 0", use_t=False).pvalue < fit.pvalues["age"]
