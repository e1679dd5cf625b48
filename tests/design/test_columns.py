"""The input layer: containers, dtypes, missing values, responses, drivers and time."""

import io
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfda_py.design import build_design
from pfda_py.errors import DataError, PfdaError, PfdaWarning
from pfda_py.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = "y ~ t %|% id"
FULL = "y ~ t %|% id + age + sex"


@pytest.fixture
def data():
    generator = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": generator.integers(2, 90, 24).astype(float),
            "z": generator.normal(size=24),
            "t": np.tile([0.0, 1.0, 3.0, 7.0], 6),
            "id": np.repeat(np.arange(6), 4),
            "age": np.repeat([31.0, 45, 52, 38, 60, 47], 4),
            "sex": np.repeat(list("mffmfm"), 4),
            "b": np.arange(24) % 3 // 2,
        }
    )


def build(data, text=PLAIN, **options):
    return build_design(parse_formula(text), data, **options)


def assert_same_rows(rows, expected):
    for name in ("responses", "domains", "covariates", "subjects", "positions"):
        assert_array_equal(getattr(rows, name), getattr(expected, name), strict=True)


def put(data, name, value, row=5):
    column = data[name].astype(object)
    column.iloc[row] = value
    return data.assign(**{name: column})


def test_clean_data(data):
    design = build(data, FULL)
    assert_array_equal(design.rows.responses, data[["y"]])
    assert_array_equal(design.rows.domains, data[["t"]])
    assert_array_equal(design.rows.covariates, np.c_[data.age, data.sex == "m"])
    pd.testing.assert_index_equal(design.rows.ids, pd.Index(np.arange(6), name="id"))
    assert design.encoding.covariate_names == ("age", "sex[T.m]")
    assert design.encoding.covariate_terms == ("age", "sex")
    assert (design.driver, design.dropped_rows, design.lost_subjects) == ("single.continuous", 0, 0)


def test_the_callers_frame_is_neither_changed_nor_shared(data):
    before = data.copy()
    design = build(data, FULL)
    for array in (design.rows.responses, design.rows.domains, design.rows.subjects):
        array[:] = 0
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(design.frame, data[["y", "t", "age", "sex", "id"]])
    assert not np.shares_memory(design.frame.y.to_numpy(), data.y.to_numpy())


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: "p" + ids.astype(str),
        lambda ids: ids + 0.5,
        lambda ids: pd.Categorical(ids, categories=[9, 5, 4, 3, 2, 1, 0]),
        lambda ids: (ids + 2**60).astype("Int64"),
        lambda ids: ids.map(lambda i: i if i < 3 else f"s{i}"),
        lambda ids: pd.to_datetime(ids, unit="D"),
    ],
)
def test_shuffled_rows_and_any_ids(data, relabel):
    shuffled = data.assign(id=relabel(data.id)).sample(frac=1, random_state=1)
    rows = build(shuffled).rows
    assert_array_equal(rows.subjects, data.id[shuffled.index])
    assert list(rows.ids[rows.subjects]) == list(shuffled.id)
    assert_array_equal(rows.responses[:, 0], shuffled.y)
    assert rows.index.equals(shuffled.index)


@pytest.mark.parametrize("levels", [["sex"], ["id", "t"], ["id"]])
def test_duplicated_and_multilevel_indexes(data, levels):
    data.loc[5, "age"] = np.nan
    text = "log(y) ~ t %|% id + I(age * t) + sex"
    design = build(data.set_index(levels), text)
    assert_same_rows(design.rows, build(data, text).rows)
    assert (design.dropped_rows, len(design.rows.index)) == (1, 24)
    pd.testing.assert_frame_equal(design.frame, data[["y", "t", "age", "sex", "id"]])


@pytest.mark.parametrize("name", ["y", "t", "id", "age", "sex"])
@pytest.mark.parametrize("blank", [None, np.nan, pd.NA])
def test_a_missing_value_drops_its_row(data, name, blank):
    design = build(put(data, name, blank), FULL)
    assert_array_equal(design.rows.positions, np.delete(np.arange(24), 5))
    assert design.dropped_rows == 1
    with pytest.raises(DataError, match=rf"'{name}' in 1 row \(first at index 5\)"):
        build(put(data, name, blank), FULL, missing="raise")


@pytest.mark.parametrize("name", ["id", "sex"])
def test_a_blank_label_is_missing(data, name):
    assert build(put(data, name, " "), FULL).dropped_rows == 1


