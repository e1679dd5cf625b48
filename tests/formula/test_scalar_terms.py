"""The terms of a scalar response: curve(), block(), gp() and the dot."""

import pytest

from pfda_py.errors import FormulaError
from pfda_py.formula import parse_formula


def test_parts():
    formula = parse_formula(
        "y ~ curve( log(x.1, 2) ) + z + block(a,`b, c`,I(g == '(,)'),) + . - u - (v + w)"
        " + curve(x2, sqrt(s)) + gp(p, I(q == 1), by = `the patient`) + t %|% id"
    )
    first, block, dot, second = formula.components
    assert (first.name, first.domain) == ("log(x.1, 2)", None)
    assert [member.name for member in block.members] == ["a", "b, c", "I(g == '(,)')"]
    assert dot.removed == ("u", "v", "w")
    assert (second.name, second.domain.name) == ("x2", "sqrt(s)")
    assert [variable.name for variable in formula.gp.inputs] == ["p", "I(q == 1)"]
    assert formula.gp.by.name == "the patient"
    assert [term.name for term in formula.covariates] == ["z"]
    assert formula.is_scalar


def test_columns_may_share_the_names_of_the_terms():
    assert not parse_formula("curve ~ block %|% gp + `.` + `curve(x)`").is_scalar
    formula = parse_formula("y ~ curve(curve) + block(block, gp) + gp(by, by=gp) + t %|% id")
    assert [term.name for term in formula.components] == ["curve", "block(block, gp)"]


@pytest.mark.parametrize("text", ["y ~ a + b", "y ~ .", "y~.-a"])
def test_selection_needs_no_subject(text):
    formula = parse_formula(text, scalar=True)
    assert (formula.is_scalar, formula.subject, formula.domains) == (True, None, ())
    with pytest.raises(FormulaError, match=r"needs %\|%"):
        parse_formula(text)


@pytest.mark.parametrize(
    ("text", "says", "marked"),
    [
        ("y ~ curve(x) + block(a)", "needs %|%", " curve(x) + block(a)"),
        ("y ~ curve(x):z + t %|% id", "term of its own", "curve(x)"),
        ("y ~ z * . + t %|% id", "term of its own", "."),
        ("curve(y) ~ t %|% id", "term of its own", "curve(y)"),
        (". ~ t %|% id", "term of its own", "."),
        ("y ~ curve(x) %|% id", "term of its own", "curve(x)"),
        ("y ~ log(curve(x)) + t %|% id", "term of its own", "log(curve(x))"),
        ("y ~ block(a, curve(x))", "term of its own", "curve(x)"),
        ("y ~ {block(a) * 2}", "stand alone", "{block(a) * 2}"),
        ("y %&% z ~ block(a, b)", "scalar response", "%&%"),
        ("y ~ curve(x) + t %&% s %|% id", "scalar response", "%&%"),
        ("y ~ curve(x) + curve(x, s) + t %|% id", "already in the formula", "curve(x, s)"),
        ("y ~ block(a, b) + block(b, a)", "already in the formula", "block(b, a)"),
        ("y ~ . + . + t %|% id", "already in the formula", "."),
        ("y ~ block(a) + gp(w, by=p) + gp(v, by=q)", "one gp()", "gp(v, by=q)"),
        ("y ~ block(a, b, `a`)", "already in this term", "`a`"),
        ("y ~ . - curve(x) + t %|% id", ". - name", "curve(x)"),
        ("y ~ curve() + t %|% id", "curve(x, s)", "curve()"),
        ("y ~ curve(x, k=3) + t %|% id", "curve(x, s)", "curve(x, k=3)"),
        ("y ~ curve(x, s, u) + t %|% id", "one domain", "u"),
        ("y ~ block(a,  12)", "no column", "12"),
        ("y ~ block(a) + gp(w, p)", "by=patient", "gp(w, p)"),
        ("y ~ block(a) + gp(by=p)", "by=patient", "gp(by=p)"),
        ("y ~ block(a) + gp(w, by=log(p))", "one column", "log(p)"),
        ("y ~ block(a, y)", "already has a part", "y"),
        ("y ~ curve(t) + t %|% id", "already has a part", "t"),
    ],
)
def test_misuse_is_marked(text, says, marked):
    with pytest.raises(FormulaError) as caught:
        parse_formula(text)
    message, _, line, marks = str(caught.value).split("\n")
    assert says in message
    assert line[marks.index("^") : len(marks)] == marked
