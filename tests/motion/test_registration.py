"""Landmark registration undoes known warps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import PchipInterpolator

from pfda_py import DataError, datasets, load, pfda, register

FORMULA, KINDS = "x %&% y ~ t %|% id", ["peak", "trough"]
SHIFTS = np.linspace(-0.08, 0.08, 9)
TIMES = pd.DataFrame({"a": 0.25 + SHIFTS, "b": 0.75 - SHIFTS / 2})


@pytest.fixture(scope="module")
def data():
    """One sine and one line under nine warps, each at its own number of points."""
    parts = []
    for i, own in TIMES.iterrows():
        u = np.linspace(0, 1, 80 + 7 * i)
        t = PchipInterpolator([0, 0.25, 0.75, 1], [0, *own, 1])(u)
        parts.append(
            pd.DataFrame({"id": i, "t": t, "x": np.sin(2 * np.pi * u), "y": u, "g": i % 2})
        )
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(("landmarks", "error"), [(TIMES, 3e-3), (KINDS, 0.02)])
def test_a_known_warp_is_undone(data, landmarks, error):
    gappy = data[(data.index % 11 > 0) | data.t.isin([0, 1])].sample(frac=1, random_state=0)
    found = register(FORMULA, gappy, landmarks=landmarks)
    assert list(found.data) == list(data) and (found.data.g == found.data.id % 2).all()
    assert_allclose(found.data.x, np.sin(2 * np.pi * found.data.t), atol=error)
    assert_allclose(found.data.y, found.data.t, atol=error)
    assert_allclose(found.landmarks.sort_index(), TIMES, atol=error / 4)
    assert_allclose(found.targets, [0.25, 0.75], atol=error / 4)


def test_new_subjects_are_aligned_alike_after_saving(data, tmp_path):
    found = register(FORMULA, data, landmarks=KINDS)
    found.save(tmp_path / "warps.pfda")
    opened = load(tmp_path / "warps.pfda")
    assert_allclose(opened.transform(data[data.id == 8]), found.data[found.data.id == 8])
    assert opened.warps.equals(found.warps) and opened.data.equals(found.data)
    assert len(opened.plot().axes) == 3


def test_timing_can_be_a_predictor(data):
    found = register(FORMULA, data, landmarks=KINDS)
    timed = found.data.join(found.landmarks, on="id")
    fit = pfda("score ~ peak1 + t %|% id", timed.assign(score=SHIFTS[timed.id]), driver="flars")
    assert fit.refit().params["peak1"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("landmarks", "message"),
    [
        (TIMES.drop(4), "id 4 lacks a landmark"),
        (TIMES.assign(b=TIMES.b.where(TIMES.index != 2, 0.1)), "id 2 has landmarks out of order"),
        (TIMES.assign(b=TIMES.b.where(TIMES.index != 3, 7)), "id 3 has a landmark that is not"),
        (KINDS[::-1], "id 0 has no clear trough then peak"),
    ],
)
def test_faulty_landmarks_name_the_subject(data, landmarks, message):
    with pytest.raises(DataError, match=message):
        register(FORMULA, data, landmarks=landmarks)


def test_aligned_knees_peak_together(published):
    found = register("knee %&% hip ~ cycle %|% boy", datasets.load("gait"))
    peaks = found.data.pivot(index="cycle", columns="boy", values="knee").idxmax()
    assert peaks.std() < found.landmarks.peak.std()
