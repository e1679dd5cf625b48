"""From matrices and wide columns to a long frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pfda_py.design import build_scalar_design
from pfda_py.errors import PfdaError, PfdaWarning
from pfda_py.formula import parse_formula
from pfda_py.reshape import to_long

X = np.array([[1, 2, np.nan], [4, 5, 6]])
W = np.array([[7, 8], [9, 10]])


def test_matrices_on_different_grids_reach_the_design_unchanged():
    data = pd.DataFrame({"y": [0.5, 2], "g": pd.Categorical(["u", "v"])}, index=["a", "b"])
    for time, term, length in (("t", "curve(w)", 8), ({"w": "s"}, "curve(w, s)", 6)):
        long = to_long(data, {"x": X, "w": W}, domain={"w": [1.5, 1]}, time=time)
        assert (len(long), long.g.dtype) == (length, data.g.dtype)
        formula = parse_formula(f"y ~ curve(x) + {term} + t %|% id")
        cases = build_scalar_design(formula, long).cases
        x, w = cases.curves
        assert (list(cases.ids), list(cases.response)) == (["a", "b"], [0.5, 2])
        assert_array_equal([x.points, x.values], [[0, 1, 0, 1, 2], [1, 2, 4, 5, 6]])
        assert_array_equal([w.points, w.values], [[1, 1.5, 1, 1.5], [8, 7, 10, 9]])


def test_stubs():
    wide = {"who": ["b", "a"], "x_10": [1, 2], "x_2.5": ["3", "NA"], "x1": [0, 1], "w10": [5, 6]}
    long = to_long(wide, ["x", "w"], subject="who", time="day")
    expected = {
        "who": list("bbaa"),
        "day": [2.5, 10] * 2,
        "x": [3, 1, np.nan, 2],
        "w": [np.nan, 5, np.nan, 6],
        "x1": [0, 0, 1, 1],
    }
    pd.testing.assert_frame_equal(long, pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("labels", "points"),
    [
        (["pre", "post"], [0, 1]),
        (["850", "900.5"], [850, 900.5]),
        (["nm_-2", "nm_4"], [-2, 4]),
        (["week-2", "week-4"], [2, 4]),
        (["week-2", "week0"], [-2, 0]),
        (["1h", "24h"], [1, 24]),
        ([850, 900], [850, 900]),
    ],
)
def test_points_come_from_the_labels(labels, points):
    wide = pd.DataFrame(W, columns=labels)
    for long in (to_long(wide, {"w": labels}), to_long(curves={"w": wide})):
        assert_array_equal(long.T, [[0, 0, 1, 1], points * 2, [7, 8, 9, 10]])


def test_a_stub_reads_hyphens_as_labels_do():
    assert to_long({"x-1": [1], "x-2": [2], "x-10": [3]}, "x").t.tolist() == [1, 2, 10]
    assert to_long({"x-2": [1], "x0": [2], "x1": [3]}, "x").t.tolist() == [-2, 0, 1]


@pytest.mark.parametrize("labels", [[".5h", ".75h"], ["0,5", "0,75"], ["day-7", "day-3"]])
def test_doubtful_labels_are_pointed_out(labels):
    with pytest.warns(PfdaWarning, match="domain="):
        to_long(curves={"w": pd.DataFrame(W, columns=labels)})


def test_labels_that_are_dates_or_unreadable():
    days = ["2020-01-02", "2020-03-01"]
    assert to_long(curves={"w": pd.DataFrame(W, columns=days)}).t.diff()[1].days == 59
    with pytest.warns(PfdaWarning, match="Give the points with domain="):
        assert to_long(curves={"w": pd.DataFrame(W, columns=["30min", "2h"])}).t.max() == 1


def test_frames_are_matched_by_label_and_keep_dates():
    dates = pd.date_range("2020-01-01", periods=2, tz="Europe/Oslo")
    matrix = pd.DataFrame(W, index=pd.Index([0, 1], name="id"), columns=dates)
    for data in (pd.DataFrame({"id": [1, 0]}), pd.DataFrame(index=[1, 0])):
        long = to_long(data, {"w": matrix})
        assert long.to_dict("list") == {"id": [1, 1, 0, 0], "t": [*dates] * 2, "w": [9, 10, 7, 8]}


def test_masked_values_are_gaps():
    assert_array_equal(to_long(curves={"w": np.ma.masked_equal(W, 8)}).w, [7, np.nan, 9, 10])


@pytest.mark.parametrize(
    ("data", "curves", "options", "says"),
    [
        ({"x": X}, None, {}, "curves must name"),
        (None, X, {}, "curves must name"),
        (None, "x", {}, "pass their frame"),
        ({"y": [1, 2]}, {"x": X.T}, {}, "2 subjects.*Transpose"),
        (None, {"x": [1, 2]}, {}, r"shape \(2,\)"),
        (None, {"x": [[1, 2], [3]]}, {}, "differ in length"),
        (None, {"x": [["1", "3,5"]]}, {}, "decimal comma"),
        (None, {"x": X}, {"domain": [1, 2]}, "3 columns"),
        (None, {"x": X}, {"domain": [1, 2, 2]}, "2.0 twice"),
        (None, {"x": X}, {"domain": {"xx": [1, 2, 3]}}, "Did you mean 'x'"),
        (None, {"x": X, "w": W}, {"domain": {"w": ["2020-01-01", "2020-01-02"]}}, "kinds"),
        ({"id": [1, 1]}, {"x": X}, {}, "1 repeated"),
        ({"t": [1, 2]}, {"x": X}, {}, "two columns named 't'"),
        ({"dose_1": [1]}, "dos", {}, "Did you mean 'dose'"),
        ({"pre": [1]}, {"x": ["pree"]}, {}, "Did you mean 'pre'"),
        ({"y": [1, 2]}, {"x": pd.DataFrame(X, index=[5, 6])}, {}, "to_numpy"),
    ],
)
def test_refusals(data, curves, options, says):
    with pytest.raises(PfdaError, match=says):
        to_long(data, curves, **options)
