"""Sparse covariates give the fit of dense ones, and work that is too large is refused."""

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy.sparse import issparse

from pfda_py import DataError, anova, load, pfda, wide

OPTIONS = {"k": 1, "knots": 4, "errors": "independent"}


def with_sites(data):
    return data.assign(site=data.id % 24, arm=data.id // 24 % 2)


@pytest.fixture
def sparse(monkeypatch):
    def fit(*given, **options):
        monkeypatch.setattr(wide, "LEAST_CELLS", 0)
        monkeypatch.setattr(wide, "LEAST_WIDTH", 10)
        monkeypatch.setattr(wide, "_RARE", 0.2)
        found = pfda(*given, **options)
        assert issparse(found._view.design.rows.covariates)
        return found

    return fit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("single.continuous", "C(site) * arm", {}),
        ("single.continuous", "C(site) + s(t, by=arm)", {"errors": ("varying", "robust")}),
        ("single.continuous", "C(site) + arm * t", {"errors": "serial"}),
        ("single.continuous", "C(site)", {"penalties": (1, 1)}),
        ("dual.continuous", "C(site)", {}),
        ("nested", "C(site)", {}),
        ("poisson", "C(site)", {}),
    ],
)
def test_the_fit_is_that_of_dense_columns(sparse, name, terms, options, tmp_path):
    case = (simulated.SCENARIOS | simulated.FAMILIES | {"nested": simulated.nested})[name](96)
    given, data = f"{case.formula} + {terms}", with_sites(case.data)
    options = OPTIONS | options | {"family": case.family}
    expected, fit = pfda(given, data, **options), sparse(given, data, **options)
    fit.save(tmp_path / "fit.pfda")
    fit = load(tmp_path / "fit.pfda")
    assert fit.llf == pytest.approx(expected.llf, abs=1e-3)
    assert_allclose(fit.params, expected.params, atol=2e-3 if case.family is None else 5e-3)
    assert_allclose(fit.bse, expected.bse, rtol=5e-3)
    assert_allclose(fit.fittedvalues, expected.fittedvalues, atol=2e-3, rtol=2e-3)
    tests = (each.wald_test_terms().table.statistic for each in (fit, expected))
    assert_allclose(*tests, rtol=0.02, atol=0.01)


def test_everything_that_follows_a_fit_works(sparse):
    data, formula = with_sites(simulated.single(96).data), "y ~ t %|% id + C(site)"

    def numbers(fit, larger):
        return [
            fit.get_prediction(data[:9], given=data[9:]).summary_frame(),
            fit.subject_curves([1, 2]),
            fit.mean_curve(covariates="mean"),
            fit.simulate(seed=0).y,
            fit.get_influence().summary_frame(),
            fit.get_influence().subjects().select_dtypes("number"),
            fit.get_robustcov_results().bse,
            fit.bootstrap(2, seed=0).params,
            anova(fit, larger).select_dtypes("number"),
        ]

    found = [
        numbers(*(f(formula + more, data, **OPTIONS) for more in ("", " + w")))
        for f in (pfda, sparse)
    ]
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, atol=5e-3, rtol=5e-3)
    with pytest.raises(DataError, match="'odd' is collinear"):
        sparse(formula + " + odd", data.assign(odd=np.where(data.site % 2, 1e6 + 1, 1e6)))


def test_work_beyond_the_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(wide, "memory", lambda: 1e7)
    data = simulated.workload(30_000)
    with pytest.raises(DataError, match=r"30,000 subjects would take about [\d.]+ GB"):
        pfda("y ~ t %|% id", data, knots=11)
    with pytest.raises(DataError, match=r"49 covariate columns would take about 0\.3 GB"):
        pfda("y ~ t %|% id + C(id %% 50)", data)
