"""Named covariances against mmrm, emmeans and closed forms; visits' labels; contrasts."""

import designs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pfda_py import DataError, PfdaError, PfdaWarning, anova, load, pfda

FEV = "FEV1 ~ AVISIT %|% USUBJID + RACE + SEX + ARMCD * AVISIT"
FORMULA = "y ~ t %|% id + arm * C(t)"
DATA = designs.leavers(0, 60)[0]
MONTHS = ["3 months", "6 months", "12 months", "2 years"]
COMPLETE = designs.leavers(1, 24, hazard=-50)[0]


def mmrm(data=DATA, formula=FORMULA, covariance="unstructured", **options):
    return pfda(formula, data, covariance=covariance, **options)


@pytest.mark.parametrize(
    ("entry", "covariance", "control"),
    [
        ("unstructured_kr_linear", "unstructured", {}),
        ("by_arm_satterthwaite", "unstructured", {"ddf": "satterthwaite"}),
        ("unstructured_ml", "unstructured", {"reml": False}),
        *(
            (f"{name}_satterthwaite", name, {"ddf": "satterthwaite"})
            for name in (
                "unstructured",
                "ar1",
                "heterogeneous_ar1",
                "toeplitz",
                "compound_symmetry",
            )
        ),
    ],
)
def test_fits_match_mmrm(entry, covariance, control, shared, reference):
    expected = reference("trial_r_mmrm")[entry]
    spread = "ARMCD" if entry.startswith("by_arm") else None
    fit = mmrm(shared("data/fev.csv"), FEV, covariance, control=control, spread=spread)
    found, theirs = fit.difference("ARMCD"), pd.DataFrame(expected["difference"])
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-3)
    assert_allclose(found.estimate, theirs.estimate, atol=1e-3)
    assert_allclose(found.se, theirs.se, rtol=1e-3)
    critical = stats.t.ppf(0.975, theirs.df)
    assert_allclose((found.upper - found.estimate) / found.se, critical, rtol=1e-5)


def test_least_squares_means_and_adjusted_p_values_match_emmeans(shared, reference):
    expected = reference("dropout_r_mmrm")["fev"]
    fit = mmrm(shared("data/fev.csv"), FEV, ddf="satterthwaite")
    theirs = pd.DataFrame(expected["means"]).sort_values(["ARMCD", "AVISIT"])
    found = fit.mean_curve(by="ARMCD", covariates="equal")
    assert_allclose(found[["estimate", "se"]], theirs[["emmean", "SE"]], atol=1e-3)
    pvalues = fit.difference("ARMCD", adjust="max_t").pvalue
    assert_allclose(pvalues, expected["adjusted_p"], rtol=0.05)


def test_complete_data_give_the_pooled_covariance_t_tests_and_hotelling():
    fit, y = mmrm(COMPLETE), COMPLETE.y.to_numpy().reshape(24, 4)
    pooled = (np.cov(y[::2].T) + np.cov(y[1::2].T)) / 2
    assert_allclose(fit.covariance(), pooled, atol=1e-4)
    assert fit.scale == 0 and fit.k == 4 and "REML" in str(fit.summary())
    assert_allclose(fit.difference("arm").pvalue, stats.ttest_ind(y[1::2], y[::2]).pvalue, 1e-4)
    changes = y[:, 1:] - y[:, :1]
    since = fit.difference("arm", [2, 3, 4], since=1)
    assert_allclose(since.pvalue, stats.ttest_ind(changes[1::2], changes[::2]).pvalue, 1e-4)
    assert_allclose(fit.mean_curve([2, 3, 4], since=1).estimate, changes[::2].mean(axis=0))
    gap = changes[1::2].mean(axis=0) - changes[::2].mean(axis=0)
    squares = 6 * gap @ np.linalg.solve((np.cov(changes[::2].T) + np.cov(changes[1::2].T)) / 2, gap)
    test = fit.wald_test_terms().table.iloc[-1]
    assert_allclose([test.statistic, test.df_denom], [squares * 20 / 66, 20], 1e-4)


def test_predictions_are_conditional_means_and_survive_saving(tmp_path):
    fit = mmrm()
    covariance, mean = fit.covariance().to_numpy(), fit.mean_curve().estimate.to_numpy()
    given = pd.DataFrame({"id": -1, "t": [1, 2], "arm": 0, "y": [2.0, 0.5]})
    slopes = np.linalg.solve(covariance[:2, :2], covariance[:2, 3])
    new = {"id": [-1], "t": [4], "arm": [0]}
    assert fit.predict(new, given=given).item() == pytest.approx(
        mean[3] + slopes @ (given.y - mean[:2]), abs=1e-4
    )
    assert_allclose(fit.fittedvalues, fit.predict(DATA.drop(columns="id")))
    fit.save(tmp_path / "trial.pfda")
    again = load(tmp_path / "trial.pfda")
    assert str(again.summary()) == str(fit.summary())
    assert again.dropout_sensitivity("arm", 4).equals(fit.dropout_sensitivity("arm", 4))
    assert_allclose(fit.bootstrap(40, seed=0).bse, fit.bse, rtol=0.4)
    assert_allclose(fit.get_robustcov_results().bse, fit.bse, rtol=0.3)
    assert fit.get_influence().summary_frame().student_resid.std() == pytest.approx(1, abs=0.15)


def test_units_and_order_change_nothing():
    fit, moved = mmrm(), mmrm(DATA.sample(frac=1, random_state=0).eval("y = 1e4 * y + 7"))
    assert_allclose(moved.difference("arm") / [1e4, 1e4, 1e4, 1e4, 1], fit.difference("arm"), 1e-5)


