"""Reading data with a scalar response."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfda_py.design import build_design, build_scalar_design
from pfda_py.errors import DataError, FormulaError, PfdaError, PfdaWarning
from pfda_py.formula import parse_formula

EVERYTHING = "y ~ curve(x) + block(a, scale(b)) + curve(w, s) + g + gp(b, by=p) + t %|% id"
BY_SUBJECT = {
    "id": list("abcde"),
    "y": [1.0, 4, 2, 8, 5],
    "a": [3.0, 1, 4, 1, 5],
    "b": [2.0, 7, 1, 8, 3],
    "g": list("uvuvv"),
    "p": list("qqrrk"),
}


@pytest.fixture
def data():
    frame = pd.DataFrame({name: np.repeat(values, 3) for name, values in BY_SUBJECT.items()})
    return frame.assign(t=[0, 1, 2] * 5, s=[9, 8, 7] * 5, x=np.arange(15.0), w=np.arange(15.0) ** 2)


def build(text, data, **options):
    return build_scalar_design(parse_formula(text, scalar="driver" in options), data, **options)


@pytest.mark.parametrize("form", ["sorted", "shuffled", "nullable", "dict", "polars", "index"])
def test_every_term(data, form):
    if form == "polars":
        data = pytest.importorskip("polars").DataFrame(data.to_dict("list"))
    elif form != "sorted":
        data = data.sample(frac=1, random_state=1)
        data = {
            "nullable": data.convert_dtypes(),
            "dict": data.to_dict("list"),
            "index": data.set_index(["id", "t"]),
        }.get(form, data)
    design = build(EVERYTHING, data, groups="p")
    encoding, b = design.encoding, np.array(BY_SUBJECT["b"])
    assert (design.driver, design.dropped_rows, design.lost_subjects) == ("gfera", 0, 0)
    assert encoding.components == ("x", "block(a, scale(b))", "w")
    assert (encoding.block_columns, encoding.covariate_names) == ((("a", "scale(b)"),), ("g[T.v]",))
    assert [axis.name for axis in encoding.axes] == ["t", "s"]
    assert_array_equal(design.groups, [1, 1, 2, 2, 0])
    for cases in (design.cases, encoding.encode(data, responses=True)):
        x, w = cases.curves
        assert (list(cases.ids), list(cases.gp_groups)) == (list("abcde"), list("qqrrk"))
        assert_array_equal(cases.response, BY_SUBJECT["y"])
        assert_array_equal(cases.covariates.T, [[0, 1, 0, 1, 1]])
        assert_allclose(cases.blocks[0].T, [BY_SUBJECT["a"], (b - b.mean()) / b.std(ddof=1)])
        assert_array_equal(cases.gp_inputs.T, [b])
        assert_array_equal(x.subjects, np.repeat(range(5), 3))
        assert_array_equal([x.points, x.values], [[0, 1, 2] * 5, range(15)])
        assert_array_equal([w.points[:4], w.values[:4]], [[7, 8, 9, 7], [4, 1, 0, 25]])


@pytest.mark.parametrize("step", [1, -1])
def test_gaps_drop_nothing_and_equal_rows_share_arrays(data, step):
    data.loc[[1, 3, 4, 5], "x"] = np.nan
    text = "y ~ curve(x) + curve(I(2 * x), t) + curve(w) + curve(sqrt(w)) + t %|% id"
    design = build(text, data[::step], missing="raise")
    x, doubled, w, root = design.cases.curves
    assert (design.dropped_rows, len(design.cases.ids), len(w.values)) == (0, 5, 15)
    assert_array_equal(
        [x.subjects[:3], x.points[:3], x.values[:3]], [[0, 0, 2], [0, 2, 0], [0, 2, 6]]
    )
    assert x.subjects is doubled.subjects and x.points is doubled.points
    assert w.subjects is root.subjects and w.points is root.points
    assert not np.shares_memory(w.values, data["w"].to_numpy())


def test_scalars_on_some_rows_and_lost_subjects(data):
    data.loc[data.t != 1, ["y", "g", "a"]] = None
    data.loc[4, "a"] = None
    data.loc[14, "id"] = None
    design = build(EVERYTHING, data)
    cases = design.cases
    assert (design.dropped_rows, design.lost_subjects) == (4, 1)
    assert (list(cases.ids), list(cases.all_ids)) == (list("acde"), list("abcde"))
    assert_array_equal([cases.positions, cases.response], [[0, 2, 3, 4], [1, 2, 8, 5]])
    assert_array_equal(cases.curves[0].subjects, [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3])
    assert cases.blocks[0][:, 1].mean() == pytest.approx(0)
    with pytest.raises(DataError, match=r"'id' in 1 row .*'a' in 1 subject \(first id 'b'\)"):
        build(EVERYTHING, data, missing="raise")


@pytest.mark.parametrize(
    ("name", "value", "shown"),
    [
        ("y", 9, "4.0 and 9.0"),
        ("a", 9, "1.0 and 9.0"),
        ("g", "u", "'v' and 'u'"),
        ("p", "z", "'q'"),
    ],
)
def test_a_scalar_that_varies(data, name, value, shown):
    data.loc[5, name] = value
    with pytest.raises(DataError, match=f"'{name}' must be constant .* id 'b' has {shown}"):
        build(EVERYTHING, data)


def test_binary_responses(data):
    data["y"] = ["Yes", "YES", "NA"] + ["no"] * 6 + ["Yes"] * 6
    design = build(EVERYTHING, data)
    assert design.encoding.levels == ("no", "Yes")
    assert_array_equal(design.cases.response, [1, 0, 0, 1, 1])
    assert_array_equal(design.encoding.encode(data[:3], responses=True).response, [1])
    assert build(EVERYTHING, data.assign(y=1 * (data.a > 2))).encoding.levels == (0, 1)


def test_each_row_is_a_subject_without_the_operator():
    data = pd.DataFrame(BY_SUBJECT, index=[7, 7, 3, 2, 2]).assign(a=[3, None, 4, 1, 5])
    design = build("y ~ block(a, b) + g", data)
    assert (list(design.cases.ids), list(design.cases.all_ids)) == ([7, 3, 2, 2], [7, 7, 3, 2, 2])
    assert (design.encoding.subject_name, design.dropped_rows, design.lost_subjects) == (None, 1, 1)
    assert_array_equal(design.cases.blocks[0].T, [[3, 4, 1, 5], [2, 1, 8, 3]])


def test_the_dot_is_settled_at_the_fit(data):
    data = data.rename(columns={"w": "w `1`"}).assign(one=1, none=np.nan).rename_axis("row")
    with pytest.warns(PfdaWarning, match="constant or empty: 'one', 'none'"):
        encoding = build("y ~ block(b) + . - s + t %|% id", data, groups="p").encoding
    assert encoding.components == ("block(b)", "x", "w `1`")
    assert encoding.covariate_terms == ("a", "g")
    cases = encoding.encode(data[:3].assign(x=5, extra=1).drop(columns="y"), responses=False)
    assert cases.response is None
    assert_array_equal([cases.curves[0].values, cases.curves[1].values], [[5, 5, 5], [0, 1, 4]])


def test_the_dot_skips_what_varies_only_among_lost_subjects(data):
    data = data.assign(y=data.y.where(data.id != "a"), rare=data.id == "a")
    with pytest.warns(PfdaWarning, match="'rare'"):
        design = build("y ~ . + gp(a, by=p) + t %|% id", data, driver="flars")
    assert design.encoding.covariate_terms == ("b", "g")


def test_selection_allows_duplicates_and_more_candidates_than_subjects():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 9))).add_prefix("v")
    data = data.assign(y=[1, 2, 4, 3], twin=data.v0)
    assert_array_equal(
        build("y ~ .", data, driver="flars").cases.covariates, data.drop(columns="y")
    )
    with pytest.raises(DataError, match="'twin' duplicates 'v0'"):
        build("y ~ block(v1, v2) + v0 + twin", data)
    with pytest.raises(DataError, match="8 columns, too many for 4 subjects"):
        build("y ~ block(v1, v2) + .", data)


@pytest.mark.parametrize(
    ("text", "changes", "options", "says"),
    [
        (EVERYTHING, {"x": np.nan}, {}, "'x' is missing everywhere"),
        (EVERYTHING, {"s": 2}, {}, "'w' is observed at only one value of 's': 2"),
        (EVERYTHING, {"x": 3}, {}, "'x' is constant: it is always 3"),
        (EVERYTHING, {"x": "<5"}, {}, "detection limit"),
        (EVERYTHING, {"a": 3}, {}, r"\(column 'a'\) is constant"),
        (EVERYTHING, {"y": 3}, {}, "response 'y' is constant"),
        (EVERYTHING, {"y": np.nan}, {}, "No subject is complete.*'y' in 5 subjects"),
        (EVERYTHING, {"id": None}, {}, "No subject is complete.*'id' in 15 rows"),
        (EVERYTHING, {"h": 1}, {"groups": "h"}, "only one group"),
        (EVERYTHING, {}, {"groups": "pp"}, "Did you mean 'p'"),
        (EVERYTHING, {}, {"groups": [1]}, "name of a column"),
        (EVERYTHING, {}, {"driver": "flar"}, "Did you mean 'flars'"),
        (EVERYTHING, {}, {"driver": "additive"}, "use 'gfera' or 'flars'"),
        ("y ~ curve(log(x)) + t %|% id", {}, {}, "infinite in 1 row"),
        ("y ~ curve(x, s) + tt %|% id", {}, {}, "no column 'tt'"),
        ("y ~ block(a, g)", {}, {}, "'g' must hold numbers"),
        ("y ~ block(a, C(b))", {}, {}, "gives categories"),
        ("y ~ . - ww + t %|% id", {}, {}, "no column 'ww'. Did you mean 'w'"),
        ("y ~ . + t %|% id", {"my note": list("xyz") * 5}, {}, r"'x' and 'y'.*\. - `my note`"),
        ("y ~ . - x - w - s + t %|% id", {}, {}, "needs a curve or a block"),
        ("y ~ t %|% id", {}, {"driver": "flars"}, "no candidates"),
    ],
)
def test_refusals(data, text, changes, options, says):
    with pytest.raises(PfdaError, match=says):
        build(text, data.assign(**changes), **options)


def test_too_few_subjects_and_the_wrong_builder(data):
    with pytest.raises(DataError, match="only one usable subject: 'a'"):
        build(EVERYTHING, data[:3])
    with pytest.raises(DataError, match="empty"):
        build(EVERYTHING, data[:0])
    with pytest.raises(PfdaError, match="scalar response"):
        build_design(parse_formula(EVERYTHING), data)


def test_new_data_reuse_transforms_axes_and_context(data):
    data["t"] = pd.Timestamp("1970-01-11") + pd.to_timedelta(data.t, "D")
    text = "y ~ curve(center(x)) + block(center(a), I(b * k)) + t %|% id"
    encoding = build(text, data, context={"k": 2, "unused": 0}).encoding
    cases = encoding.encode(data[:2], responses=False)
    assert_allclose([cases.curves[0].points, cases.curves[0].values], [[10, 11], [-7, -6]])
    assert_allclose(cases.blocks[0], [[0.2, 4]])
    assert encoding.context == {"k": 2}
    with pytest.raises(DataError, match="fitted on dates"):
        encoding.encode(data.assign(t=1), responses=False)
    with pytest.raises(FormulaError, match="Pass it again"):
        dataclasses.replace(encoding, context={}).encode(data, responses=False)


def test_new_data_may_have_no_usable_subject(data):
    encoding = build(EVERYTHING, data).encoding
    for new, count in ((data[:0], 0), (data.assign(a=None), 5), (data.assign(id=None), 0)):
        cases = encoding.encode(new, responses=True)
        assert (len(cases.all_ids), len(cases.ids), len(cases.gp_groups)) == (count, 0, 0)
        assert (cases.covariates.shape, cases.blocks[0].shape) == ((0, 1), (0, 2))
        assert cases.response.size == cases.curves[0].values.size == 0


def test_the_encoding_needs_no_pickle(data):
    pending = [build(EVERYTHING + " + .", data).encoding]
    while pending:
        value = pending.pop()
        if dataclasses.is_dataclass(value):
            assert value.__dataclass_params__.frozen
            pending += vars(value).values()
        elif isinstance(value, dict | tuple):
            pending += value.values() if isinstance(value, dict) else value
        elif isinstance(value, np.ndarray):
            assert value.dtype != object
        else:
            assert isinstance(value, int | float | str | pd.Index | None)
