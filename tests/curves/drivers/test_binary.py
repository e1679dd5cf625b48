"""single.binary and dual.mixed."""

from functools import partial
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulated
from dense import checked_gradient, rebuild
from scipy.special import log_ndtr, logsumexp, ndtr
from scipy.stats import norm

from pfda_py import DataError, PfdaError, PfdaWarning, pfda
from pfda_py.curves.core.estep import gradient
from pfda_py.curves.core.fitting.stochastic import Chain
from pfda_py.curves.core.parameters import Layout

BINARY, MIXED = simulated.binary(150), simulated.mixed(150)
GRID = np.linspace(0.05, 0.95, 10)


def quadrature(dense, binary):
    """The log likelihood, posterior mean scores and each row's chance of a 1, on a fine grid."""
    axis, size = np.linspace(-6, 6, 121), len(dense.score_covariance)
    nodes = np.array(list(product(axis, repeat=size)))
    prior = (norm.logpdf(nodes) + np.log(axis[1] - axis[0])).sum(axis=1)
    scores = nodes @ np.linalg.cholesky(dense.score_covariance).T
    llf, means, chances = 0, [], np.zeros(len(dense.y))
    for own, loadings, _ in dense.subjects():
        y, latent = dense.y[own], dense.mean[own] + scores @ loadings.T
        normal = -((y - latent) ** 2 / dense.noise[own] + np.log(2 * np.pi * dense.noise[own])) / 2
        joint = prior + np.where(binary[own], log_ndtr((2 * y - 1) * latent), normal).sum(axis=1)
        weights = np.exp(joint - logsumexp(joint))
        llf += logsumexp(joint)
        means.append(weights @ scores)
        chances[own] = weights @ ndtr(latent)
    return llf, np.array(means), chances


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"k": 1}, {"k": 2}, {"k": 2, "df": (5, 4)}])
def test_binary_fit_against_quadrature(options):
    fit = pfda(BINARY.formula, BINARY.data, **options)
    dense = rebuild(fit, BINARY.data, [("y", "y", "t")], ["w"])
    llf, scores, chances = quadrature(dense, np.ones(len(dense.y), bool))
    assert (fit.driver, fit.scale, fit.converged) == ("single.binary", 1, True)
    assert fit.llf == pytest.approx(llf, rel=0.005)
    np.testing.assert_allclose(fit.scores, scores, atol=0.02)
    np.testing.assert_allclose(fit.fittedvalues, chances, atol=0.015)


@pytest.mark.slow
def test_mixed_fit_against_quadrature_in_either_order():
    fit = pfda(MIXED.formula, MIXED.data, k=1)
    dense = rebuild(fit, MIXED.data, [("y", "y", "t"), ("z", "z", "t")], ["w"])
    llf, scores, _ = quadrature(dense, np.arange(len(dense.y)) >= len(MIXED.data))
    assert fit.driver == "dual.mixed" and fit.llf == pytest.approx(llf, rel=0.001)
    np.testing.assert_allclose(fit.scores, scores, atol=0.02)
    swapped = pfda("z %&% y ~ t %|% id + w", MIXED.data, k=1)
    np.testing.assert_allclose(swapped.fittedvalues[["y", "z"]], fit.fittedvalues, atol=1e-3)
    assert "z:PC1, y:PC1" in str(swapped.summary()) and "True counts as 1" in str(fit.summary())


def test_gradients_of_the_approximate_likelihood():
    fit = pfda(MIXED.formula, MIXED.data, k=(2, 1), knots=3)
    sample, parameters, found = checked_gradient(fit, step=1e-5, tolerance=1e-4)
    carry = partial(Layout(sample.structure, parameters.k).gradient, parameters)
    (chunk,) = sample.chunks
    by_subject = carry(chunk.subject_gradients(chunk.condition(parameters, 1e-9)))
    np.testing.assert_allclose(by_subject.sum(axis=0), found, atol=1e-5)
    start = next(sample.conditioned(parameters)).scores.mean
    plain = [term.plain for term in chunk.terms]
    chain = Chain(plain, chunk.sites[0].rows, start, np.random.default_rng(0))
    drawn = carry(gradient(sample.structure, parameters, chain.expect(sample, parameters, 2000)))
    np.testing.assert_allclose(drawn, found, atol=0.005 * abs(found).max())


