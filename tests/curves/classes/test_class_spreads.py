"""Classes with their own spreads: against a dense likelihood, differences and simulated truth."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from pfda_py import PfdaError, PfdaWarning, load, pfda
from pfda_py.curves.classes.spreads import SpreadMixture
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.sample import Sample

FORMULA, TIMES = "y ~ t %|% id", np.linspace(0, 1, 6)
OWN = {"classes": 2, "spread": "classes"}


def cohort(n, seed, gap=3.0):
    """A third are `ill`: `gap` higher, with 16 times the scores' variance and 9 times the noise."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n), len(TIMES))
    ill, t = ids % 3 == 0, np.tile(TIMES, n)
    u = rng.normal(size=n)[ids] + rng.normal(size=n)[ids] * (t - 0.5)
    noise = rng.normal(size=len(t))
    y = np.where(ill, gap + 1.6 * u + 0.9 * noise, 0.4 * u + 0.3 * noise)
    counts = rng.poisson(np.exp(1.5 + 1.5 * ill + 0.2 * u))
    counts *= rng.random(len(t)) > np.where(ill, 0.5, 0.05)
    return pd.DataFrame({"id": ids, "t": t, "ill": ill, "x": ids % 2, "y": y, "count": counts})


DATA = cohort(150, 0)


@cache
def fitted():
    return pfda(FORMULA, DATA, **OWN)


def moments(fit):
    """Each class's mean, covariance of curves and error variance at the visits."""
    view, found = fit._view, []
    basis, scale = (
        view.model.structure.blocks[0].basis(TIMES),
        view.model.response_scaling.scales[0],
    )
    for c, own in enumerate(view.estimate.predictors, 1):
        loadings = scale * basis @ own.parameters.factor
        mean = fit.class_curves(TIMES).estimate[c].to_numpy()
        found.append((mean, loadings @ loadings.T, scale**2 * own.parameters.variances[0]))
    return found


def test_the_likelihood_and_the_predictions_agree_with_dense_matrices():
    fit, y = fitted(), DATA.y.to_numpy().reshape(-1, len(TIMES))
    shares, heights, curves, departures = fit.class_shares.estimate.to_numpy(), [], [], []
    for mean, smooth, noise in moments(fit):
        total = smooth + noise * np.eye(len(TIMES))
        heights.append(stats.multivariate_normal(mean, total).logpdf(y))
        departures.append((y - mean) @ np.linalg.solve(total, smooth))
        curves.append(mean + departures[-1])
    heights = np.log(shares) + np.transpose(heights)
    chances = softmax(heights, axis=1)
    assert fit.llf == pytest.approx(logsumexp(heights, axis=1).sum(), abs=1e-6)
    assert_allclose(fit.classify(DATA), chances, atol=1e-7)
    assert_allclose(fit.fittedvalues, np.einsum("nc,cnt->nt", chances, curves).ravel(), atol=1e-7)
    components = fit.component_curves(TIMES).estimate.to_numpy().reshape(-1, len(TIMES))
    within = np.einsum("nc,cnt->nt", chances, departures)
    assert_allclose(fit.scores.to_numpy() @ components, within, atol=1e-7)
    _, smooths, noises = zip(*moments(fit), strict=True)
    assert fit.scale == pytest.approx(shares @ noises)
    assert_allclose(fit.covariance(TIMES), np.tensordot(shares, smooths, 1), atol=1e-8)
    assert_allclose(noises, [0.09, 0.81], rtol=0.3)
    assert 8 < np.trace(smooths[1]) / np.trace(smooths[0]) < 32


def test_intervals_and_draws_follow_each_class():
    fit, new = fitted(), cohort(600, 1)
    last, earlier = new[new.t == 1], new[new.t < 1]
    z = fit.zscores(last, given=earlier)
    assert_allclose(z.groupby(last.ill).std(), 1, atol=0.2)
    bands = fit.get_prediction(last, given=earlier).summary_frame(0.2)
    inside = last.y.between(bands.obs_ci_lower, bands.obs_ci_upper)
    assert (inside == (z.abs() < stats.norm.ppf(0.9))).all()
    centiles = fit.centiles([1.0], [0.1, 0.5, 0.9]).to_numpy()
    assert_allclose(
        (last.y.to_numpy()[:, None] < centiles).mean(axis=0), [0.1, 0.5, 0.9], atol=0.08
    )
    drawn = fit.simulate(new, seed=0).y.to_numpy().reshape(-1, len(TIMES))
    high, noise = drawn.mean(axis=1) > 1.5, np.diff(drawn, 2).var(axis=1) / 6
    assert noise[high].mean() > 3 * noise[~high].mean()


def test_each_class_undoes_a_log_with_its_own_noise():
    data = DATA.assign(y=np.exp(DATA.y))
    fit = pfda("np.log(y) ~ t %|% id", data, k=2, **OWN)
    expected = fit.predict(scale="response")
    assert_allclose(fit.get_prediction(scale="response").predicted_mean, expected)
    logs = fit.get_prediction()
    factors = np.log(expected) - logs.predicted_mean - logs.se_mean**2 / 2
    assert_allclose(factors.groupby(data.ill).median(), [0.09 / 2, 0.81 / 2], rtol=0.3)


