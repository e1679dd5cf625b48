"""Sampling weights: against copied subjects, the population, and the survey package."""

import designs
import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose

from pfda_py import DataError, PfdaError, anova, load, pfda

CASES = simulated.SCENARIOS | simulated.FAMILIES | {"nested": simulated.nested}
DATA = simulated.single(30).data.assign(wt=lambda d: 1 + d.id % 3)
FORMULA, PLAIN = "y ~ t %|% id + w", {"k": 1, "knots": 3, "errors": "independent"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "errors"),
    [
        *((name, "independent") for name in CASES),
        ("single.continuous", "serial"),
        ("single.continuous", "robust"),
    ],
)
@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
def test_whole_weights_are_copies(name, errors):
    case = CASES[name](90)
    unit = "school" if name == "nested" else "id"
    data = case.data.assign(wt=lambda d: 1 + d[unit] % 3)
    copies = pd.concat(data[data.wt > j].eval(f"{unit} = {unit} + 1000 * {j}") for j in range(3))
    domains = ["t", "x"][: 1 + (name == "additive")]
    knots = {each: np.linspace(data[each].min(), data[each].max(), 2) for each in domains}
    options = {"k": 1, "penalties": 0, "knots": knots, "method": "marginal", "errors": errors}
    options |= {"family": case.family, "progress": False}
    fit, expected = (
        pfda(case.formula, data, weights="wt", **options),
        pfda(case.formula, copies, **options),
    )
    # On a link scale a weak ridge stays, and counts for less among the copies.
    close = (
        {"rtol": 0.02, "atol": 0.01}
        if fit.model.structure.discrete.any() or errors == "robust"
        else {"rtol": 2e-3, "atol": 1e-3}
    )
    assert_allclose(fit.params, expected.params, **close)
    assert_allclose(fit.variances, expected.variances, **close)
    for of in fit.model.block_names:
        curves = (each.mean_curve(of=of, covariates="mean").estimate for each in (fit, expected))
        assert_allclose(*curves, **close)


def test_the_default_finds_the_population():
    data = designs.survey(0, 1500)
    fit, truth = pfda("y ~ t %|% id + x", data, weights="w"), np.array([1.1, 1.9])
    band = fit.mean_curve([0.1, 0.9])
    assert (abs(band.estimate - truth) < 3 * band.se).all() and band.se.max() < 0.07
    assert data[data.t > 0.8].y.mean() > 2.3
    assert fit.k == 2
    assert_allclose(fit.variances, [1, 0.25], rtol=0.25)


def test_a_balanced_random_intercept_has_the_linearised_error_of_a_survey():
    data = designs.survey(1).assign(t=lambda d: d.groupby("id").cumcount())
    fit, means = pfda("y ~ t %|% id + x", data, weights="w"), data.groupby("id").mean()
    design = np.column_stack([np.ones(len(means)), means.x])
    gain = np.linalg.solve(design.T * means.w.to_numpy() @ design, design.T * means.w.to_numpy())
    influence = gain[1] * (means.y - design @ gain @ means.y)
    assert fit.params["x"] == pytest.approx(gain[1] @ means.y, abs=0.01)
    assert fit.bse["x"] == pytest.approx(np.linalg.norm(influence), rel=0.05)


def test_their_scale_does_not_matter_and_equal_weights_are_none():
    first, second = (pfda(FORMULA, DATA.assign(wt=DATA.wt * c), weights="wt") for c in (1, 1e9))
    assert first.llf == pytest.approx(second.llf, abs=0.01)
    assert_allclose(first.conf_int(), second.conf_int(), rtol=1e-3)
    equal, plain = pfda(FORMULA, DATA.assign(wt=7), weights="wt"), pfda(FORMULA, DATA)
    assert_allclose([equal.aic, *equal.bse], [plain.aic, *plain.bse], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_a_zero_drops_the_subject_and_is_counted(tmp_path):
    data = DATA.assign(wt=DATA.wt * (DATA.id > 2))
    fit, without = (pfda(FORMULA, d, weights="wt", **PLAIN) for d in (data, data[data.wt > 0]))
    assert (fit.n_subjects, fit.llf) == (27, pytest.approx(without.llf))
    pd.testing.assert_series_equal(fit.resid, without.resid)
    text = " ".join(str(fit.summary()).split())
    assert "Effective subjects: 23.1" in text and "3 subject(s) of weight zero" in text
    fit.save(tmp_path / "fit")
    opened, new = load(tmp_path / "fit"), DATA.drop(columns="wt")
    assert str(opened.summary()) == str(fit.summary()) and len(opened.transform(new)) == 30
    assert len(opened.bootstrap(2)) == 2 and opened.get_influence().subjects().notna().all(
        axis=None
    )
    with pytest.raises(DataError, match="weights"):
        anova(fit, pfda(FORMULA + " + wt", data[data.wt > 0], **PLAIN))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (-DATA.wt, "is negative"),
        (DATA.wt.mask(DATA.index == 3), "is missing in 1 row"),
        (DATA.wt.mask(DATA.id == 3, np.inf), "is infinite"),
        (0, "all zero"),
        (DATA.wt.mask(DATA.index == 0, 5), "changes within id 0"),
        ("heavy", "heavy"),
    ],
)
def test_bad_weights(values, message):
    with pytest.raises(DataError, match=message):
        pfda(FORMULA, DATA.assign(wt=values), weights="wt")


@pytest.mark.parametrize(
    ("formula", "weights", "message"),
    [
        (FORMULA, "Wt", "Did you mean 'wt'"),
        (FORMULA, DATA.wt, "name of a column"),
        ("y ~ t %|% school/id", "wt", "changes within school"),
        ("w ~ curve(y) + t %|% id", "wt", "gfera driver does not take weights"),
    ],
)
def test_bad_calls(formula, weights, message):
    with pytest.raises(PfdaError, match=message):
        pfda(formula, DATA.eval("school = id // 5"), weights=weights)
