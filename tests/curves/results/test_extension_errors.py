"""The robust errors and the comparisons of fits with an event or classes."""

import numpy as np
import pandas as pd
import pytest
from extension_tests import cohort
from numpy.testing import assert_allclose

from pfda_py import PfdaError, anova, load, pfda

pytestmark = pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
EVENT, PLAIN = "y %&% Surv(time, event) ~ t %|% id", "y ~ t %|% id"


def with_event(data, more=" + arm"):
    return pfda(EVENT + more, data.query("t < time"), k=1, knots=3)


def with_classes(data, more=" + arm", **options):
    return pfda(PLAIN + more, data, k=1, knots=3, **{"classes": 2, **options})


def test_an_arm_of_three_has_the_errors_that_it_has_without_the_event(tmp_path):
    data = cohort(1, "three")
    joint, alone = with_event(data), pfda(PLAIN + " + arm", data.query("t < time"), k=1, knots=3)
    assert joint.bse["arm"] == pytest.approx(alone.bse["arm"], rel=0.2)
    assert 1.5 < joint.t_test("arm").df_denom < 3
    joint.save(tmp_path / "fit.pfda")
    assert_allclose(load(tmp_path / "fit.pfda").pvalues, joint.pvalues, atol=1e-8)


@pytest.mark.parametrize(("fitter", "gap"), [(with_event, 0.0), (with_classes, 5.0)])
def test_copies_of_subjects_add_nothing_once_they_are_grouped(fitter, gap):
    data = cohort(2, "even", gap).assign(family=lambda d: d.id)
    data.loc[data.id == 7, "y"] = np.nan
    twice = pd.concat([data, data.assign(id=data.id + 1000)], ignore_index=True)
    once, doubled = fitter(data), fitter(twice)
    assert_allclose(once.get_robustcov_results().bse, once.bse, rtol=1e-3)
    grouped = doubled.get_robustcov_results(twice.family)
    assert_allclose(grouped.bse, once.bse, rtol=0.08)
    assert_allclose(grouped.bse / doubled.bse, np.sqrt(2), rtol=0.08)
    if gap:
        assert_allclose(grouped.class_shares.se, once.class_shares.se, rtol=0.08)


def test_anova_tests_a_covariate_in_the_curve_and_in_the_hazard():
    data = cohort(3, "even").assign(x=lambda d: np.sin(d.id) + d.arm)
    small, large = with_event(data, " + x"), with_event(data, " + arm + x")
    row, test = anova(small, large).iloc[1], large.wald_test(np.eye(5)[[0, 2]], scalar=True)
    assert list(large.params.index[[0, 2]]) == ["arm", "event:arm"]
    assert (row.df, row.pvalue) == pytest.approx((2, test.pvalue))
    with pytest.raises(PfdaError, match="cannot test the event"):
        anova(pfda(PLAIN, data.query("t < time"), k=1), large)
    with pytest.raises(PfdaError, match="cannot test k"):
        anova(large, large)


def test_a_covariate_of_the_curves_is_not_one_of_membership():
    fit = with_classes(cohort(4, "even", 5.0))
    assert {len(each.logits) for each in fit._view.estimate.predictors} == {1}


def test_anova_tests_membership_but_not_the_number_of_classes():
    data = cohort(4, "even", 5.0)
    small, large = with_classes(data, ""), with_classes(data, "", membership="arm")
    assert anova(small, large).pvalue[1] == pytest.approx(large.pvalues["class 2:arm"])
    with pytest.raises(PfdaError, match="number of classes"):
        anova(pfda(PLAIN, data, k=1), small)
