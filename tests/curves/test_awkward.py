"""Awkward but ordinary data, through every curve driver."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from simulated import SCENARIOS

from pfda_py import DataError, PfdaError, PfdaWarning, pfda

FORMULAS = [
    "y ~ t %|% id",
    "y ~ t %|% id + w + g",
    "b ~ t %|% id + w",
    "y %&% z ~ t %|% id",
    "b %&% y ~ t %|% id",
    "y ~ t %&% x %|% id",
    "y %&% z %&% x ~ t %|% id",
]


@pytest.fixture(scope="module", params=SCENARIOS)
def case(request):
    simulation = SCENARIOS[request.param](30)

    def fit(data, **options):
        return pfda(simulation.formula, data, **{"k": 1, "knots": 5} | options)

    data = simulation.data.round(3)
    return fit, data, fit(data)


def last(fit):
    return {"of": fit.model.block_names[-1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.assign(t=" " + d.t.map(str), id=d.id.astype(float)),
        lambda d: d.assign(id=pd.Categorical(d.id, categories=range(40))),
        lambda d: d.set_index(["id", "t"]),
        lambda d: d.to_dict("list"),
        pl.from_pandas,
    ],
)
def test_containers_and_types_give_the_same_fit(case, convert):
    fit, data, expected = case
    other = fit(convert(data))
    assert other.llf == pytest.approx(expected.llf, abs=1e-6)
    np.testing.assert_allclose(other.predict(convert(data)), expected.fittedvalues, atol=1e-6)
    assert len(other.simulate(convert(data), seed=0)) == len(data)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2021-03-01", tz="Europe/Paris")])
def test_dates_are_days(case, origin):
    fit, data, expected = case
    dated = data.assign(t=origin + pd.to_timedelta((1000 * data.t).round(), "D"))
    other, of = fit(dated), expected.model.block_names[0]
    band = other.mean_curve(dated.t[:3], of=of, deriv=1)
    assert list(band.index) == list(dated.t[:3]) and "t is measured in days" in str(other.summary())
    np.testing.assert_allclose(1000 * band, expected.mean_curve(data.t[:3], of=of, deriv=1), 1e-3)


@pytest.mark.slow
def test_missing_rows_are_dropped_and_counted(case):
    fit, data, _ = case
    gone = (data.id == 4) | (data.index == 0)
    holed = data.assign(w=data.w.mask(gone)).set_axis(data.index % 7)
    before, other = holed.copy(), fit(holed)
    assert other.llf == pytest.approx(fit(data[~gone]).llf) and other.n_subjects == 29
    assert other.resid.index.equals(holed.index[~gone.to_numpy()]) and holed.equals(before)
    assert f"{gone.sum()} row(s)" in str(other.summary()) and "1 subject(s)" in str(other.summary())
    assert list(pd.DataFrame(other.predict(holed)).isna().all(axis=1)) == list(gone)
    with pytest.raises(DataError, match="'w'"):
        fit(holed, missing="raise")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(t=d.t.round()),
        lambda d: d.assign(t=(2 * d.t).round()),
        lambda d: d.assign(t=d.t + 100 * (d.t > 0.5)),
        lambda d: pd.concat([d, d[:5]]),
        lambda d: d[(d.id > 10) | ~d.id.duplicated()],
        lambda d: d[d.id < 12].drop(columns="w").assign(w=lambda e: np.sin(9 * e.t) * e.id),
    ],
    ids=["two times", "three times", "a gap", "ties", "single rows", "twelve subjects"],
)
def test_thin_designs_stay_finite(case, change):
    fit, data, _ = case
    result = fit(change(data), k=None, knots=None, progress=False)
    assert result.converged and np.isfinite(result.aic)
    assert np.isfinite(result.subject_curves(simultaneous=True, **last(result))).all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[d.id == 0], "subject"),
        (lambda d: d.assign(y=1.5), "'y'"),
        (lambda d: d.assign(t=2), "'t'"),
        (lambda d: d[:0], "empty"),
        (lambda d: d.assign(w=d.t**2), "'w'"),
        (lambda d: d.assign(t=d.t.mask(d.index == 5, np.inf)), "1 row.*5"),
        (lambda d: d.assign(t=d.t.map(str).str.replace(".", ",")), "comma"),
    ],
)
def test_unusable_data_say_why(case, change, message):
    fit, data, _ = case
    with pytest.raises(DataError, match=message):
        fit(change(data))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*at an average")
@pytest.mark.parametrize(
    ("errors", "sign"), [("independent", "at its floor"), ("auto", "shrunk to almost nothing")]
)
def test_more_parameters_than_rows_warn_and_stay_finite(errors, sign):
    data = SCENARIOS["additive"](30).data.round(3).query("id < 4")
    with pytest.warns() as caught:
        fit = pfda("y ~ t %&% x %|% id + I(np.sin(9 * t) * id)", data, k=(3, 3), errors=errors)
    assert any(sign in str(warning.message) for warning in caught)
    assert np.isfinite(fit.subject_curves(of="x")).all(axis=None)


def test_a_time_outside_the_knots_warns(case):
    _, data, fit = case
    with pytest.warns(PfdaWarning, match="outside"):
        assert np.isfinite(fit.predict(data[:2].assign(t=1.5))).all(axis=None)


def random_problem(seed):
    """A formula, a tiny and often degenerate data set, and arguments."""
    rng = np.random.default_rng(seed)
    subjects = rng.choice([2, 3, 5, 12])
    ids = np.repeat(np.arange(subjects), rng.integers(1, rng.choice([2, 4, 9]), subjects))

    def column():
        values = rng.standard_t(rng.choice([1, 30]), len(ids)) + rng.normal(size=subjects)[ids]
        kinds = [values, values, values.round(), values[ids], np.arange(len(ids)) % 4.0]
        values = kinds[rng.integers(5)] * 10.0 ** rng.integers(-6, 7)
        return np.where(rng.random(len(ids)) < rng.choice([0, 0, 0.2]), np.nan, values)

    data = pd.DataFrame({name: column() for name in "ytzxw"})
    data = data.assign(id=ids, b=rng.random(len(ids)) < rng.random(), g=ids % 2 == 0)
    choices = [
        {},
        {},
        {"k": 2},
        {"penalties": 0, "k": 1},
        {"df": (2, 2), "k": 1},
        {"basis": "fourier"},
    ]
    options = choices[rng.integers(len(choices))] | {"control": {"max_iterations": 100}}
    return FORMULAS[seed % len(FORMULAS)], data, options


def check_random_problem(seed):
    formula, data, options = random_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            fit = pfda(formula, data, progress=False, **options)
        except PfdaError:
            return False
        of = np.atleast_1d(fit.model.endog_names)[-1]
        tables = [[fit.aic], fit.bse, fit.scores, fit.get_prediction(of=of).summary_frame()]
        tables += [fit.mean_curve(**last(fit)), fit.component_curves(**last(fit))]
        assert all(np.isfinite(np.asarray(table)).all() for table in tables) and str(fit.summary())
    return True


@pytest.mark.slow
def test_random_small_data_give_finite_results_or_a_clear_error():
    assert sum(map(check_random_problem, range(42))) > 20


@pytest.mark.parametrize("seed", [43, 72, 259, 376, 605, 1205, 3267, 3429, 3550])
def test_rounding_beside_no_error_variance_gives_no_invalid_value(seed):
    assert check_random_problem(seed)
