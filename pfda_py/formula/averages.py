"""``within(z)`` and ``between(z)``, which stand for columns that are computed by subject."""

import ast
import re
from collections.abc import Collection
from dataclasses import replace

from pfda_py.formula.expression import Expression, part_of
from pfda_py.formula.functions import FUNCTIONS, is_stateful
from pfda_py.formula.model import ModelFormula

PARTS = ("within", "between")
_COLUMN = re.compile(r"(within|between)\((.+)\)")


def with_part_columns(formula: ModelFormula, taken: Collection[str]) -> ModelFormula:
    """The formula in which each such call is a column of that name, unless `context` has it."""

    def as_column(factor: Expression) -> Expression:
        match factor.syntax.tree:
            case ast.Call(ast.Name(name), [argument], []) if name in PARTS and name not in taken:
                inner = part_of(factor, argument)
                calls = [FUNCTIONS.get(call) for call in inner.syntax.calls]
                if not inner.syntax.names or any(f is None or is_stateful(f) for f in calls):
                    raise factor.place.error(
                        f"{name}() takes a column, or a fixed function of columns such as log(z). "
                        "Compute anything else first."
                    )
                code = inner.typed
                if inner.column is None:
                    code = re.sub(r"`([^\W\d]\w*)`", r"\1", code)
                return Expression.of_column(f"{name}({code})", factor.place)
        return factor

    terms = (replace(t, factors=tuple(map(as_column, t.factors))) for t in formula.covariates)
    return replace(formula, covariates=tuple(terms))


def part_columns(formula: ModelFormula) -> dict[str, tuple[str, Expression]]:
    """Those columns by name, each with "within" or "between", and the variable that it splits."""
    matches = ((_COLUMN.fullmatch(each.column or ""), each.place) for each in formula.factors)
    return {m[0]: (m[1], Expression(m[2], place)) for m, place in matches if m}
