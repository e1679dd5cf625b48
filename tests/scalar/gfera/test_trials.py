"""Binomial counts and shares, against statsmodels' GLM."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from pfda_py import PfdaWarning, cross_validate, load, pfda

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(80, 3)), columns=["a", "b", "z"])
TRIES = RNG.integers(1, 30, 80) * (np.arange(80) % 20 > 0)
HITS = RNG.binomial(TRIES, 1 / (1 + np.exp(-0.5 * DATA.a - 0.3 * DATA.z)))
DATA = DATA.assign(hits=HITS, misses=TRIES - HITS)
SEEN, FORMULA = DATA[TRIES > 0], "cbind(hits, misses) ~ block(a, b) + z"
BINOMIAL = sm.families.Binomial()


@pytest.mark.filterwarnings("error::pfda_py.PfdaWarning")
def test_counts_keep_their_trials(tmp_path):
    pfda(FORMULA, DATA).save(tmp_path / "fit.pfda")
    fit = load(tmp_path / "fit.pfda")
    glm = sm.GLM.from_formula("hits + misses ~ a + b + z", SEEN, family=BINOMIAL).fit()
    for name in ("llf", "aic", "deviance", "null_deviance", "nobs", "fittedvalues"):
        assert_allclose(getattr(fit, name), getattr(glm, name), rtol=1e-5)
    assert_allclose(fit.conf_int().loc["z"], glm.conf_int().loc["z"], rtol=1e-5)
    columns = ["hat_diag", "cooks_d"]
    found, expected = (each.get_influence().summary_frame()[columns] for each in (fit, glm))
    assert_allclose(found, expected, rtol=1e-3)
    assert fit.predict(DATA).notna().all()
    assert len(cross_validate(FORMULA, DATA, folds=3).predictions) == len(SEEN)


def test_counts_beside_a_curve_are_their_single_trials():
    t = pd.DataFrame({"t": np.linspace(0, 1, 12)})
    single = SEEN.loc[SEEN.index.repeat(TRIES[TRIES > 0])]
    single = single.assign(y=single.groupby(level=0).cumcount().to_numpy() < single.hits.to_numpy())

    def fit(response, data, penalty):
        long = data.assign(id=range(len(data))).merge(t, how="cross").eval("x = a * t + b * t**3")
        return pfda(f"{response} ~ curve(x) + z + t %|% id", long, knots=4, penalties=penalty)

    expected = fit("y", single, 0).bse["z"]
    assert fit("cbind(hits, misses)", DATA, 0).bse["z"] == pytest.approx(expected, rel=1e-3)
    assert fit("cbind(hits, misses)", DATA, None).bse["z"] == pytest.approx(expected, rel=0.03)


def test_shares_are_fitted_and_their_trials_are_asked_for():
    data = SEEN.eval("share = (hits + 1) / (hits + misses + 2)")
    with pytest.warns(PfdaWarning, match=r"cbind\(successes, failures\)") as caught:
        fit = pfda("share ~ block(a, b) + z", data, family="binomial")
    glm = sm.GLM.from_formula("share ~ a + b + z", data, family=BINOMIAL).fit()
    assert len(caught) == 1 and fit.params["z"] == pytest.approx(glm.params["z"], rel=1e-5)


@pytest.mark.parametrize("options", [{"driver": "flars"}, {"family": "gaussian"}])
def test_a_fit_that_cannot_count_trials_says_so(options):
    with pytest.warns(PfdaWarning, match="plain shares"):
        pfda(FORMULA, DATA, **options)


def test_rows_without_trials_do_not_hide_separation():
    data = DATA.assign(arm=DATA.index < 30, misses=DATA.misses * (DATA.index >= 30))
    with pytest.warns(PfdaWarning, match="'arm' separates"):
        pfda(FORMULA + " + arm", data)
    data = data.assign(id=data.index // 5, t=data.index % 5)
    with pytest.warns(PfdaWarning, match="'arm', .* always at its highest"):
        pfda("cbind(hits, misses) ~ t %|% id + arm", data, k=1)
