"""Covariate matrices, expressions, and replay on new data."""

import dataclasses
import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfda_py.design import build_design
from pfda_py.errors import DataError, FormulaError, PfdaWarning
from pfda_py.formula import parse_formula

pytestmark = pytest.mark.filterwarnings("error")

STATEFUL = (
    "scale(x) + poly(w, 2) + bs(t, df=4) + C(g, Helmert) * center(id) + I((x - mean(x))^2):s"
    " + cr(y2, df=3, constraints='center') + C(n, levels=[3, 1, 2])"
)


@pytest.fixture
def data():
    generator = np.random.default_rng(0)
    numbers = {name: generator.uniform(1, 5, 120) for name in ("y", "y2", "t", "x", "w")}
    labels = {"g": list("abc"), "s": list("fm"), "n": [1, 2, 3]}
    drawn = {name: generator.choice(levels, 120) for name, levels in labels.items()}
    return pd.DataFrame({**numbers, **drawn, "id": np.arange(120) // 4})


def build(data, covariates, **options):
    return build_design(parse_formula(f"y ~ t %|% id + {covariates}"), data, **options)


def named(design):
    return pd.DataFrame(design.rows.covariates, columns=design.encoding.covariate_names)


@pytest.mark.parametrize(
    "covariates",
    [
        "x + g + s",
        "g * s * x",
        "g:s",
        "g:s:C(n)",
        "g + g:s + x:g",
        "g / x + np.log(w):x",
        "(g + s + C(n))**2",
        "C(g, Treatment('b')) + C(n, Sum) + C(s, levels=['m', 'f'])",
        "C(g, Poly) + C(n, Helmert)",
        "I(x ** 2) + center(w) + standardize(t)",
    ],
)
def test_matrices_agree_with_patsy(data, covariates):
    expected = patsy.dmatrix(covariates, data.astype({"g": object, "s": object}))
    expected = pd.DataFrame(np.asarray(expected), columns=expected.design_info.column_names)
    found = named(build(data, covariates))
    if "Poly" in covariates:
        found.columns = expected.columns[1:]
    assert sorted(found) == sorted(expected.columns[1:])
    assert_allclose(found, expected[found.columns], atol=1e-12)


@pytest.mark.parametrize(
    "covariates",
    [
        "g * s + x:g",
        "bs(x, df=5):s + poly(w, 3)",
        "bs(x, df=5, include_intercept=True)",
        "I(x > 2)",
    ],
)
def test_names_and_order_agree_with_formulaic(data, covariates):
    expected = pd.DataFrame(formulaic.model_matrix(covariates, data)).iloc[:, 1:]
    pd.testing.assert_frame_equal(named(build(data, covariates)), expected.astype(float))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("I(n^2)", lambda d: d.n**2),
        ("I(-x^2 + 2 * n^-1)", lambda d: -(d.x**2) + 2 / d.n),
        ("log(x)", lambda d: np.log(d.x)),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("sqrt(x)", lambda d: np.sqrt(d.x)),
        ("factor(n > 1)", lambda d: d.n > 1),
        ("relevel(factor(s), ref='m')", lambda d: d.s == "f"),
        ("I(x > 2 & n < 3 | !(w > 2))", lambda d: (d.x > 2) & (d.n < 3) | (d.w <= 2)),
        ("I((x > 2) + (w > 2))", lambda d: 1 * (d.x > 2) + (d.w > 2)),
        ("I(2 < x < 4)", lambda d: d.x.between(2, 4)),
        ("I(g %in% c('a', 'b^'))", lambda d: d.g == "a"),
        ("ifelse(s == 'm', x, 0)", lambda d: d.x * (d.s == "m")),
        ("I(n %% 2)", lambda d: d.n % 2),
        ("scale(x, scale=FALSE)", lambda d: d.x - d.x.mean()),
        ("sin(2 * pi * x)", lambda d: np.sin(2 * np.pi * d.x)),
    ],
)
def test_expressions_mean_what_they_do_in_r(data, code, expected):
    assert_allclose(build(data, code).rows.covariates, np.c_[expected(data)].astype(float))


