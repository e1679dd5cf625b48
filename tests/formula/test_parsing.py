"""Reading formulas: every form, every refusal, and what is assumed of formulaic."""

import random
import time

import pytest
from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize

from pfda_py.errors import FormulaError
from pfda_py.formula import ModelFormula, parse_formula


def terms(text):
    return [term.name for term in parse_formula(text).covariates]


def refusal(text):
    """Return the message and the marked characters."""
    with pytest.raises(FormulaError) as caught:
        parse_formula(text)
    message, _, line, marks = str(caught.value).split("\n")
    return message, line[marks.index("^") : len(marks)]


@pytest.mark.parametrize(
    ("text", "responses", "domains", "subject"),
    [
        ("y ~ t %|% id", ["y"], ["t"], "id"),
        ("y%&%z~t%|%id", ["y", "z"], ["t"], "id"),
        ("y ~ t %&% x %|% id + z", ["y"], ["t", "x"], "id"),
        ("a %&% b %&% c ~ z + (t %|% id)", ["a", "b", "c"], ["t"], "id"),
        ("np.log(bili) ~ sqrt(day) %|% id", ["np.log(bili)"], ["sqrt(day)"], "id"),
        ("log10.RNA. ~ log(alk.phos.) %|% p.id", ["log10.RNA."], ["log(alk.phos.)"], "p.id"),
        ("`größe (cm)` ~ log(`2nd dose`) %|% `a|b`", ["größe (cm)"], ["log(2nd dose)"], "a|b"),
        ("C ~\n\tI %|% curve", ["C"], ["I"], "curve"),
        ("`%|%` ~ `~` %|% `.`", ["%|%"], ["~"], "."),
        ("{y * 2} ~ Q('a b') %|% id", ["y * 2"], ["a b"], "id"),
    ],
)
def test_parts(text, responses, domains, subject):
    formula = parse_formula(text)
    assert (formula.responses, formula.domains) == (tuple(responses), tuple(domains))
    assert (formula.subject, formula.text) == (subject, text)


@pytest.mark.parametrize(
    "covariates",
    [
        "a + b",
        "a:b + c",
        "a * b * c - a:b:c",
        "(a + b + c)**2",
        "(a + b + c)^2 - a",
        "a / b + b %in% c",
        "1 + a + a + b:a + a:b",
        "(a + b):(c - a) + log(a)",
    ],
)
@pytest.mark.filterwarnings("ignore:%in% also adds")
def test_terms_are_formulaics_before_or_after_the_subject(covariates):
    expected = [str(term) for term in Formula(covariates) if term != "1"]
    assert terms(f"y ~ t %|% id + {covariates}") == expected
    assert terms(f"y ~ {covariates} + t %|% id") == expected


def test_spacing_does_not_make_a_new_term():
    assert terms("y ~ t %|% id + log(a) + log( `a` ) + I(b^2) - I(b ** 2)") == ["log(a)"]


@pytest.mark.parametrize(
    ("text", "says", "marked"),
    [
        ("y ~ t | id", "Use %|%", "|"),
        ("y ~ t + (1 | id)", "y ~ t %|% id", "|"),
        ("y & z ~ t %|% id", "Use %&%", "&"),
        ("y ~ t + id", "needs %|%", " t + id"),
        ("t %|% id", "needs a response", "t %|% id"),
        ("~ t %|% id", "variable is missing", "~"),
        ("y ~ t %|% id +", "variable is missing", "+"),
        ("y ~ z ~ t %|% id", "one ~", "~"),
        ("y ~ t %|% id + s %|% g", "one %|%", "%|%"),
        ("y ~ t %|% id %|% g", "one %|%", "%|%"),
        ("y %&% z ~ t %&% x %|% id", "both sides", "%&%"),
        ("y ~ t %&% x %&% w %|% id", "at most two domains", "w"),
        ("y ~ t %|% id * age", "cannot be crossed", "%|%"),
        ("y ~ t %|% a/id/g", "at most two levels", "/"),
        ("y ~ a - t %|% id", "subtracted", "%|%"),
        ("y ~ t %|% id:log(g)", "one column", "log(g)"),
        ("y ~ t %|% log(id)", "one column", "log(id)"),
        ("y ~ t %|% id + a %&% b", "joins responses", "%&%"),
        ("y + z ~ t %|% id", "Join responses with %&%", "+"),
        ("y ~ (t + x) %|% id", "Join domains with %&%", "+"),
        ("y ~ 1 %|% id", "variable is needed", "1"),
        ("y ~ t %|% 'id'", "backticks", "'id'"),
        ("y ~ . %|% id", "term of its own", "."),
        ("y ~ t %|% id + 2nd dose", "backticks", "dose"),
        ("y ~ t %||% id", "not an operator", "%||%"),
        ("y ~ t %| id", "no partner", "%"),
        ("y ~ (t %|% id", "no partner", "("),
        ("y ~ 0 + t %|% id", "mean curve holds it", "0"),
        ("y ~ -1 + t %|% id", "mean curve holds it", "1"),
        ("y ~ t %|% id + a - 1", "mean curve holds it", "1"),
        ("y ~ t %|% id + a^2", "I(x^2)", "^"),
        ("y %&% y ~ t %|% id", "already has a part", "y"),
        ("y ~ t %|% id + a:y", "already has a part", "y"),
        ("y ~ t %|% id + log(a b)", "cannot be read", "log(a b)"),
        ("y ~ t %|% id + log(2)", "no column", "log(2)"),
    ],
)
def test_errors_mark_the_place(text, says, marked):
    message, found = refusal(text)
    assert says in message
    assert found == marked