def test_one_missing_response_keeps_the_other(data):
    data.loc[[1, 2], "y"] = data.loc[[2, 3], "z"] = np.nan
    design = build(data, "center(y) %&% z ~ t %|% id")
    assert_allclose(design.rows.responses, np.c_[data.y - data.y.mean(), data.z][data.index != 2])
    assert_same_rows(design.encoding.encode(data, responses=True), design.rows)
    with pytest.raises(DataError, match="'z' is missing in every"):
        build(data.assign(z=None), "y %&% z ~ t %|% id")


def test_short_and_lost_subjects_and_tied_times(data):
    data.loc[1:7, "y"] = np.nan
    data.loc[9, "t"] = 0
    design = build(data)
    assert list(design.rows.ids) == [0, 2, 3, 4, 5]
    assert list(np.bincount(design.rows.subjects)) == [1, 4, 4, 4, 4]
    assert (design.dropped_rows, design.lost_subjects) == (7, 1)


@pytest.mark.parametrize(
    "dtype",
    [
        "int8",
        "uint16",
        "float16",
        "float32",
        "Int64",
        "Float32",
        "int32[pyarrow]",
        "double[pyarrow]",
        object,
    ],
)
def test_numeric_dtypes(data, dtype):
    pytest.importorskip("pyarrow")
    text = "y ~ t %|% id + age + I(age * age)"
    converted = data.astype(dict.fromkeys(["y", "t", "id", "age"], dtype))
    assert_same_rows(build(converted, text).rows, build(data, text).rows)


@pytest.mark.parametrize("dtype", [object, "str", "string", "string[pyarrow]", "category"])
def test_text_dtypes(data, dtype):
    pytest.importorskip("pyarrow")
    converted = data.astype(dict.fromkeys(["y", "t", "id", "sex"], str))
    converted = converted.astype(dict.fromkeys(["y", "t", "id", "sex"], dtype))
    for text in (FULL, "y ~ sqrt(t) %|% id + I(sex == 'm')"):
        assert_same_rows(build(converted, text).rows, build(data, text).rows)


def test_other_containers(data):
    polars, _ = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data.loc[2, ["y"]] = data.loc[3, ["sex"]] = None
    frame = polars.from_pandas(data)
    containers = [
        data.to_dict("list"),
        data.to_records(),
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.assign(age=data.age.map(Decimal)),
        frame,
        frame.lazy(),
        frame.cast({"y": polars.Int32, "sex": polars.Categorical}),
        frame.cast({"sex": polars.Enum(["f", "m"])}),
    ]
    for container in containers:
        design = build(container, FULL)
        assert_same_rows(design.rows, build(data, FULL).rows)
        assert design.encoding.covariate_names == ("age", "sex[T.m]")


DATES = pd.Series(pd.Timestamp("2021-03-25") + pd.to_timedelta(np.tile([0, 1, 3, 7], 6), "D"))
DAY = 18_711


@pytest.mark.parametrize(
    ("times", "origin"),
    [
        (lambda: DATES, DAY),
        (lambda: DATES.astype("datetime64[s]"), DAY),
        (lambda: DATES.dt.date, DAY),
        (lambda: DATES.dt.to_period("D"), DAY),
        (lambda: DATES.dt.strftime("%Y-%m-%d"), DAY),
        (lambda: DATES.astype("timestamp[us][pyarrow]"), DAY),
        (lambda: DATES.dt.date.astype("date32[pyarrow]"), DAY),
        (lambda: DATES.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"), DAY),
        (lambda: DATES.dt.tz_localize("UTC").convert_dtypes(dtype_backend="pyarrow"), DAY),
        (lambda: DATES - DATES[0], 0),
        (lambda: (DATES - DATES[0]).astype("duration[s][pyarrow]"), 0),
    ],
)
def test_dates_and_durations_are_days(data, times, origin):
    pytest.importorskip("pyarrow")
    column = times().where(data.index != 2)
    design = build(data.assign(t=column))
    (axis,) = design.encoding.axes
    expected = data.t.drop(2).to_numpy() + origin
    assert_array_equal(design.rows.domains[:, 0], expected)
    assert axis.unit == "days"
    assert_array_equal(axis.to_numbers(column.dropna()), expected)
    assert_array_equal(axis.to_numbers(axis.from_numbers(expected + 0.25)), expected + 0.25)


def test_axes_speak_the_callers_type(data):
    def axis(times):
        return build(data.assign(t=times)).encoding.axes[0]

    numbers, dates, durations = axis(data.t), axis(DATES), axis(DATES - DATES[0])
    zoned = axis(DATES.dt.tz_localize("Asia/Tokyo"))
    assert (numbers.unit, numbers.to_numbers(2).tolist()) == (None, [2.0])
    assert dates.to_numbers(["2021-03-25", "2021-03-25 12:00"]).tolist() == [DAY, DAY + 0.5]
    assert durations.to_numbers("36h") == durations.to_numbers([1.5]) == 1.5
    assert zoned.to_numbers("2021-03-25 09:00") == zoned.to_numbers("2021-03-25T00:00Z") == DAY
    assert str(zoned.from_numbers(np.array([DAY]))[0]) == "2021-03-25 09:00:00+09:00"
    assert durations.from_numbers(np.array([1.5])).name == "t"
    for wrong, value in [(numbers, DATES), (dates, 3.0), (dates, "2021-03-25T00:00Z")]:
        with pytest.raises(DataError, match="'t' was fitted"):
            wrong.to_numbers(value)


def test_time_since_a_date(data):
    design = build(data.assign(date=DATES, start=DATES[0]), "y ~ I(date - start) %|% id")
    assert_array_equal(design.rows.domains[:, 0], data.t)
    assert design.encoding.axes[0].kind == "duration"


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9), (86_400, 1.6e9)])
def test_extreme_units_pass_unchanged(data, scale, shift):
    data[["y", "t", "age"]] = data[["y", "t", "age"]] * scale + shift
    rows = build(data, "y ~ t %|% id + age").rows
    assert_array_equal(
        np.c_[rows.responses, rows.domains, rows.covariates], data[["y", "t", "age"]]
    )