@pytest.mark.parametrize(
    "name", ["C", "I", "curve", "T", "größe", "log", "np", "pi", "v0", "alk.phos", "log10.RNA."]
)
def test_awkward_column_names(data, name):
    design = build(data.rename(columns={"n": name}), f"C({name}) + I(log({name}) * x)")
    assert design.encoding.covariate_names[0] == f"C({name})[T.2]"
    assert_allclose(design.rows.covariates[:, 2], np.log(data.n) * data.x)


@pytest.mark.parametrize("name", ["2nd dose", "class", "a:b", "<b>_&%", "it's (mg)", "µg", 7])
def test_names_in_backticks(data, name):
    design = build(data.rename(columns={"x": name}), f"`{name}` + log(`{name}`)")
    assert design.encoding.covariate_names == (str(name), f"log({name})")
    assert_allclose(design.rows.covariates, np.c_[data.x, np.log(data.x)])


def test_transforms_and_levels_learn_from_usable_rows_only(data):
    data.loc[data.g == "a", "y"] = np.nan
    data["g"] = pd.Categorical(data.g, categories=["unused", "c", "a", "b"])
    matrix = named(build(data, "center(x) + g"))
    assert list(matrix) == ["center(x)", "g[T.b]"]
    assert matrix["center(x)"].mean() == pytest.approx(0)


@pytest.mark.parametrize(
    ("covariates", "says"),
    [
        ("I(0 * x + 0.1)", r"'I\(0 \* x \+ 0.1\)' is constant"),
        ("C(x > 0)", r"'C\(x > 0\)' is constant"),
        ("x + w + I(2 * x + 1)", r"'I\(2 \* x \+ 1\)' duplicates 'x'"),
        ("x + g + w + I(x - w)", r"'I\(x - w\)' is collinear with 'x', 'w',"),
        ("n + C(n)", r"'C\(n\)' \(column 'C\(n\)\[T.3\]'\) is collinear"),
        ("C(x):C(w)", "the limit is 2,000"),
        ("poly(x, 1000000000)", "at most 200"),
        ("I(x * 9^9^9)", "infinite"),
        ("I(x + 'a' * 3)", "arithmetic needs numbers"),
        ("log(g)", "'g' must hold numbers"),
        ("np.sqrt(x, w)", "takes 1 argument"),
        ("C(g, levels=3)", "must be a list"),
        ("poly(x, 0)", "one value for each row"),
        ("mean(x)", "one value for each row"),
        ("C(g, Treatment('z'))", "Its levels are 'a', 'b', 'c'"),
        ("C(g, levels=['a', 'b'])", "leaves out 'c'"),
        ("log(y3)", "no column 'y3'. Did you mean"),
    ],
)
def test_unusable_covariates(data, covariates, says):
    with pytest.raises(DataError, match=says):
        build(data, covariates)


def test_too_many_levels(data):
    many = pd.concat([data] * 9).assign(g=[f"site {i}" for i in range(1_080)])
    with pytest.raises(DataError, match="1,080 levels; the limit is 1,000"):
        build(many, "g")


def test_text_covariates_that_look_like_numbers(data):
    with pytest.raises(DataError, match=r"'x' is text.*'<1'.*detection limit"):
        build(data.assign(x=["<1", *data.x[1:].astype(str)]), "x")
    spelled = data.assign(n=data.n.astype(str))
    with pytest.warns(PfdaWarning, match=r"'n' is text.*C\(n\)"):
        assert list(named(build(spelled, "n"))) == ["n[T.2]", "n[T.3]"]
    build(spelled, "C(n)")


@pytest.mark.parametrize("levels", [["< 50", ">= 50"], ["<5", "5-20", ">20"]])
def test_ranges_are_categories_without_a_warning(data, levels):
    ranges = data.assign(g=np.resize(levels, len(data)))
    assert len(named(build(ranges, "g")).keys()) == len(levels) - 1


def test_lookalike_levels(data):
    with pytest.warns(PfdaWarning, match="'g' has levels that differ.*'A ', 'a'"):
        build(data.replace({"g": {"c": "A "}}), "g")


