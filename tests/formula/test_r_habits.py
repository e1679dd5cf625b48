"""R's spellings, the advice that messages give, and fits saved under the earlier reading."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r_formulas import ROWS, frame
from released_formula import FORMULA, SAVED
from released_formula import frame as released_frame

from pfda_py import load, pfda
from pfda_py.design import build_design
from pfda_py.errors import DataError, FormulaError, PfdaWarning
from pfda_py.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("error")

DATA = frame().assign(id=np.arange(ROWS) // 4, t=np.random.default_rng(1).uniform(size=ROWS))


def design(terms, data=DATA, response="y"):
    return build_design(parse_formula(f"{response} ~ t %|% id + {terms}"), data)


def columns(terms, data=DATA):
    return design(terms, data).rows.covariates


def warning(terms, data=DATA):
    with pytest.warns(PfdaWarning) as caught:
        design(terms, data)
    return str(caught[0].message)


def test_a_saved_fit_keeps_the_reading_that_it_was_fitted_with(tmp_path):
    new = released_frame().drop(columns=["y", "id"])[::7]
    expected = json.loads(SAVED.with_suffix(".json").read_text())
    fit = load(SAVED)
    assert_allclose(fit.predict(new), expected, rtol=1e-8)
    fit.save(tmp_path / "again.pfda")
    assert_allclose(load(tmp_path / "again.pfda").predict(new), expected, rtol=1e-8)
    today = build_design(parse_formula(FORMULA.replace("cbind(age, n)", "age")), released_frame())
    assert_allclose(today.rows.covariates[:, 0], released_frame().age // 10 * 10)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("2 * age % 7", 2 * DATA.age % 7),
        ("(2 * age) %% 7", 2 * DATA.age % 7),
        ("3 * age %/% 4 %% 5 / 2", 3 * (DATA.age // 4 % 5) / 2),
        ("ifelse(g == 'é', 1, 2 * n %in% 1) + 2 * age %% 3", 2 * (DATA.n == 1) + DATA.age % 3 * 2),
    ],
)
def test_precedence(code, expected):
    assert_allclose(columns(f"I({code})")[:, 0], expected)
    assert_allclose(design(f"offset({code})").rows.offsets, expected)


def test_advice_on_the_numbers_of_a_categorical():
    counted, spelt = re.findall(r"write (.*?\))\.", warning("as.numeric(dose)"))
    assert_allclose(columns(counted)[:, 0], DATA.dose.cat.codes + 1)
    assert_allclose(columns(spelt)[:, 0], DATA.dose.astype(float))
    with pytest.raises(DataError, match=r"write as.integer\(grade\)"):
        design("as.numeric(grade)")
    assert_allclose(columns("as.numeric(n)", DATA.astype({"n": "category"}))[:, 0], DATA.n)


@pytest.mark.parametrize("flag", [DATA.flag, DATA.flag.astype("boolean").mask(DATA.index == 3)])
def test_advice_on_a_bool_in_an_interaction(flag):
    data = DATA.assign(flag=flag)
    as_in_r, as_it_is = re.findall(r"write (.*?\))\.", warning("flag / x", data))
    assert [columns(f"{each} / x", data).shape[1] for each in (as_in_r, as_it_is)] == [3, 2]
    assert columns("flag * x", data).shape[1] == 3


def test_advice_on_a_reference_that_is_a_number():
    calls = re.findall(r"relevel\(\.\.\..*?\)", warning("relevel(dose, ref=2)"))
    names = [design(call.replace("...", "dose")).encoding.covariate_names for call in calls]
    assert [[name[-2] for name in each] for each in names] == [["4", "8"], ["2", "8"]]


def test_advice_on_nesting():
    assert "Write + g to" in warning("x %in% g")
    assert (columns("x %in% g + g").shape[1], columns("x:g").shape[1]) == (5, 3)


def test_text_that_no_number_can_equal():
    assert "never equal" in warning("I(n == 'two' | x > 3)")


def test_relevel_sets_the_failure_of_a_binary_response():
    found = design("x", response="relevel(s, ref='m')").rows.responses[:, 0]
    assert_allclose(found, DATA.s == "f")


@pytest.mark.parametrize(
    "terms",
    ["cut(x, 3)", "cut(x, quantile(x), include.lowest=T)", "as.integer(grade)", "cbind(x, w^2)"],
)
def test_new_rows_are_read_as_the_fitted_ones(terms):
    fitted = design(terms)
    new = fitted.encoding.encode(DATA.astype({"grade": str})[5:7], responses=False)
    assert_allclose(new.covariates, fitted.rows.covariates[5:7])


def test_cut_names_its_intervals_as_r_does():
    def levels(code, values):
        data = DATA.assign(v=np.resize(values, ROWS))
        return design(code, data).encoding.covariates.factors[0].levels.tolist()

    assert levels("cut(v, 3)", [1, 5, 10]) == ["(0.991,4]", "(4,7]", "(7,10]"]
    assert levels("cut(v, c(1, 5, Inf), include.lowest=TRUE)", [1, 9, 9]) == ["[1,5]", "(5,Inf]"]
    assert levels("cut(v, 1000:1002, right=FALSE)", [1000, 1001, 1001])[0] == "[1000,1001)"


def test_advice_on_values_outside_the_breaks():
    with pytest.raises(DataError, match=r"Add include\.lowest=TRUE"):
        design("cut(n, 1:3)")
    with pytest.raises(DataError, match="from -Inf to Inf"):
        design("cut(x, c(2, 3, 4))")
    assert columns("cut(n, 1:3, include.lowest=TRUE) + cut(x, c(-Inf, 3, Inf))").shape[1] == 2


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("time=b, event=c", "bc"),
        ("event=c, time=b", "bc"),
        ("b, event=c, type='right'", "bc"),
        ("c, time=b", "bc"),
        ("time=a, time2=b, event=c, on='slope'", "abc"),
        ("a, b, event=c", "abc"),
    ],
)
def test_surv_takes_the_names_of_r(given, expected):
    event = parse_formula(f"y %&% Surv({given}) ~ t %|% id").event
    assert "".join(each.name for each in event.expressions) == expected


@pytest.mark.parametrize(
    "given", ["time=b", "time2=b, event=c", "a, b, c, event=d", "b, status=c", "b, c, type='left'"]
)
def test_other_forms_of_surv_are_refused(given):
    with pytest.raises(FormulaError, match="Surv"):
        parse_formula(f"y %&% Surv({given}) ~ t %|% id")


@pytest.mark.parametrize("terms", ["log(cbind(x, w))", "cbind(x, 1)", "I(x @ w)"])
def test_what_has_no_meaning_is_refused(terms):
    with pytest.raises(FormulaError):
        design(terms)


@pytest.mark.filterwarnings("ignore::pfda_py.errors.PfdaWarning")
def test_advice_on_tensor_products():
    for name in ("te", "ti", "t2"):
        with pytest.raises(FormulaError, match=f"no {name}") as caught:
            design(f"{name}(age, t, k=c(3, 3))")
    generator, ids = np.random.default_rng(0), np.arange(200) // 5
    data = pd.DataFrame({"id": ids, "t": generator.uniform(size=200), "age": 20 + ids})
    data["y"] = generator.normal(size=40)[ids] + generator.normal(size=200)
    for tail in ("t %|% id + ns(age, 3) * ns(t, 3)", "t %|% id + s(t, by=age)", "t %&% age %|% id"):
        assert tail.removeprefix("t %|% id + ") in str(caught.value)
        assert np.isfinite(pfda(f"y ~ {tail}", data, k=1).llf)
