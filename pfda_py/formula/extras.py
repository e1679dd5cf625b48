"""The special terms of a curve model: ``offset()``, ``censored()``, ``cbind()`` and ``s()``."""

import ast
from collections.abc import Container
from dataclasses import dataclass, replace

from pfda_py.formula.expression import Expression, Term, calling, part_of
from pfda_py.formula.model import ModelFormula

Limits = tuple[Expression | None, Expression | None]
_LIMITS = ("lower", "upper")
_FORMS = "s(age) for a covariate, or s(t, by=arm) with t the domain"


@dataclass(frozen=True)
class ExtraTerms:
    """The `offsets`, which add up, each response's `limits`, and whether it has `trials`.

    The number of those is given as its upper limit.
    """

    offsets: tuple[Expression, ...]
    limits: tuple[Limits | None, ...]
    trials: tuple[bool, ...]

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (*self.offsets, *(end for pair in self.limits for end in pair or () if end))


def without_extras(formula: ModelFormula, taken: Container[str]) -> tuple[ModelFormula, ExtraTerms]:
    """Split ``offset()`` and ``censored()`` from a formula, unless their names are `taken`."""
    calls = {term: calling(term, "offset") for term in formula.covariates if "offset" not in taken}
    offsets = {term: _offset(term, source) for term, source in calls.items() if source}
    pairs = [
        _censored(each)
        if "censored" not in taken and "censored" in each.syntax.calls
        else (each, None if "cbind" in taken else _trials(each))
        for each in formula.response_expressions
    ]
    responses, limits = zip(*pairs, strict=True)
    covariates = tuple(term for term in formula.covariates if term not in offsets)
    trials = tuple("cbind" not in taken and bool(_trials(each)) for each in responses)
    plain = replace(formula, response_expressions=responses, covariates=covariates)
    return plain, ExtraTerms(tuple(offsets.values()), limits, trials)


def _offset(term: Term, source: Expression) -> Expression:
    match source.syntax.tree, len(term.factors):
        case ast.Call(ast.Name("offset"), [value], []), 1:
            return part_of(source, value)
    raise source.place.error("offset() is a term of its own, as in + offset(log(days)).")


def successes_and_failures(response: Expression) -> tuple[Expression, Expression] | None:
    """The two parts of a response ``cbind(successes, failures)``; None for any other."""
    match response.syntax.tree:
        case ast.Call(ast.Name("cbind"), [ones, zeros], []):
            return part_of(response, ones), part_of(response, zeros)
    if "cbind" in response.syntax.calls:
        raise response.place.error(
            "Write binomial counts as cbind(successes, failures). Join several responses with %&%."
        )
    return None


def _trials(response: Expression) -> Limits | None:
    parts = successes_and_failures(response)
    return parts and (None, replace(response, code=" + ".join(f"({p.code})" for p in parts)))


def _censored(source: Expression) -> tuple[Expression, Limits]:
    match source.syntax.tree:
        case ast.Call(ast.Name("censored"), [value, *unnamed], named):
            given = dict(zip(_LIMITS, unnamed, strict=False)) | {str(k.arg): k.value for k in named}
            response = part_of(source, value)
            lower, upper = (_limit(given.get(name), source) for name in _LIMITS)
            once = len(given) == len(unnamed) + len(named) and set(given) <= set(_LIMITS)
            if once and response.syntax.names and (lower or upper):
                return response, (lower, upper)
    raise source.place.error(
        "Write censored(y, lower=50), with a lower limit, an upper one or both. A transform goes "
        "inside, and applies to the limit too: censored(log(y), lower=log(50))."
    )


def _limit(node: ast.expr | None, source: Expression) -> Expression | None:
    if node is None or (isinstance(node, ast.Constant) and node.value is None):
        return None
    return part_of(source, node)


def with_smooths(formula: ModelFormula) -> ModelFormula:
    """Replace each ``s()`` by a spline term and, if it has `by`, that variable's main effect."""
    known = {factor.key: factor for factor in formula.factors}
    terms: list[Term] = []
    # The constant of a smooth term is left to a plain term that has it, wherever that stands.
    for term in sorted(formula.covariates, key=lambda t: bool(t.factors[1:] or calling(t, "s"))):
        source = calling(term, "s")
        terms += _smooth_terms(term, source, formula, known) if source else [term]
    return replace(formula, covariates=tuple(terms)) if any(t.label for t in terms) else formula


def _smooth_terms(
    term: Term, source: Expression, formula: ModelFormula, known: dict[str, Expression]
) -> list[Term]:
    place, domains = source.place, {domain.key: domain for domain in formula.domain_expressions}
    match source.syntax.tree, len(term.factors):
        case ast.Call(ast.Name("s"), [x], []), 1:
            value, by = part_of(source, x), None
        case ast.Call(ast.Name("s"), [x], [ast.keyword("by", group)]), 1:
            value, by = part_of(source, x), part_of(source, group)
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
