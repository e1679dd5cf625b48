"""Columns as file readers leave them, and the advice that the refusals give."""

import datetime
import io
import re
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil import tz

from pfda_py import DataError, FormulaError, PfdaWarning
from pfda_py.design import build_design, build_scalar_design
from pfda_py.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("error::pfda_py.PfdaWarning")

FORMULA = "y ~ t %|% id"
IDS, VISITS = np.repeat(np.arange(12), 4), np.tile(np.arange(4), 12)
DATA = pd.DataFrame({"id": IDS, "t": VISITS * 1.0, "y": np.random.default_rng(0).normal(size=48)})
DATES = pd.Series(pd.Timestamp("2021-01-05") + pd.to_timedelta(VISITS * 19, "D"))


def design(data, formula=FORMULA, **options):
    return build_design(parse_formula(formula), data, **options)


def times(values):
    return design(DATA.assign(t=np.resize(np.array(values, object), 48))).rows.domains[:, 0]


@pytest.mark.parametrize(
    "form",
    [
        *("%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%b. %d %Y", "%Y %b %d"),
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%Y.%m.%d", "%Y年%m月%d日"),
        *("%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M %p", "%a %b %d %H:%M:%S %Y", "%d %b %Y %H:%M GMT"),
    ],
)
def test_written_dates(form):
    dates = DATES + pd.Timedelta("14:30:00") * int("%M" in form)
    assert np.array_equal(times([d.strftime(form) for d in dates]), times(dates))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2021", "03/04/2021"], "both day-first and month-first"),
        (["25/02/2021", "03/24/2021"], "different orders"),
        (["25/02/2021", "2021-04-03"], "different orders"),
        (["21/02/25", "21/03/02"], "year is unclear"),
        (["25 Feb 55", "26 Feb 56"], "year is unclear"),
        (["31 Feb 2021", "1 Mar 2021"], "cannot be read"),
        (["3 Feb 2021", "1 Mar 2021", "unknown"], "must hold dates.*'unknown'"),
        (["08:30", "09:30", "9:75"], "must hold clock times.*'9:75'"),
    ],
)
def test_unclear_times(values, message):
    with pytest.raises(DataError, match=message):
        times(values)


@pytest.mark.parametrize(
    "values",
    [
        ["00:30", "13:15"],
        ["12:30 AM", "1:15:00 p.m."],
        ["0 days 00:30:00", "0 days 13:15:00"],
        [datetime.time(0, 30), datetime.time(13, 15)],
    ],
)
def test_clock_times(values):
    assert times(values)[:2] * 24 == pytest.approx([0.5, 13.25])
    axis = design(DATA.assign(t=values * 24)).encoding.axes[0]
    assert axis.to_numbers(values) * 24 == pytest.approx([0.5, 13.25])


@pytest.mark.parametrize("zone", [tz.gettz("Asia/Dubai"), tz.tzoffset(None, 4 * 3600)])
def test_dateutil_zones(zone):
    axis = design(DATA.assign(t=DATES.dt.tz_localize(zone))).encoding.axes[0]
    assert axis.to_numbers("2024-05-01 06:00") == axis.to_numbers("2024-05-01 02:00Z")


def test_sas_transport():
    sex = np.where(IDS < 2, b"", np.where(IDS % 2, b"F", b"M")).astype(object)
    found = design(DATA.assign(y=np.where(DATA.y > 0, 1, 16.0**-65), sex=sex), FORMULA + " + sex")
    assert (found.driver, len(found.rows.ids)) == ("single.binary", 10)
    assert found.encoding.covariate_names == ("sex[T.M]",)


def test_stata():
    file, labels = io.BytesIO(), {"t": {0: "Baseline", 1: "Week 1"}}
    data = DATA.assign(t=VISITS, y=DATA.y.mask(DATA.index == 3))
    data.to_stata(file, value_labels=labels, write_index=False)
    with pytest.raises(DataError, match="convert_categoricals=False"):
        design(pd.read_stata(io.BytesIO(file.getvalue())))
    read = pd.read_stata(
        io.BytesIO(file.getvalue()), convert_categoricals=False, convert_missing=True
    )
    assert np.array_equal(design(read).rows.responses[:, 0], data.y.dropna())


def test_partly_labelled():
    age = pd.Series(40 + IDS, dtype="category").cat.rename_categories({51: "51 or older"})
    with pytest.raises(DataError, match=r"'51 or older'.*errors=\"coerce\""):
        design(DATA.assign(age=age), FORMULA + " + age")
    found = design(DATA.assign(age=pd.to_numeric(age, errors="coerce")), FORMULA + " + age")
    assert (found.encoding.covariate_names, found.lost_subjects) == (("age",), 1)


def test_arrow_categories():
    level = pd.Categorical(np.where(DATA.y > 0, "high", "low"), ["low", "high"], ordered=True)
    file = io.BytesIO()
    DATA.assign(y=level, stage=pd.Categorical(IDS % 4)).to_feather(file)
    found = design(pd.read_feather(file, dtype_backend="pyarrow"), FORMULA + " + stage").encoding
    assert (found.levels, len(found.covariate_names)) == ((("low", "high"),), 3)


