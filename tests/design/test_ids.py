"""Subjects identified by several columns, and ids that are not what they seem."""

import numpy as np
import pandas as pd
import pytest

from pfda_py import DataError, PfdaError, PfdaWarning, load, pfda
from pfda_py.design import build_design, build_scalar_design
from pfda_py.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("error::pfda_py.PfdaWarning")

QUICK = {"k": 1, "knots": 3, "errors": "independent", "progress": False}


def sites(n=40, visits=None, seed=0):
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n), 6)
    t = rng.uniform(0, 10, 6 * n) if visits is None else np.tile(visits, n)
    y = np.sin(t / 3) + rng.normal(size=n)[ids] + 0.3 * rng.normal(size=6 * n)
    site = np.where(ids < n // 2, "A", "B")
    return pd.DataFrame({"id": ids, "site": site, "pid": ids % (n // 2), "t": t, "y": y})


DATA = sites()


@pytest.fixture(scope="module")
def fit():
    return pfda("y ~ t %|% site:pid + site", DATA, **QUICK)


def test_several_columns_are_one_id(fit, tmp_path):
    plain = pfda("y ~ t %|% id + site", DATA, **QUICK)
    assert fit.scores.to_numpy() == pytest.approx(plain.scores.to_numpy())
    fit.save(tmp_path / "fit.pfda")
    new = DATA.assign(pid=DATA.pid.mask(DATA.index == 0), id=DATA.id.mask(DATA.index == 0))[:130]
    for each in (fit, load(tmp_path / "fit.pfda")):
        assert np.allclose(each.predict(new), plain.predict(new))
        assert np.allclose(each.predict(new, given=DATA[::2]), plain.predict(new, given=DATA[::2]))
        for subject in ("B:3", ("B", 3), [("B", 3)]):
            assert np.allclose(each.subject_curves(subject), plain.subject_curves(23))
    assert np.allclose(fit.predict(new[["t", "site"]]), plain.predict(new[["t", "site"]]))
    assert np.allclose(fit.simulate(seed=1).y, plain.simulate(seed=1).y)
    assert set(fit.simulate(seed=np.random.RandomState(0))) == {"t", "site", "pid", "y"}
    assert fit.get_robustcov_results(DATA.pid // 2).bse.notna().all()


def test_a_part_of_an_id_is_refused():
    encoding = build_design(parse_formula("y ~ t %|% site:pid"), DATA).encoding
    with pytest.raises(DataError, match="no column 'site'"):
        encoding.encode(DATA[["t", "pid"]], responses=False)


def test_colons_in_ids_do_not_merge_them():
    data = DATA.assign(a=np.where(DATA.id % 2, "x:y", "x"), b=np.where(DATA.id % 2, "z", "y:z"))
    assert len(build_design(parse_formula("y ~ t %|% a:b"), data).rows.ids) == 2


def test_scalar_models():
    data = DATA.assign(z=DATA.id * 1.5)
    with pytest.raises(DataError, match="site:id"):
        build_scalar_design(parse_formula("z ~ curve(y) + t %|% pid"), data)
    design = build_scalar_design(parse_formula("z ~ curve(y) + t %|% site:pid"), data)
    assert np.array_equal(design.cases.response, np.arange(40) * 1.5)
    assert design.encoding.encode(data[-6:], responses=False).ids.tolist() == ["B:19"]


@pytest.mark.parametrize(
    "data",
    [DATA, sites(150).sample(frac=1, random_state=0), sites(visits=np.arange(6)).sort_values("t")],
)
def test_restarting_ids_get_a_warning(data):
    with pytest.warns(PfdaWarning, match=r"%\|% site:pid"):
        build_design(parse_formula("y ~ t %|% pid + site"), data)


@pytest.mark.parametrize("seed", range(3))
def test_covariates_that_change_get_none(seed):
    data, rng = sites(seed=seed), np.random.default_rng(seed)
    data = data.assign(arm=(data.t > 5) ^ (data.id % 2 == 0), ill=rng.random(240) < 0.4)
    build_design(parse_formula("y ~ t %|% id + arm + ill"), data.sort_values("ill"))


def test_a_number_for_a_padded_id():
    fit = pfda("y ~ t %|% id", DATA.assign(id=DATA.id.map("{:03}".format)), **QUICK)
    with pytest.warns(PfdaWarning, match="'007'. One is text"):
        fit.predict({"id": 7, "t": 5.0})
    fit.predict({"id": 70, "t": 5.0})


def test_huge_tables_are_refused(fit):
    at = np.linspace(1, 9, 10**6)
    with pytest.raises(PfdaError, match=r"1,000,000 by 1,000,000 points.*GB"):
        fit.covariance(at)
    with pytest.raises(PfdaError, match=r"40 subjects at 1,000,000 points.*GB"):
        fit.subject_curves(at=at)
