"""``s(x)`` and ``s(t, by=arm)``, spelt out as terms."""

import ast
from dataclasses import replace

from pfda_py.formula.expression import Expression, Term, code_of
from pfda_py.formula.model import ModelFormula

_FORMS = "s(age) for a covariate, or s(t, by=arm) with t the domain"


def with_smooths(formula: ModelFormula) -> ModelFormula:
    """Replace each ``s()`` by a spline term and, if it has `by`, that variable's main effect."""
    known = {factor.key: factor for factor in formula.factors}
    terms: list[Term] = []
    # The constant of a smooth term is left to a plain term that has it, wherever that stands.
    for term in sorted(formula.covariates, key=lambda t: len(t.factors) > 1 or _is_smooth(t)):
        terms += _parts(term, formula, known) if _is_smooth(term) else [term]
    return replace(formula, covariates=tuple(terms)) if any(t.label for t in terms) else formula


def _is_smooth(term: Term) -> bool:
    return any("s" in factor.syntax.calls for factor in term.factors)


def _parts(term: Term, formula: ModelFormula, known: dict[str, Expression]) -> list[Term]:
    source = next(factor for factor in term.factors if "s" in factor.syntax.calls)
    place, domains = source.place, {domain.key: domain for domain in formula.domain_expressions}
    match source.syntax.tree, len(term.factors):
        case ast.Call(ast.Name("s"), [x], []), 1:
            value, by = Expression(code_of(x), place), None
        case ast.Call(ast.Name("s"), [x], [ast.keyword("by", group)]), 1:
            value, by = Expression(code_of(x), place), Expression(code_of(group), place)
        case _:
            raise place.error(
                f"s() is a term of its own, added with +, and tunes itself. Write {_FORMS}."
            )
    if by is None and value.key in domains:
        raise place.error(
            f"The mean is already a smooth curve over {value.name!r}. Leave this out, or write "
            f"s({value.typed}, by=arm) for groups that differ."
        )
    if by is None:
        return [Term((value,), term.name, smooth=True)]
    if value.key not in domains or by.key in domains:
        raise place.error(f"by= needs a domain before it, and another variable. Write {_FORMS}.")
    by, value = known.setdefault(by.key, by), replace(domains[value.key], place=place)
    return [Term((by,), term.name), Term((by, value), term.name, smooth=True)]
