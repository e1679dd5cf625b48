"""The code that a message of the input layer gives does what it says, and ends the message."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pfda_py import PfdaError, pfda
from pfda_py.curves.events.follow_up import FollowUp
from pfda_py.design import build_design, build_scalar_design
from pfda_py.formula import parse_formula

F, E = "y ~ t %|% id", "y %&% Surv(time, status) ~ t %|% id"
RNG = np.random.default_rng(0)
ID, T = np.repeat(np.arange(40), 5), np.tile(np.arange(5.0), 40)
DATA = pd.DataFrame({"id": ID, "t": T, "y": RNG.normal(size=40)[ID] + RNG.normal(0, 0.5, 200)})
DATA = DATA.assign(x=RNG.normal(size=40)[ID], time=4.2 + ID / 80, status=ID % 2)
DIED = DATA.status == 1
YEARS = RNG.uniform(0.25, 3, 200)
COUNTS = RNG.poisson(5 * YEARS)
STAMPS = pd.Series(pd.Timestamp("2021-03-20") + pd.to_timedelta(ID // 2 * 24 + 5 + 4 * T, "h"))
PARIS = STAMPS.dt.tz_localize("Europe/Paris")
DAYS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(T, "D"))


def read(formula, data, **options):
    """The design or the follow-up, or None if the data are refused; and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            parsed = parse_formula(formula)
            build = build_scalar_design if parsed.is_scalar else build_design
            design = found = build(parsed, data, **options)
            if parsed.event:
                (found := FollowUp.of(design)).check(design)
        except PfdaError as error:
            return None, str(error)
    return found, " ".join(str(each.message) for each in caught)


def quoted(pattern, said):
    match = re.search(pattern, said)
    assert match, said
    return match[0]


def spelt(usual, other, rest):
    return np.where(DIED, np.where(ID % 8 == 1, other, usual), rest)


def grades(*labels):
    return pd.Categorical(np.array(labels)[np.arange(200) % len(labels)], ordered=True)


ORDER, REPLACE = r"\.cat\.reorder_categories\(.*\)", r"\.astype\(object\)\.replace\(.*\)"
DAILY = {"period": "24h"}
COLUMNS = [
    (F, "y", grades("grade 1", "grade 2", "grade 10"), {}, ORDER),
    (F, "y", grades("<5", "5-10", "10-20", ">20"), {}, ORDER),
    (F, "y", grades("Low", "Medium", "High"), {}, ORDER),
    (F, "y", grades("a", "b", "c").add_categories("d"), {}, r"\.cat\.remove_unused\w+\(\)"),
    (F, "y", np.where(T > 2, "day 10", "day 2"), {}, r"pd\.Categorical\(.*\)"),
    (E, "status", np.where(ID < 5, "alive", spelt("death", "death", "censored")), {}, REPLACE),
    (E.replace("status", "status == 'dead'"), "status", spelt("dead", "Dead", "no"), {}, REPLACE),
    (F + " + I(a == 'on')", "a", spelt("on", "on ", "off"), {}, REPLACE),
    (F + " + a", "a", spelt("on", "On", "off"), {}, r"\.astype\(.*lower\(\)"),
    (F + " + a", "a", spelt("on", "on.", "off"), {}, r"\.map\(.*\)"),
    (F + " + a", "a", np.where(ID == 0, "?", ID.astype(str)), {}, r"pd\.to_numeric\(.*?\)"),
    (F, "t", PARIS, DAILY, r"\.dt\.tz_localize\(None\)"),
    (F, "t", PARIS, DAILY, r"pd\.to_datetime\(.*\)"),
    (F, "t", PARIS.astype(str), DAILY, r"\.astype\(.*regex=True\)"),
    (F, "t", PARIS.astype(str), DAILY, r"pd\.to_datetime\(.*\)"),
    (F, "t", 20210101 + T, {}, r"pd\.to_datetime\(.*\)"),
    (F, "t", DAYS.dt.strftime("%d/%m/%Y"), {}, r"pd\.to_datetime\(.*?\)"),
]


@pytest.mark.parametrize(("formula", "name", "values", "options", "pattern"), COLUMNS)
def test_advice_on_a_column(formula, name, values, options, pattern):
    data = DATA.assign(**{name: values})
    code = quoted(pattern, read(formula, data, **options)[1])
    mended = eval("column" * code.startswith(".") + code, {"pd": pd, "column": data[name]})
    assert read(formula, data.assign(**{name: mended}), **options)[1] == ""


