"""Reference charts, against simulated Box-Cox truth and closed forms."""

from functools import cache
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pfda_py import anova, cross_validate, load, pfda
from pfda_py.errors import DataError, PfdaError, PfdaWarning

AGES, TRACKING = np.array([0.5, 2.0, 5.0, 9.0]), 0.8


def truth(age, boy):
    """L, M and S. The median rises fast at first, and boys vary more."""
    return -1 + 0.1 * age, (3 + 4 * np.log1p(3 * age)) * 1.1**boy, (0.1 + 0.004 * age) * 1.4**boy


def value(z, power, median, spread):
    return median * (1 + power * spread * z) ** (1 / power)


def children(n, visits=1, seed=0):
    rng = np.random.default_rng(seed)
    ids, age = np.arange(n).repeat(visits), 9.5 * rng.uniform(size=n * visits) ** 1.5
    z = np.sqrt(TRACKING) * rng.normal(size=n)[ids]
    z += np.sqrt(1 - TRACKING) * rng.normal(size=len(ids))
    columns = {"id": ids, "age": age, "sex": np.where(ids % 2, "m", "f"), "z": z}
    return pd.DataFrame(columns | {"y": value(z, *truth(age, ids % 2))})


ONCE, OFTEN = children(3000), children(200, 5)


@cache
def once():
    return pfda("y ~ age + sex", ONCE, family="lms", spread="sex")


@cache
def often():
    return pfda("y ~ age %|% id + sex", OFTEN, family="lms", spread="sex")


def test_each_group_gets_its_own_l_m_and_s():
    table = once().lms_table(AGES, by="sex")
    assert list(table) == ["L", "M", "S"] and table.equals(once().lms_table(AGES))
    for boy, sex in enumerate("fm"):
        power, median, spread = truth(AGES, boy)
        assert_allclose(table.M[sex], median, rtol=0.03)
        assert_allclose(table.S[sex], spread, rtol=0.12)
        assert abs(np.mean(table.L[sex] - power)) < 0.6
    assert abs(once().params["sex[T.m]"] - np.log(1.1)) < 4 * once().bse["sex[T.m]"] < 0.03
    assert "faster at the start" in " ".join(once().summary().notes)


def test_centiles_and_zscores_follow_from_the_table():
    fit = once()
    curves = fit.centiles(AGES, [3, 50, 90], scale="response")
    z = stats.norm.ppf([0.03, 0.5, 0.9])
    assert_allclose(curves.T, value(z[:, None], *fit.lms_table(AGES).to_numpy().T))
    assert_allclose(fit.zscores(curves.stack().rename("y").reset_index()), np.tile(z, 8))
    assert_allclose(fit.mean_curve(AGES, by="sex").estimate, curves[50])


def test_the_likelihood_is_the_density_of_the_response():
    fit, step = once(), 1e-6
    z = fit.zscores(ONCE)
    slopes = (fit.zscores(ONCE.assign(y=ONCE.y + step)) - z) / step
    assert fit.llf == pytest.approx(np.sum(stats.norm.logpdf(z) + np.log(slopes)), abs=0.01)


def test_with_visits_the_likelihood_adds_the_jacobian_to_that_of_the_zscores():
    fit, step = often(), 1e-6
    z = fit.zscores(OFTEN)
    slopes = (fit.zscores(OFTEN.assign(y=OFTEN.y + step)) - z) / step
    plain = pfda("z ~ age %|% id", OFTEN.assign(z=z))
    assert fit.llf == pytest.approx(plain.llf + np.log(slopes).sum(), abs=0.05)
    assert fit.k == plain.k and fit.scores.shape == plain.scores.shape


@pytest.mark.parametrize("spread", [0.6, 2.5])
def test_a_log_normal_response_gets_the_power_zero(spread):
    data = ONCE.assign(y=np.exp(ONCE.age / 5 + spread * ONCE.z))
    fit = pfda("y ~ age", data, family="lms")
    table = fit.lms_table(AGES)
    assert_allclose(table.L * spread, 0, atol=0.1)
    assert_allclose(table.S, spread, rtol=0.08)
    if spread < 1:
        means = fit.mean_curve(AGES, scale="response").estimate
        assert_allclose(means, np.exp(AGES / 5 + spread**2 / 2), rtol=0.07)
        assert_allclose(fit.predict({"age": AGES}), means)
        slopes = fit.mean_curve(AGES, deriv=1)
        assert (np.abs(slopes.estimate - np.exp(AGES / 5) / 5) < 4 * slopes.se).all()


