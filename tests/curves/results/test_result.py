"""The result of a curve model, as a user meets it."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest
import simulated
from dense import rebuild
from scipy.stats import chi2, norm
from scipy.stats import t as student
from statsmodels.iolib.summary2 import summary_col

from pfda_py import DataError, PfdaError, PfdaWarning, pfda
from pfda_py.results.bands import simultaneous_critical
from pfda_py.results.summary import Summary

CASE = simulated.single(150)
DATA = CASE.data
AT = np.linspace(0.05, 0.95, 7)


@pytest.fixture(scope="module")
def fit():
    return pfda(CASE.formula, DATA)


@pytest.fixture(scope="module")
def plain():
    """Without a process, which has no slope and no components of its own."""
    return pfda(CASE.formula, DATA, errors="independent")


def test_statsmodels_names(fit):
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (fit.df_model + 1))
    assert fit.bic == pytest.approx(-2 * fit.llf + np.log(len(DATA)) * (fit.df_model + 1))
    assert fit.df_model + fit.df_resid + 1 == pytest.approx(fit.nobs)
    assert (fit.model.endog_names, fit.model.exog_names) == ("y", ["w"])
    assert fit.cov_params().loc["w", "w"] == pytest.approx(fit.bse["w"] ** 2)
    assert fit.conf_int(0.1).loc["w"].tolist() == pytest.approx(
        student.interval(0.9, fit.dfs["w"], fit.params["w"], fit.bse["w"])
    )
    z = (fit.params["w"] - 0.5) / fit.bse["w"]
    assert fit.t_test("w = 0.5").tvalue.item() == pytest.approx(z)
    assert fit.wald_test("w = 0.5").pvalue == pytest.approx(2 * student.sf(abs(z), fit.dfs["w"]))
    assert fit.wald_test("w = 0.5", use_f=False).pvalue == pytest.approx(chi2.sf(z**2, 1))
    with pytest.raises(PfdaError, match="hypothesis"):
        fit.t_test("v = 0")
    pd.testing.assert_series_equal(fit.fittedvalues + fit.resid, DATA.y)


def test_summaries(fit):
    bare = pfda("y ~ t %|% id", DATA, k=1)
    assert bare.params.empty and bare.scores.shape == (150, 1) and "coef" not in str(bare.summary())
    assert f"{fit.params['w']:.4f}" in str(summary_col([fit, bare]))
    summary = fit.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert all(part in text for part in (f"{fit.aic:.2f}", "PC3", f"{fit.params['w']:.4f}"))
    assert max(map(len, str(summary).splitlines())) == 78


def test_each_note_is_a_bullet():
    summary = Summary("Title", "y ~ t", {"a": 1, "b": 2}, [], ["word " * 19 + "end.", "a < b."])
    *_, first, rest, second = str(summary).splitlines()
    assert first.startswith("* word") and rest.startswith("  word") and second == "* a < b."
    assert summary.as_html().endswith("end.</li>\n<li>a &lt; b.</li>\n</ul>")
    assert summary.as_latex().count(r"\item ") == 2
    bare = Summary("Title", "y ~ t", {"a": 1, "b": 2}, [])
    assert "<ul>" not in bare.as_html() and "itemize" not in bare.as_latex()


def test_markup_in_names_stays_text():
    data = DATA.rename(columns={"w": "<b>a_&%"})
    summary = pfda("y ~ t %|% id + `<b>a_&%`", data, k=1).summary()
    assert "<b>" not in summary.as_html() and "&lt;b&gt;a_&amp;%" in summary.as_html()
    assert r"\textless{}b\textgreater{}a\_\&\%" in summary.as_latex()


@pytest.mark.parametrize("method", ["mean_curve", "component_curves", "subject_curves"])
def test_derivatives_and_band_widths(plain, method):
    fit, curve = plain, getattr(plain, method)
    above, below = (curve(at=AT + h)["estimate"].to_numpy() for h in (1e-6, -1e-6))
    np.testing.assert_allclose(curve(at=AT, deriv=1)["estimate"], (above - below) / 2e-6, atol=1e-5)
    pointwise, together = curve(at=AT, alpha=0.1), curve(at=AT, alpha=0.1, simultaneous=True)
    widest = student.ppf(0.95, fit.n_subjects / 2) if method == "mean_curve" else norm.ppf(0.95)
    critical = (pointwise.upper - pointwise.estimate) / pointwise.se
    assert critical.between(norm.ppf(0.95) - 1e-9, widest + 1e-9).all()
    assert (together.upper > pointwise.upper).all() and (together.lower < pointwise.lower).all()


def test_tube_formula_against_simulation():
    design = simulated.polynomials(np.linspace(0, 1, 401))
    draws = np.random.default_rng(0).normal(size=(20_000, 3)) @ design.T
    largest = (np.abs(draws) / np.linalg.norm(design, axis=1)).max(axis=1)
    assert 0.945 < np.mean(largest < simultaneous_critical(0.05, design, np.eye(3))) < 0.965


def test_predictions_of_known_and_new_subjects(plain):
    fit, dense = plain, rebuild(plain, DATA, [("y", "y", "t")], ["w"])
    expected = dense.mean + (dense.loadings * dense.scores()[0][DATA.id]).sum(axis=1)
    np.testing.assert_allclose(fit.fittedvalues, expected, atol=1e-8)
    np.testing.assert_allclose(fit.predict(DATA.assign(y=0.0)[::-1]), expected[::-1], atol=1e-8)
    np.testing.assert_allclose(fit.predict(DATA.assign(id=-1)), dense.mean, atol=1e-8)
    np.testing.assert_allclose(fit.predict(DATA[["t", "w"]]), dense.mean, atol=1e-8)
    renamed = DATA.assign(id=DATA.id + 1000)
    np.testing.assert_allclose(fit.predict(renamed, given=renamed), expected, atol=1e-8)
    np.testing.assert_allclose(fit.transform(renamed), fit.scores, atol=1e-8)


def test_an_id_of_another_type_warns(fit):
    with pytest.warns(PfdaWarning, match="'0' is taken for a new subject"):
        fit.predict(DATA[:2].astype({"id": str}))


def test_given_replaces_only_its_own_subjects(fit):
    own, new = DATA[DATA.id == 3], DATA[DATA.id.isin([3, 4])]
    changed = fit.predict(new, given=own.assign(y=own.y + 3 * np.sin(2 * np.pi * own.t)))
    assert list(np.isclose(changed, fit.predict(new))) == list(new.id == 4)
    np.testing.assert_allclose(fit.predict(new, given=own[:0]), fit.predict(new))


def test_subject_curves_are_predictions(fit):
    rows = pd.DataFrame({"id": 7, "t": AT, "w": DATA.w[DATA.id == 7].iloc[0]})
    frame, band = fit.get_prediction(rows).summary_frame(), fit.subject_curves(7, AT)
    np.testing.assert_allclose(frame.iloc[:, :4], band)
    assert (
        frame.obs_ci_upper - frame["mean"] > 1.96 * np.sqrt(fit.scale + band.se.to_numpy() ** 2)
    ).all()
    with pytest.raises(DataError, match="'x' was not in the fit"):
        fit.subject_curves(["x"])


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_intervals_cover_new_subjects(fit):
    new = simulated.single(600, seed=5).data
    new = new.assign(id=new.id + 1000)
    held = new[::4]
    for given in (None, new.drop(held.index)):
        frame = fit.get_prediction(held, given=given).summary_frame()
        assert 0.93 < held.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean() < 0.97


def test_missing_and_outside_rows(plain):
    fit = plain
    new = pd.DataFrame({"id": 1, "t": [np.nan, 2, 3, 4], "w": 0}, index=list("abbc"))
    with pytest.warns(PfdaWarning, match="outside the fitted range"):
        values = fit.predict(new)
    assert list(values.index) == list("abbc") and np.isnan(values.iloc[0])
    assert np.diff(values[1:], 2).item() == pytest.approx(0, abs=1e-9)
    assert fit.get_prediction(new[:1]).summary_frame().isna().all(axis=None)
    assert fit.predict(new[:0]).empty and fit.transform(DATA[:0]).empty


def test_simulation_has_the_fitted_moments(fit):
    rows = pd.DataFrame({"id": np.repeat(np.arange(8000), 2), "t": [0.2, 0.7] * 8000, "w": 0.0})
    draws = fit.simulate(rows, seed=1).y.to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(draws.mean(axis=0), fit.mean_curve([0.2, 0.7]).estimate, atol=0.06)
    expected = fit.covariance([0.2, 0.7]) + fit.scale * np.eye(2)
    np.testing.assert_allclose(np.cov(draws.T), expected, rtol=0.06)
    pd.testing.assert_frame_equal(fit.simulate(seed=3), fit.simulate(seed=3))
    assert set(fit.simulate(seed=3)) == {"id", "t", "w", "y"} and "y" not in rows


def test_bootstrap_agrees_with_the_analytic_bands(fit):
    resampled = fit.bootstrap(100, seed=0)
    assert resampled.bse["w"] == pytest.approx(fit.bse["w"], rel=0.3)
    assert resampled.conf_int().loc["w", 0] < fit.params["w"] < resampled.conf_int().loc["w", 1]
    for method in ("mean_curve", "component_curves"):
        theirs, ours = getattr(resampled, method)(AT), getattr(fit, method)(AT)
        np.testing.assert_allclose(theirs.estimate, ours.estimate)
        assert 0.8 < (theirs.se / ours.se).median() < 1.25
        together = getattr(resampled, method)(AT, simultaneous=True)
        assert (together.upper - together.lower).mean() > (theirs.upper - theirs.lower).mean()
    pd.testing.assert_frame_equal(fit.bootstrap(3, seed=0).variances, resampled.variances[:3])


def test_results_pickle(fit):
    fit.t_test("w = 0")
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


@pytest.mark.parametrize(
    "options", [{"alpha": 95}, {"deriv": -1}, {"of": "z"}, {"at": [np.nan]}, {"covariates": "max"}]
)
def test_bad_curve_arguments(fit, options):
    with pytest.raises(PfdaError, match=next(iter(options))):
        fit.mean_curve(**options)


def test_given_that_matches_nobody_warns(fit):
    with pytest.warns(PfdaWarning, match="given= is not used"):
        fit.predict(DATA[["t", "w"]], given=DATA[:3])


@pytest.mark.parametrize("terms", ["arm + arm:t", "arm * t"])
def test_a_treatment_may_change_the_slope(terms):
    treated = DATA.id % 2
    data = DATA.assign(arm=np.where(treated, "drug", "control"), y=DATA.y + treated * 2 * DATA.t)
    data["slope"] = treated * data.t
    result, by_hand = (
        pfda(f"y ~ t %|% id + w + {each}", data, errors="independent")
        for each in (terms, "arm + slope")
    )
    np.testing.assert_allclose(result.params, by_hand.params, rtol=1e-6)
    assert result.params["arm[T.drug]:t"] == pytest.approx(2, abs=0.6)
    rows = pd.DataFrame({"id": 7, "t": AT, "arm": "drug", "w": data.w[data.id == 7].iloc[0]})
    frame = result.get_prediction(rows).summary_frame()
    np.testing.assert_allclose(result.subject_curves(7, AT), frame.iloc[:, :4])
    slopes = (result.predict(rows.assign(t=AT + 1e-6)) - frame["mean"]) / 1e-6
    np.testing.assert_allclose(result.subject_curves(7, AT, deriv=1).estimate, slopes, atol=1e-3)
    arms = [
        result.predict({"t": AT, "arm": [arm] * 7, "w": [data.w.mean()] * 7})
        for arm in ("drug", "control")
    ]
    np.testing.assert_allclose(
        result.mean_curve(AT, covariates="mean").estimate, np.mean(arms, axis=0), atol=0.05
    )


def test_a_response_fitted_exactly_warns():
    with pytest.warns(PfdaWarning, match=r"floor.*curve\(x\)"):
        assert pfda("w ~ t %|% id", DATA).k == 1


def test_simulated_data_replace_a_transformed_response():
    data, formula = DATA.assign(y=np.exp(DATA.y)), "np.log(y) ~ t %|% id"
    result = pfda(formula, data, k=1)
    drawn = result.simulate(data, seed=1)
    assert "y" not in drawn
    by_hand = drawn.assign(y=np.exp(drawn["np.log(y)"])).drop(columns="np.log(y)")
    assert pfda(formula, drawn, k=1).llf == pytest.approx(pfda(formula, by_hand, k=1).llf)
    for each in (result, pfda(formula, drawn, k=1)):
        np.testing.assert_allclose(each.transform(drawn), each.transform(by_hand))


def test_given_rows_without_a_response_reveal_nothing(fit):
    rows = DATA[DATA.id == 3]
    unseen = fit.predict(rows, given=rows.assign(y=np.nan))
    np.testing.assert_allclose(unseen, fit.predict(rows.drop(columns="id")))


def test_the_bootstrap_keeps_a_rare_level():
    data = DATA.assign(site=np.where(DATA.id == 3, "rare", "usual"))
    result = pfda("y ~ t %|% id + site", data, k=1)
    refits = result.bootstrap(12, seed=1).params
    assert (abs(refits - result.params) < result.bse).all(axis=None)
    many = pfda("y ~ t %|% id + C(site)", DATA.assign(site=DATA.id.clip(upper=25)), k=1)
    with pytest.raises(PfdaError, match="Merge the levels"):
        many.bootstrap(2, seed=1)


def test_the_csv_summary_keeps_numbers_and_disarms_text():
    data = simulated.single(30).data.rename(columns={"w": "=1+1"})
    fit = pfda("y ~ t %|% id + `=1+1`", data.assign(y=-data.y), k=1, errors="independent")
    rows = {row[0]: row[1:] for row in csv.reader(fit.summary().as_csv().splitlines()) if row}
    assert float(rows["'=1+1"][0]) == pytest.approx(fit.params.iloc[0], rel=1e-3)
    assert fit.params.iloc[0] < 0 and fit.k_constant == fit.edf - fit.df_model
    notes = ["@SUM(A1)", " +A1", "-2+3", "\tx"]
    text = Summary("title", "y", {"a": 1}, [], notes).as_csv()
    assert [row[0] for row in csv.reader(text.splitlines()[-4:])] == ["'" + n for n in notes]