def test_replay_uses_the_fitted_state(data):
    design = build(data, STATEFUL)
    encoding = pickle.loads(pickle.dumps(design.encoding))
    for rows in ([7], [90, 3, 41]):
        new = data.iloc[rows].astype({"n": float})
        assert_allclose(
            encoding.encode(new, responses=False).covariates, design.rows.covariates[rows]
        )


def test_an_encoding_holds_only_plain_values(data):
    def check(value):
        if dataclasses.is_dataclass(value):
            assert value.__dataclass_params__.frozen
            assert set(vars(value)) == {field.name for field in dataclasses.fields(value)}
            value = tuple(vars(value).values())
        if type(value) is dict:
            assert all(type(key) is str for key in value)
            value = tuple(value.values())
        if type(value) is tuple:
            list(map(check, value))
        elif type(value) is np.ndarray:
            assert value.dtype != object
        elif not isinstance(value, pd.Index):
            assert value is None or type(value) in (bool, int, float, str)

    check(build(data.assign(y=data.y > 3), STATEFUL).encoding)


def test_new_rows_with_gaps(data):
    encoding = build(data, "x + g").encoding
    new = {"t": [1, 2, None, 4], "x": ["1", "2", "3", "NA"], "g": list("cbaa"), "y": ["?"] * 4}
    rows = encoding.encode({**new, "id": [None, 99, 1, 1]}, responses=False)
    assert_array_equal(rows.covariates, [[1, 0, 1], [2, 1, 0]])
    assert (list(rows.positions), list(rows.subjects), list(rows.ids)) == ([0, 1], [-1, 0], [99])
    assert (rows.responses.shape, len(rows.index)) == ((2, 0), 4)
    assert list(encoding.encode(new, responses=False).subjects) == [-1, -1]
    assert len(encoding.encode({"t": 1, "x": 2, "g": "a"}, responses=False).positions) == 1
    with pytest.raises(DataError, match="no column 'id'"):
        encoding.encode(data.drop(columns="id"), responses=True)


@pytest.mark.parametrize("empty", [lambda d: d[:0], lambda d: d.assign(g=None)])
def test_no_usable_new_rows(data, empty):
    rows = build(data, "scale(x) + g").encoding.encode(empty(data), responses=True)
    assert (rows.responses.shape, rows.covariates.shape, len(rows.ids)) == ((0, 1), (0, 3), 0)


def test_an_unseen_level_is_an_error(data):
    with pytest.raises(DataError, match=r"'g' has levels that the fit did not see, such as 'B'"):
        build(data, "g").encoding.encode(data.assign(g="B"), responses=False)


def test_context(data):
    def double(values):
        values *= 2
        return values

    context, before = {"double": double, "cut": 3, "unused": 0, "x": 0}, data.copy()
    design = build(data, "double(x) + I(w > cut)", context=context)
    assert_array_equal(design.rows.covariates, np.c_[2 * before.x, before.w > 3])
    pd.testing.assert_frame_equal(data, before)
    assert set(design.encoding.context) == {"double", "cut"}
    replayed = design.encoding.encode(data.assign(cut=0), responses=False)
    assert_array_equal(replayed.covariates, design.rows.covariates)
    with pytest.raises(FormulaError, match="fitted with 'double' from `context`"):
        dataclasses.replace(design.encoding, context={}).encode(data, responses=False)


@pytest.mark.parametrize("code", ["len(x)", "x.sum()", "pd.isna(x)", "lg(x)"])
def test_unlisted_calls_are_refused_before_anything_runs(data, code):
    calls = []
    with pytest.raises(FormulaError, match="not a function that a formula may call"):
        build(data, f"spy(x) + {code}", context={"spy": calls.append, "pd": pd})
    assert not calls


@pytest.mark.parametrize("code", ["np.load(t)", "len(t)", "t.__class__", "(lambda: t)()"])
def test_saved_state_is_checked_again(data, code):
    encoding = build(data, "x").encoding
    (variable,) = encoding.domain_variables
    expression = dataclasses.replace(variable.expression, code=code)
    edited = (dataclasses.replace(variable, expression=expression),)
    with pytest.raises(FormulaError):
        dataclasses.replace(encoding, domain_variables=edited).encode(data, responses=False)
