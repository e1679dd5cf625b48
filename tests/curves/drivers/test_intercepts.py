"""Random intercepts, against lme4 and closed forms."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from pfda_py import load, pfda
from pfda_py.basis import BSplineBasis
from pfda_py.errors import PfdaError, PfdaWarning

TERMS = " ~ t %|% id + arm + x + (1 | centre) + (1 | rater)"
LINES = {"k": 2, "basis": BSplineBasis([0, 1], order=2)}


def cohort(seed=1, centres=30, size=10, raters=25, spread=0.7):
    """Arms are assigned by centre and have no effect. `x` and the rater change between visits."""
    rng, n = np.random.RandomState(seed), centres * size
    data = pd.DataFrame({"id": np.repeat(np.arange(n), 5), "t": np.tile(np.arange(5) / 4, n)})
    data["centre"], data["rater"] = data.id // size, rng.randint(raters, size=len(data))
    data["arm"], data["x"] = data.centre % 2, rng.normal(size=len(data))
    lines = rng.normal(size=(2, n))[:, data.id]
    level = 0.5 * data.t + 0.3 * data.x + 0.7 * lines[0] + 0.7 * lines[1] * (data.t - 0.5)
    level += spread * rng.normal(size=centres)[data.centre]
    level += 0.5 * rng.normal(size=raters)[data.rater] * (raters > 1)
    data["y"] = level + rng.normal(0, 0.5, len(data))
    data["count"] = rng.poisson(np.exp(level + 0.5))
    data["yes"] = (level + rng.normal(size=len(data)) > 0) * 1
    return data


def assert_agrees(fit, params, errors, variances):
    assert np.abs((fit.params - params) / errors).max() < 0.1
    np.testing.assert_allclose(fit.random_variances["estimate"], variances, rtol=0.05)


@pytest.mark.parametrize("errors", [None, "independent"])
def test_random_lines_are_lmers(errors):
    """lmer(y ~ t + arm + x + (t | id) + (1 | centre) + (1 | rater)), with lmerTest's df."""
    fit = pfda("y" + TERMS, cohort(), errors=errors, **LINES)
    assert_agrees(fit, [0.263382, 0.318615], [0.253391, 0.015967], [0.42744, 0.40902])
    assert fit.bse["arm"] == pytest.approx(0.253391, rel=0.01)
    assert fit.t_test("arm = 0").df_denom == pytest.approx(27.986, rel=0.03)
    effects = fit.random_effects("centre")["estimate"][:3]
    np.testing.assert_allclose(effects, [1.1006423, 0.1167736, -0.3902943], atol=0.02)


@pytest.mark.slow
def test_random_lines_of_counts_are_glmers():
    """glmer() with the same terms. With many levels, maximum likelihood is close to REML."""
    fit = pfda("count" + TERMS, cohort(1, 80, 4, 50), family="poisson", **LINES)
    assert_agrees(fit, [0.23230, 0.28942], [0.177383, 0.014434], [0.48288, 0.30155])


@pytest.fixture(scope="module")
def small():
    data = cohort(2, 10, 6, 5)
    return data.assign(
        ward=data.id // 3, one=1, row=data.index, twin=data.id + 7, site=data.centre.astype(str)
    )


@pytest.fixture(scope="module")
def fit(small):
    return pfda("y ~ t %|% id + arm + (1 | centre)", small)


@pytest.mark.parametrize("subjects", ["id", "ward/id"])
def test_an_arm_by_centre_gets_the_t_test_of_the_centres_means(small, subjects):
    fit = pfda(f"y ~ t %|% {subjects} + arm + (1 | centre)", small)
    arms = small.groupby(["arm", "centre"]).y.mean().groupby("arm")
    assert fit.params["arm"] == pytest.approx(np.diff(arms.mean())[0], abs=0.01)
    assert fit.bse["arm"] == pytest.approx(np.sqrt(arms.var().sum() / 5), rel=0.05)
    assert fit.t_test("arm = 0").df_denom == pytest.approx(8, abs=0.5)