@pytest.mark.slow
@pytest.mark.parametrize("case", [BINARY, MIXED], ids=["binary", "mixed"])
@pytest.mark.parametrize("options", [{}, {"df": (5, 5)}], ids=["marginal", "classic"])
def test_the_two_routes_agree(case, options):
    options = options | {"k": 2 if case is BINARY else (2, 1), "progress": False}
    control = {"binary_k0": 20, "binary_kr": 10, "binary_burnin": 40}
    fit, drawn = (pfda(case.formula, case.data, control=c, **options) for c in (None, control))
    assert drawn.converged and "stochastic approximation" in str(drawn.summary())
    assert 0 < abs(drawn.llf - fit.llf) < 0.5
    # Monte Carlo error must stay below the sampling error that known scores would leave.
    np.testing.assert_allclose(drawn.variances, fit.variances, rtol=np.sqrt(2 / fit.n_subjects))
    np.testing.assert_allclose(drawn.params, fit.params, atol=0.2 * fit.bse.max())
    np.testing.assert_allclose(drawn.fittedvalues, fit.fittedvalues, atol=0.03)


def test_a_seeded_fit_ignores_the_signs_of_eigenvectors(monkeypatch):
    def run():
        control = {"binary_k0": 5, "binary_kr": 5, "binary_burnin": 20}
        return pfda(BINARY.formula, BINARY.data, k=2, control=control, progress=False)

    def flipped_svd(*args, svd=np.linalg.svd, **options):
        left, values, right = svd(*args, **options)
        return -left, values, -right

    def flipped_eigh(*args, eigh=np.linalg.eigh):
        values, vectors = eigh(*args)
        return values, vectors * (-1) ** np.arange(values.shape[-1])

    fit = run()
    monkeypatch.setattr(np.linalg, "svd", flipped_svd)
    monkeypatch.setattr(np.linalg, "eigh", flipped_eigh)
    np.testing.assert_allclose(run().fittedvalues, fit.fittedvalues, atol=1e-4)


def test_the_seed_drives_the_draws():
    def llf(seed):
        control = {"binary.k0": 3, "binary.kr": 2, "seed": seed, "convergence_tolerance": 0.05}
        return pfda(BINARY.formula, BINARY.data, k=1, control=control).llf

    assert llf(1) == llf(1) != llf(2)
    with pytest.warns(PfdaWarning, match="binary_kr is not used"):
        pfda("y ~ t %|% id", MIXED.data, k=1, control={"binary_kr": 5})


def test_truth_is_recovered_without_shrinkage():
    case = simulated.binary(4000)
    fit, truth = pfda(case.formula, case.data, progress=False), case.curves["y"]
    assert fit.k == 2 and fit.params["w"] == pytest.approx(0.5, abs=0.05)
    np.testing.assert_allclose(fit.variances, truth.scores.var(axis=0), rtol=0.1)
    np.testing.assert_allclose(fit.mean_curve(GRID).estimate, truth.mean(GRID), atol=0.1)
    case = simulated.mixed(2000)
    fit = pfda(case.formula, case.data, k=(2, 1), progress=False)
    np.testing.assert_allclose(abs(fit.score_correlation), abs(case.correlation), atol=0.06)


