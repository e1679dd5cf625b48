"""Cross-validation against loops written by hand, and for every driver."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose

from pfda_py import PfdaError, PfdaWarning, cross_validate, datasets, pfda
from pfda_py.errors import collected_warnings, warn

PLAIN = {"k": 1, "knots": 4, "errors": "independent"}
CURVES = simulated.SCENARIOS | simulated.FAMILIES | {"nested": simulated.nested}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_every_curve_driver_predicts_each_value_once(name):
    case = CURVES[name](40)
    found = cross_validate(case.formula, case.data, folds=2, family=case.family, **PLAIN)
    table = found.predictions
    responses = [name if name in case.data else "y" for name in table.response.unique()]
    assert len(table) == sum(case.data[name].count() for name in responses)
    assert np.isfinite(table.predicted).all() and np.all(found.rmse > 0)
    assert table.fold.groupby(case.data.id[table.index].to_numpy()).nunique().max() == 1


@pytest.mark.parametrize(("driver", "refit"), [("flars", 1), ("group.lasso", 0), ("gfera", 0)])
def test_scalar_drivers_match_a_loop(driver, refit):
    data = datasets.simulate_selection(1, seed=0).query("sample < 60")
    formula = "y ~ curve(x1) + z1 + t %|% sample"
    table = cross_validate(formula, data, folds=2, driver=driver, refit=refit).predictions
    held = data["sample"].isin(table.index[table.fold == 0])
    fit = pfda(formula, data[~held], driver=driver)
    expected = (fit.refit() if refit else fit).predict(data[held])
    assert_allclose(table.predicted[expected.index], expected)


def test_earlier_visits_are_given_and_later_ones_are_not():
    data = simulated.weekly(12)
    for formula, options in [("y ~ z + gp(week, by=id)", {}), ("y ~ week %|% id", PLAIN)]:
        table = cross_validate(formula, data, folds=2, given="earlier", **options).predictions
        held = data.loc[table.index[table.fold == 1]]
        fit = pfda(formula, data.drop(held.index), **options)
        expected = fit.predict(held[held.week == 5], given=held[held.week < 5])
        assert_allclose(table.predicted[expected.index], expected, rtol=1e-6)


@pytest.mark.slow
def test_repeats_differ_and_workers_do_not_matter():
    data, formula = simulated.weekly(12), "y ~ age + ar1(week, by=id)"
    one, two = (cross_validate(formula, data, repeats=3, seed=1, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.predictions, two.predictions)
    assert one.errors.nobs.tolist() == [132] * 3 and one.errors.rmse.nunique() == 3
    misses = one.predictions.query("repeat == 0").eval("observed - predicted")
    assert one.errors.rmse[0] == pytest.approx(np.sqrt((misses**2).mean()))
    assert cross_validate(formula, data, recursive=True).rmse > one.rmse
    assert "3 repeat" in repr(one)


def test_groups_stay_together_and_bad_ones_are_refused():
    data, formula = simulated.weekly(12).assign(site=lambda d: d.id % 3), "y ~ ar1(week, by=id)"
    table = cross_validate(formula, data, groups="site", folds=3).predictions
    assert (table.fold.groupby(data.site).nunique() == 1).all()
    with pytest.raises(PfdaError, match="more than the 3 groups"):
        cross_validate(formula, data, groups="site")
    with pytest.raises(PfdaError, match="2 values"):
        cross_validate(formula, data, groups=[1, 2])


@pytest.mark.parametrize(("rare", "given"), [(0, None), (2, "earlier")])
def test_a_rare_grade_keeps_its_code_in_every_fold(rare, given):
    data = simulated.weekly(12).query("week < 5").reset_index(drop=True)
    codes = np.delete(np.arange(4), rare)[pd.qcut(data.y, 3, labels=False)]
    codes[0] = rare
    data["y"] = pd.Categorical.from_codes(codes, list("dcba"), ordered=True)
    table = cross_validate("y ~ week %|% id", data, folds=2, given=given, **PLAIN).predictions
    assert table.observed.sort_index().tolist() == codes.tolist()
    held = table.index[table.fold == table.fold[0]]
    rest = data.drop(held).assign(y=lambda d: d.y.cat.remove_unused_categories())
    first = data.loc[held].query("week == week.min()")
    chances = pfda("y ~ week %|% id", rest, **PLAIN).predict(first)
    assert_allclose(table.predicted[first.index], chances @ np.delete(np.arange(4), rare))


@pytest.mark.parametrize("formula", ["y ~ week %|% id + site", "y ~ site + ar1(week, by=id)"])
@pytest.mark.parametrize("common", ["bb", "bc"])
def test_the_only_subject_with_a_level_stays_in_the_fit(formula, common):
    data = simulated.weekly(12)
    data["site"] = np.where(data.id == 3, "a", np.array(list(common))[data.id % 2])
    with pytest.warns(PfdaWarning, match="'site' occur in one fold"):
        found = cross_validate(formula, data, folds=2, **({} if "ar1" in formula else PLAIN))
    assert set(data.id) - set(data.id[found.predictions.index]) == {3}


def test_a_thread_collects_only_its_own_warnings():
    with ThreadPoolExecutor(1) as pool, collected_warnings() as remarks:
        with pytest.warns(PfdaWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
        warn("ours")
    assert remarks == {"ours": PfdaWarning}
