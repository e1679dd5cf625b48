"""The transformer keeps scikit-learn's rules, and gives the scores of `pfda`."""

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose

from pfda_py import PfdaError, pfda

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from pfda_py.sklearn import CurveScores

FORMULA, DATA = "y ~ t %|% id", simulated.single(60).data
PLAIN = {"k": 2, "errors": "independent"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_matrix_form_passes_the_estimator_checks():
    results = estimator_checks.check_estimator(CurveScores())
    assert sum(each["status"] == "passed" for each in results) > 40
    for name in ("set_output_transform_pandas", "transformer_get_feature_names_out_pandas"):
        getattr(estimator_checks, f"check_{name}")("CurveScores", CurveScores(**PLAIN))


def test_a_fit_sees_only_the_subjects_in_x():
    data = DATA.assign(id="p" + DATA.id.map(str))
    step = clone(CurveScores(FORMULA, data, **PLAIN)).set_output(transform="pandas")
    new = pd.DataFrame({"id": ["p55", "p41", "p55"]}, [7, 8, 9])
    found = step.fit(pd.DataFrame({"id": data.id.unique()[:40]})).transform(new)
    expected = pfda(FORMULA, data[DATA.id < 40], **PLAIN).transform(data).loc[new.id]
    pd.testing.assert_frame_equal(found, expected.set_axis(new.index))
    with pytest.raises(PfdaError, match="no id 'p99'"):
        step.transform(pd.DataFrame({"id": ["p99"]}))


def test_a_matrix_with_gaps_is_its_long_frame():
    long = DATA.assign(t=DATA.t.round(1) ** 2).drop_duplicates(["id", "t"])
    wide = long.pivot(index="id", columns="t", values="y")
    step = CurveScores(**PLAIN)
    assert_allclose(step.fit_transform(wide), pfda(FORMULA, long, **PLAIN).scores, atol=1e-6)
    assert not step.transform(wide[:2] * np.nan).any()
    with pytest.raises(PfdaError, match="other points"):
        step.transform(wide.iloc[:, ::-1])


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_options_can_be_searched():
    target = pfda(FORMULA, DATA, **PLAIN).scores.PC2
    pipeline = make_pipeline(CurveScores(FORMULA, DATA, errors="independent"), LinearRegression())
    search = GridSearchCV(pipeline, {"curvescores__k": [1, 2]}, cv=2)
    assert search.fit(target.index.to_frame(), target).best_params_ == {"curvescores__k": 2}
