"""The gateway's tuning arguments and controls."""

import numpy as np
import pytest
import simulated
from scipy.stats import multivariate_normal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pfda_py import DataError, PfdaError, PfdaWarning, datasets, pfda, pfda_control, pfdaControl
from pfda_py.basis import BSplineBasis

DATA = simulated.single(50).data
KNOTS = [0, 0.25, 0.5, 0.75, 1]


def fit(**options):
    return pfda("y ~ t %|% id + w", DATA, **{"progress": False} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "marginal"),
        ({"penalties": (1, 1)}, "classic"),
        ({"df": (5, 5)}, "classic"),
        ({"control": {"penalty.method": "BIC"}}, "classic"),
        ({"penalties": (1, None), "method": "marginal"}, "marginal"),
        ({"df": (np.nan, 6), "method": "marginal"}, "marginal"),
    ],
)
def test_method_follows_the_call_and_a_fit_reproduces(options, method):
    first = fit(k=2, **options)
    again = fit(k=first.k, penalties=first.penalties, method=first.method)
    assert first.method == method
    assert again.llf == pytest.approx(first.llf, abs=5e-3)
    np.testing.assert_allclose(again.fittedvalues, first.fittedvalues, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["classic", "marginal"])
@pytest.mark.parametrize("criterion", ["AIC", "BIC", "CV"])
def test_every_criterion_finds_the_components(method, criterion):
    control = pfda_control(penalty_method=criterion, nfolds=3 if criterion == "CV" else 10)
    result = fit(knots=6, method=method, control=control, errors="independent")
    table = result.selection
    assert 3 <= result.k <= 5 and list(table.k) == list(range(1, result.k + 2))
    assert table.k[table.chosen].item() == result.k
    if criterion != "CV":
        assert table.criterion[table.chosen].item() == pytest.approx(
            getattr(result, criterion.lower())
        )


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", ["Nelder-Mead", "Powell", "BFGS", "L-BFGS-B", "CG", "SANN"])
def test_open_penalty_is_a_minimum_of_aic(optimiser):
    best = fit(k=2, penalties=(None, 0.5), control={"optim_method": optimiser, "optim_start": 50})
    assert best.penalties[1] == pytest.approx(0.5)
    for factor in (0.1, 10):
        assert fit(k=2, penalties=(best.penalties[0] * factor, 0.5)).aic > best.aic - 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("error:seed")
def test_annealing_draws_its_steps_from_the_seed():
    first, again, other = (
        fit(k=1, penalties=(None, 0.5), control={"optim.method": "SANN", "seed": seed})
        for seed in (1, 1, 2)
    )
    assert first.penalties == again.penalties != other.penalties
    assert first.aic == pytest.approx(other.aic, abs=0.1)


def test_df_inverts_the_trace_as_r_does():
    result = pfda("y ~ t %|% id", DATA.assign(t=9 * DATA.t), np.multiply(KNOTS, 9), df=(5, 4), k=1)
    basis = BSplineBasis(np.multiply(KNOTS, 9)).orthonormal()
    gram = basis(9 * DATA.t).T @ basis(9 * DATA.t)
    traces = [np.trace(np.linalg.solve(gram + p * basis.penalty(), gram)) for p in result.penalties]
    np.testing.assert_allclose(traces, [5, 4], atol=1e-6)


@pytest.mark.slow
def test_knot_forms_agree():
    repeated = fit(k=1, knots=[0, 0, 0, *KNOTS, 1, 1, 1])
    assert fit(k=1, knots=KNOTS).llf == repeated.llf == fit(k=1, basis=BSplineBasis(KNOTS)).llf
    assert fit(k=1, knots={"t": KNOTS}).llf == repeated.llf
    quantiles = fit(k=1, knots=np.quantile(DATA.t, np.linspace(0, 1, 6))).llf
    assert fit(k=1, knots=6).llf == fit(k=1, control={"nknots": 6}).llf == pytest.approx(quantiles)


