"""Sparse covariates give the fit of dense ones, and work that is too large is refused."""

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy.sparse import issparse

from pfda_py import DataError, anova, load, pfda, wide
from pfda_py.curves.core.components import rotations, without_rotations
from pfda_py.curves.core.fitting import uncertainty
from pfda_py.curves.core.fitting.covariance import WhiteCovariance
from pfda_py.curves.core.inference import leverage
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

OPTIONS = {"k": 1, "knots": 4, "errors": "independent"}


def with_sites(data):
    return data.assign(site=data.id % 24, arm=data.id // 24 % 2, share=1 + data.id % 5)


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
        ("single.continuous", "C(site) + arm * t", {"errors": None, "k": None}),
        ("single.continuous", "C(site)", {"errors": None, "weights": "share"}),
        (
            "single.continuous",
            "C(site) + I(1e6 + arm) + I(np.sin(40 * t + site))",
            {"errors": None},
        ),
        ("dual.continuous", "C(site)", {"errors": None}),
        ("nested", "C(site)", {"errors": None}),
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


def test_too_many_responses_are_refused_before_any_fitting(monkeypatch):
    monkeypatch.setattr(wide, "memory", lambda: 1e8)
    monkeypatch.setattr(Sample, "expect", lambda *_: pytest.fail("A fit was started."))
    case = simulated.many_responses(20, subjects=40)
    with pytest.raises(DataError, match=r"40 components in all, would take .* limit is 0\.1 GB"):
        pfda(case.formula, case.data, driver="correlated", k=2, knots=4)


def test_the_limit_is_the_least_of_ulimit_and_the_control_groups(monkeypatch, tmp_path):
    resource = pytest.importorskip("resource")
    (tmp_path / "own").write_text("0::/jobs/ours\n")
    (tmp_path / "jobs/ours").mkdir(parents=True)
    (tmp_path / "jobs/ours/memory.max").write_text("max\n")
    (tmp_path / "jobs/memory.max").write_text("3000000\n")
    monkeypatch.setattr(wide, "_GROUPS", tmp_path)
    monkeypatch.setattr(wide, "_OWN_GROUPS", tmp_path / "own")
    assert wide.memory() == 3e6
    limits = {resource.RLIMIT_AS: (2_000_000, -1)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (-1, -1)))
    assert wide.memory() == 2e6


def test_an_unforeseen_lack_of_memory_is_explained(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(Sample, "information", fail)
    with pytest.raises(DataError, match=r"ran out of memory, of which the limit is [\d.,]+ GB"):
        pfda("y ~ t %|% id", simulated.workload(30))


@pytest.mark.slow
@pytest.mark.parametrize("errors", [None, "varying"])
def test_the_shortcuts_for_many_responses_change_nothing(monkeypatch, tmp_path, errors):
    case = simulated.many_responses(4, subjects=60)

    def numbers():
        options = {"driver": "correlated", "k": 2, "knots": 3, "errors": errors}
        pfda(f"{case.formula} + w", case.data, **options).save(tmp_path / "fit.pfda")
        fit = load(tmp_path / "fit.pfda")
        assert "y3" in str(fit.summary())
        changes = fit._view.population.changes(fit._view.estimate)
        spread = np.square(changes).sum(axis=2)
        intervals = (
            fit.get_prediction(case.data[:5], of="y1").summary_frame().select_dtypes("number")
        )
        return fit._view.estimate.covariance, fit.llf, fit.params, fit.bse, spread, intervals

    monkeypatch.setattr(uncertainty, "_MOST_WHITE", 0)
    short = numbers()
    assert isinstance(short[0], WhiteCovariance)
    monkeypatch.undo()
    monkeypatch.setattr(leverage, "_FEW_SCORES", 100)
    monkeypatch.setattr(Parameters, "narrowed", lambda self, rows: (self.factor[rows], None))
    for ours, plain in zip(short, numbers(), strict=True):
        assert_allclose(np.asarray(ours), plain, rtol=1e-5, atol=1e-7)


def test_rotations_are_projected_out():
    rng, levels = np.random.default_rng(0), np.array([0, 0, 1, 1, 1])
    factor, changes = rng.normal(size=(7, 5)), rng.normal(size=(4, 7, 5))
    turns, flat = rotations(factor, levels[:, None] == levels), changes.reshape(4, -1)
    found = without_rotations(factor, levels, changes).reshape(4, -1)
    assert_allclose(found, flat - flat @ turns @ turns.T, atol=1e-12)