def test_nested_covariances_get_a_likelihood_ratio():
    small, large = mmrm(covariance="ar1"), mmrm()
    row = anova(small, large).iloc[1]
    assert (row.statistic, row.df) == (pytest.approx(2 * (large.llf - small.llf)), 8)
    with pytest.raises(PfdaError, match="special case"):
        anova(small, mmrm(covariance="compound_symmetry"))


@pytest.mark.parametrize("covariance", ["unstructured", None])
@pytest.mark.parametrize(
    "labels",
    [
        ["Baseline", "Week 2", "Week 10", "Week 12"],
        pd.Categorical(["start", "early", "late", "end"], ["start", "early", "late", "end"]),
        ["Day-14", "Day0", "Day7", "Day21"],
        pd.Categorical(MONTHS, MONTHS, ordered=True),
    ],
)
def test_labels_are_visits_in_their_order(labels, covariance, tmp_path):
    data = COMPLETE.assign(visit=pd.Series(labels).take(COMPLETE.t - 1).array)
    fit = mmrm(data, "y ~ visit %|% id + arm * visit", covariance)
    fit.save(tmp_path / "labels.pfda")
    table = load(tmp_path / "labels.pfda").visit_table("arm")
    assert list(table.index.unique("visit")) == list(labels) and (table.n == 12).all()
    assert_allclose(table.fitted, data.groupby(["t", "arm"]).y.mean(), atol=1e-4)
    assert_allclose(table.observed, table.fitted, atol=1e-4)
    assert fit.difference("arm", labels[2]).estimate.item() == table.difference.iloc[5]
    with pytest.raises(DataError, match="not among the visits"):
        fit.mean_curve(["Week 3"])
    axes = fit.plot_mean(by="arm").axes[0]
    assert [each.get_text() for each in axes.get_xticklabels()] == list(labels)
    first, second = (bars.lines[0].get_xdata() for bars in axes.containers)
    assert (np.asarray(first) < np.asarray(second)).all()
    for plot in (fit.plot, fit.plot_covariance, fit.plot_diagnostics, fit.plot_modes):
        assert plot().axes
    plt.close("all")


def test_an_unclear_order_of_visits_is_not_guessed():
    data = COMPLETE.assign(
        visit=COMPLETE.t.map({1: "Day 7", 2: "Week 2", 3: "Week 4", 4: "Month 3"})
    )
    with pytest.raises(DataError, match="give their order"):
        mmrm(data, "y ~ visit %|% id")
    data["visit"] = pd.Categorical("V" + (4 * data.t).astype(int).astype(str))
    with pytest.warns(PfdaWarning, match="order of its categories"):
        mmrm(data, "y ~ visit %|% id")
    assert mmrm(data.astype({"visit": "string"}), "y ~ visit %|% id").mean_curve().index[0] == "V4"
    data["visit"] = pd.Categorical(COMPLETE.t.map({1: "start", 2: "early", 3: "late", 4: "end"}))
    with pytest.warns(PfdaWarning, match="order of the alphabet"):
        mmrm(data, "y ~ visit %|% id")


@pytest.mark.parametrize("covariance", ["unstructured", None])
def test_pairs_and_adjustments(covariance):
    from statsmodels.stats.multitest import multipletests

    fit = mmrm(DATA.assign(arm=np.array(list("ABC"))[DATA.id % 3]), covariance=covariance)
    plain = fit.difference("arm", [2, 4], pairwise=True)
    assert list(plain.index.unique("arm")) == ["B - A", "C - A", "C - B"]
    assert_allclose(plain.loc["C - B"], fit.difference("arm", [2, 4], reference="B").loc["C"])
    for method in ("holm", "bonferroni"):
        found = fit.difference("arm", [2, 4], pairwise=True, adjust=method)
        assert_allclose(found.pvalue, multipletests(plain.pvalue, method=method)[1])
    joint = fit.difference("arm", [2, 4], pairwise=True, adjust="max_t")
    assert (plain.upper < joint.upper).all() and (joint.upper < found.upper).all()


def test_max_t_over_all_pairs_is_tukeys_test():
    data = COMPLETE.assign(arm=np.array(list("ABC"))[COMPLETE.id % 3])
    found = mmrm(data).difference("arm", 4, pairwise=True, adjust="max_t").pvalue
    tukey = stats.tukey_hsd(*(each for _, each in data.query("t == 4").groupby("arm").y))
    assert_allclose(found, tukey.pvalue[np.triu_indices(3, 1)], rtol=0.01)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.concat([DATA, DATA.query("id == 7 and t == 1")]), "id 7 has 2 rows at t = 1"),
        (COMPLETE.query("t != 1 + id % 2 * 3"), "both t = 1 and t = 4"),
        (COMPLETE.query("id < 4"), "4 subjects cannot support.*'toeplitz'"),
        (COMPLETE.query("id < 5"), "unstructured covariance could not be fitted.*'toeplitz'"),
        (DATA.eval("t = t + id / 1000"), "needs scheduled visits"),
        (DATA.eval("y = y * (t > 1)"), "same for everyone at t = 1"),
    ],
)
def test_bad_layouts_name_the_subject_or_the_visit(data, message):
    with pytest.raises(DataError, match=message):
        mmrm(data, FORMULA if len(data) < 30 else "y ~ t %|% id")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 2}, "leave out k"),
        ({"covariance": "us"}, "unstructured"),
        ({"reml": False, "ddf": "kenward_roger"}, "needs REML"),
        ({"formula": "y ~ t %|% id + s(t, by=arm)"}, r"arm \* C\(t\)"),
        ({"formula": "I(y > 0) ~ t %|% id"}, "not Gaussian"),
    ],
)
def test_what_does_not_combine_is_refused(options, message):
    with pytest.raises(PfdaError, match=message):
        mmrm(**options)