def test_seed_shuffles_the_folds():
    def criterion(**control):
        control |= {"penalty_method": "CV", "nfolds": 3}
        return fit(k=1, method="marginal", control=control).selection.criterion.item()

    assert criterion(seed=1) == criterion(seed=1) != criterion(seed=2)


@pytest.mark.parametrize("method", ["classic", "marginal"])
@pytest.mark.filterwarnings("ignore:.*at its floor")
def test_limits_are_obeyed(method):
    options = {"k": 2, "method": method, "penalties": (1, 1)}
    with pytest.warns(ConvergenceWarning, match="tolerance 1e-05"):
        stopped = fit(control={"max_iterations": 1}, **options)
    assert not stopped.converged and "did not converge" in str(stopped.summary())
    floored = fit(control={"minimum_variance": 0.25}, **options | {"k": 1, "errors": "independent"})
    assert floored.scale >= 0.25 * DATA.y.var(ddof=0) * (1 - 1e-9)
    loose, tight = (fit(control={"convergence_tolerance": t}, **options) for t in (0.05, 1e-8))
    assert tight.converged and 0 < abs(loose.llf - tight.llf) < 15


def test_ignored_arguments_warn():
    with pytest.warns(PfdaWarning, match="df is not used"):
        assert fit(k=1, penalties=(1, 2), df=(3, 3)).penalties == pytest.approx((1, 2))
    with pytest.warns(PfdaWarning, match="optim_method"):
        fit(k=1, control={"optim_method": "BFGS"})
    with pytest.warns(PfdaWarning, match="seed is not used"):
        fit(k=1, control={"seed": 1})


def test_choices_ignore_letter_case():
    control = pfda_control(penalty_method="bic", stop="cp", optim_method="nelder-mead")
    assert control == pfda_control(penalty_method="BIC", stop="Cp", optim_method="Nelder-Mead")


def test_a_needless_component_warns():
    with pytest.warns(PfdaWarning, match="shrunk to almost nothing"):
        fit(k=7, errors="independent")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_very_small_sample_is_not_fitted_exactly(seed):
    case = simulated.multivariate(8, seed)
    result = pfda(case.formula, case.data, knots=11, progress=False)
    # The true variances are 0.25. Maximum likelihood lacks the degrees of freedom that it spent.
    assert result.converged and result.scale.min() * result._view.estimate.inflation > 0.15
    assert pfda(case.formula, case.data, progress=False).k <= 3


