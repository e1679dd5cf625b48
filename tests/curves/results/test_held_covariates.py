"""A curve that holds a covariate at a value which describes nobody says so."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pfda_py import PfdaWarning, load, pfda

pytestmark = pytest.mark.filterwarnings("error::pfda_py.PfdaWarning")


def trial(scatter=0.0):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(80), 5)
    t = np.tile(np.arange(0.0, 17, 4), 80) + rng.uniform(0, scatter, 400)
    data = pd.DataFrame({"id": ids, "t": t, "x": ids % 2, "age": rng.uniform(40, 80, 80)[ids]})
    y = rng.normal(size=80)[ids] - data.x * t / 8 + rng.normal(0, 0.5, 400)
    return data.assign(y=y, arm=np.where(data.x, "B", "A"), noise=rng.normal(size=400))


def fit(terms, data):
    return pfda(f"y ~ t %|% id + {terms}", data, k=1, errors="independent")


@pytest.mark.parametrize("scatter", [0, 4])
@pytest.mark.parametrize(
    "made",
    [
        *("x * t", "(x + 1) * t", "(x - 0.5) * t**2", "x * (t > 6)", "(x - 0.5) * (t // 4)"),
        *("age * sqrt(t + 1)", "t * (id % 7)", "x * (id % 3)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*misses the data")
def test_a_column_made_by_hand_is_named(made, scatter):
    data = trial(scatter)
    result = fit("arm + age + made", data.assign(made=data.eval(made)))
    with pytest.warns(PfdaWarning, match="'made' .* describes nobody"):
        result.difference("arm")
    result.mean_curve(covariates={"arm": "A", "made": 0})


def test_the_advised_term_gives_the_difference(tmp_path):
    data = trial().eval("product = x * t")
    fit("arm + product", data).save(tmp_path / "fit.pfda", subjects=False)
    with pytest.warns(PfdaWarning, match="'product' follows from 't' and 'arm'") as caught:
        load(tmp_path / "fit.pfda").difference("arm")
    term = re.search("such as (.*) in its", str(caught[0].message))[1]
    found = fit(f"arm + {term}", data).difference("arm", [0, 16]).estimate
    assert np.diff(found).item() == pytest.approx(-2, abs=0.4)


def test_the_age_at_each_visit_is_named():
    with pytest.warns(PfdaWarning, match="'age' follows from 't'"):
        fit("age", trial(4).eval("age = age + t / 52")).subject_curves(0)


def test_a_bare_mean_curve_names_a_zero_outside_the_data():
    result = fit("arm * t + age + noise", trial())
    with pytest.warns(PfdaWarning, match="sets 'age' to zero") as caught:
        bare = result.mean_curve()
    mean, zero = (
        result.mean_curve(covariates=each)
        for each in re.findall(r'covariates="(\w+)"', str(caught[0].message))
    )
    assert_allclose(zero, bare)
    assert (mean.se < zero.se).all()
    result.mean_curve(deriv=1), result.mean_curve(by="arm"), result.features(), result.centiles()
    result.mean_curve(since=4)
    fit("arm + I(age - 60) + noise", trial()).mean_curve()
