"""``offset(x)``, ``censored(y, lower, upper)`` and ``cbind()``, in a curve model's formula."""

import ast
from collections.abc import Container
from dataclasses import dataclass, replace

from pfda_py.formula.expression import Expression, Term, code_of
from pfda_py.formula.model import ModelFormula

Limits = tuple[Expression | None, Expression | None]
_LIMITS = ("lower", "upper")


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
    offsets = [
        term
        for term in formula.covariates
        if "offset" not in taken and any("offset" in f.syntax.calls for f in term.factors)
    ]
    pairs = [
        _censored(each)
        if "censored" not in taken and "censored" in each.syntax.calls
        else (each, None if "cbind" in taken else _trials(each))
        for each in formula.response_expressions
    ]
    responses, limits = zip(*pairs, strict=True)
    covariates = tuple(term for term in formula.covariates if term not in offsets)
    return (
        replace(formula, response_expressions=responses, covariates=covariates),
        ExtraTerms(
            tuple(map(_offset, offsets)),
            limits,
            tuple("cbind" not in taken and bool(_trials(each)) for each in responses),
        ),
    )


def _offset(term: Term) -> Expression:
    source = next(factor for factor in term.factors if "offset" in factor.syntax.calls)
    match source.syntax.tree, len(term.factors):
        case ast.Call(ast.Name("offset"), [value], []), 1:
            return Expression(code_of(value), source.place)
    raise source.place.error("offset() is a term of its own, as in + offset(log(days)).")


def successes_and_failures(response: Expression) -> tuple[Expression, Expression] | None:
    """The two parts of a response ``cbind(successes, failures)``; None for any other."""
    match response.syntax.tree:
        case ast.Call(ast.Name("cbind"), [ones, zeros], []):
            return Expression(code_of(ones), response.place), Expression(
                code_of(zeros), response.place
            )
    if "cbind" in response.syntax.calls:
        raise response.place.error(
            "Write binomial counts as cbind(successes, failures). Join several responses with %&%."
        )
    return None


def _trials(response: Expression) -> Limits | None:
    parts = successes_and_failures(response)
    return parts and (None, Expression(" + ".join(f"({p.code})" for p in parts), response.place))


def _censored(source: Expression) -> tuple[Expression, Limits]:
    match source.syntax.tree:
        case ast.Call(ast.Name("censored"), [value, *unnamed], named):
            given = dict(zip(_LIMITS, unnamed, strict=False)) | {str(k.arg): k.value for k in named}
            response = Expression(code_of(value), source.place)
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
    return Expression(code_of(node), source.place)