@pytest.mark.parametrize("text", [PLAIN, "log(y) ~ sqrt(t) %|% id"])
@pytest.mark.parametrize("name", ["y", "t"])
def test_numbers_as_text(data, name, text):
    spelled = data.assign(**{name: ["", "NA", ".", *(f" {value}" for value in data[name][3:])]})
    data.loc[:2, name] = np.nan
    assert_same_rows(build(spelled, text).rows, build(data, text).rows)


@pytest.mark.parametrize("name", ["y", "t"])
@pytest.mark.parametrize(
    ("value", "cause"),
    [("3,5", "decimal comma"), ("<100", "detection limit"), ("12/03/2020", "date"), ("1_0", "NaN")],
)
def test_text_that_is_no_number(data, name, value, cause):
    with pytest.raises(DataError, match=f"'{name}' must hold numbers.*'{value}'.*index 5.*{cause}"):
        build(put(data, name, value))


def test_two_misspelt_numbers_are_never_categories(data):
    with pytest.raises(DataError, match="decimal comma"):
        build(data.assign(y=np.where(data.b, "3,5", "4,5")))


def test_files_from_other_locales(data):
    with pytest.raises(DataError, match="sep=';'"):
        build(pd.read_csv(io.StringIO(data.to_csv(sep=";", index=False))))
    with pytest.raises(DataError, match="decimal=','"):
        build(pd.read_csv(io.StringIO(data.to_csv(decimal=",", index=False))))
    padded = pd.read_csv(io.StringIO(data.to_csv(index=False) + ",,,,,,\n"))
    assert_same_rows(build(padded, FULL).rows, build(data, FULL).rows)


@pytest.mark.parametrize("alias", ["P0", "p0 "])
def test_lookalike_ids(data, alias):
    with pytest.warns(PfdaWarning, match=f"'id' has ids that differ.*'{alias}'"):
        design = build(put(data.assign(id="p" + data.id.astype(str)), "id", alias))
    assert len(design.rows.ids) == 7


@pytest.mark.parametrize(
    ("code", "levels"),
    [
        (lambda b: b, (0, 1)),
        (lambda b: b.astype(bool), (False, True)),
        (lambda b: b.astype(str), (0, 1)),
        (lambda b: put(b.map({0: "no", 1: "Yes"}).to_frame(), "b", "YES ").b, ("no", "Yes")),
        (lambda b: pd.Categorical.from_codes(b, ["well", "ill", "unused"]), ("well", "ill")),
        (lambda b: (b + 1).astype("category"), (1, 2)),
    ],
)
def test_binary_responses(data, code, levels):
    coded = data.assign(y=code(data.b))
    design = build(coded)
    assert (design.driver, repr(design.encoding.levels)) == ("single.binary", repr((levels,)))
    assert_array_equal(design.rows.responses[:, 0], data.b)
    assert design.encoding.encode(coded[5:6], responses=True).responses.tolist() == [[1.0]]
    with pytest.raises(DataError, match="'maybe'"):
        design.encoding.encode(put(coded, "y", "maybe"), responses=True)


