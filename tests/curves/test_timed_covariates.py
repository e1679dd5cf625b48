"""Covariates that are functions of the domain, against predictions and hand-made columns."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaWarning, pfda

RNG = np.random.default_rng(0)
IDS = np.repeat(np.arange(120), 6)
DATA = pd.DataFrame({"id": IDS, "t": RNG.uniform(0, 10, 720), "dose": IDS % 2})
DATA["arm"] = np.where(DATA.dose, "drug", "control")
LEVEL = RNG.normal(size=120)[IDS]
DATA["y"] = DATA.dose * 3 * np.sin(DATA.t / 3) + LEVEL + RNG.normal(0, 0.3, 720)
DATA["b"] = 0.3 * DATA.dose * (DATA.t - 5) + LEVEL + RNG.normal(size=720) > 0
AT = np.linspace(DATA.t.min(), DATA.t.max(), 8)
START = pd.Timestamp("2024-01-01")


def fit(terms, data=DATA, response="y", **options):
    options = {"k": 1, "errors": "independent", "progress": False} | options
    return pfda(f"{response} ~ t %|% id + {terms}", data, **options)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("arm * I(t / 7)", 2),
        ("arm + arm:np.log(t + 1)", 2),
        ("arm * t + arm:I(t^2)", 3),
        ("arm * bs(t, df=4)", 5),
        ("dose * poly(t, 3)", 4),
        ("arm * I(t > 5)", 3),
    ],
)
def test_curves_follow_the_terms(terms, count):
    result = fit(terms)
    assert len(result.params) == count
    treated = pd.DataFrame({"id": 7, "t": AT, "arm": "drug", "dose": 1})
    frame = result.get_prediction(treated).summary_frame()
    assert_allclose(result.subject_curves(7, AT), frame.iloc[:, :4])
    inner = treated[1:-1]
    slopes = (result.predict(inner.assign(t=inner.t + 1e-6)) - result.predict(inner)) / 1e-6
    assert_allclose(result.subject_curves(7, AT, deriv=1).estimate[1:-1], slopes, atol=1e-3)
    control = result.predict(treated.assign(id=-1, arm="control", dose=0))
    assert_allclose(result.mean_curve(AT).estimate, control)
    average = (control + result.predict(treated.assign(id=-1))) / 2
    assert_allclose(result.mean_curve(AT, covariates="mean").estimate, average)


def test_second_derivatives_have_the_closed_form():
    result = fit("arm * t + arm:I(t^2)")
    means = [result.mean_curve(AT, deriv=2, covariates=c).estimate for c in ("zero", "mean")]
    assert_allclose(means[1] - means[0], result.params.iloc[-1], rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_categories_of_a_few_visits_are_coded_by_contrasts():
    data = DATA.assign(t=np.tile([0, 1, 2, 4, 8, 12], 120))
    by_hand = data.assign(**{f"d{t}": (data.dose - 0.5) * (data.t == t) for t in (1, 2, 4, 8, 12)})
    expected = fit("dose + d1 + d2 + d4 + d8 + d12", by_hand)
    assert_allclose(fit("arm * C(t)", data).params, expected.params, rtol=1e-6)


def test_a_term_that_cannot_be_followed_is_named():
    result = fit("dose + I(dose * t)")
    with pytest.warns(PfdaWarning, match=r"hold 'I\(dose \* t\)' at an average"):
        result.subject_curves(7)


@pytest.mark.parametrize("response", ["y", "b"])
@pytest.mark.parametrize(
    ("times", "unit"),
    [
        (DATA.t + 2010, 1),
        (DATA.t * 3600 + 1.7e9, 3600),
        (START + pd.to_timedelta(DATA.t / 10, unit="D"), 0.1),
        ((START + pd.to_timedelta(DATA.t * 3, unit="D")).astype(str), 3),
    ],
)
def test_an_interaction_ignores_the_origin_of_time(response, times, unit):
    plain, moved = fit("arm * t", DATA, response), fit("arm * t", DATA.assign(t=times), response)
    assert moved.converged and moved.llf == pytest.approx(plain.llf, abs=1e-3)
    assert moved.params.iloc[1] * unit == pytest.approx(plain.params.iloc[1], rel=1e-4)
    assert moved.tvalues.iloc[1] == pytest.approx(plain.tvalues.iloc[1], rel=1e-3)
    assert_allclose(moved.subject_curves(7), plain.subject_curves(7), atol=1e-3)


@pytest.mark.parametrize("options", [{"knots": 3}, {"basis": "fourier"}, {"df": (5, 3)}])
@pytest.mark.parametrize("shape", ["I(t > 5)", "t"])
@pytest.mark.filterwarnings("ignore:.*has shrunk", "ignore:.*misses the data", "ignore:.*too few")
def test_a_stiff_mean_makes_no_difference_between_groups(options, shape):
    t = np.tile([0, 2, 4, 6, 8, 10], 120)
    noise = np.random.default_rng(1).normal(0, 0.5, 720)
    data = DATA.assign(t=t, y=3 * (t > 5) + t + LEVEL + noise)
    assert abs(fit(f"arm * {shape}", data, **options).tvalues.iloc[-1]) < 2.5


def test_a_step_has_no_slope():
    slopes = fit("arm * I(t > 5)").subject_curves(7, [4.999, 5, 5.001], deriv=1).estimate
    assert np.ptp(slopes) < 0.01


def test_the_mean_names_a_term_that_it_leaves_out():
    with pytest.warns(PfdaWarning, match=r"hold 'I\(dose \* t\)' at an average"):
        fit("I(dose * t)").mean_curve(covariates="mean")


def test_a_spline_term_is_extrapolated():
    rows = {"t": DATA.t.max() + np.array([0, 0.01]), "arm": ["drug"] * 2}
    with pytest.warns(PfdaWarning, match="extrapolated"):
        assert np.ptp(fit("arm * bs(t, df=4)").predict(rows)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["poly(t, 2)", "bs(t, df=4)", "scale(t)", "I((t - min(t))^2)"])
@pytest.mark.parametrize("origin", [START, START.tz_localize("Europe/Oslo"), pd.Timedelta(0)])
def test_functions_of_dates_and_durations_count_days(shape, origin):
    times = (origin + pd.to_timedelta(DATA.t, unit="D")).dt.as_unit("ns")
    plain, timed = fit(f"arm * {shape}"), fit(f"arm * {shape}", DATA.assign(t=times))
    assert_allclose(timed.subject_curves(7), plain.subject_curves(7), atol=1e-5)


@pytest.mark.parametrize("terms", ["one:t", "dose:t + I(1 - dose):t"])
def test_interactions_that_add_up_to_the_domain_are_refused(terms):
    with pytest.raises(DataError, match=f"The covariate '{re.escape(terms.split(' + ')[-1])}'"):
        fit(terms, DATA.assign(one=1.0))