def test_the_second_of_two_subject_operators_is_marked():
    with pytest.raises(FormulaError) as caught:
        parse_formula("y ~ t %|% id + s %|% g")
    assert str(caught.value).endswith("\n    y ~ t %|% id + s %|% g\n" + " " * 21 + "^^^")


@pytest.mark.parametrize(
    "code",
    [
        "__import__('math')",
        "x.__class__",
        "I(x.__class__)",
        "I((x + 1).real)",
        "I((lambda: x)())",
        "I(lambda: x)",
        "np.load(x)",
        "I([v for v in x])",
        "I((z := x))",
        "I(x[0])",
        "I(f'{x}')",
        "log(*x)",
        "scale(x, _state=x)",
        "I(x # comment)",
    ],
)
def test_python_beyond_the_whitelist_is_refused(code):
    assert refusal(f"y ~ t %|% id + {code}")[1] == code


@pytest.mark.parametrize(
    ("covariates", "limit"),
    [
        ("a + " * 25_000 + "a", "100,000"),
        ("(" * 101 + "a" + ")" * 101, "100 deep"),
        ("log(" * 101 + "a" + ")" * 101, "100 deep"),
        ("I(" + "a+" * 200 + "a)", "100 operations"),
        ("a:" * 5_000 + "a", "100 operations"),
        ("a+" * 11_000 + "a", "20,000"),
        ("*".join(f"a{i}" for i in range(40)), "at most 10 variables"),
        ("(" + "+".join(f"a{i}" for i in range(200)) + ")^9", "2,000"),
    ],
    ids=lambda value: value[:12],
)
def test_limits_are_stated(covariates, limit):
    with pytest.raises(FormulaError, match=limit) as caught:
        parse_formula(f"y ~ t %|% id + {covariates}")
    assert len(str(caught.value)) < 600


def test_formulas_within_the_limits_are_read():
    assert terms("y ~ t %|% id + " + "(" * 100 + "a" + ")" * 100) == ["a"]
    assert len(terms("y ~ t %|% id + " + " + ".join(f"a{i}" for i in range(1_500)))) == 1_500


@pytest.mark.parametrize("text", ["", "  ", None, 3, ["y ~ t %|% id"]])
def test_no_formula(text):
    with pytest.raises(FormulaError, match=r"y ~ t %\|% id"):
        parse_formula(text)


def test_formulaic_treats_percent_as_a_quote():
    quoted, bare = (list(tokenize(text))[1] for text in ("t %|% id", "t | id"))
    assert quoted == bare == "|"
    assert (quoted.source[quoted.source_start], bare.source[bare.source_start]) == ("%", "|")


def test_formulaic_inserts_an_intercept_after_each_bar_and_we_do_not():
    tokens = list(DefaultFormulaParser().get_tokens("y ~ t %|% id"))
    assert [token.token for token in tokens if token.source is None] == ["1", "+", "1", "+"]
    assert parse_formula("y ~ t %|% id").covariates == ()


@pytest.mark.filterwarnings("ignore:%in% also adds")
def test_random_text_gives_a_formula_or_a_formula_error():
    pieces = [
        *"~+-*/:^|&%()[]{}`'\",.=\\#!\n\0 012ytaé²⧛",
        *("%|%", "%&%", "%in%", "%%", "**", "``", "id", "log(", "I(", "C(", "Q(", "a.b.", "lambda"),
        *(" + b", " + (a + b)", ":c", " * d", " - a", "^2", "1e999", "None", " if ", "__"),
        *("curve(", "block(", "gp(", "by=", " + .", " - .", ", s", " + curve(b)", " + gp(a, by=g)"),
    ]
    seeds = [
        "y ~ t %|% id + a",
        "y %&% z ~ log(t) %|% id + C(a, Sum):b",
        "y ~ I(a) + t %&% x %|% id",
        "y ~ curve(a) + curve(log(x), s) + . - c + t %|% id",
        "y ~ block(a, `b,c`, I(x > 1)) + gp(w, v, by=g)",
    ]
    generator, parsed, start = random.Random(1), 0, time.process_time()
    for _ in range(6_000):
        text = generator.choice([*seeds, ""])
        for _ in range(generator.randint(1, 4 if text else 10)):
            at = generator.randint(0, len(text))
            text = text[:at] + generator.choice(pieces) + text[at + generator.randint(0, 1) :]
        try:
            parsed += isinstance(parse_formula(text, scalar=generator.random() < 0.3), ModelFormula)
        except FormulaError as error:
            assert "\x1b" not in str(error)
    assert parsed > 100
    assert time.process_time() - start < 10
