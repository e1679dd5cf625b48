"""Imputation, sensitivity to dropout and Rubin's rules."""

import designs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaError, PfdaWarning, pfda, pool

FORMULA = "y ~ t %|% id + arm * C(t)"
DATA = designs.leavers(0, 60)[0]
IRREGULAR = designs.leavers(0, 60, jitter=0.3)[0]


def mmrm(data=DATA):
    return pfda(FORMULA, data, covariance="unstructured")


def test_the_antidepressant_trial_matches_rbmi(shared, reference):
    expected = reference("dropout_r_mmrm")["antidepressant"]
    formula = "CHANGE ~ WEEK %|% PATIENT + BASVAL * C(WEEK) + THERAPY * C(WEEK)"
    fit = pfda(formula, shared("data/antidepressant.csv"), covariance="unstructured")
    table = fit.dropout_sensitivity("THERAPY", 6, reference="PLACEBO", delta=[0, 1])
    assert table.index.names == ["strategy", "delta", "THERAPY"]
    for strategy, se in expected["se"].items():
        plain, shifted = table.loc[strategy].itertuples()
        assert plain.estimate == pytest.approx(expected["estimate"][strategy], abs=1e-3)
        assert plain.se == pytest.approx(se, rel=0.01)
        slope = expected["estimate"]["per_unit_of_delta"]
        assert shifted.estimate - plain.estimate == pytest.approx(slope, abs=1e-5)


def test_each_strategy_is_its_conditional_mean():
    fit = mmrm()
    covariance = fit.covariance().to_numpy()
    control, treated = fit.mean_curve(by="arm").estimate.to_numpy().reshape(2, 4)
    counts = DATA.groupby("id").size()
    subject = counts.index[(counts == 2) & (counts.index % 2 == 1)][0]
    y, slopes = DATA.y[DATA.id == subject], np.linalg.solve(covariance[:2, :2], covariance[:2, 3])
    own = slopes @ (y - treated[:2])
    for strategy, expected in {
        "at_random": treated[3] + own,
        "jump_to_reference": control[3] + own,
        "copy_reference": control[3] + slopes @ (y - control[:2]),
        "copy_increments": treated[1] + control[3] - control[1] + own,
    }.items():
        whole = fit.impute(strategy, by="arm", delta=0.5)
        assert len(whole) == 240 and whole.imputed.sum() == 240 - len(DATA)
        assert_allclose(whole.y[~whole.imputed], DATA.y)
        last = whole.query("t == 4").set_index("id")
        assert last.y[subject] == pytest.approx(expected + 0.5, abs=1e-4)
        found = fit.dropout_sensitivity("arm", 4, strategies=[strategy], delta=0.5).estimate.item()
        assert found == pytest.approx(last.groupby("arm").y.mean().diff()[1])


def test_a_visit_missed_between_two_others_is_at_random():
    gap = (DATA.t == 2) & DATA.id.isin(DATA.id[DATA.t == 3]) & (DATA.id % 6 == 1)
    fit = mmrm(DATA[~gap])
    first, second = fit.impute(at=2), fit.impute("jump_to_reference", by="arm", at=2, delta=9)
    missed = first.imputed & first.id.isin(DATA.id[gap])
    assert missed.any() and first.y[missed].equals(second.y[missed])


def test_a_subject_without_any_response_is_completed_too():
    whole = mmrm(DATA.assign(y=DATA.y.mask(DATA.id == 1))).impute()
    assert whole.imputed[whole.id == 1].tolist() == [True] * 4 and whole.y.notna().all()