def test_differences_are_in_the_responses_units():
    fit = once()
    for scale in ("link", "response"):
        curves = fit.mean_curve(AGES, by="sex", scale=scale).estimate
        assert_allclose(fit.difference("sex", AGES, scale=scale).estimate, curves.m - curves.f)
    assert_allclose(fit.difference("sex", AGES, scale="ratio").estimate, curves.m / curves.f)
    with pytest.raises(PfdaError, match="by='sex'"):
        fit.mean_curve(scale="response")


def test_copies_of_each_row_add_nothing():
    data = children(300)
    copied = pd.concat([data] * 4)
    single = pfda("y ~ age %|% id + sex", data, family="lms")
    fit = pfda("y ~ age %|% id + sex", copied, family="lms")
    assert_allclose(fit.bse, single.bse, rtol=0.05)
    assert_allclose(fit.centiles(AGES), single.centiles(AGES), rtol=0.03)


def test_units_and_the_order_of_levels_do_not_matter():
    data = children(300)
    other = data.assign(y=data.y * 1000, age=data.age * 12, sex=data.sex.replace("m", "boy"))
    a, b = (pfda("y ~ age + sex", each, family="lms", spread="sex") for each in (data, other))
    assert_allclose(b.centiles(AGES * 12).loc["boy"], 1000 * a.centiles(AGES).loc["m"], rtol=1e-3)
    assert b.llf == pytest.approx(a.llf - 300 * np.log(1000), abs=0.05)


def test_a_child_is_judged_against_its_own_earlier_rows():
    fit, new = often(), children(400, 4, seed=1).assign(id=lambda d: d.id + 1000)
    new = new[new.age.between(OFTEN.age.min(), OFTEN.age.max())]
    last, earlier = new.groupby("id").tail(1), new.drop(new.groupby("id").tail(1).index)
    gain = 3 * TRACKING / (1 + 2 * TRACKING)
    expected = last.z - gain * last.id.map(earlier.groupby("id").z.mean())
    z = fit.zscores(last, earlier)
    assert np.corrcoef(z, expected)[0, 1] > 0.95 and 0.85 < z.std() < 1.15
    prediction = fit.get_prediction(last, given=earlier)
    lower, upper = prediction.conf_int(obs=True).T
    assert 0.9 < last.y.between(lower, upper).mean() < 0.99
    assert prediction.logpdf(last.y).mean() > fit.get_prediction(last).logpdf(last.y).mean() + 0.4
    own = earlier[earlier.id == 1001]
    curve = fit.centiles(AGES, [90], given=own)[90].rename("y").reset_index()
    assert_allclose(fit.zscores(curve.assign(id=1001, sex="m"), own), 1.2816, atol=0.01)
    assert_allclose(
        fit.zscores(last, own).drop(own.index[-1] + 1), fit.zscores(last).drop(own.index[-1] + 1)
    )


def test_fitted_and_simulated_values_are_in_the_responses_units():
    fit = often()
    assert_allclose(fit.fittedvalues + fit.resid, OFTEN.y)
    assert abs(fit.resid.mean()) < 0.05 and fit.resid.std() < 0.07 * OFTEN.y.mean()
    z = fit.zscores(fit.simulate(seed=0)).to_numpy().reshape(-1, 5)
    assert z.std() == pytest.approx(1, abs=0.15)
    assert np.corrcoef(z.T)[0, 1] == pytest.approx(TRACKING, abs=0.1)


def test_cross_validation_compares_responses():
    data = children(200)
    found = cross_validate("y ~ age + sex", data, family="lms", folds=2)
    best = np.std(data.y - truth(data.age, data.id % 2)[1])
    assert found.errors.nobs.item() == 200 and 0.9 * best < found.rmse < 1.2 * best


@pytest.mark.parametrize("subjects", [True, False])
@pytest.mark.parametrize("fitted", [once, often])
def test_a_saved_chart_gives_the_same(fitted, subjects, tmp_path):
    fit, own = fitted(), OFTEN[OFTEN.id == 1] if fitted is often else None
    fit.save(tmp_path / "chart.pfda", subjects=subjects)
    opened = load(tmp_path / "chart.pfda")
    assert str(opened.summary()) == str(fit.summary())
    assert_allclose(opened.centiles(AGES, given=own), fit.centiles(AGES, given=own))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y - 5) ~ age", {}, "needs positive values"),
        ("log(y) ~ age", {}, "A log or a root"),
        ("y ~ age", {"knots": 5}, "leave out knots"),
        ("y ~ age", {"k": 2}, "repeated visits"),
        ("y ~ age", {"control": {"nknots": 5}}, "repeated visits"),
        ("I(1 + (z > 0)) ~ age", {}, "only 2 distinct"),
        ("I(age + 1) ~ age", {}, "no spread near"),
        ("I(1 + y * (age > 1)) ~ np.floor(age)", {}, r"no spread near np.floor\(age\) = 0"),
        ("y ~ age", {"classes": 2}, "classes="),
        ("y ~ age", {"weights": "y"}, "weights="),
        ("y ~ age * sex", {}, "first term"),
        ("y ~ age + offset(z)", {}, "offset"),
        ("censored(y, lower=4) ~ age", {}, "censored"),
        ("y %&% exp(z) ~ age", {}, "Several responses"),
    ],
)
def test_what_a_chart_cannot_be_is_refused(formula, options, message):
    with pytest.raises(PfdaError, match=message):
        pfda(formula, ONCE[:200], family="lms", **options)