def test_an_unseen_level_predicts_zero_with_the_variance_added(fit):
    new = pd.DataFrame({"t": 0.5, "arm": 0, "centre": [3, 99]})
    prediction = fit.get_prediction(new)
    seen, unseen = prediction.predicted_mean
    assert unseen == pytest.approx(fit.mean_curve([0.5])["estimate"].iloc[0])
    assert seen - unseen == pytest.approx(fit.random_effects("centre")["estimate"][3])
    assert np.diff(prediction.se_mean**2)[0] > fit.random_variances["estimate"]["centre"] / 2


def test_a_level_given_as_text_for_a_number_is_named(fit):
    with pytest.warns(PfdaWarning, match="centre '3' is taken for a new"):
        fit.predict({"t": [0.5], "arm": [0], "centre": ["3"]})


@pytest.mark.filterwarnings("ignore::pfda_py.errors.PfdaWarning")
@pytest.mark.parametrize("response", ["count", "log(size)", "high"])
def test_means_in_the_responses_units_average_over_the_levels(response):
    """The centres' effects are normal quantiles, so that the plain average is the population's."""
    data, rng = cohort(3, 20, 4, 1, spread=0), np.random.default_rng(0)
    level = data.y / 3 + 1.2 * ndtri((data.centre + 0.5) / 20)
    data["count"], data["size"] = rng.poisson(np.exp(level + 1)), np.exp(level)
    data["high"] = level + rng.normal(size=len(data)) > 1.5
    options = {"family": "poisson"} if response == "count" else {}
    fit = pfda(f"{response} ~ t %|% id + (1 | centre)", data, k=1, **options)
    means = fit.mean_curve(np.arange(5) / 4, scale="response")["estimate"]
    plain = data["size" if "size" in response else response].mean()
    assert means.mean() == pytest.approx(plain, rel=0.2)
    unseen = fit.predict({"t": means.index, "centre": [99] * 5}, scale="response")
    np.testing.assert_allclose(unseen, means, rtol=0.1)


def test_a_chart_refuses_them(small):
    with pytest.raises(PfdaError, match=r"\(1 \| group\) cannot be combined with family='lms'"):
        pfda("size ~ t %|% id + (1 | centre)", small.assign(size=small.y + 20), family="lms")


@pytest.mark.parametrize("subjects", [True, False])
def test_a_saved_fit_keeps_its_intercepts(fit, tmp_path, subjects):
    fit.save(tmp_path / "fit.pfda", subjects=subjects)
    opened, new = load(tmp_path / "fit.pfda"), {"t": [0.5] * 2, "arm": [0, 0], "centre": [3, 99]}
    pd.testing.assert_frame_equal(opened.random_variances, fit.random_variances)
    pd.testing.assert_frame_equal(opened.random_effects("centre"), fit.random_effects("centre"))
    np.testing.assert_allclose(opened.pvalues, fit.pvalues)
    np.testing.assert_allclose(opened.get_prediction(new).se_mean, fit.get_prediction(new).se_mean)


def test_the_summary_and_the_plot_show_them(fit):
    assert f"{fit.random_variances['estimate']['centre']:.4f}" in str(fit.summary())
    drawn = fit.plot_random_effects("centre").axes[0].lines[0].get_xdata()
    assert list(drawn) == sorted(fit.random_effects("centre")["estimate"])


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(1 | one)", {}, "needs several levels"),
        ("(1 | row)", {}, "a level for every row"),
        ("(1 | id)", {}, "takes the place of random effects"),
        ("(1 | twin)", {}, "one level for each id"),
        ("(1 | centre) + C(centre)", {}, "already a fixed term"),
        ("(1 | centre) + C(site)", {}, "already give each level"),
        ("(t | centre)", {}, "only (1 | group) is built"),
        ("(1 | centre/rater)", {}, "each combination of centre and rater"),
        ("curve(x) + (1 | centre)", {}, "or curve()"),
        ("x:(1 | centre)", {}, "a term of its own"),
        ("(1 | centre)", {"classes": 2}, "not built for classes="),
        ("(1 | centre)", {"weights": "one"}, "not built for weights="),
        ("(1 | centre)", {"method": "classic"}, "default estimator alone"),
    ],
)
def test_what_cannot_be_fitted_is_named(small, terms, options, message):
    with pytest.raises(PfdaError, match=re.escape(message)):
        pfda(f"y ~ t %|% id + {terms}", small, **options)