@pytest.mark.slow
@pytest.mark.parametrize("subject", ["id", "site:id"])
def test_a_visit_without_any_response_is_not_completed_but_its_subjects_are(subject):
    data = DATA.assign(site=DATA.id // 10)
    baseline, later = data.drop_duplicates("id").assign(t=0, y=np.nan), data[data.id > 1]
    found, expected = (
        pfda(FORMULA.replace("id", subject), each, covariance="unstructured").impute()
        for each in (pd.concat([baseline, later]), data.assign(y=data.y.where(data.id > 1)))
    )
    assert len(found) == 240
    assert_allclose(found.y, expected.y, atol=1e-6)


def test_a_subject_that_cannot_be_completed_is_explained():
    data = DATA.assign(
        y=DATA.y.where(DATA.id > 0),
        site=np.array(list("abc"))[DATA.id.clip(0, 9) // 5 + (DATA.id > 0)],
    )
    with pytest.raises(DataError, match="without a response cannot be completed"):
        pfda(FORMULA + " + site", data, covariance="ar1").impute()


def test_a_seen_value_is_not_imputed_in_silence():
    data = DATA.assign(x=np.random.default_rng(0).normal(size=len(DATA)))
    data.loc[data.index[data.t == 4][0], "x"] = np.nan
    with pytest.warns(PfdaWarning, match="1 value.s. that were seen"):
        pfda(FORMULA + " + x", data, covariance="ar1").impute()


def test_those_who_miss_a_close_last_visit_have_left_however_few_come():
    data = DATA[(DATA.t < 4) | DATA.id.isin(DATA.id[DATA.t == 4].iloc[:10])]
    data = data.assign(t=data.t.map({1: 0, 2: 12, 3: 24, 4: 25}))
    fit = pfda("y ~ t %|% id + arm", data, covariance="ar1")
    plain, shifted = fit.impute(), fit.impute(delta=1)
    assert_allclose(shifted.y - plain.y, plain.imputed, atol=1e-9)


@pytest.mark.parametrize("whole_days", [True, False])
def test_a_label_beside_the_actual_day_names_the_visits(whole_days):
    late = np.random.default_rng(0).uniform(-2, 2, len(DATA))
    data = DATA.assign(day=30 * DATA.t + (late.round() if whole_days else late))
    fit = pfda("y ~ day %|% id + arm * C(t)", data, k=1)
    assert_allclose(fit.visit_table("arm").observed, data.groupby(["t", "arm"]).y.mean())
    whole = fit.impute()
    assert list(whole.groupby("t").size()) == [60] * 4
    assert_allclose(whole.y[~whole.imputed], data.y)


def test_the_errors_are_the_jackknifes():
    tables = [
        mmrm(DATA[DATA.id != each]).impute("copy_reference", by="arm", at=4) for each in range(60)
    ]
    left_out = [each.query("t == 4").groupby("arm").y.mean().diff()[1] for each in tables]
    found = mmrm().dropout_sensitivity("arm", 4, strategies="copy_reference").se.item()
    assert found == pytest.approx(np.sqrt(59 * np.var(left_out)), rel=0.01)


def test_on_irregular_visits_only_those_who_missed_a_visit_have_left():
    fit = pfda("y ~ t %|% id + s(t, by=arm)", IRREGULAR)
    plain, shifted = (fit.impute(at=4, delta=d).query("imputed").set_index("id").y for d in (0, 1))
    assert_allclose(shifted - plain, IRREGULAR.groupby("id").size() < 4)
    with pytest.raises(PfdaError, match=r"not scheduled.*Give at="):
        fit.impute()


@pytest.mark.parametrize("covariance", ["unstructured", None])
def test_pooled_draws_repeat_the_fit(covariance):
    fit = pfda(FORMULA, DATA, covariance=covariance)
    frames = fit.impute(draws=60, seed=0)
    assert frames[0].equals(fit.impute(draws=1, seed=0)[0]) and not frames[0].equals(frames[1])
    pooled = pool(smf.ols("y ~ arm", each.query("t == 4")).fit() for each in frames).loc["arm"]
    own = fit.difference("arm", 4).iloc[0]
    assert pooled.estimate == pytest.approx(own.estimate, abs=0.3 * own.se)
    assert pooled.se == pytest.approx(own.se, rel=0.25) and 5 < pooled.df < 58


def test_pool_follows_rubins_rules():
    fits = [smf.ols("y ~ 1", DATA[DATA.id % 3 == j][:40]).fit() for j in range(3)]
    between = np.var([f.params.item() for f in fits], ddof=1) * 4 / 3
    total = np.mean([f.bse.item() ** 2 for f in fits]) + between
    observed = 40 / 42 * 39 * (1 - between / total)
    df = 1 / ((between / total) ** 2 / 2 + 1 / observed)
    assert_allclose(pool(fits)[["se", "df"]], [[total**0.5, df]])
    for bad in (fits[:1], [fits[0], smf.ols("y ~ t", DATA).fit()], [1, 2]):
        with pytest.raises(PfdaError):
            pool(bad)


def test_the_plot_marks_where_the_interval_reaches_zero():
    fit = mmrm()
    axes = fit.plot_sensitivity("arm", 4, strategies=["at_random"]).axes[0]
    (point,) = axes.lines[-1].get_xdata()
    found = fit.dropout_sensitivity("arm", 4, strategies=["at_random"], delta=point)
    assert found.pvalue.item() == pytest.approx(0.05, abs=1e-3)
    plt.close("all")


def test_the_legend_names_the_nearest_tipping_point():
    fit = mmrm(DATA.assign(y=DATA.y + 5 * DATA.arm))
    axes = fit.plot_sensitivity("arm", 4, strategies=["at_random"] * 2, delta=range(-99, 9)).axes[0]
    points = axes.lines[-1].get_xdata()
    assert len(points) == 2
    assert axes.get_legend().get_texts()[0].get_text().endswith(f"{min(points, key=abs):.3g}")
    fit = mmrm(DATA.assign(y=DATA.y - 5 * DATA.arm))
    axes = fit.plot_sensitivity("arm", 4, strategies="at_random", delta=range(99)).axes[0]
    assert (
        axes.get_legend()
        .get_texts()[0]
        .get_text()
        .endswith(f"{min(axes.lines[-1].get_xdata()):.3g}")
    )
    plt.close("all")


def test_bad_requests_are_refused():
    fit = mmrm()
    for options in ({"delta": []}, {"strategies": []}, {"strategies": 3}):
        with pytest.raises(PfdaError, match=next(iter(options))):
            fit.dropout_sensitivity("arm", 4, **options)
    for at, message in (([], "at least one time"), (3.5, "between its visits")):
        with pytest.raises(PfdaError, match=message):
            fit.impute(at=at)
    with pytest.raises(PfdaError, match="one vector of params"):
        pool([smf.mnlogit("t ~ y", DATA).fit(disp=0)] * 2)
    with pytest.raises(PfdaError, match="not among the levels"):
        mmrm().dropout_sensitivity("arm", 4, reference="placebo")
    with pytest.raises(PfdaError, match="one time"):
        mmrm().dropout_sensitivity("arm", [3, 4])
    with pytest.raises(PfdaError, match="needs the arm"):
        mmrm().impute("copy_reference")
    switched = DATA.assign(arm=DATA.arm.mask(DATA.t == 3, 1 - DATA.arm))
    for call in ("visit_table", "dropout_sensitivity"):
        with pytest.raises(DataError, match="'arm' changes within id"):
            getattr(mmrm(switched), call)("arm", *[4] * (call != "visit_table"))