def test_what_a_chart_cannot_do_is_refused():
    for name in ("covariance", "features", "subject_curves", "bootstrap", "impute", "plot_modes"):
        with pytest.raises(PfdaError, match=f"{name} is not built for family='lms'"):
            getattr(often(), name)()
    with pytest.raises(PfdaError, match="anova is not built"):
        anova(often(), often())
    with pytest.raises(PfdaError, match="repeated visits"):
        once().centiles(given=ONCE[:1].assign(_row=0))
    with pytest.raises(DataError, match="one subject, but has 2"):
        often().centiles(given=OFTEN[:10])
    with pytest.raises(DataError, match="at least 12 rows"):
        pfda("y ~ age", ONCE[:8], family="lms")


def test_a_wild_value_and_a_wrong_shape_are_named():
    data = children(1000)
    with pytest.warns(PfdaWarning, match="far outside the chart in row 7"):
        pfda("y ~ age", data.assign(y=data.y.where(data.index != 7, data.y / 3)), family="lms")
    with pytest.warns(PfdaWarning, match="no Box-Cox power"):
        pfda("y ~ age", ONCE.assign(y=5 + np.tanh(2 * ONCE.z)), family="lms")


def test_other_fits_of_one_row_a_subject_point_to_charts():
    with pytest.warns(PfdaWarning) as caught:
        fit = pfda("y ~ age %|% id", ONCE[:100], k=1, errors="independent")
    assert any("family='lms'" in str(each.message) for each in caught)
    with pytest.raises(PfdaError, match="family='lms'"):
        fit.lms_table()


def test_centiles_of_other_families_undo_a_log_and_follow_a_subject():
    data = OFTEN.assign(y=np.exp(OFTEN.age / 9 + OFTEN.z / 5 + OFTEN.id % 2))
    fit, own = pfda("log(y) ~ age %|% id + sex", data, k=1), data[data.id == 1]
    assert_allclose(fit.centiles(AGES, scale="response"), np.exp(fit.centiles(AGES)))
    new = {"id": [1] * 4, "age": AGES, "sex": ["m"] * 4}
    ends = fit.get_prediction(new, given=own, scale="response").conf_int(obs=True, alpha=0.2)
    assert_allclose(fit.centiles(AGES, [10, 90], given=own, scale="response"), ends)
    ax = fit.plot_centiles(given=own, scale="response").axes[0]
    assert_allclose(ax.lines[7].get_ydata(), own.sort_values("age").y)
    plt.close(ax.figure)


def test_charts_have_a_panel_a_group_and_labels_apart():
    figure = often().plot_centiles(levels=[1, 2, 3, 50, 97, 98])
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["sex = f", "sex = m"]
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == 6 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert_allclose(figure.axes[1].lines[0].get_ydata(), OFTEN.y[OFTEN.sex == "m"])
    worms = once().plot_diagnostics().axes
    assert len(worms) == 6 and np.abs(worms[0].lines[0].get_ydata()).mean() < 0.15
    assert often().plot_mean(by="sex").axes[0].get_title() == "Median"
    assert often().plot_difference("sex").axes[0].get_ylabel() == "median y"
    plt.close("all")


def test_medians_and_their_differences_by_level_of_spread_are_those_of_the_table():
    medians = once().lms_table(AGES).M
    assert_allclose(once().mean_curve(AGES, by="sex").estimate, medians)
    assert_allclose(once().difference("sex", AGES).estimate, medians["m"] - medians["f"])


def test_a_child_needs_no_id_on_a_chart_from_one_visit_a_subject():
    child = pd.DataFrame({"age": [1.0, 3.0], "sex": "m", "y": [9.0, 13.0]})
    lines = once().plot_centiles(given=child).axes[0].lines
    assert_allclose(lines[-1].get_ydata(), child.y)
    for call in (lambda: once().centiles(given=child), lambda: once().zscores(child, child)):
        with pytest.raises(PfdaError, match="repeated visits"):
            call()
