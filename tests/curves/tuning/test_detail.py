"""Groups' curves and circles get the detail that the data show, and visits' means stay free."""

import numpy as np
import pandas as pd
import pytest

from pfda_py import load, pfda
from pfda_py.curves.splines import with_detail
from pfda_py.design import build_design
from pfda_py.formula import parse_formula

FORMULA = "y ~ t %|% id"
BY_ARM = FORMULA + " + s(t, by=arm)"
GRID, WEEKS = np.linspace(0, 1, 100), [0, 1, 2, 4, 8, 12, 26, 52]
QUICK = {"k": 1, "errors": "independent"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def trial(rng, subjects=60, times=GRID, arms="AB"):
    """Arms that do not differ. The times are one schedule, or a row for each subject."""
    times = np.broadcast_to(times, (subjects, np.shape(times)[-1]))
    ids = np.arange(subjects).repeat(times.shape[1])
    y = rng.normal(0, 0.5, subjects)[ids] + rng.normal(0, 0.3, len(ids))
    arm = np.array(list(arms))[ids % len(arms)]
    return pd.DataFrame({"id": ids, "t": times.ravel(), "arm": arm, "y": y})


def peak(t, width=0.02, at=0.45):
    return np.exp(-(((t - at) / width) ** 2) / 2)


def width(data, formula=BY_ARM):
    return with_detail(build_design(parse_formula(formula), data)).rows.covariates.shape[1]


@pytest.mark.parametrize("sparse", [False, True])
def test_a_narrow_effect_keeps_its_height_and_its_arm(rng, sparse):
    data = trial(rng, 1200, rng.random((1200, 5))) if sparse else trial(rng)
    data["y"] += 2 * (data.arm == "B") * peak(data.t)
    means = pfda(BY_ARM, data, **QUICK).mean_curve([0.45, 0.2], by="arm").estimate.to_numpy()
    assert means[::2] - means[1::2] == pytest.approx([0, 2], abs=0.25)


def test_the_mean_is_as_fine_as_effects_that_cancel(rng):
    data = trial(rng)
    data["y"] += np.where(data.arm == "B", 1, -1) * peak(data.t)
    fit = pfda(BY_ARM, data, **QUICK)
    means = fit.mean_curve([0.45, 0.2], by="arm").estimate.to_numpy()
    assert means[::2] - means[1::2] == pytest.approx([-1, 1], abs=0.2)
    assert fit.basis.size >= width(data) > 13


def test_a_dose_may_have_a_narrow_effect(rng):
    data = trial(rng).assign(dose=lambda d: d.id % 5)
    data["y"] += 0.5 * data.dose * peak(data.t)
    fit = pfda(FORMULA + " + s(t, by=dose)", data, **QUICK)
    new = pd.DataFrame({"t": [0.45, 0.2, 0.45, 0.2], "dose": [4, 4, 0, 0]})
    assert np.asarray(fit.predict(new)) @ [1, -1, -1, 1] == pytest.approx(2, abs=0.3)


def test_a_covariate_may_have_a_narrow_effect(rng):
    data = trial(rng, 500, WEEKS).assign(x=rng.random(4000))
    data["y"] += 2 * peak(data.x)
    fit = pfda(FORMULA + " + s(x)", data, **QUICK)
    new = pd.DataFrame({"t": 4, "x": [0.45, 0.2]})
    assert np.asarray(fit.predict(new)) @ [1, -1] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("times", [GRID, WEEKS])
def test_a_broad_effect_keeps_the_usual_spline(rng, times):
    data = trial(rng, times=times)
    data["y"] += (data.arm == "B") * np.sin(3 * data.t / data.t.max())
    design = build_design(parse_formula(BY_ARM), data)
    assert with_detail(design) is design


def test_the_size_ignores_labels_order_units_and_sign(rng):
    data = trial(rng, 50, arms="ABCCC")
    data["y"] += 2 * (data.arm == "B") * peak(data.t)
    other = data.assign(y=5 - 100 * data.y, t=7 * data.t + 3, id=-data.id)
    other["arm"] = other.arm.map({"A": "z", "B": "a", "C": "m"})
    assert width(other.sample(frac=1, random_state=0)) == width(data) > 26


def test_a_dask_frame_gets_the_same_detail(rng, monkeypatch):
    dd = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr("pfda_py.curves.remote.driver.CLIENT_ROWS", 4000)
    data = trial(rng)
    data["y"] += 2 * (data.arm == "B") * peak(data.t)
    fit = pfda(BY_ARM, dd.from_pandas(data, npartitions=2), **QUICK)
    found = fit.difference("arm", [0.45, 0.2]).estimate.to_numpy()
    assert found @ [1, -1] == pytest.approx(2, abs=0.3)


def test_peaks_on_a_circle_keep_their_height(rng):
    data = trial(rng, 40, np.arange(0, 24, 0.25))
    data["y"] += 3 * peak(data.t, 0.6, 8) + 2 * (data.arm == "B") * peak(data.t, 0.5, 20)
    fit = pfda(BY_ARM, data, period=24, **QUICK)
    means = fit.mean_curve([8, 20, 14], by="arm").estimate.to_numpy().reshape(2, 3)
    assert means[:, :2] - means[:, 2:] == pytest.approx(np.array([[3, 0], [3, 2]]), abs=0.3)
    assert f"Fourier series of {fit.basis.size} functions" in " ".join(str(fit.summary()).split())


def test_a_plain_wave_keeps_eleven_functions(rng):
    data = trial(rng, 40, np.arange(0, 24, 0.5))
    data["y"] += np.sin(data.t * np.pi / 12)
    assert pfda(FORMULA, data, period=24, **QUICK).basis.size == 11


@pytest.mark.parametrize("factor", ["C(t)", "visit"])
@pytest.mark.parametrize("times", [[0, 1, 5], WEEKS, np.geomspace(0.1, 500, 15), np.arange(40)])
def test_the_means_of_visits_are_plain_averages(rng, times, factor):
    data = trial(rng, 41, times).assign(visit=lambda d: "at " + d.t.astype(str))
    fit = pfda(f"{FORMULA} + arm * {factor}", data, **QUICK)
    means = fit.mean_curve(times, by="arm").estimate.to_numpy()
    assert means == pytest.approx(data.groupby(["arm", "t"]).y.mean().to_numpy(), abs=1e-4)


def test_a_fit_with_free_visits_can_be_repeated_and_saved(rng, tmp_path):
    data, formula = trial(rng, 40, WEEKS), FORMULA + " + arm * C(t)"
    fit = pfda(formula, data)
    fit.save(tmp_path / "fit.pfda")
    given = {"k": fit.k, "penalties": fit.penalties, "method": fit.method, "errors": fit.errors}
    others = pfda(formula, data, **given), pfda(formula, data, basis=fit.basis)
    band = fit.mean_curve([12, 19, 26, 39, 52])
    for other in (*others, load(tmp_path / "fit.pfda")):
        found = other.mean_curve([12, 19, 26, 39, 52]).to_numpy()
        assert found == pytest.approx(band.to_numpy(), abs=2e-3)
    assert band.se.max() < 4 * band.se.min()
