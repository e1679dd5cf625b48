"""Covariates and hazard ratios that change in time: against R's coxph and simulated truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaError, PfdaWarning, load, pfda
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.events.fitting import _sample, hazard_of
from pfda_py.curves.events.follow_up import FollowUp

FORMULA = "y %&% Surv(time, status) ~ t %|% id + arm"
OPTIONS = {"k": 1, "knots": 3, "progress": False}


def cohort(n, seed, log_ratio=lambda t: 0.5 + 0 * t, effect=0.0, association=0.0):
    """Yearly visits, and a row without a measurement when treatment starts."""
    rng, grid = np.random.default_rng(seed), np.arange(0, 6, 0.002)
    people = pd.DataFrame({"id": range(n), "arm": np.arange(n) % 2, "level": rng.normal(size=n)})
    people["start"] = rng.uniform(0, 6, n)
    arm, level, start = (people[[name]].to_numpy() for name in ("arm", "level", "start"))
    logs = arm * log_ratio(grid) + effect * (grid > start) + association * level
    totals = np.cumsum(0.15 * np.exp(logs) * 0.002, axis=1)
    people["time"] = 0.002 * (totals < rng.exponential(size=(n, 1))).sum(axis=1) + 0.001
    visits = people.merge(pd.DataFrame({"t": np.arange(6.0)}), how="cross")
    visits["y"] = visits.level + rng.normal(0, 0.5, len(visits))
    data = pd.concat([visits, people.assign(t=people.start)], ignore_index=True).query("t < time")
    return data.assign(status=1 * (data.time < 6), treated=1 * (data.t >= data.start))


@cache
def treated():
    data = cohort(400, 0, effect=-0.8)
    return data, pfda(f"{FORMULA} + treated", data, **OPTIONS)


def crossing(t):
    return 1.2 - 0.6 * t


def test_a_treatment_that_starts_late_agrees_with_coxph():
    # survival's coxph(Surv(t, stop, event) ~ arm + treated) on start and stop rows, and cox.zph.
    estimates, errors, statistics = [0.5403, -0.9605], [0.1354, 0.1879], [5.8554, 0.3846]
    fit, names = treated()[1], ["status:arm", "status:treated"]
    assert (np.abs(fit.params[names] - estimates) < 0.15 * np.array(errors)).all()
    assert_allclose(fit.bse[names], errors, rtol=0.05)
    tests = fit.test_proportional_hazards().statistic[names]
    assert_allclose(np.sqrt(tests), np.sqrt(statistics), atol=0.2)
    assert "last recorded value" in " ".join(str(fit.summary()).split())


@pytest.mark.filterwarnings("ignore:The risks hold")
def test_risks_hold_a_covariate_at_its_last_value(tmp_path):
    data, fit = treated()
    given, options = data.query("time > 4 and id < 60"), {"landmark": 2.5, "horizon": 2}
    with pytest.warns(PfdaWarning, match="hold 'treated' at its last value"):
        risks = fit.predict_risk(given, **options)
    fit.save(tmp_path / "fit", subjects=False)
    spoilt = given.assign(treated=given.treated.mask(given.t > 2.5, 7))
    for other in (spoilt, given[given.t <= 2.5].iloc[::-1]):
        assert_allclose(load(tmp_path / "fit").predict_risk(other, **options), risks, rtol=1e-6)
    # The marker does not matter, so starting at the landmark multiplies the cumulative hazard.
    never = given[(given.id == given.id.iloc[0]) & (given.t < 2.5)].assign(treated=0)
    starts = pd.concat([never, never.head(1).assign(t=2.5, y=np.nan, treated=1)])
    hazards = [-np.log1p(-fit.predict_risk(d, **options).estimate.item()) for d in (starts, never)]
    assert np.log(hazards[0] / hazards[1]) == pytest.approx(fit.params["status:treated"], abs=0.02)
    with pytest.raises(DataError, match="up to the landmark"):
        fit.predict_risk(given.assign(treated=given.treated.where(given.t > 2.5)), **options)
    with pytest.warns(PfdaWarning, match="not the cohort's survival"):
        fit.survival_curve(2)


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_simulated_events_follow_the_changes():
    fit = treated()[1]
    everyone = cohort(1500, 1, log_ratio=lambda t: -50 + 0 * t).query("arm == 1")
    drawn = fit.simulate(everyone.drop(columns=["time", "status"]), seed=0)
    people = drawn.groupby("id").first()
    rates = [
        people.status[(people.time > people.start) == on].sum() / exposure.sum()
        for on, exposure in (
            (True, (people.time - people.start).clip(lower=0)),
            (False, np.minimum(people.time, people.start)),
        )
    ]
    assert np.log(rates[0] / rates[1]) == pytest.approx(fit.params["status:treated"], abs=0.4)


def test_hazards_that_cross_are_named_and_fitted(tmp_path):
    data, at = cohort(500, 1, crossing, association=0.7), np.array([0.5, 2, 4])
    with pytest.warns(PfdaWarning, match="not proportional.*status:arm falls.*varying='arm'"):
        plain = pfda(FORMULA, data, **OPTIONS)
    fit = pfda(FORMULA.replace("status", "status, varying='arm'"), data, **OPTIONS)
    curve = fit.hazard_ratio_curve("arm", at)
    for some in ([1], [2, 0, 0]):
        assert_allclose(fit.hazard_ratio_curve("arm", at[some]), curve.iloc[some])
    errors = curve.se / curve.estimate
    assert (np.abs(np.log(curve.estimate) - crossing(at)) < 3 * errors).all() and errors.max() < 0.4
    assert np.log(fit.hazard_ratio_curve("arm").estimate).mean() == pytest.approx(
        fit.params["status:arm"], abs=0.02
    )
    assert list(fit.test_proportional_hazards().index) == ["status:value(y)"]
    survival, people = fit.survival_curve([1, 5], by="arm"), data.groupby("id").first()
    shares = [(own.time > t).mean() for _, own in people.groupby("arm") for t in (1, 5)]
    assert_allclose(survival.estimate, shares, atol=0.05)
    fit.save(tmp_path / "fit", subjects=False)
    opened = load(tmp_path / "fit")
    assert opened.hazard_ratio_curve("arm", at).equals(curve)
    assert opened.test_proportional_hazards().equals(fit.test_proportional_hazards())
    with pytest.raises(PfdaError, match="is constant in this fit"):
        plain.hazard_ratio_curve("arm")


def test_age_as_the_time_recovers_the_truth(tmp_path):
    data = cohort(400, 3, association=0.7)
    age = np.random.default_rng(0).uniform(30, 70, 400)[data.id]
    data = data.assign(age=age, t=data.t + age, time=data.time + age)
    with pytest.warns(PfdaWarning, match="describe subjects as they enter"):
        fit = pfda(FORMULA.replace("time", "age, time"), data, **OPTIONS)
    assert fit.converged and (np.abs(fit.params - [0, 0.5, 0.7]) < 3 * fit.bse).all()
    fit.save(tmp_path / "fit", subjects=False)
    first = data[(data.t == data.age) & (data.age < 68)]
    risks = load(tmp_path / "fit").predict_risk(first, horizon=3).estimate
    assert risks.mean() == pytest.approx((first.time < first.age + 3).mean(), abs=0.05)


@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
def test_the_gradient_with_changes_varying_ratios_causes_and_late_entry():
    data = cohort(150, 4, effect=-0.8, association=0.7).assign(
        entry=lambda d: 1.0 * (d.id % 3 == 0)
    )
    causes = data.status * (1 + (data.id % 5 < 2))
    data["status"] = pd.Categorical.from_codes(causes, ["censored", "death", "cure"])
    data["y"] += data.treated
    formula = (
        "y %&% Surv(entry, time, status, varying=('arm', 'treated')) ~ t %|% id + arm + treated"
    )
    fit = pfda(formula, data[data.t >= data.entry], **OPTIONS)
    model, design, parameters = fit.model, fit._view.design, fit._view.estimate.extended.parameters
    sample = _sample(design, FollowUp.of(design), model, hazard_of(model, model.event.grid), 1)
    layout = Layout.of(sample.structure, parameters.k)
    shift, step = np.random.default_rng(0).normal(size=(2, layout.size))
    low, middle, high = (
        sample.llf_and_gradient(layout.unpack(layout.pack(parameters) + shift / 20 + size * step))
        for size in (-1e-4, 0, 1e-4)
    )
    assert middle[1] @ step == pytest.approx((high[0] - low[0]) / 2e-4, rel=0.01, abs=0.05)
    assert fit.hazard_ratio_curve("treated", [1, 2]).index.names == ["cause", "t"]


def test_a_level_without_events_is_named():
    data = cohort(90, 2).assign(site=lambda d: np.array(list("abc"))[d.id % 3])
    with pytest.warns(PfdaWarning, match="site separates the events") as caught:
        pfda(f"{FORMULA} + site", data.assign(status=data.status * (data.site != "a")), **OPTIONS)
    assert not [each for each in caught if "arm separates" in str(each.message)]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("varying='y'", "not among the hazard's covariates"),
        ("varying=arm", "a name in quotes"),
        ("on='area'", "cannot be combined with 'treated'"),
    ],
)
def test_what_is_not_built_is_refused(option, message):
    formula = FORMULA.replace("status", f"status, {option}")
    with pytest.raises(PfdaError, match=message):
        pfda(f"{formula} + treated", cohort(50, 0))
