"""Tests of whole terms, and errors that are robust to the patient, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaError, PfdaWarning, load, pfda

TIMES = np.linspace(0, 1, 20)
SHAPES = np.cos(np.pi * np.outer(np.arange(4), TIMES)) * np.array([[30], [1], [1], [1]])
NESTED = "y ~ curve(x) + z + t %|% id/visit"


def scalars(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcz"))
    data["id"], data["visit"] = np.divmod(np.arange(n), 3)
    return data.assign(y=0.3 * data.a + data.z + rng.normal(size=n)[data.id] + rng.normal(size=n))


def with_curves(data):
    long = data.loc[data.index.repeat(len(TIMES))].reset_index(names="row")
    curves = data[["c", "z", "b", "a"]].to_numpy() @ SHAPES
    noise = np.random.default_rng(1).normal(0, 0.1, len(long))
    return long.assign(t=np.tile(TIMES, len(data)), x=curves.ravel() + noise)


def test_a_block_has_the_exact_f_test(tmp_path):
    data = scalars()
    fit = pfda("y ~ block(a, b, c) + z", data)
    exact = sm.OLS.from_formula("y ~ a + b + c + z", data).fit().f_test("a = b = c = 0")
    table = fit.wald_test_terms().table
    assert_allclose(table.loc["block(a, b, c)"], [exact.fvalue, exact.pvalue, 3, exact.df_denom])
    assert_allclose(table.pvalue, fit.pvalues[table.index])
    fit.save(tmp_path / "fit.pfda")
    assert_allclose(load(tmp_path / "fit.pfda").pvalues, fit.pvalues)


def test_counts_have_the_score_test_with_an_estimated_scale():
    data = scalars().assign(y=lambda d: np.random.default_rng(2).poisson(np.exp(d.y / 3)))
    null = sm.GLM.from_formula("y ~ z", data, family=sm.families.Poisson()).fit()
    share = np.ravel(null.score_test(data[["a", "b"]].to_numpy())[0])[0] / null.pearson_chi2
    table = pfda("y ~ block(a, b) + z", data, family="poisson").wald_test_terms().table
    assert table.statistic.iloc[-1] == pytest.approx(share / (1 - share) * 116 / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("driver", "process"),
    [("gfera", ""), ("flars", ""), ("group.lasso", ""), ("gfera", " + gp(visit, by=id)")],
)
def test_an_effect_in_a_faint_component_is_found(driver, process):
    data = with_curves(scalars().assign(y=lambda d: d.y + 2 * d.a))
    fit = pfda("y ~ curve(x) + t %|% row" + process, data, driver=driver)
    assert fit.wald_test_terms().table.pvalue["x"] < 1e-6


def test_the_test_of_a_curve_does_not_depend_on_its_fitted_weights():
    data, formula = with_curves(scalars()), "y ~ curve(x) + z + t %|% row"
    found = [pfda(formula, data, penalties=each).pvalues["x"] for each in (1e-6, 1e3)]
    selection = pfda(formula, data, driver="flars")
    assert_allclose(found, selection.wald_test_terms().table.pvalue["x"])
    with pytest.warns(PfdaWarning, match="selected on the same data"):
        selection.refit().wald_test_terms()


def test_errors_are_those_of_leaving_out_each_patient():
    data = scalars()
    fit = pfda("y ~ block(a, b) + z + t %|% id/visit", data.assign(t=0))
    slopes = [
        sm.OLS.from_formula("y ~ a + b + z", data[data.id != i]).fit().params.z for i in range(40)
    ]
    assert fit.bse.z == pytest.approx(np.linalg.norm(np.array(slopes) - fit.params.z))


def test_copies_of_a_visit_add_no_evidence():
    once = with_curves(scalars(60)).assign(id=lambda d: d.row, visit=0)
    copies = pd.concat([once.assign(visit=j) for j in range(4)])
    first, second = (pfda(NESTED, each, penalties=0, knots=2) for each in (once, copies))
    assert_allclose(second.bse, first.bse, rtol=1e-4)
    assert_allclose(second.pvalues, first.pvalues, rtol=1e-3)
    assert "robust to the 60 values of id" in " ".join(second.summary().notes)
    assert len(second.predict(copies)) == 240


def test_two_levels_are_refused_where_they_would_be_ignored():
    data = with_curves(scalars(30))
    with pytest.raises(PfdaError, match=r"Only the gfera driver.*gp\(visit, by=id\)"):
        pfda(NESTED, data, driver="flars")
    with pytest.raises(PfdaError, match="already allows"):
        pfda(NESTED + " + gp(visit, by=id)", data)
    with pytest.raises(DataError, match="robust errors need several"):
        pfda(NESTED, data.assign(id=1, visit=data.row))
    with pytest.raises(DataError, match="id/visit"):
        pfda("y ~ curve(x) + t %|% id", data)
    with pytest.warns(PfdaWarning, match="With so few"):
        pfda(NESTED, data)
