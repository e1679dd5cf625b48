"""Canonical correlation between curves and scalars."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from statsmodels.multivariate.cancorr import CanCorr
from statsmodels.stats.dist_dependence_measures import distance_correlation

from pfda_py import PfdaError, PfdaWarning, fcca, pfda

CURVES = "curve(u) ~ curve(v) + t %|% id"
SCALAR = "y ~ curve(u) + curve(v) + a + t %|% id"
MIXED = "curve(u) + block(a, b) ~ curve(v) + c + t %|% id"


@pytest.fixture(scope="module")
def data():
    """Curves whose first canonical correlation is 0.8, with weights sin and cos."""
    rng, t, n = np.random.default_rng(0), np.linspace(0, 1, 41), 150
    waves = np.array([f(2 * np.pi * j * t) for j in (1, 2) for f in (np.sin, np.cos)])
    first, second, scalars = rng.normal(size=(3, n, 4))
    second[:, 1] = 0.8 * first[:, 0] + 0.6 * second[:, 1]
    frame = pd.DataFrame(scalars, columns=list("abcd")).assign(id=range(n), site=np.arange(n) % 5)
    frame["y"] = first[:, 0] + frame["a"] + 0.3 * rng.normal(size=n)
    u, v = ((s @ waves).ravel() + 0.1 * rng.normal(size=n * 41) for s in (first, second))
    return (
        frame.loc[frame.index.repeat(41)].assign(t=np.tile(t, n), u=u, v=v).reset_index(drop=True)
    )


@pytest.fixture(scope="module")
def flat(data):
    return data.groupby("id").first()


def test_blocks_give_ordinary_cca(flat):
    fit, peer = fcca("block(y, b) ~ block(a, c) + d", flat), CanCorr(flat[[*"yb"]], flat[[*"acd"]])
    np.testing.assert_allclose(fit.correlations, peer.cancorr)
    for side, expected in (("left", peer.y_cancoef), ("right", peer.x_cancoef)):
        np.testing.assert_allclose(fit.scalar_weights.loc[side].abs(), abs(expected) * 149**0.5)
    np.testing.assert_allclose(fit.scores.cov().iloc[:2, :2], np.eye(2), atol=1e-12)


def test_a_scalar_gives_the_multiple_correlation(flat):
    x = np.column_stack([pd.get_dummies(flat["site"]), flat["a"]]).astype(float)
    fitted = x @ np.linalg.lstsq(x, flat["y"])[0]
    assert fcca("y ~ a + C(site)", flat).correlation == pytest.approx(
        np.corrcoef(fitted, flat["y"])[0, 1]
    )


@pytest.mark.parametrize("representation", ["basis", "points", "quadrature"])
def test_recovers_the_weights_in_each_representation(data, representation):
    control = {"representation": representation}
    fit = fcca(CURVES, data, control=control, progress=False)
    assert fit.correlation == pytest.approx(0.8, abs=0.07)
    assert fit.held_out_correlations["CC1"] > 0.7 > 0.3 > fit.held_out_correlations["CC2"]
    wide = data.pivot(index="id", columns="t", values="u")
    weights, t = fit.weight_curves("u", wide.columns)["CC1"], wide.columns.to_numpy()
    integrals = trapezoid((wide - wide.mean()) * weights, t)
    np.testing.assert_allclose(integrals, fit.scores["left:CC1"], atol=0.2)
    assert abs(np.corrcoef(integrals, wide @ np.sin(2 * np.pi * t))[0, 1]) > 0.97
    assert fcca(SCALAR, data, control=control).correlation == pytest.approx(0.978, abs=0.01)


@pytest.mark.parametrize("formula", [CURVES, SCALAR, MIXED])
def test_invariance_reproduction_and_output(data, formula):
    fit = fcca(formula, data, progress=False)
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: 999 - d["id"], t=lambda d: 90 * d["t"], u=lambda d: 1e4 * d["u"] + 5
    )
    moved = fcca(formula, other.assign(a=other["a"] / 1e5, y=other["y"] * 3), progress=False)
    np.testing.assert_allclose(moved.scores.to_numpy()[::-1], fit.scores, atol=1e-6)
    again = fcca(formula, data, penalties=fit.penalties, progress=False)
    np.testing.assert_allclose(again.transform(data), fit.scores, atol=1e-6)
    assert again.selection.empty
    assert fit.selection["chosen"].sum() == 1
    assert "CC1" in fit.summary().as_latex()
    plt.close(fit.plot())


def test_one_penalty_may_be_given(data):
    assert fcca(SCALAR, data, penalties=(None, 0)).penalties[1] == 0
    assert fcca(SCALAR, data, penalties={"roughness": 0.01}).penalties[0] == 0.01


def test_transform_with_missing_values_and_gaps(data):
    fit, new = fcca(SCALAR, data), data[data["id"] < 3].iloc[::2]
    assert fit.transform(new.drop(columns="y")).isna().all().tolist() == [True, False]
    scores = fit.transform(new.assign(a=new["a"].where(new["id"] > 0)))
    assert scores.loc[0].isna().tolist() == [False, True]
    np.testing.assert_allclose(scores.loc[1:], fit.scores.loc[1:2], atol=0.2)


def test_groups_shape_the_folds_and_dot_takes_the_rest(data):
    plain = fcca(CURVES, data, progress=False)
    formula = "curve(u) ~ . + t %|% id"
    grouped = fcca(formula, data[["u", "v", "t", "id", "site"]], control={"groups": "site"})
    assert list(grouped.model.curves) == ["u", "v"]
    assert not np.allclose(grouped.selection["held_out"], plain.selection["held_out"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("curve(u) + a ~ curve(v) + t %|% id", {}, "To the left of ~"),
        ("curve(u) ~ t %|% id", {}, "nothing to correlate"),
        ("curve(u) ~ curve(v)", {}, "needs %|%"),
        ("curve(u) ~ curve(u) + t %|% id", {}, "already in"),
        ("block(a, b) ~ a + t %|% id", {}, "both sides"),
        ("u ~ curve(v) + t %|% id", {}, "constant within"),
        ("y ~ a + gp(b, by=site) + t %|% id", {}, "no random effect"),
        ("y ~ a + t %|% id", {"penalties": (1, 1)}, "penalties does not apply"),
        (SCALAR, {"k": 2}, "only 1 pair"),
        (SCALAR, {"penalties": (1, 2, 3)}, "3 entries"),
        ("curve(t * u) ~ C(id) + t %|% id", {}, "too few"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(PfdaError, match=message):
        fcca(formula, data, **options)


def test_warnings(data, flat):
    with pytest.warns(PfdaWarning, match="nfolds"):
        fcca(SCALAR, data, control={"nfolds": 3})
    with pytest.warns(PfdaWarning, match="not unique"):
        fcca("y ~ a + I(2 * a)", flat)


def test_pfda_still_needs_a_response(data):
    with pytest.raises(PfdaError, match="to the right of ~"):
        pfda(CURVES, data)


def test_one_side_is_scored_alone(data):
    fit = fcca(MIXED, data, penalties=(0.1, 0.1))
    left, right = (fit.transform(data[["id", "t", *names]]) for names in ("uab", "vc"))
    np.testing.assert_allclose(left.fillna(right), fit.scores, atol=1e-8)
    assert left.filter(like="right").isna().all(axis=None)
    with pytest.raises(PfdaError, match="'c'"):
        fit.transform(data.drop(columns="c"))


def test_rv_and_distance_correlation_follow_their_definitions(data):
    first = data.groupby("id").first()
    fit = fcca("block(y, b) ~ a + c + t %|% id", data)
    x, y = ((first[n] - first[n].mean()) / first[n].std() for n in (["y", "b"], ["a", "c"]))
    xx, yy = (x @ x.T).to_numpy(), (y @ y.T).to_numpy()
    assert fit.rv == pytest.approx(np.trace(xx @ yy) / np.sqrt((xx**2).sum() * (yy**2).sum()))
    assert fit.distance_correlation == pytest.approx(distance_correlation(x, y))


@pytest.mark.slow
def test_the_permutation_test_finds_a_link_and_invents_none(data):
    linked = fcca(CURVES, data, progress=False).permutation_test(99, seed=0)
    assert linked.pvalue.tolist() == [0.01] * 3
    pvalues = []
    for seed in range(12):
        few = data[data.id % 5 == seed % 5]
        noise = np.random.default_rng(seed).normal(size=(2, 150))
        few = few.assign(a=noise[0][few.id], b=noise[1][few.id])
        fit = fcca("block(a, b) ~ curve(u) + t %|% id", few, progress=False)
        pvalues.append(fit.permutation_test(39, seed=seed).pvalue)
    assert np.abs(np.mean(pvalues, axis=0) - 0.5).max() < 0.25