def test_progress_bar(capsys):
    fit(k=1, progress=True)
    assert "Fitting" in capsys.readouterr().err
    fit(k=1, progress=None)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 14}, "at most 13"),
        ({"k": 0}, "at least 1"),
        ({"k": 1.5}, "whole number"),
        ({"k": (1, 2)}, "one number"),
        ({"penalties": (1, 2, 3)}, "mean, components"),
        ({"penalties": (-1, 2)}, "not negative"),
        ({"penalties": "big"}, "numbers or None"),
        ({"df": (0.5, 4)}, "and 13"),
        ({"knots": 500}, "limit is 200"),
        ({"knots": [0.2, 0.5, 1]}, "both ends"),
        ({"knots": {"time": 5}}, "not among"),
        ({"basis": "furier"}, "Did you mean 'fourier'"),
        ({"basis": "fourier", "knots": KNOTS}, "count"),
        ({"basis": BSplineBasis(KNOTS), "knots": 5}, "not both"),
        ({"method": "clasic"}, "Did you mean 'classic'"),
        ({"family": "beta"}, "not one of"),
        ({"control": {"nfold": 3}}, "Did you mean 'nfolds'"),
        ({"control": {"nfolds": 51, "penalty_method": "CV"}}, "50 subjects"),
        ({"control": {"minimum_variance": 0}}, "positive"),
        ({"control": {"optim_start": (1, 2, 3)}}, "3 values for 2"),
        ({"control": 3}, "pfda_control"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(PfdaError, match=message):
        fit(**options)


@pytest.mark.parametrize("term", ["t", "I(t^2)", "I(w + t)"])
def test_a_covariate_that_the_mean_holds_is_named(term):
    with pytest.raises(DataError, match="adds nothing") as caught:
        pfda(f"y ~ t %|% id + w + {term}", DATA)
    assert term.replace(" ", "") in str(caught.value).replace(" ", "")


def test_a_fit_reproduces_where_the_likelihood_has_two_maxima(shared):
    formula, data = "spnbmd ~ age %|% idnum", shared("data/bone.csv")
    first = pfda(formula, data)
    again = pfda(formula, data, k=first.k, penalties=first.penalties, method=first.method)
    np.testing.assert_allclose(again.variances, first.variances, rtol=1e-6)


def test_a_light_penalty_keeps_components_that_a_tuned_one_removes():
    free, light = (fit(k=6, knots=11, penalties=(1, p), method="marginal") for p in (0, 1e-9))
    assert light.llf == pytest.approx(free.llf, abs=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [16, 23, 26])
def test_a_singular_fit_is_charged_for_its_parameters(seed):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(60), 3)
    t = rng.uniform(size=180)
    curves = rng.normal(size=(60, 4))[ids] * np.cos(np.pi * np.outer(t, range(4)))
    data = {"id": ids, "t": t, "y": curves.sum(axis=1) + rng.normal(0, 0.1, 180)}
    assert pfda("y ~ t %|% id", data, k=4, errors="independent").edf > 12


def test_calls_written_for_r_run():
    brent = fit(k=1, penalties=(None, 1), control=pfdaControl(**{"optim.method": "Brent"}))
    assert brent.aic == pytest.approx(fit(k=1, penalties=(None, 1)).aic, abs=0.1)
    with pytest.warns(PfdaWarning) as caught:
        stiff = fit(k=1, df=(1.5, 4))
    assert "line" in str(caught[0].message)
    assert np.abs(np.diff(stiff.mean_curve().estimate, 2)).max() < 1e-3


@pytest.mark.filterwarnings("ignore:.*misses the data", "ignore:.*scores average")
def test_a_stiff_classic_mean_is_reported(published):
    actg = datasets.load("actg315")
    with pytest.warns(PfdaWarning, match="degrees of freedom"):
        pfda("log10.RNA. %&% CD4 ~ Day %|% Patid", actg, k=(2, 2), df=(5, 5, None, None))


def test_the_uncentred_gaussian_basis_is_the_papers_model(published):
    gait, control = datasets.load("gait"), {"nu": 20, "center": False}
    fit = pfda(
        "hip ~ cycle %|% boy", gait, knots=7, penalties=0, k=6, basis="gaussian", control=control
    )
    angles = gait.pivot(index="boy", columns="cycle", values="hip")
    at = angles.columns.to_numpy()
    mean, design = fit.mean_curve(at).estimate.to_numpy(), fit.basis(at)
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, mean)[0], mean, atol=1e-8)
    normal = multivariate_normal(mean, fit.covariance(at) + fit.scale * np.eye(len(at)))
    assert fit.llf == pytest.approx(normal.logpdf(angles).sum(), abs=1e-4)
    assert fit.llf == pytest.approx(-1807.7, abs=0.1)


def test_a_fit_at_the_variance_floor_is_not_told_to_iterate():
    exact = DATA.assign(y=np.sin(DATA.id) * (1 + DATA.t))
    control = {"max_iterations": 5, "minimum_variance": 0.01}
    with pytest.warns(Warning) as caught:
        pfda("y ~ t %|% id", exact, k=2, penalties=(1, 1), control=control)
    advice = [str(each.message) for each in caught if each.category is ConvergenceWarning]
    assert len(advice) == 1 and "cannot help" in advice[0]
