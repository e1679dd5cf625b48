"""``ar1(week, by=patient)`` and ``lag(z, week, by=patient)``, taken out of a formula."""

import ast
import re
from collections.abc import Container
from dataclasses import dataclass, replace

from pfda_py.formula.expression import Expression, Term, calling, part_of
from pfda_py.formula.model import ModelFormula
from pfda_py.formula.scalar_terms import Process

_FORMS = {"ar1": "ar1(week, by=patient)", "lag": "lag(z, week, by=patient)"}
_AR1 = re.compile(r"(?<![\w.`])ar1\s*\(")


@dataclass(frozen=True)
class LagTerm:
    """A ``lag()`` term: the column `name` holds `value` one unit of `time` earlier, within `by`."""

    name: str
    value: Expression
    time: Expression
    by: Expression


def mentions_ar1(text: object, taken: Container[str]) -> bool:
    """Whether a formula, not yet parsed, may be an autoregression."""
    return isinstance(text, str) and "ar1" not in taken and _AR1.search(text) is not None


def without_ar1(formula: ModelFormula, taken: Container[str]) -> tuple[ModelFormula, bool]:
    """Move any ``ar1()`` term to the formula's `gp` field, and tell whether there was one."""
    terms = [term for term in formula.covariates if calling(term, "ar1")]
    if not terms or "ar1" in taken or not (source := calling(terms[-1], "ar1")):
        return formula, False
    if len(terms) > 1 or len(terms[0].factors) > 1 or formula.gp or formula.components:
        raise source.place.error(
            "ar1() is one term of its own, beside scalars alone: y ~ z + ar1(week, by=patient)."
        )
    time, by = _arguments(source, "ar1", 1)
    covariates = tuple(term for term in formula.covariates if term not in terms)
    return replace(formula, covariates=covariates, gp=Process((time,), by)), True


def without_lags(
    formula: ModelFormula, taken: Container[str]
) -> tuple[ModelFormula, list[LagTerm]]:
    """The formula with a column in the place of each ``lag()``, and what those columns are."""
    lags: dict[str, LagTerm] = {}

    def column(source: Expression) -> Expression:
        if "lag" in taken or "lag" not in source.syntax.calls:
            return source
        lag = lags.setdefault(source.key, LagTerm(source.name, *_arguments(source, "lag", 2)))
        if lag.value.key == formula.response_expressions[0].key:
            raise source.place.error(f"For the response's own past, write {_FORMS['ar1']}.")
        return Expression.of_column(lag.name, source.place)

    known = {factor: column(factor) for factor in formula.factors}
    covariates = tuple(Term(tuple(known[f] for f in term.factors)) for term in formula.covariates)
    gp = formula.gp and replace(formula.gp, inputs=tuple(map(column, formula.gp.inputs)))
    return replace(formula, covariates=covariates, gp=gp), list(lags.values())


def _arguments(source: Expression, name: str, count: int) -> list[Expression]:
    match source.syntax.tree:
        case ast.Call(ast.Name(called), values, [ast.keyword("by", ast.Name() as by)]):
            if called == name and len(values) == count:
                return [part_of(source, node) for node in (*values, by)]
    raise source.place.error(f"Write {_FORMS[name]}, with a column for by= and no call around it.")
