"""The default basis of predictor curves, against simulated truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pfda_py import PfdaWarning, pfda
from pfda_py.basis import BSplineBasis
from pfda_py.scalar.completion import Visits

FINE = np.linspace(0, 1, 1001)
NOISE, ERROR, SUBJECTS = 0.1, 0.3, 150
GRIDS = {
    "four_visits": np.array([0, 4, 12, 48]) / 48,
    "five_even": np.linspace(0, 1, 5),
    "doubling": (np.geomspace(1, 100, 12) - 1) / 99,
    "clumps": np.concatenate([start + np.linspace(0, 0.03, 12) for start in (0, 0.3, 0.6, 0.97)]),
    "hole": np.r_[np.linspace(0, 0.3, 40), np.linspace(0.7, 1, 40)],
}
DENSE = np.linspace(0, 1, 500)


def waves(t):
    k = np.arange(8)
    return 0.4 * np.cos(np.pi * k * t[..., None]) / (1 + k) ** 1.5


def peaks(t, count=60):
    return 1.5 * np.exp(-0.5 * ((t[..., None] - np.linspace(0.03, 0.97, count)) / 0.004) ** 2)


def simulate(times, shapes=waves, coefficient=1.5 - FINE, seed=0, noise=NOISE):
    """The frame, the true curves on FINE, and the coefficient, scaled to an effect of size 1."""
    rng, times = np.random.default_rng(seed), np.broadcast_to(times, (SUBJECTS, times.shape[-1]))
    effects = coefficient @ shapes(FINE) * FINE[1]
    scores, size = rng.normal(size=(SUBJECTS, len(effects))), np.linalg.norm(effects)
    x = np.einsum("nk,ntk->nt", scores, shapes(times)) + noise * rng.normal(size=times.shape)
    y = scores @ effects / size + ERROR * rng.normal(size=SUBJECTS)
    ids = np.repeat(np.arange(SUBJECTS), times.shape[1])
    data = pd.DataFrame({"id": ids, "t": times.ravel(), "x": x.ravel(), "y": y[ids]})
    return data, scores @ shapes(FINE).T, coefficient / size


def fit(data, driver="gfera", **options):
    return pfda("y ~ curve(x) + t %|% id", data, driver=driver, progress=False, **options)


def completed(result, data):
    (completion,), (curve,) = (
        result.model.completions,
        result.model.read(data, responses=False).curves,
    )
    visits = Visits(completion.block, curve.subjects, curve.points, SUBJECTS)
    return completion(visits, curve.values)[0] @ completion.block.basis(FINE).T + completion.centre


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def best_error(grid):
    """That of the conditional mean under the true model, which no method beats."""
    seen = waves(grid)
    covariance = np.linalg.inv(np.eye(seen.shape[1]) + seen.T @ seen / NOISE**2)
    return np.sqrt(np.mean(np.sum(waves(FINE) @ covariance * waves(FINE), axis=1)))


@pytest.mark.parametrize("name", GRIDS)
def test_curves_on_awkward_grids_are_nearly_as_good_as_the_true_model_makes_them(name):
    data, curves, _ = simulate(GRIDS[name])
    result = fit(data)
    assert rms(completed(result, data) - curves) < 1.5 * best_error(GRIDS[name])
    notes = " ".join(str(result.summary()).split())
    assert "chosen from the data" in notes and "smoothed" in notes and "too few" not in notes


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["gfera", "flars"])
@pytest.mark.parametrize("name", GRIDS)
def test_bands_cover_on_awkward_grids(name, driver, request):
    if (name, driver) == ("four_visits", "flars"):
        reason = "The bands of flars are not widened for smoothing bias, and cover 78% here."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    covered, errors = [], []
    for seed in range(10):
        data, _, truth = simulate(GRIDS[name], seed=seed)
        band = fit(data, driver).coefficient_curve("x", FINE)
        covered.append(np.mean((band.lower <= truth) & (truth <= band.upper)))
        errors.append(rms(band.estimate - truth) / rms(truth))
    # Two standard errors under 95%, were each data set covered wholly or not at all.
    assert np.mean(covered) > 0.95 - 2 * np.sqrt(0.95 * 0.05 / 10)
    assert np.median(errors) < 1


def test_jittered_doses_are_completed_nearly_as_well_as_the_true_model_could():
    grid = np.array([0, 0.5, 1, 2, 4, 8, 12, 24]) / 24
    jitter = np.random.default_rng(1).normal(0, 0.03, (SUBJECTS, len(grid)))
    data, curves, _ = simulate(np.minimum(grid * np.exp(jitter), 1))
    data["x"] += 5 * np.exp(-20 * data.t)
    errors = completed(fit(data), data) - curves - 5 * np.exp(-20 * FINE)
    assert rms(errors) < 1.5 * best_error(grid)


def test_the_contrast_of_two_narrow_peaks_is_predicted():
    contrast = peaks(FINE)[:, 20] - peaks(FINE)[:, 21]
    (data, curves, _), (new, _, _) = (simulate(DENSE, peaks, contrast, seed) for seed in (0, 1))
    result = fit(data)
    finest = BSplineBasis(np.linspace(0, 1, 151))(FINE)
    missed = rms(finest @ np.linalg.lstsq(finest, curves.T, rcond=None)[0] - curves.T)
    noise = NOISE * np.sqrt(finest.shape[1] / len(DENSE))
    assert rms(completed(result, data) - curves) < 1.1 * np.hypot(missed, noise)
    # Least squares on the 60 true heights inflates the error by this factor.
    inflation = np.sqrt((SUBJECTS - 1) / (SUBJECTS - 62))
    assert rms(result.predict(new) - new.groupby("id").y.first()) < 1.25 * inflation * ERROR


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("options", [{"knots": 11}, {"control": {"nknots": 12}}])
def test_too_few_knots_are_kept_with_a_warning(options, gaps):
    data = simulate(DENSE, lambda t: peaks(t, 6))[0]
    data = data.sample(frac=0.97, random_state=0) if gaps else data
    with pytest.warns(PfdaWarning, match="too few to follow the curves of 'x'.*Try knots="):
        result = fit(data, **options)
    assert len(result.model.curves["x"][0].basis.parent.knots) == options.get("knots", 12)


@pytest.mark.parametrize("noise", [0, NOISE])
def test_smooth_curves_get_no_more_knots_and_no_warning(noise):
    data = simulate(DENSE, noise=noise)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(data).predict().equals(fit(data, knots=30).predict())
        fit(data, knots=8)


def test_given_knots_keep_quantiles_and_least_squares():
    grid = GRIDS["hole"]
    data = simulate(grid)[0]
    basis, table = BSplineBasis.from_data(data.t, 9), data.x.to_numpy().reshape(SUBJECTS, -1)
    expected = basis(FINE) @ np.linalg.lstsq(basis(grid), table.T, rcond=None)[0]
    assert_allclose(completed(fit(data, knots=9), data), expected.T, atol=1e-8)


@pytest.mark.parametrize("name", [*GRIDS, "three_visits", "scattered"])
def test_units_and_row_order_are_ignored(name):
    others = {
        "three_visits": np.array([0, 0.4, 1]),
        "scattered": np.random.default_rng(1).uniform(size=(SUBJECTS, 5)),
    }
    data = simulate((GRIDS | others)[name])[0]
    other = data.assign(t=365 * data.t + 2000, x=1e3 * data.x - 7).sample(frac=1, random_state=0)
    assert_allclose(fit(other).predict().sort_index(), fit(data).predict(), atol=1e-4)


def test_a_prediction_does_not_depend_on_the_other_new_subjects():
    data = simulate(GRIDS["clumps"])[0]
    data = data.drop(data.index[data.id == 3][::2])
    result = fit(data)
    assert "for 1 subject(s)" in " ".join(str(result.summary()).split())
    together = result.get_prediction(data).summary_frame()
    for subject in (2, 3):
        alone = result.get_prediction(data[data.id == subject]).summary_frame()
        assert_allclose(alone, together.loc[[subject]], atol=1e-8)
