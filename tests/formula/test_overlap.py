"""Terms that the mean curve holds in part, against least squares on complete data."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from pfda_py import load, pfda
from pfda_py.errors import DataError, PfdaWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore:No row with")

WEEKS = np.array([0.0, 2, 4, 8, 12])


def trial(times=WEEKS, n=80, effect=lambda t: -t / 8):
    generator, ids, t = np.random.default_rng(3), np.arange(n).repeat(len(times)), np.tile(times, n)
    x = ids % 2
    y = generator.normal(size=n)[ids] + np.sin(t) + x * effect(t) + generator.normal(0, 0.5, len(t))
    data = pd.DataFrame({"id": ids, "t": t, "x": x, "y": y, "arm": np.where(x, "B", "A")})
    data = data.assign(visit=[f"week {each:g}" for each in t], post=1 * (t > 0))
    return data.assign(treated=x * data.post, given=data.arm.where(t > 0, "A"))


DATA = trial()
WIDE = DATA.pivot_table("y", ["x", "id"], "t")
GAPS = (WIDE.loc[1].mean() - WIDE.loc[0].mean()).to_numpy()


def fit(terms, data=DATA, **options):
    return pfda(f"y ~ t %|% id + {terms}", data, k=1, **options)


@pytest.mark.parametrize(
    "terms",
    ["interaction(arm, t)", "arm + interaction(visit, arm)", "arm:C(t)", "arm * t + arm * C(t)"],
)
def test_cells_give_the_differences_of_the_means(terms):
    assert_allclose(fit(terms).difference("arm", WEEKS).estimate, GAPS, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "by"),
    [
        ("treated:C(t)", "treated"),
        ("treated * C(t)", "treated"),
        ("given * visit", "given"),
        ("interaction(given, t)", "given"),
    ],
)
def test_a_common_baseline_gives_the_analysis_of_covariance(terms, by, tmp_path):
    design = np.column_stack([np.ones(len(WIDE)), WIDE.index.get_level_values("x"), WIDE[0.0]])
    # The errors are exchangeable, so that all visits have one slope on the baseline.
    slope = np.linalg.lstsq(design, WIDE.iloc[:, 1:].mean(axis=1), rcond=None)[0][2]
    found = fit(terms)
    assert len(found.params) == len(WEEKS) - 1
    difference = found.difference(by, WEEKS).estimate.to_numpy()
    assert difference[0] == pytest.approx(0, abs=1e-10)
    assert_allclose(difference[1:], GAPS[1:] - slope * GAPS[0], atol=0.15 * abs(GAPS[0]))
    found.save(tmp_path / "fit.pfda")
    assert_allclose(load(tmp_path / "fit.pfda").predict(DATA[:7]), found.predict(DATA[:7]))


def test_no_difference_at_the_baseline_leaves_the_later_means():
    found = fit("arm:post:C(t)").difference("arm", WEEKS).estimate
    assert_allclose(found, GAPS * (WEEKS > 0), atol=1e-4)


def test_a_measurement_in_few_rows_is_not_taken_for_a_visit():
    data = DATA[:60].assign(t=lambda d: d.t + d.id / 20, w=np.sin(np.arange(60) ** 2))
    assert list(fit("w * arm", data).params.index) == ["w", "arm[T.B]", "w:arm[T.B]"]


@pytest.mark.filterwarnings("ignore:The mean curve")
def test_cells_of_visits_whose_times_scatter():
    data = DATA.assign(t=DATA.t + 0.3 * np.sin(DATA.index**2) * DATA.post)
    found = fit("interaction(arm, visit)", data).params
    assert_allclose(found[[f"arm[T.B]:visit[week {t:g}]" for t in WEEKS]], GAPS, atol=0.05)


def test_a_column_of_cells_with_one_baseline():
    cells = (DATA.arm + DATA.visit).where(DATA.t > 0, "0")
    found, expected = fit("cell", DATA.assign(cell=cells)), fit("treated:visit")
    assert_allclose(found.params, expected.params, atol=0.02)


def test_a_spline_finer_than_the_mean():
    data = trial(np.linspace(0, 1, 60), 20, lambda t: 2 * np.exp(-(((t - 0.5) / 0.04) ** 2)))
    matrix = patsy.dmatrix("x * bs(t, df=20)", data)
    fitted = np.asarray(matrix) @ np.linalg.lstsq(matrix, data.y, rcond=None)[0]
    found = fit("x * bs(t, df=20)", data).difference("x", data.t[:60].to_numpy())
    assert_allclose(found.estimate, fitted[60:120] - fitted[:60], atol=1e-3)
    with pytest.warns(PfdaWarning, match="left to the mean curve.*knots="):
        assert len(fit("bs(t, df=20)", data).params) == 0
    assert len(fit("x", data, knots=20).params) == 1


def test_a_spline_finer_than_the_visits():
    with pytest.warns(PfdaWarning, match="mean little between those times"):
        found = fit("arm * bs(t, df=8)")
    assert_allclose(found.difference("arm", WEEKS).estimate, GAPS, atol=1e-4)


@pytest.mark.parametrize(("arm", "week"), [("A", 0), ("A", 4), ("B", 0), ("B", 12)])
@pytest.mark.parametrize("terms", ["arm * C(t)", "interaction(arm, t)"])
def test_an_empty_cell_is_named(terms, arm, week):
    with pytest.raises(DataError, match=f"arm = {arm} has 'y' at t = {week},"):
        fit(terms, DATA[(DATA.arm != arm) | (DATA.t != week)])


def test_the_advice_on_an_empty_cell_works():
    data = DATA.assign(z=DATA.y.sample(frac=1, random_state=0).to_numpy())
    data.loc[(data.arm == "A") & (data.t == 4), "z"] = np.nan
    with pytest.raises(DataError, match=r"arm = A has 'z' at t = 4.*write s\(t, by=arm\)"):
        pfda("y %&% z ~ t %|% id + arm * C(t)", data)
    data = data.dropna()
    assert fit("s(t, by=arm)", data).difference("arm", [4]).estimate.item() == pytest.approx(
        GAPS[1:4].mean(), abs=0.3
    )
    assert len(fit("arm * C(t)", data[data.t != 4]).params) == len(WEEKS) - 1


def test_a_later_visit_at_which_nobody_is_treated():
    with pytest.warns(PfdaWarning, match="t = 12 has treated = 0"):
        fit("treated * C(t)", DATA.assign(treated=DATA.treated * (DATA.t < 12)))


@pytest.mark.parametrize("terms", ["C(t)", "arm * C(t) + treated", "treated + given"])
def test_a_term_of_which_nothing_is_left_is_refused(terms):
    with pytest.raises(DataError, match=r"adds nothing|told apart"):
        fit(terms)
