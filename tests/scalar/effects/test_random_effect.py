"""gp() against a dense mixed model."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from simulated import hwang

from pfda_py import DataError, PfdaError, PfdaWarning, pfda

CASE = hwang(360)
FORMULAS = {
    "gfera": "y ~ curve(x1) + curve(x2) + t %|% id + gp(weeks, by=patient)",
    "flars": "y ~ . + t %|% id + gp(weeks, by=patient)",
}


def kernel(visits, variance, length, slope, centre):
    weeks, patient = visits.weeks.to_numpy() - centre, visits.patient.to_numpy()
    smooth = variance * np.exp(-(np.subtract.outer(weeks, weeks) ** 2) / (2 * length**2))
    return (smooth + slope * np.outer(weeks, weeks)) * np.equal.outer(patient, patient)


RNG = np.random.default_rng(0)
VISITS = pd.DataFrame({"patient": RNG.integers(60, size=360), "weeks": RNG.uniform(0, 12, 360)})
NOISE = kernel(VISITS, 1.0, 3.0, 0.02, 6) + 0.1 * np.eye(360)
VISITS["y"] = CASE.predictor + np.linalg.cholesky(NOISE) @ RNG.normal(size=360)
DATA = CASE.data.join(VISITS, on="id")


@pytest.fixture(scope="module", params=FORMULAS)
def fit(request):
    return pfda(FORMULAS[request.param], DATA, driver=request.param, progress=False)


def dense(fit):
    fixed = fit.predict(DATA.assign(patient=-1)).to_numpy()
    return fixed, kernel(VISITS, *fit.random_effect, VISITS.weeks.mean())


def test_likelihood_and_fitted_values_are_the_dense_ones(fit):
    fixed, effect = dense(fit)
    covariance = effect + fit.scale * np.eye(360)
    assert fit.llf == pytest.approx(multivariate_normal.logpdf(VISITS.y, fixed, covariance))
    expected = fixed + effect @ np.linalg.solve(covariance, VISITS.y - fixed)
    np.testing.assert_allclose(fit.fittedvalues, expected, atol=1e-8)
    assert np.linalg.solve(covariance, VISITS.y - fixed).sum() == pytest.approx(0, abs=1e-4)


def test_truth_is_recovered(fit):
    np.testing.assert_allclose([*fit.random_effect[:2], fit.scale], [1, 3, 0.1], rtol=0.3)
    assert np.std(dense(fit)[0] - CASE.predictor) < 0.15
    assert fit.converged and "Random effect by patient" in str(fit.summary())


def test_a_new_patient_before_and_after_some_visits(fit):
    own = VISITS.index[VISITS.patient == VISITS.patient.mode()[0]]
    renamed = DATA[DATA.id.isin(own)].assign(patient=99)
    given, new = renamed[renamed.id != own[0]], renamed[renamed.id == own[0]]
    (fixed, effect), rest = dense(fit), own[1:]
    covariance = effect[np.ix_(rest, rest)] + fit.scale * np.eye(len(rest))
    shift = effect[own[0], rest] @ np.linalg.solve(covariance, (VISITS.y - fixed)[rest])
    before, after = (
        fit.get_prediction(new, given=g).summary_frame().iloc[0] for g in (None, given)
    )
    assert (before["mean"], after["mean"]) == pytest.approx((fixed[own[0]], fixed[own[0]] + shift))
    assert after.mean_se < 0.6 * before.mean_se and before.mean_se**2 > effect[own[0], own[0]]
    np.testing.assert_allclose(fit.predict(DATA[DATA.id < 5], given=given), fit.fittedvalues[:5])


def test_units_and_labels_change_nothing(fit):
    other = DATA.assign(
        y=1e4 * DATA.y + 1e7, weeks=7 * DATA.weeks, patient=(-DATA.patient).map(str)
    )
    again = pfda(FORMULAS[fit.driver], other[::-1], driver=fit.driver, progress=False)
    np.testing.assert_allclose((again.fittedvalues - 1e7) / 1e4, fit.fittedvalues, atol=1e-3)


def test_another_step_refits_the_effect():
    fit = pfda(FORMULAS["flars"], DATA, driver="flars", progress=False)
    assert fit.at_step(0).scale > 3 * fit.scale


def test_misuse():
    with pytest.raises(PfdaError, match="Gaussian family"):
        pfda(FORMULAS["gfera"], DATA.assign(y=DATA.y > 0))
    with pytest.raises(DataError, match="groups of 2"):
        pfda(FORMULAS["gfera"], DATA.assign(patient=DATA.id))
    with pytest.raises(PfdaError, match="no gp"):
        pfda(CASE.formula, DATA).predict(DATA, given=DATA)


def test_a_patient_of_another_type_is_pointed_out(fit):
    with pytest.warns(PfdaWarning, match="patient '.*' is taken for a new"):
        fit.predict(DATA.astype({"patient": str}))
