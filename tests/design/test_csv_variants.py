"""One table as spreadsheets and other locales save it, read by a plain `pandas.read_csv`."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from pfda_py import DataError, PfdaWarning, pfda

MODELS = {
    "curves": ("x ~ date %|% id + site", {"k": 1, "errors": "independent"}),
    "gfera": ("y ~ curve(x) + site + date %|% id", {"penalties": 1}),
}


def table():
    rng, ids, visits = np.random.default_rng(0), np.repeat(range(14), 6), np.tile(range(6), 14)
    x = 1000 + 300 * rng.normal(size=14)[ids] + 50 * rng.normal(size=84) + 20 * visits
    columns = {
        "id": [f"P{i:02}" for i in ids],
        "date": pd.Timestamp("2021-01-05") + pd.to_timedelta(9 * visits, "D"),
        "site": np.array(["Zürich", "Bern"])[ids % 2],
        "x": x.round(2),
        "y": (x[::6] / 100 + rng.normal(size=14)).round(2)[ids],
    }
    return pd.DataFrame(columns)


TABLE = table()


def saved(data=TABLE, **options):
    return data.to_csv(**{"index": False, "lineterminator": "\n"} | options)


@pytest.fixture(params=MODELS)
def fit(request):
    formula, options = MODELS[request.param]

    def run(data):
        data = pd.read_csv(io.BytesIO(data.encode())) if isinstance(data, str) else data
        return pfda(formula, data, knots=3, progress=False, **options)

    return run


SAME = {
    "plain": saved(),
    "byte-order mark": "\ufeff" + saved(lineterminator="\r\n"),
    "quoted": saved(quoting=1),
    "exponents": saved(float_format="%.6E"),
    "empty rows": saved().replace("\nP03", "\n,,,,\n\nP03"),
    "total row": saved() + "Total,,,84000,\n",
    "trailing separators": saved(lineterminator=",\n"),
    "padded dates": re.sub(r"(2021-..-..)", r" \1 ", saved()),
    "year-first slashes": saved(date_format="%Y/%m/%d"),
    "day first": saved(date_format="%d/%m/%Y"),
    "month names": saved(date_format="%d %b %Y"),
    "time zone": saved(date_format="%Y-%m-%dT%H:%M:%S+01:00"),
    "serial dates": saved(TABLE.assign(date=(TABLE.date - pd.Timestamp("1899-12-30")).dt.days)),
}
REFUSED = {
    "semicolons": (saved(sep=";"), "sep=';'"),
    "tabs": (saved(sep="\t"), r"sep='\\t'"),
    "decimal commas": (saved(decimal=","), "decimal=','"),
    "thousands": (saved(TABLE.assign(x=TABLE.x.map("{:,}".format))), "thousands=','"),
    "either first": (saved(TABLE.assign(date=["05/01/2021", "06/02/2021"] * 42)), "dayfirst="),
    "title": ("Report,,,,\n" + saved(), "skiprows="),
    "separator line": ("sep=,\n" + saved(), "skiprows=1"),
    "padded header": (saved().replace(",", ", "), "outer spaces"),
    "capital header": (saved(TABLE.rename(columns=str.upper)), "Did you mean '(X|DATE)'"),
    "error cell": (saved().replace(str(TABLE.x[0]), "#DIV/0!"), "'#DIV/0!' in 1 row"),
    "header only": (saved(TABLE[:0]), "empty"),
}


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_result(fit, name):
    assert fit(SAME[name]).llf == pytest.approx(fit(TABLE).llf, abs=1e-5)


@pytest.mark.parametrize("name", REFUSED)
def test_names_the_cause(fit, name):
    text, message = REFUSED[name]
    with pytest.raises(DataError, match=message):
        fit(text)


def test_a_dot_is_missing(fit):
    text = saved(TABLE.assign(x=TABLE.x.mask(TABLE.index == 2)), na_rep=".")
    assert fit(text).llf == pytest.approx(fit(TABLE.drop(index=2)).llf)


def test_levels_in_another_case_are_named(fit):
    with pytest.warns(PfdaWarning, match="'BERN', 'Bern'"):
        fit(saved(TABLE.assign(site=TABLE.site.mask(TABLE.id == "P01", "BERN"))))