@pytest.mark.parametrize(
    "data",
    [
        DATA.to_records(index=False).astype([("id", ">i4"), ("t", ">f8"), ("y", ">f8")]),
        DATA.astype({"id": ">i4", "t": ">f8"}),
        pl.DataFrame(DATA.to_dict("list")).cast({"id": pl.Int128, "t": pl.Int128}),
        pl.DataFrame(DATA.to_dict("list")).with_columns(
            id=pl.Series([10**25 + int(i) for i in IDS], dtype=pl.Int128)
        ),
        DATA.assign(t=[chr(0xFF10 + visit) + "\uff0e\uff10" for visit in VISITS]),
    ],
)
def test_other_numbers(data):
    rows = design(data).rows
    assert np.array_equal(rows.subjects, IDS)
    assert np.array_equal(rows.domains[:, 0], VISITS)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_composed_and_decomposed_text_is_one_level(dtype):
    site = pd.Series(np.where(IDS % 2, "Zürich", "Bern"), dtype=object)
    site[5] = unicodedata.normalize("NFD", "Zürich")
    found = design(DATA.assign(site=site.astype(dtype)), FORMULA + " + site")
    assert np.array_equal(found.rows.covariates[:, 0], IDS % 2)


@pytest.mark.parametrize("dtype", [object, "string"])
@pytest.mark.parametrize(
    "alias",
    [
        "Bern.",
        "Bern\0",
        "\uff22ern",
        "Be\u200brn",
        "BERN ",
        "<b>Bern</b>",
        "**Bern**",
        "Bern\tmoved",
        "Be\nrn",
    ],
)
def test_the_cure_for_lookalikes_works(alias, dtype):
    site = pd.Series([alias if i == 2 else ["Bern", "Zug"][i % 2] for i in IDS], dtype=object)
    with pytest.warns(PfdaWarning, match="differ only by case") as caught:
        design(DATA.assign(site=site.astype(dtype)), FORMULA + " + site")
    cured = eval("site" + str(caught[0].message).partition("them, use ")[2][:-1])
    assert design(DATA.assign(site=cured), FORMULA + " + site").rows.covariates.shape[1] == 1


def test_long_ids_as_floats():
    text = DATA.assign(id=(DATA.id * 7 + 10**17).astype(str).mask(DATA.index == 0)).to_csv()
    with pytest.warns(PfdaWarning, match=r"2\*\*53.*dtype=\{'id': str\}"):
        design(pd.read_csv(io.StringIO(text)))
    assert len(design(pd.read_csv(io.StringIO(text), dtype={"id": str})).rows.ids) == 12


def test_packed_dates():
    packed = DATES.dt.strftime("%Y%m%d").astype(int)
    with pytest.warns(PfdaWarning, match="look like dates"):
        times(packed)
    assert np.array_equal(
        times(pd.to_datetime(packed.astype("Int64").astype("string"))), times(DATES)
    )


@pytest.mark.parametrize("values", [["1", "2", "NA"], ["08:30", "09:30", "10:00"]])
def test_the_advice_for_a_text_covariate_works(values):
    data = DATA.assign(**{"2nd dose": np.array(values)[IDS % 3]})
    with pytest.warns(PfdaWarning, match="as.numeric") as caught:
        design(data, FORMULA + " + `2nd dose`")
    categories = re.search(r"write (C\(.*?\))", str(caught[0].message))[1]
    assert design(data, f"{FORMULA} + {categories}").rows.covariates.shape[1] == 2
    assert design(data, f"{FORMULA} + as.numeric(`2nd dose`)").rows.covariates.shape[1] == 1


@pytest.mark.parametrize(
    ("formula", "advice", "mended"),
    [
        ("y ~ t + (1 | id)", "t %|% id", FORMULA),
        ("y ~ t %|% id + (t | id)", "t %|% id", FORMULA),
        ("y ~ t %|% id + (t | school)", "%|% school/id", "y ~ t %|% school/id"),
        ("y ~ t + (1 | school/id)", "%|% school/id", "y ~ t %|% school/id"),
    ],
)
def test_the_advice_for_foreign_terms_works(formula, advice, mended):
    data = DATA.assign(school=IDS // 3, days=IDS + 1)
    with pytest.raises(FormulaError, match=re.escape(advice)):
        design(data, formula)
    assert len(design(data, mended).rows.ids) == 12


def test_the_advice_for_a_smooth_in_a_scalar_model_works():
    data, formula = DATA.assign(z=IDS % 5, age=IDS), "z ~ curve(y) + {} + t %|% id"
    with pytest.raises(FormulaError, match=re.escape("ns(age, 3)")):
        build_scalar_design(parse_formula(formula.format("s(age)")), data)
    found = build_scalar_design(parse_formula(formula.format("ns(age, 3)")), data)
    assert found.cases.covariates.shape == (12, 3)


@pytest.mark.parametrize("term", ["bs(x, df=n)", "poly(x, degree=n)", "cr(x, df=n)", "ns(x, n)"])
def test_numpy_sizes(term):
    def columns(n):
        return design(DATA.assign(x=IDS), f"{FORMULA} + {term}", context={"n": n}).rows.covariates

    assert np.array_equal(columns(np.int64(4)), columns(4))
    with pytest.raises(ValueError, match=r"200|199"):
        columns(np.int64(10**6))
