"""Awkward but ordinary data, through gfera, flars, the group lasso and fcca."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import simulated
from numpy.testing import assert_allclose
from random_scalars import check_random_problem
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pfda_py import DataError, FormulaError, PfdaError, PfdaWarning, fcca, pfda

FORMULA = "y ~ curve(x) + a + g + t %|% id"


def simulate(n=40):
    rng, t = np.random.default_rng(0), np.arange(12.0)
    x = rng.normal(size=(n, 5)) @ np.cos(np.arange(5)[:, None] * t / 4) + rng.normal(size=(n, 12))
    a, b, g = *rng.normal(size=(2, n)), rng.choice(["f", "m"], n)
    y = 20 + x @ np.sin(t / 3) / 3 + 2 * a + 3 * (g == "m") + rng.normal(size=n) / 2
    scalars = pd.DataFrame({"id": range(n), "y": y, "a": a, "b": b, "g": g})
    long = scalars.loc[scalars.index.repeat(12)].assign(t=np.tile(t, n), x=x.ravel())
    return long.reset_index(drop=True).round(3)


DATA = simulate()


def fit_with(driver, data, formula=FORMULA, **options):
    options = {"knots": 4, "progress": False} | options
    if driver == "fcca":
        return fcca(formula, data, **options)
    if driver == "group.lasso":
        options = {"penalties": (0.05, 1)} | options
    return pfda(formula, data, driver=driver, **options)


def output(fit, new=None):
    if fit.driver == "fcca":
        return (fit.scores if new is None else fit.transform(new))["right:CC1"]
    return fit.predict(new)


def curve(fit, at, of="x"):
    if fit.driver == "fcca":
        return fit.weight_curves(of, at)
    return fit.coefficient_curve(of, at)


@pytest.fixture(scope="module", params=["gfera", "flars", "group.lasso", "fcca"])
def base(request):
    return fit_with(request.param, DATA)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.sample(frac=1, random_state=0).set_axis(d.index % 7),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"t": "float32", "id": float, "g": "category"}),
        lambda d: d.assign(t=" " + d.t.map(str), x=d.x.map(str), y=d.y.map(str) + " "),
        lambda d: d.assign(y=d.y.map(str).where(d.t == 3, "."), id=d.id.map("s{:02}".format)),
        lambda d: d.assign(id=pd.Categorical(d.id, categories=range(50))),
        lambda d: d.set_index(["id", "t"]),
        lambda d: d.to_dict("list"),
        pl.from_pandas,
    ],
)
def test_containers_and_types_give_the_same_fit(base, convert):
    other = fit_with(base.driver, convert(DATA))
    assert_allclose(output(other), output(base), atol=1e-6)
    assert_allclose(output(other, convert(DATA)), output(base), atol=1e-6)


@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2021-03-22", tz="Europe/Paris")])
def test_dates_are_days(base, origin):
    dated = DATA.assign(t=origin + pd.to_timedelta(DATA.t, "D"))
    other = fit_with(base.driver, dated)
    band = curve(other, dated.t[:9])
    assert list(band.index) == list(dated.t[:9]) and "t is measured in days" in str(other.summary())
    assert_allclose(band, curve(base, DATA.t[:9]), atol=1e-6)
    plt.close(other.plot())
    with pytest.raises(DataError, match="was fitted on"):
        output(other, DATA)


@pytest.mark.parametrize("name", ["y", "x", "t", "a"])
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units_only_rescale_the_fit(base, name, factor, shift):
    data = DATA.assign(**{name: DATA[name] * factor + shift})
    other = fit_with(base.driver, data)
    values, slope = output(other, data), 1 / factor if name in "xt" else 1
    if name == "y" and base.driver != "fcca":
        values, slope = (values - shift) / factor, factor
    assert_allclose(values, output(base), atol=2e-5)
    assert_allclose(curve(other, data.t[:12]) / slope, curve(base, DATA.t[:12]), atol=2e-5)
    assert getattr(other, "converged", True)


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian"])
@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_positive_families_follow_the_units(family, factor):
    fit = fit_with("gfera", DATA, family=family)
    other = fit_with("gfera", DATA.assign(y=DATA.y * factor), family=family)
    assert other.llf == pytest.approx(fit.llf - 40 * np.log(factor), abs=1e-4)
    expected = fit.get_prediction().summary_frame()
    assert_allclose(other.get_prediction().summary_frame() / factor, expected, 1e-5)


@pytest.mark.parametrize("driver", ["gfera", "flars"])
@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_a_random_effect_follows_the_units(driver, factor, shift):
    data = DATA.assign(p=DATA.id // 5, y=DATA.y + np.sin(DATA.id // 5))
    fit = fit_with(driver, data, FORMULA + " + gp(b, by=p)")
    other = fit_with(driver, data.assign(y=data.y * factor + shift), fit.model.formula)
    assert_allclose((other.fittedvalues - shift) / factor, fit.fittedvalues, atol=1e-3)
    assert_allclose(other.bse / factor, fit.bse, 1e-3)


def test_subjects_that_lack_a_scalar_are_dropped_and_counted(base):
    holed = DATA.assign(a=DATA.a.mask(DATA.id == 4)).set_axis(DATA.index % 7)
    before, other = holed.copy(), fit_with(base.driver, holed)
    assert_allclose(output(other), output(fit_with(base.driver, DATA[DATA.id != 4])))
    assert "1 subject(s)" in str(other.summary()) and holed.equals(before)
    assert list(output(other, holed).isna()) == [i == 4 for i in range(40)]
    with pytest.raises(DataError, match="'a'"):
        fit_with(base.driver, holed, missing="raise")


def test_rows_without_an_id_are_dropped_and_counted(base):
    other = fit_with(base.driver, pd.concat([DATA, DATA[:3].assign(id=np.nan)]))
    assert_allclose(output(other), output(base))
    assert "3 row(s)" in str(other.summary())


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[d.t < 2],
        lambda d: d[d.t < 3],
        lambda d: d.assign(t=d.t + 1000 * (d.t > 5)),
        lambda d: pd.concat([d, d[:5]]),
        lambda d: d[(d.id > 5) | (d.t == 3)],
    ],
    ids=["two times", "three times", "a gap", "ties", "single rows"],
)
def test_thin_designs_stay_finite(base, change):
    fit = fit_with(base.driver, change(DATA), knots=None)
    assert np.isfinite(output(fit)).all() and np.isfinite(curve(fit, None)).all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[d.id == 0], "one usable subject"),
        (lambda d: d.assign(y="yes"), "'y' is constant"),
        (lambda d: d.assign(a=2), "'a' is constant"),
        (lambda d: d.assign(t=2), "one value of 't'"),
        (lambda d: d[:0], "empty"),
        (lambda d: d.assign(x=d.x.mask(d.index == 5, np.inf)), "'x' is infinite in 1 row.*5"),
        (lambda d: d.assign(x=d.x.map(str).str.replace(".", ",")), "comma"),
        (lambda d: d.assign(y=d.y.map(str).mask(d.id == 3, "<100")), "detection limit"),
        (lambda d: d.assign(t="12/03/2020"), "both day-first and month-first"),
        (lambda d: d.assign(a=d.a.map(str).mask(d.id == 3, "high")), "'high'"),
        (lambda d: d.rename(columns={"x": "X"}), "Did you mean 'X'"),
    ],
)
def test_unusable_data_say_why(base, change, message):
    with pytest.raises(DataError, match=message):
        fit_with(base.driver, change(DATA))


def test_wrong_arguments_say_why(base):
    with pytest.raises(PfdaError, match="200"):
        fit_with(base.driver, DATA, knots=201)
    with pytest.raises(PfdaError, match="max_iterations"):
        fit_with(base.driver, DATA, control={"max_iteration": 5})
    with pytest.raises(PfdaError, match="Did you mean 'x'"):
        curve(base, None, of="xx")
    with pytest.raises(FormulaError, match=r"%\|%"):
        fit_with(base.driver, DATA, "y ~ curve(x) + t | id")
    with pytest.raises(FormulaError):
        fit_with(base.driver, DATA, "y ~ curve(np.load(x)) + t %|% id")
    many = simulate(1001)
    with pytest.raises(DataError, match="limit is 1,000"):
        fit_with(base.driver, many.assign(g="level " + many.id.map(str)))


def test_new_data(base):
    with pytest.raises(DataError, match=r"did not see.*'other'"):
        output(base, DATA.assign(g="other"))
    with pytest.warns(PfdaWarning, match="outside"):
        assert np.isfinite(output(base, DATA.assign(t=DATA.t + 1))).all()
    with pytest.warns(PfdaWarning, match="outside"):
        assert_allclose(np.diff(curve(base, [11, 13, 15]).iloc[:, 0], 2), 0, atol=1e-9)
    assert output(base, DATA.assign(a=np.nan)).isna().all() and output(base, DATA[:0]).empty
    assert_allclose(output(base, DATA[DATA.id == 7]), output(base)[[7]])


@pytest.mark.parametrize(
    "names",
    [["C", "curve", "I", "T", "block"], ["größe", "2nd dose", "<b>", "_&%$^$", "Intercept"]],
)
def test_odd_names_are_plain_text(base, names):
    y, x, a, t, subject = names
    data = DATA.rename(columns=dict(zip(["y", "x", "a", "t", "id"], names, strict=True)))
    formula = f"`{y}` ~ curve(`{x}`) + `{a}` + g + `{t}` %|% `{subject}`"
    fit = fit_with(base.driver, data.assign(g="<b>$^$" + data.g), formula)
    assert_allclose(output(fit), output(base))
    assert "<b>" not in fit.summary().as_html() and "&lt;b&gt;" in fit.summary().as_html()
    assert "$^$" not in fit.summary().as_latex()
    figure = fit.plot()
    for ax in figure.axes:
        ax.get_tightbbox()
    plt.close(figure)


def test_terms_cannot_share_a_name(base):
    with pytest.raises(DataError, match="'x' names both a curve"):
        fit_with(base.driver, DATA.assign(x=DATA.b), FORMULA + " + x")
    with pytest.raises(DataError, match="names both the intercept"):
        fit_with(base.driver, DATA.assign(Intercept=DATA.b), FORMULA + " + Intercept")


def test_a_power_link_of_zero_is_not_read_as_the_identity():
    family = families.Gamma(families.links.Power(0), check_link=False)
    with pytest.raises(PfdaError, match="link"):
        fit_with("gfera", DATA, family=family)


def test_binary_spellings():
    high = DATA.y + 3 * DATA.b > 22
    expected = fit_with("gfera", DATA.assign(y=high))
    words = DATA.assign(y=np.where(high, np.where(DATA.t > 8, "YES", "Yes"), "no"))
    fit = fit_with("gfera", words)
    assert fit.llf == pytest.approx(expected.llf) and "'Yes' counts as 1" in str(fit.summary())
    assert "'Yes' counts as 1" in str(fit_with("fcca", words).summary())
    assert fit_with("gfera", DATA.assign(y=high + 1)).model.family.name == "gaussian"
    fit = fit_with("gfera", DATA.assign(y=high + 1), family="binomial")
    assert fit.llf == pytest.approx(expected.llf) and "2 counts as 1" in str(fit.summary())


@pytest.mark.parametrize(
    ("driver", "family"), [("gfera", "poisson"), ("flars", "gaussian"), ("group.lasso", "gaussian")]
)
def test_zeros_and_ones_are_numbers_under_another_family(driver, family):
    fit = fit_with(driver, DATA.assign(y=1 * (DATA.y > 22)), family=family)
    assert "binary" not in str(fit.summary())


@pytest.mark.parametrize("driver", ["gfera", "group.lasso"])
def test_a_fit_that_does_not_converge_says_so(driver):
    control = {"max_iterations": 1, "convergence_tolerance": 1e-14}
    with pytest.warns(ConvergenceWarning):
        fit = fit_with(driver, DATA, control=control)
    assert not fit.converged and "did not converge" in str(fit.summary())


def test_a_completion_that_does_not_converge_says_so():
    sparse = DATA.sample(frac=0.3, random_state=0)
    with pytest.warns(ConvergenceWarning, match="completes 'x'"):
        fit = fit_with("flars", sparse, control={"max_iterations": 1})
    assert not fit.converged and "did not converge" in str(fit.summary())


@pytest.mark.parametrize("driver", ["flars", "group.lasso"])
@pytest.mark.parametrize("representation", ["basis", "points"])
def test_prediction_reads_only_the_selected_terms(driver, representation):
    rng = np.random.default_rng(1)
    data = DATA.assign(v=rng.normal(size=len(DATA)), h=np.array(["p", "q"])[DATA.id % 2])
    formula = "y ~ curve(v) + h + block(b, I(b^2)) + curve(x) + a + g + t %|% id"
    whole = fit_with(driver, data, formula, control={"representation": representation})
    fit = next(f for f in map(whole.at_step, whole.path.index) if len(f.selected) == 3)
    assert sorted(fit.selected) == ["a", "g", "x"]
    assert_allclose(fit.predict(data.drop(columns=["v", "h", "b"])), fit.fittedvalues)
    assert_allclose(
        fit.get_prediction(data.assign(b=np.nan, h="new")).summary_frame(),
        fit.get_prediction().summary_frame(),
    )


def test_an_intercept_alone_predicts_every_row():
    fit = pfda("y ~ a + b", DATA[DATA.t == 0], driver="flars").at_step(0)
    assert_allclose(fit.predict({"other": [1, 2]}), [DATA.y.mean()] * 2)


def test_dot_reads_a_curve_of_text_numbers():
    text = DATA.assign(x=DATA.x.map(str).mask(DATA.index == 3, "."))
    expected = fit_with("flars", DATA.assign(x=DATA.x.mask(DATA.index == 3)), "y ~ . + t %|% id")
    assert_allclose(output(fit_with("flars", text, "y ~ . + t %|% id")), output(expected))
    with pytest.raises(DataError, match="decimal comma"):
        fit_with("flars", text.assign(x=text.x.str.replace(".", ",")), "y ~ . + t %|% id")


@pytest.mark.slow
def test_random_small_data_give_finite_results_or_a_clear_error():
    assert sum(map(check_random_problem, [*range(36), 42, 279, 291, 324, 328, 519, 544])) > 15


def test_dollars_in_a_coefficient_are_not_mathematics():
    data = simulated.weekly(12).rename(columns={"age": "a$_$b"})
    pfda("y ~ `a$_$b` + ar1(week, by=id)", data).plot().canvas.draw()