@pytest.mark.parametrize(
    ("text", "named", "driver", "levels"),
    [
        ("I(b + 1) ~ t", None, "single.continuous", [None]),
        ("I(b + 1) ~ t", "single.binary", "single.binary", [(1, 2)]),
        ("b ~ t", "single.continuous", "single.continuous", [None]),
        ("sex %&% b ~ t", None, "dual.mixed", [("f", "m"), (0, 1)]),
        ("y %&% z %&% b ~ t", None, "multivariate", [None, None, (0, 1)]),
        ("y %&% sex ~ t", "multivariate", "multivariate", [None, ("f", "m")]),
        ("I(y > 40) ~ t", None, "single.binary", [(False, True)]),
        ("factor(sex, levels=c('m', 'f')) ~ t", None, "single.binary", [("m", "f")]),
        ("y %&% z ~ t", None, "dual.continuous", [None, None]),
        ("b %&% z ~ t", None, "dual.mixed", [(0, 1), None]),
        ("y %&% I(b + 1) ~ t", "dual.mixed", "dual.mixed", [None, (1, 2)]),
        ("y %&% b ~ t", "dual.continuous", "dual.continuous", [None, None]),
        ("y %&% b ~ t", "multivariate", "multivariate", [None, None]),
        ("y %&% z %&% age ~ t", None, "multivariate", [None] * 3),
        ("y ~ t %&% z", None, "additive", [None]),
        ("b ~ t %&% z", "additive", "additive", [(0, 1)]),
    ],
)
def test_drivers(data, text, named, driver, levels):
    design = build(data, f"{text} %|% id", driver=named)
    assert (design.driver, list(design.encoding.levels)) == (driver, levels)
    assert_same_rows(design.encoding.encode(data, responses=True), design.rows)


@pytest.mark.parametrize(
    ("text", "driver", "says"),
    [
        ("y ~ t", "single.continous", "Did you mean 'single.continuous'"),
        ("y ~ t", "additive", "needs a formula like y ~ t %&% x"),
        ("y ~ t", "single.binary", "more than two distinct values in 'y'"),
        ("y %&% z ~ t", "dual.mixed", "needs a binary response"),
        ("sex ~ t", "single.continuous", "'sex' is binary"),
    ],
)
def test_wrong_drivers(data, text, driver, says):
    with pytest.raises(PfdaError, match=says):
        build(data, f"{text} %|% id", driver=driver)


@pytest.mark.parametrize(
    ("spoil", "says"),
    [
        (lambda d: d[:0], "empty"),
        (lambda d: pd.DataFrame(), "empty"),
        (lambda d: d[:4], "only one subject"),
        (lambda d: d.assign(y=1.0), "'y' is constant: every usable row has 1.0"),
        (lambda d: d.assign(y=np.where(d.b, "yes", "YES")), "'y' is constant"),
        (lambda d: d.assign(t=2), "'t' has only one distinct value"),
        (lambda d: d.assign(t=np.nan), "No row is complete.*'t' in 24 rows"),
        (lambda d: d.assign(y=list("abc") * 8), "3 categories"),
        (lambda d: d.assign(y=DATES), "holds dates"),
        (lambda d: d.assign(y=d.y * 1j), "complex"),
        (lambda d: d.assign(y=[[1, 2]] * 24), "one value in each row"),
        (lambda d: put(d, "y", np.inf), r"'y' is infinite in 1 row \(first at index 5\)"),
        (lambda d: put(d, "t", -np.inf), "'t' is infinite"),
        (lambda d: d.rename(columns={"id": "ID"}), "no column 'id'. Did you mean 'ID'"),
        (lambda d: d.rename(columns={"z": "y"}), "several columns named 'y'"),
        (lambda d: {"y": [1, 2], "t": [1], "id": [1, 2]}, "one length"),
        (lambda d: "visits.csv", "not str"),
    ],
)
def test_unusable_data(data, spoil, says):
    with pytest.raises(DataError, match=says):
        build(spoil(data))


def test_transforms_that_leave_the_real_line(data):
    with pytest.raises(DataError, match=r"'np.log\(t\)' is infinite in 6 rows \(first at index 0"):
        build(data, "y ~ np.log(t) %|% id")
    with pytest.raises(DataError, match=r"'log\(z\)' is undefined"):
        build(data, "y ~ t %|% id + log(z)")


def test_each_response_needs_two_subjects(data):
    with pytest.raises(DataError, match="one subject in the rows that have 'z'"):
        build(data.assign(z=data.z.where(data.id == 1)), "y %&% z ~ t %|% id")


def test_bad_options(data):
    with pytest.raises(PfdaError, match="Did you mean 'raise'"):
        build(data, missing="rise")
    with pytest.raises(PfdaError, match="context must be a dict"):
        build(data, context=1)


def test_nothing_heavy_is_imported():
    code = "import sys, pfda_py.design; print({'statsmodels.api', 'polars'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
