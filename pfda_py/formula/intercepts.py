"""Random intercepts, written ``(1 | group)``: their terms, and the formulas that may have them."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

from pfda_py.formula.advice import for_bar
from pfda_py.formula.expression import Expression, Term
from pfda_py.formula.terms import Summand

if TYPE_CHECKING:
    from pfda_py.formula.model import ModelFormula


def with_intercepts(formula: "ModelFormula", branches: list[Summand]) -> "ModelFormula":
    """The formula with a random term for each of these branches, after its other covariates."""
    terms: dict[str, Term] = {}
    for added, node in branches:
        group, name = Expression.of_column(node.symbol, node.place), node.symbol
        term = Term((group,), f"(1 | {group.typed})", random=True)
        if not added:
            raise node.place.error(f"{term.name} cannot be subtracted. Leave it out.")
        if formula.is_scalar:
            raise node.place.error(f"{term.name} is not built for a scalar response.")
        inner = formula.subject_columns[formula.n_outer :]
        if (name,) in (inner, formula.outer_columns):
            raise node.place.error(str(for_bar(formula.text)))
        spelt = re.compile(rf"(C|factor|as\.factor)\(`?{re.escape(name)}`?[,)]")
        alone = [each.factors[0] for each in formula.covariates if len(each.factors) == 1]
        if any(each.column == name for each in (*formula.factors, *formula.domain_expressions)) or (
            any(spelt.match(each.typed) for each in alone)
        ):
            raise node.place.error(
                f"{name!r} is already a fixed term of this formula, so it cannot also be random. "
                "Keep one of the two."
            )
        terms[name] = term
    return replace(formula, covariates=(*formula.covariates, *terms.values()))