def test_saving_and_clusters(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.pfda")
    again = load(tmp_path / "fit.pfda")
    assert str(again.summary()) == str(fit.summary()) and "separate" in str(fit.summary())
    assert_allclose(again.class_curves(TIMES), fit.class_curves(TIMES))
    robust = again.get_robustcov_results(groups=DATA.id)
    assert_allclose(robust.class_curves(TIMES).se, fit.class_curves(TIMES).se, rtol=1e-3)
    for c, (_, smooth, noise) in enumerate(moments(fit), 1):
        known = np.sqrt((smooth[2, 2] + noise / 3) / (150 * fit.class_shares.estimate[c]))
        assert fit.class_curves(TIMES).se[c].iloc[2] == pytest.approx(known, rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The classes fit no better")
@pytest.mark.parametrize("gap", [3.0, 0.0])
def test_auto_finds_a_quiet_class_and_a_variable_one(gap):
    data = cohort(150, 2, gap)
    fit = pfda(FORMULA, data, classes="auto")
    chosen = fit.selection.query("chosen")
    assert chosen[["classes", "spread"]].to_numpy().tolist() == [[2, "separate"]]
    assert "separate (by BIC)" in str(fit.summary())
    assert ((fit.class_probabilities[2] > 0.5) == data.groupby("id").ill.first()).mean() > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning", "ignore:invalid value")
def test_each_class_has_its_own_zeros():
    fit = pfda("count ~ t %|% id", DATA, family="zero_inflated_poisson", k=1, **OWN)
    assert_allclose(fit.summary().tables[2].loc["extra zeros"].astype(float), [0.05, 0.5], atol=0.1)
    averages = fit.class_curves(TIMES, scale="response").estimate.groupby("class").mean()
    assert_allclose(averages, DATA.groupby("ill")["count"].mean(), rtol=0.15)
    expected = fit.predict(scale="response").groupby(DATA.ill).mean()
    assert_allclose(expected, DATA.groupby("ill")["count"].mean(), rtol=0.1)
    rows = DATA.assign(t=DATA.t.where(DATA.index > 0))
    prediction = fit.get_prediction(rows)
    zeros = pd.Series(np.exp(prediction.logpdf(0 * DATA.t))).groupby(DATA.ill).mean()
    assert_allclose(zeros, (DATA["count"] == 0).groupby(DATA.ill).mean(), atol=0.05)
    ends = prediction.conf_int(True, 0.4)
    assert np.isnan(ends[0]).all() and (ends[1:] % 1 == 0).all()
    below = np.cumsum([np.exp(prediction.logpdf(0 * DATA.t + y)) for y in range(60)], axis=0)
    assert (ends[1:, 1] == (below < 0.8).sum(axis=0)[1:]).mean() > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
def test_the_gradient_agrees_with_differences():
    families = "gaussian", "zero_inflated_negative_binomial"
    fit = pfda(
        "y %&% count ~ t %|% id + x",
        cohort(45, 3),
        family=families,
        k=(2, 1),
        membership="x",
        **OWN,
    )
    model, subjects = fit.model, fit._view.observations
    mixture = SpreadMixture.of(model.structure, subjects, 2)
    assert mixture.n_ratios == 5
    sample = Sample(replace(model.structure, extension=mixture), subjects)
    parameters, rng = fit._view.estimate.extended.parameters, np.random.default_rng(0)
    layout = Layout.of(sample.structure, parameters.k)
    vector = layout.pack(parameters) + rng.normal(0, 0.003, layout.size)
    gradient = sample.llf_and_gradient(layout.unpack(vector))[1]
    for step in 1e-4 * np.eye(layout.size)[layout.shape][:8]:
        up, down = (sample.llf_and_gradient(layout.unpack(vector + s))[0] for s in (step, -step))
        assert (up - down) / 2e-4 == pytest.approx(gradient @ step / 1e-4, abs=0.01, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of the classes did not converge")
@pytest.mark.parametrize("penalties", [None, (None, 0)])
def test_a_class_of_tied_values_is_named_and_never_chosen(penalties):
    data = DATA.assign(y=DATA.y.where(~DATA.ill, 3.0))
    with pytest.warns(PfdaWarning) as caught:
        fit = pfda(FORMULA, data, k=1, penalties=penalties, **OWN)
    assert np.isfinite(fit.llf) and any("next to no error" in str(w.message) for w in caught)
    with warnings.catch_warnings(action="ignore"):
        auto = pfda(FORMULA, data, k=1, penalties=penalties, classes="auto")
    assert auto.selection.query("chosen").spread.item() == "shared"


def test_one_class_cannot_have_separate_spreads():
    with pytest.raises(PfdaError, match="at least two classes"):
        pfda(FORMULA, DATA, classes=1, spread="classes")


@pytest.mark.slow
def test_far_apart_classes_of_binary_responses_are_not_called_skew():
    rng, data = np.random.default_rng(0), cohort(300, 4)
    level = np.where(data.ill, 0.8, -1.4) + rng.normal(0, 0.3, 300)[data.id]
    data = data.assign(**{name: level + rng.normal(size=len(data)) > 0 for name in "ab"})
    fit = pfda("a %&% b ~ t %|% id", data, k=(1, 1), classes=2)
    assert "skewed" not in str(fit.summary())
    assert_allclose(fit.class_shares.estimate, [2 / 3, 1 / 3], atol=0.05)