POISSON = {"family": "poisson"}
FORMULAS = [
    (E, "status", {"status": DATA.status + 1}, {}, r"status == 2"),
    (E.replace("status", "CNSR"), "CNSR", {"CNSR": 1 - DATA.status}, {}, r"CNSR == 0"),
    (E.replace("status", "`is alive`"), "`is alive`", {"is alive": ~DIED}, {}, r"`is alive` == 0"),
    (F + " + offset(w)", "offset(w)", {"y": COUNTS, "w": YEARS}, POISSON, r"offset\(log\(w\)\)"),
    (
        F + " + offset(`a b`)",
        "offset(`a b`)",
        {"y": COUNTS, "a b": 99 * YEARS},
        POISSON,
        r"offset\(.*\)",
    ),
    (F + " + offset(years)", "offset(years)", {"y": COUNTS, "years": 2}, POISSON, r"offset\(.*\)"),
    (F + " + a", "a", {"a": (ID % 3).astype(str)}, {}, r"as\.numeric\(a\)"),
    (F + " + a", "a", {"a": (ID % 3).astype(str)}, {}, r"C\(a\)"),
    ("y ~ t %|% a/id", "%|% a/id", {"a": 1}, {}, r"%\|% id"),
    ("y ~ t %|% id/a", "%|% id/a", {"a": ID // 4}, {}, r"%\|% a/id"),
    (
        F + " + s(t, by=a * b)",
        "by=a * b",
        {"a": np.where(DIED, "p", "q"), "b": ID < 20},
        {},
        "by=a:b",
    ),
    (F, "y", {}, {"family": "binomial"}, r"I\(y > 0\)"),
    ("x ~ block(time) + y + t %|% id", "y", {}, {}, r"curve\(y\)"),
    ("x ~ block(time) + Intercept + t %|% id", "Intercept", {"Intercept": ID % 3}, {}, r"I\(\w+\)"),
]


@pytest.mark.parametrize(("formula", "old", "columns", "options", "pattern"), FORMULAS)
def test_advice_on_a_formula(formula, old, columns, options, pattern):
    data = DATA.assign(**columns)
    code = quoted(pattern, read(formula, data, **options)[1])
    found, said = read(formula.replace(old, code), data, **options)
    assert said == ""
    if isinstance(found, FollowUp):
        assert_allclose(found.causes, DIED[::5])


@pytest.mark.parametrize(
    ("values", "level"),
    [(np.where(DIED, "Died", "Survived"), "'Died'"), (np.where(DIED, 1, 2 * (ID % 4 > 0)), "1")],
)
def test_the_event_is_never_guessed(values, level):
    data = DATA.assign(status=values)
    (code,) = re.findall(r"status == \w+", read(E, data)[1])
    found, said = read(E.replace("status", code.replace("LEVEL", level)), data)
    assert "LEVEL" in code and not said
    assert_allclose(found.causes, DIED[::5])


@pytest.mark.parametrize("kind", [str, "category"])
@pytest.mark.parametrize("other", ["Death", "death ", "death."])
def test_spellings_of_a_status_are_one_cause(other, kind):
    status = pd.Series(spelt("death", other, np.where(ID % 8, "censored", "Censored")))
    if kind == "category":
        status = pd.Categorical(status, ["censored", "death", other, "Censored"])
    found, said = read(E, DATA.assign(status=status))
    assert found.names == ("death",) and repr(other) in said and "'Censored'" in said
    assert_allclose(found.causes, DIED[::5])


def test_an_event_time_in_another_form_is_named():
    data = DATA.assign(t=pd.to_timedelta(T, "D"))
    said = read(E, data)[1]
    mended = eval(quoted(r"pd\.to_timedelta\(.*?\)", said), {"pd": pd, "column": data.time})
    assert said.startswith("'time' holds numbers")
    assert_allclose(read(E, data.assign(time=mended))[0].times, DATA.time[::5])


@pytest.mark.parametrize(("period", "days"), [(24, 1), (168, 7), (12, 0.5)])
def test_a_bare_period_on_timestamps_is_questioned(period, days):
    data = DATA.assign(t=STAMPS)
    given = eval(quoted(r'(?<=period=)"\w+"', read(F, data, period=period)[1]))
    found, said = read(F, data, period=given)
    assert found.encoding.axes[0].period == days and not said


@pytest.mark.parametrize(
    ("formula", "columns", "options"),
    [
        (F, {"t": STAMPS}, {"period": 7}),
        (F, {"t": PARIS}, {}),
        (F, {"t": (STAMPS - pd.Timedelta("60D")).dt.tz_localize("Europe/Paris")}, DAILY),
        (F, {"y": grades("mild", "moderate", "severe")}, {}),
        (F, {"y": grades("a2", "b1", "c3")}, {}),
        (F + " + offset(w)", {"y": COUNTS, "w": np.log(365 * YEARS)}, POISSON),
        (F + " + I(a %in% c('on', 'On'))", {"a": spelt("on", "On", "off")}, {}),
        (E.replace("status", "uncensored"), {"uncensored": DIED}, {}),
    ],
)
def test_what_is_clear_draws_no_remark(formula, columns, options):
    assert read(formula, DATA.assign(**columns), **options)[1] == ""


@pytest.mark.parametrize("size", [1e-300, 1e-170, 1e170, 1e300])
def test_weights_of_any_magnitude(size):
    plain, found = (read(F, DATA.assign(w=(1 + ID) * s), weights="w")[0] for s in (1, size))
    assert_allclose(found.rows.weights, plain.rows.weights)
    assert found.encoding.weighting.effective == pytest.approx(820**2 / 22140)


def test_the_statsmodels_order_of_robust_errors():
    fit, groups = pfda(F + " + x", DATA, k=1, errors="independent"), DATA.id // 4
    expected = fit.get_robustcov_results(groups).bse
    assert_allclose(fit.get_robustcov_results("cluster", groups=groups).bse, expected)
    with pytest.raises(PfdaError, match="cov_type"):
        fit.get_robustcov_results("HC1", groups=groups)
