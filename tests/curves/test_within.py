"""A covariate's slopes within and between subjects, and subjects of different sizes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pfda_py import DataError, FormulaError, load, pfda

BASE = "y ~ t %|% id + "
QUICK = {"k": 1, "errors": "independent"}


def visits(between=1.0, n=120):
    rng, ids = np.random.default_rng(0), np.arange(n).repeat(5)
    z = pd.Series(rng.normal(size=n)[ids] + rng.normal(size=len(ids)))
    usual = z.groupby(ids).transform("mean")
    y = between * usual - 0.3 * (z - usual) + rng.normal(0, 0.5, n)[ids] + rng.normal(0, 0.5, 5 * n)
    times = np.tile(np.arange(5.0), n)
    return pd.DataFrame({"id": ids, "t": times, "y": y, "z": z, "b": usual, "w": z - usual})


DATA = visits()


@pytest.fixture(scope="module")
def fit():
    return pfda(BASE + "within(z) + between(z)", DATA, **QUICK)


def test_both_slopes_are_recovered(fit):
    assert list(fit.params.index) == ["within(z)", "between(z)"]
    assert_allclose(fit.params, [-0.3, 1], atol=0.15)
    assert "blend" not in str(fit.summary())


@pytest.mark.parametrize("terms", ["s(t, by={}) + s(t, by={})", "{} * {}"])
def test_they_equal_columns_made_beforehand(terms):
    data = DATA.assign(e=np.exp(DATA.z)).sample(frac=1, random_state=0)
    found = pfda(BASE + terms.format("within(log(e))", "between(z)"), data, **QUICK)
    expected = pfda(BASE + terms.format("w", "b"), data, **QUICK)
    assert_allclose(found.predict(data), expected.fittedvalues, atol=1e-5)
    assert_allclose(
        found.mean_curve(covariates={"between(z)": 1}),
        expected.mean_curve(covariates={"b": 1}),
        atol=1e-5,
    )


def test_a_subject_keeps_its_average_in_predictions(fit, tmp_path):
    fit.save(tmp_path / "fit.pfda")
    last = DATA[DATA.t == 4]
    assert_allclose(load(tmp_path / "fit.pfda").predict(last), fit.fittedvalues[last.index])
    renamed = fit.predict(last.assign(id=-1 - last.id), given=DATA.assign(id=-1 - DATA.id))
    assert_allclose(renamed, fit.fittedvalues[last.index])
    with pytest.raises(DataError, match="needs the column 'id'"):
        fit.predict(last[["t", "z"]])


@pytest.mark.parametrize("term", ["z", "s(t, by=z)"])
def test_the_summary_says_where_the_slopes_differ(term):
    said = " ".join(pfda(BASE + term, DATA, **QUICK).summary().notes)
    assert "within(z) and between(z)" in said
    assert float(said.split("is about ")[1].split(" higher")[0]) == pytest.approx(1.3, abs=0.15)
    assert "within(z)" not in str(pfda(BASE + term, visits(-0.3), **QUICK).summary())


@pytest.mark.parametrize("term", ["within(z, w)", "log(between(z))", "within(scale(z))"])
def test_other_forms_are_refused(term):
    with pytest.raises(FormulaError, match="takes"):
        pfda(BASE + term, DATA)


def test_a_covariate_that_never_changes_has_no_slope_within():
    with pytest.raises(DataError, match=r"within\(b\)"):
        pfda(BASE + "within(b)", DATA)


def test_subjects_that_differ_in_size_are_not_outliers():
    rng, ids = np.random.default_rng(0), np.arange(150).repeat(30)
    y = (rng.normal(size=150)[ids] + rng.normal(size=4500)) * np.sqrt(6 / rng.chisquare(8, 150))[
        ids
    ]
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(30.0), 150), "y": y})
    chances = pfda("y ~ t %|% id", data, **QUICK).get_influence().subjects().pvalue
    assert (chances < 0.05 / 150).sum() <= 1 and 0.01 < (chances < 0.05).mean() < 0.1


@pytest.mark.parametrize("family", ["gaussian", "lms"])
def test_a_subject_keeps_its_average_in_its_own_centiles_and_zscores(family):
    data = DATA.assign(y=np.exp(DATA.y / 4) if family == "lms" else DATA.y)
    found, made = (
        pfda(BASE + terms, data, family=family, **QUICK)
        for terms in ("within(z) + between(z)", "w + b")
    )
    own = data[:5].assign(id=-1, b=data.z[:3].mean(), w=data.z - data.z[:3].mean())
    earlier, later = own[:3], own[3:]
    for call in (
        lambda fit: fit.predict(later, given=earlier),
        lambda fit: fit.zscores(later, earlier),
        lambda fit: fit.centiles([4], given=earlier),
        lambda fit: fit.plot_centiles(given=earlier).axes[0].lines[0].get_ydata(),
    ):
        assert_allclose(call(found), call(made), atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_curve_may_set_the_average_of_a_two_valued_covariate():
    fit = pfda(BASE + "within(u) + between(u)", DATA.assign(u=1 * (DATA.z > 0)), **QUICK)
    low, high = (fit.mean_curve([2], covariates={"between(u)": u}).estimate for u in (0, 1))
    assert (high - low).item() == pytest.approx(fit.params["between(u)"])
