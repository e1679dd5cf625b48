"""gfera against statsmodels, the paper's equations and simulated truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.integrate import simpson
from simulated import HWANG_BASIS, HWANG_PARAMS, HWANG_POINTS, hwang

from pfda_py import DataError, PfdaError, PfdaWarning, datasets, pfda

CASE = hwang(200)
FORMULA, KNOTS = CASE.formula + " + z", HWANG_BASIS.knots
RNG = np.random.default_rng(0)
Z = RNG.normal(50, 10, 200)
ETA = CASE.predictor + (Z - 50) / 20
RESPONSES = {
    "gaussian": RNG.normal(ETA, 0.7),
    "binomial": RNG.binomial(1, 1 / (1 + np.exp(-ETA))),
    "poisson": RNG.poisson(np.exp(ETA / 2)),
    "gamma": RNG.gamma(8, np.exp(ETA / 5) / 8),
    "inverse_gaussian": RNG.wald(np.exp(ETA / 8), 30),
}
LINKS = sm.families.links


def frame(family="gaussian"):
    return CASE.with_response(RESPONSES[family]).assign(z=Z[CASE.data.id])


def basis_scores(name):
    values = CASE.data[name].to_numpy().reshape(200, -1)
    return (
        np.linalg.lstsq(HWANG_BASIS(HWANG_POINTS), values.T, rcond=None)[0].T @ HWANG_BASIS.gram()
    )


@pytest.fixture(scope="module")
def fit():
    return pfda(FORMULA, frame())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("name", "family"),
    [(name, name) for name in RESPONSES]
    + [
        ("binomial", None),
        ("binomial", LINKS.Probit()),
        ("binomial", sm.families.Binomial(LINKS.Cauchy())),
        ("gamma", sm.families.Gamma(LINKS.Log())),
        ("gamma", sm.families.Gaussian(LINKS.Power(0.5), check_link=False)),
        ("gamma", sm.families.Gaussian(LINKS.Log())),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_without_a_penalty_it_is_statsmodels_glm(name, family):
    ours = pfda(FORMULA, frame(name), {"x1": KNOTS, "x2": KNOTS}, 0, family=family)
    design = np.column_stack([np.ones(200), Z, basis_scores("x1"), basis_scores("x2")])
    # statsmodels' own start diverges for some of these links.
    start = np.eye(22)[0] * ours.family.link(RESPONSES[name].mean())
    solution = np.linalg.lstsq(design, ours.family.link(ours.fittedvalues), rcond=None)[0]
    start = 0.1 * start + 0.9 * solution
    glm = sm.GLM(RESPONSES[name], design, ours.family).fit(start, tol=1e-12)
    np.testing.assert_allclose(ours.fittedvalues, glm.fittedvalues, rtol=1e-6)
    for attribute in ("llf", "aic", "deviance", "null_deviance", "scale", "df_model", "df_resid"):
        assert getattr(ours, attribute) == pytest.approx(getattr(glm, attribute), rel=1e-6)
    assert [ours.params["z"], ours.bse["z"]] == pytest.approx([glm.params[1], glm.bse[1]], rel=1e-5)
    assert ours.uncentred_intercept == pytest.approx(glm.params[0], rel=1e-5)
    table, theirs = ours.get_prediction().summary_frame(), glm.get_prediction().summary_frame()
    np.testing.assert_allclose(table.mean_se, theirs.mean_se, rtol=1e-4)
    if ours.model.family.name != "binomial":
        covered = pd.Series(RESPONSES[name]).between(table.obs_ci_lower, table.obs_ci_upper)
        assert covered.mean() > 0.93


def test_a_penalised_fit_solves_the_papers_two_steps():
    ours = pfda(CASE.formula, frame("binomial"), {"x1": KNOTS, "x2": KNOTS}, 1e5)
    glm = sm.GLM(RESPONSES["binomial"], sm.add_constant(ours.scores), sm.families.Binomial()).fit()
    np.testing.assert_allclose(ours.params, glm.params, rtol=1e-6)
    mean, design = ours.fittedvalues.to_numpy(), [np.ones((200, 1))]
    design += [
        ours.params[x] * (basis_scores(x) - basis_scores(x).mean(axis=0)) for x in ("x1", "x2")
    ]
    sigma, weights = np.hstack(design), mean * (1 - mean)
    working = np.log(mean / (1 - mean)) + (RESPONSES["binomial"] - mean) / weights
    roughness = np.pad(np.kron(np.eye(2), HWANG_BASIS.gram(2)), (1, 0))
    theta = np.linalg.solve(
        sigma.T * weights @ sigma + 1e5 * roughness, sigma.T @ (weights * working)
    )
    for x, own in (("x1", theta[1:11]), ("x2", theta[11:])):
        expected = HWANG_BASIS(HWANG_POINTS) @ own / (basis_scores(x) @ own).std()
        np.testing.assert_allclose(ours.weight_curve(x, HWANG_POINTS).estimate, expected, atol=1e-6)


def test_reported_numbers_reproduce_the_predictions(fit):
    np.testing.assert_allclose((fit.scores**2).mean(), 1)
    parts = fit.scores.assign(Intercept=1.0, z=Z)[fit.params.index]
    np.testing.assert_allclose(parts @ fit.params, fit.fittedvalues)
    total = fit.uncentred_intercept + fit.params["z"] * Z
    for x in ("x1", "x2"):
        weights = fit.params[x] * fit.weight_curve(x, HWANG_POINTS).estimate.to_numpy()
        total = total + simpson(CASE.data[x].to_numpy().reshape(200, -1) * weights, x=HWANG_POINTS)
    np.testing.assert_allclose(total, fit.predict(frame()), atol=0.01)
    again = pfda(FORMULA, frame(), penalties=fit.penalties)
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-6)


def test_truth_is_recovered():
    case = hwang(3000)
    ours = pfda(case.formula, case.draw("gaussian", np.random.default_rng(1)))
    np.testing.assert_allclose(ours.params, HWANG_PARAMS, atol=0.04)
    for x, weights in zip(("x1", "x2"), case.weights, strict=True):
        band, truth = (
            ours.weight_curve(x, simultaneous=True),
            HWANG_BASIS(np.linspace(0, 100, 101)) @ weights,
        )
        assert ((band.lower < truth) & (truth < band.upper)).all()
        assert np.abs(band.estimate - truth).mean() < 0.05 * truth.max()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_order_labels_and_units_change_nothing(family):
    data, factor = frame(family), 1e6 if family == "gaussian" else 1
    other = data.assign(
        id=-data.id, t=1e9 + 1e4 * data.t, x1=1e-7 * data.x1, x2=data.x2 + 1e5, y=factor * data.y
    )
    first, second = pfda(FORMULA, data), pfda(FORMULA, other.sample(frac=1, random_state=0))
    np.testing.assert_allclose(second.fittedvalues[::-1] / factor, first.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(second.tvalues, first.tvalues, rtol=1e-4)


@pytest.mark.parametrize(("share", "least"), [(0.9, 0.999), (0.1, 0.75)])
def test_curves_with_gaps_are_completed(fit, share, least):
    thin = frame().sample(frac=share, random_state=0)
    thin.loc[thin.id == 7, "x1"] = np.nan
    ours = pfda(FORMULA, thin)
    assert ours.nobs == 200 and "completed by a curve model" in str(ours.summary())
    np.testing.assert_allclose(ours.predict(thin[thin.id < 9]), ours.fittedvalues[:9], atol=1e-7)
    for predicted in (ours.fittedvalues, fit.predict(thin)):
        assert np.corrcoef(predicted.drop(7), fit.fittedvalues.drop(7))[0, 1] > least


def test_blocks_are_least_squares():
    table = pd.DataFrame(RNG.normal(size=(80, 5)) * [1, 10, 100, 1, 1], columns=list("abcde"))
    table["y"] = table @ [1, 0.1, 0.02, -1, -2] + RNG.normal(size=80)
    ours, ols = (
        pfda("y ~ block(a, b, c) + block(d, e)", table),
        sm.OLS(table.y, sm.add_constant(table[list("abcde")])).fit(),
    )
    weights = ours.block_weights().estimate
    np.testing.assert_allclose(
        weights * ours.params[weights.index.get_level_values(0)].to_numpy(), ols.params[1:]
    )
    assert ours.aic == pytest.approx(ols.aic) and ours.params.iloc[2] < 0
    missing = ours.predict(table.assign(a=table.a.mask(table.index == 3)))
    assert list(missing.isna()) == list(table.index == 3)


@pytest.mark.parametrize("control", [{"penalty_method": "BIC"}, {"nfolds": 5, "seed": 1}])
def test_criteria_bases_and_domains(control):
    data = frame().assign(s=lambda d: np.sqrt(d.t))
    formula = "y ~ curve(x1) + curve(x2, s) + z + t %|% id"
    ours = pfda(formula, data, basis={"x1": "fourier"}, penalties=(None, 0.01), control=control)
    best = ours.selection.loc[ours.selection.criterion.idxmin()]
    assert ours.penalties == (best.penalty, 0.01) and ours.weight_curve("x2").index[-1] == 10
    assert ours.deviance < 0.45 * ours.null_deviance


@pytest.mark.parametrize(
    ("penalties", "control", "message"),
    [
        (0.1, {"nfolds": 4}, "nfolds is not used: no penalty"),
        (0.1, {"penalty_method": "BIC"}, "penalty_method is not used: no penalty"),
        (None, {"penalty_method": "BIC", "seed": 3}, "seed is not used: it applies to"),
    ],
)
def test_controls_of_a_search_that_is_not_run_warn(penalties, control, message):
    with pytest.warns(PfdaWarning, match=message):
        pfda(FORMULA, frame(), penalties=penalties, control=control)


def test_summary_and_plots():
    ours = pfda(FORMULA, frame("binomial"))
    table = ours.summary().tables[2]
    assert table.loc["x1", "odds ratio"] == pytest.approx(np.exp(ours.params["x1"]))
    assert "rate ratio" in str(pfda(FORMULA, frame("poisson"), family="poisson").summary())
    weights, _, selection, _ = ours.plot().axes
    np.testing.assert_allclose(weights.lines[-1].get_ydata(), ours.weight_curve("x1").estimate)
    np.testing.assert_allclose(selection.lines[0].get_ydata(), ours.selection.criterion)
    plt.close("all")


def test_a_strong_binary_signal_is_followed():
    data = datasets.load("tecator")
    ours = pfda("I(fat > 20) ~ curve(absorbance) + wavelength %|% sample", data, progress=False)
    assert ours.converged and ours.deviance < 0.25 * ours.null_deviance


def test_tecator_beats_mgcv():
    data = datasets.load("tecator")
    last = data["sample"].isin(data["sample"].unique()[172:])
    ours = pfda("fat ~ curve(absorbance) + wavelength %|% sample", data[~last])
    errors = ours.predict(data[last]) - data[last].groupby("sample").fat.first()
    assert np.sqrt(np.mean(errors**2)) < 2.65


@pytest.mark.parametrize(
    ("outcome", "message"),
    [(Z > 50, "'z' separates"), (basis_scores("x1").sum(axis=1) > 0, "combination")],
)
def test_separation_warns_and_stays_finite(outcome, message):
    with pytest.warns(PfdaWarning, match=message):
        ours = pfda(FORMULA, frame().assign(y=outcome[CASE.data.id]))
    assert ours.converged and np.isfinite(ours.bse).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "0 or more"),
        ({"family": "gamma"}, "above 0"),
        ({"family": "binomial"}, "from 0 to 1"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": sm.families.Tweedie()}, "family must be"),
        ({"k": 2}, "k does not apply"),
        ({"penalties": (1, 2, 3)}, "an entry for each"),
        ({"penalties": -1}, "positive"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(PfdaError, match=message):
        pfda(FORMULA, frame(), **options)


def test_bad_data():
    data = frame()
    with pytest.raises(DataError, match="too few"):
        pfda(FORMULA, data[data.id < 20], penalties=0)
    with pytest.raises(DataError, match="x2 repeats"):
        pfda(FORMULA, data.assign(x2=2 * data.x1))
    with pytest.raises(DataError, match="same for every subject"):
        pfda(FORMULA, data.assign(x2=np.sin(data.t)))
    with pytest.raises(PfdaError, match="cannot predict itself"):
        pfda(FORMULA, data.assign(y=data.x1))


def test_intervals_widen_for_a_subject_seen_in_part(fit):
    for last in (100, 50, 5):
        table = fit.get_prediction(frame().query(f"t <= {last}")).summary_frame()
        covered = pd.Series(RESPONSES["gaussian"]).between(table.obs_ci_lower, table.obs_ci_upper)
        assert 0.92 < covered.mean() < 0.98


def test_points_beyond_the_fitted_range_are_left_out(fit):
    longer = pd.concat([frame(), frame().assign(t=lambda d: d.t + 101)])
    with pytest.warns(PfdaWarning, match="left out"):
        np.testing.assert_allclose(fit.predict(longer), fit.fittedvalues)


def test_scores_need_no_covariate(fit):
    pd.testing.assert_frame_equal(fit.transform(frame().drop(columns="z")), fit.scores)


def test_rounding_error_is_no_variation_within_a_subject(fit):
    data = frame()
    data.loc[::2, "z"] = np.nextafter(data.z[::2], np.inf)
    np.testing.assert_allclose(pfda(FORMULA, data).params, fit.params, rtol=1e-6)
    data.loc[3, "z"] *= 1 + 1e-12
    with pytest.raises(DataError, match="constant within a subject"):
        pfda(FORMULA, data)


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
def test_a_mean_outside_the_family_is_not_predicted(family):
    data = pd.DataFrame({"a": ETA, "b": Z, "y": RESPONSES[family]})
    fit = pfda("y ~ block(a, b)", data, family=family)
    with pytest.warns(PfdaWarning, match=f"no valid {family} mean for 1 subject"):
        table = fit.get_prediction(pd.DataFrame({"a": [0, 100], "b": 50})).summary_frame()
    assert (table.iloc[0] > 0).all() and table.iloc[1].isna().all()


def test_a_bounded_link_is_not_taken_for_separation(recwarn):
    data = pd.DataFrame({"a": ETA, "b": Z, "y": RESPONSES["binomial"]})
    pfda("y ~ block(a, b)", data, family=sm.families.Binomial(LINKS.Log()))
    assert not [each for each in recwarn if "separates" in str(each.message)]


@pytest.mark.parametrize("driver", ["gfera", "flars"])
@pytest.mark.parametrize("grid", [[0, 1, 2, 6, 12], range(13)])
def test_visits_off_a_short_schedule_are_predicted(driver, grid):
    rng = np.random.default_rng(1)
    level = rng.normal(size=200)
    data = pd.DataFrame({"id": np.repeat(np.arange(200), len(grid)), "t": np.tile(grid, 200)})
    data["x"] = level[data.id] + rng.normal(0, 0.2, len(data))
    data["y"] = rng.normal(level, 0.3)[data.id]
    fit = pfda("y ~ curve(x) + t %|% id", data, driver=driver)
    moved = data.assign(t=(data.t + rng.uniform(-1, 1, len(data))).clip(0, 12))
    assert np.sqrt(np.mean((fit.predict(moved) - level) ** 2)) < 0.2
