"""Curves on curves, against a simulated truth."""

import numpy as np
import pandas as pd
import pytest

from pfda_py import cross_validate, load, pfda
from pfda_py.errors import PfdaError

FORMULA = "y ~ curve(x) + t %|% id"
GRID = np.linspace(0.2, 1.8, 5)
TRUTH = (1 + np.outer(np.cos(np.pi * GRID / 2), GRID)).ravel() / 2


def curves(subjects=150, visits=6, seed=0):
    """On [0, 2], the surface is (1 + t cos(pi s / 2)) / 2. The predictor is noisy."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), visits)
    t = 2 * rng.random(len(ids)) if visits < 20 else np.tile(np.linspace(0, 2, visits), subjects)
    a, b, own = rng.normal(size=(3, subjects))[:, ids]
    noise, signal = rng.normal(size=(2, len(t))), a + b * t / 2
    x, y = a + b * np.cos(np.pi * t / 2) + 0.7 * noise[0], signal + 0.3 * (own + noise[1])
    return pd.DataFrame({"id": ids, "t": t, "x": x, "y": y, "signal": signal})


@pytest.fixture(scope="module")
def fit():
    return pfda(FORMULA, curves())


def test_noise_in_a_sparse_predictor_does_not_shrink_the_surface(fit):
    surface = fit.coefficient_surface("x", GRID, GRID)
    assert surface.index.names == ["s", "t"]
    assert surface["estimate"] @ TRUTH / (TRUTH @ TRUTH) == pytest.approx(1, abs=0.15)
    assert (np.abs(surface["estimate"] - TRUTH) < 5 * surface["se"]).all()


def test_a_curve_has_one_test(fit):
    table = fit.wald_test_terms().table
    assert list(table.index) == ["x"]
    assert table.loc["x", "pvalue"] < 1e-6
    assert "x[1]" not in str(fit.summary())
    assert list(fit.get_robustcov_results().wald_test_terms().table.index) == ["x"]


def test_a_new_subject_is_predicted_from_its_predictor(fit):
    new = curves(40, 30, seed=1).eval("id = id + 1000").query("0 < t < 2")
    assert (fit.predict(new[["id", "t", "x"]]) - new["signal"]).std() < 0.35
    with pytest.raises(PfdaError, match="no value for id"):
        fit.predict(new[["id", "t"]])


def test_a_fitted_subject_keeps_its_predictor(fit):
    for rows in (curves().head(3), curves().head(3)[["id", "t"]]):
        np.testing.assert_allclose(fit.predict(rows), fit.fittedvalues[:3])


@pytest.mark.parametrize("subjects", [True, False])
def test_a_saved_fit_predicts_alike(fit, tmp_path, subjects):
    fit.save(tmp_path / "fit.pfda", subjects=subjects)
    opened, new = load(tmp_path / "fit.pfda"), curves(5, seed=1).eval("id = id + 1000")
    np.testing.assert_allclose(opened.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(*(f.coefficient_surface("x", 1, 1) for f in (opened, fit)))


def test_the_plot_shows_the_surface(fit):
    shown = fit.plot_coefficient_surface("x").axes[0].collections[0].get_array()
    np.testing.assert_allclose(shown.ravel(), fit.coefficient_surface("x")["estimate"])


@pytest.mark.slow
def test_counts_on_a_dense_curve_with_its_own_domain():
    data, rng = curves(100, 20), np.random.default_rng(2)
    counts = data.iloc[::3].assign(y=lambda d: rng.poisson(np.exp(1 + d["signal"] / 2)))
    predictor = data.assign(u=10 * data["t"])[["id", "u", "x"]]
    both = pd.concat([counts[["id", "t", "y"]], predictor], ignore_index=True)
    found = pfda("y ~ curve(x, u) + t %|% id", both, family="poisson")
    estimate = 20 * found.coefficient_surface("x", 10 * GRID, GRID)["estimate"]
    assert estimate @ TRUTH / (TRUTH @ TRUTH) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_cross_validation_beats_the_mean():
    data = curves(60)
    assert cross_validate(FORMULA, data, folds=2).rmse < 0.8 * data["y"].std()


def test_faults_are_named():
    data = curves(30)
    with pytest.raises(PfdaError, match="cannot predict itself"):
        pfda("y ~ curve(I(2 * y)) + t %|% id", data)
    with pytest.raises(PfdaError, match="cannot predict itself"):
        pfda(FORMULA, data.assign(x=data["y"]))
    with pytest.raises(PfdaError, match="combined with classes"):
        pfda(FORMULA, data, classes=2)
    with pytest.raises(PfdaError, match="no value for id 3"):
        pfda(FORMULA, data.assign(x=data["x"].mask(data["id"] == 3)), missing="raise")
    with pytest.raises(PfdaError, match="constant within a subject"):
        pfda(FORMULA, data.assign(y=data["id"].mask(data.index == 0, 7)))


@pytest.mark.parametrize("copy", ["2 * y + 1", "exp(-y)", "y.mask(t < 0.2)"])
def test_the_response_on_another_scale_is_refused(copy):
    with pytest.raises(PfdaError, match="cannot predict itself"):
        pfda(FORMULA, curves(30).eval(f"x = {copy}", engine="python"))


def test_only_subjects_with_a_response_count_towards_the_scores():
    data = curves(40)
    found = pfda(FORMULA, data.assign(y=data["y"].where(data["id"] < 9)), k=1)
    assert "rests on 1 of" in found.summary().notes[-1]
    with pytest.raises(PfdaError, match="Only 3 subject"):
        pfda(FORMULA, data.assign(y=data["y"].where(data["id"] < 3)))


def test_a_plain_covariate_keeps_its_test_beside_its_curve():
    found = pfda(FORMULA + " + x", curves(40), k=1)
    table = found.wald_test_terms().table
    assert list(table.index) == ["x", "curve(x)"]
    assert table.loc["x", "pvalue"] == pytest.approx(found.pvalues["x"])


def test_a_named_driver_takes_a_response_that_seldom_changes():
    data = curves(40).eval("y = (id % 2 == 0) | (id == 1) & (t > 1)")
    with pytest.raises(PfdaError, match="name a curve driver"):
        pfda(FORMULA, data)
    found = pfda(FORMULA, data, driver="single.binary", k=1)
    assert np.isfinite(found.coefficient_surface("x", 1, 1)).all(axis=None)


def test_the_bootstrap_takes_fewer_visits_than_splines():
    data = curves(40, 21).query("index % 21 % 5 == 0")
    refits = pfda(FORMULA, data, k=1).bootstrap(3, seed=0)
    assert (refits.mean_curve([1.0])["se"] > 0).all()


def test_what_does_not_apply_is_named(fit):
    with pytest.raises(PfdaError, match="combined with method='classic'"):
        pfda(FORMULA, curves(30), method="classic")
    for method in (fit.term_curve, fit.plot_term):
        with pytest.raises(PfdaError, match="Use coefficient_surface"):
            method("x")