def test_predictions_are_probabilities():
    labelled = BINARY.data.assign(y=np.where(BINARY.data.y, "yes", "no"))
    fit = pfda(BINARY.formula, labelled, k=2)
    new = pd.DataFrame({"id": np.arange(10) * 20, "t": GRID, "w": np.linspace(-30, 30, 10)})
    frame = fit.get_prediction(new).summary_frame()
    assert frame.drop(columns="mean_se").stack().between(0, 1, inclusive="neither").all()
    assert frame["mean"].between(frame.mean_ci_lower, frame.mean_ci_upper).all()
    np.testing.assert_allclose(frame["mean"], fit.predict(new))
    average = ndtr(fit.mean_curve(GRID).estimate / np.sqrt(1 + np.diag(fit.covariance(GRID))))
    np.testing.assert_allclose(fit.predict({"t": GRID, "w": 0 * GRID}), average)
    draws = fit.simulate({"t": np.full(20_000, GRID[2]), "w": np.zeros(20_000)}, seed=0).y
    assert set(draws) == {"yes", "no"} and draws.eq("yes").mean() == pytest.approx(
        average.iloc[2], abs=0.012
    )
    np.testing.assert_allclose(fit.transform(labelled), fit.scores, atol=1e-7)
    assert fit.bootstrap(40, seed=0).bse["w"] == pytest.approx(fit.bse["w"], rel=0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfda_py.PfdaWarning")
@pytest.mark.parametrize("options", [{}, {"df": (4, 3), "k": 1}], ids=["marginal", "classic"])
@pytest.mark.parametrize(
    "outcome",
    [
        lambda d: d.id % 2,
        lambda d: d.index % 200 == 0,
        lambda d: d.y * (d.t > 0.5),
        lambda d: d.t > 0.5,
    ],
    ids=["constant subjects", "rare", "no early events", "a step"],
)
def test_hard_outcomes_give_finite_estimates(outcome, options):
    data = BINARY.data.assign(y=outcome)
    fit = pfda("y ~ t %|% id", data, progress=False, **options)
    assert fit.converged and np.isfinite(fit.aic)
    assert np.isfinite(fit.subject_curves([0, 1])).all(axis=None)
    assert fit.fittedvalues.mean() == pytest.approx(data.y.mean(), abs=0.02)


def test_separation_names_the_covariate():
    data = BINARY.data.assign(site=np.array(list("abc"))[BINARY.data.id % 3])
    for level in "ac":
        with pytest.warns(PfdaWarning, match="'site' separates"):
            fit = pfda("y ~ t %|% id + w + site", data.assign(y=data.y * (data.site != level)), k=1)
        assert np.isfinite(fit.bse).all() and "separates" in str(fit.summary())


def test_binary_codings():
    data, expected = BINARY.data, pfda("y ~ t %|% id", BINARY.data, k=1).llf
    assert pfda("y ~ t %|% id", data.assign(y=data.y + 1), k=1).driver == "single.continuous"
    named = pfda("y ~ t %|% id", data.assign(y=data.y + 1), k=1, driver="single.binary")
    assert named.llf == expected and "2 counts as 1" in str(named.summary())
    with pytest.raises(DataError):
        pfda("y ~ t %|% id", data.assign(y=1))


def test_an_additive_model_may_be_binary():
    case = simulated.additive(300)
    fit = pfda("I(y > 1) ~ t %&% x %|% id + w", case.data, k=(2, 1), progress=False)
    assert fit.converged and fit.params["w"] == pytest.approx(1.0, abs=0.4)
    assert "probit" in fit.plot().axes[0].get_ylabel() and fit.plot_surface().axes
    plt.close("all")


def test_plots_offer_both_scales():
    fit = pfda(MIXED.formula, MIXED.data, k=1)
    points, curve = fit.plot_mean(of="z").axes[0].lines
    assert points.get_ydata().mean() == pytest.approx(MIXED.data.z.mean(), abs=0.01)
    assert curve.get_ydata().mean() == pytest.approx(MIXED.data.z.mean(), abs=0.05)
    curve = fit.plot(scale="probit").axes[3].lines[-1]
    np.testing.assert_allclose(
        curve.get_ydata(), fit.mean_curve(of="z", covariates="mean").estimate
    )
    with pytest.raises(PfdaError, match="with a link"):
        fit.plot_mean(of="y", scale="probit")
    plt.close("all")


def test_the_probability_curve_is_as_precise_as_a_proportion():
    rng = np.random.default_rng(0)
    ones = rng.normal(size=(600, 4)) + 1.5 * rng.normal(size=(600, 1)) > [1, 2, 1.2, 2.5]
    data = {"id": np.repeat(np.arange(600), 4), "t": np.tile(np.arange(4), 600), "y": ones.ravel()}
    band, shares = pfda("y ~ t %|% id", data, k=1).probability_curve(range(4)), ones.mean(axis=0)
    np.testing.assert_allclose(band.estimate, shares, atol=0.012)
    np.testing.assert_allclose(band.se, np.sqrt(shares * (1 - shares) / 600), rtol=0.12)
    np.testing.assert_allclose(band.upper - band.lower, 2 * 1.96 * band.se, rtol=0.02)
