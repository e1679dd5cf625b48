"""From branches of the tree to variables and covariate terms."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field

from pfda_py.errors import FormulaError, warn
from pfda_py.formula.expression import Expression, Term, check_name, part_of, unlisted
from pfda_py.formula.functions import FUNCTIONS
from pfda_py.formula.operators import AND, FORM, GIVEN, Node, Product, combine

MAX_TERMS = 2_000
MAX_ORDER = 10
_MAX_PRODUCTS = 20_000
SCALAR_TERMS = {
    "curve": "curve(x), or curve(x, s) for a domain of its own",
    "block": "block(a, b, c)",
    "gp": "gp(weeks, by=patient) or gp(a, b, by=patient)",
}

Summand = tuple[bool, Node]
"""A branch of a sum, and whether it is added rather than subtracted."""


def summands(node: Node) -> list[Summand]:
    """Split ``a + b - c`` into its branches, from left to right."""
    found = []
    while node.is_operator("+", "-"):
        found.append((node.symbol == "+", node.operands[-1]))
        if len(node.operands) == 1:
            return found[::-1]
        node = node.operands[0]
    return [(True, node), *reversed(found)]


def is_dot(node: Node) -> bool:
    """Tell whether a branch is a bare ``.``, rather than a column of that name."""
    return node.symbol == "." and node.place.text[node.place.start] == "."


def to_expression(leaf: Node) -> Expression:
    """Return the checked variable at a leaf."""
    if is_dot(leaf):
        raise _not_alone(leaf, "`.`")
    if leaf.kind == "intercept":
        raise leaf.place.error("A random intercept is a term of its own, as in + (1 | centre).")
    if leaf.kind == "value":
        raise leaf.place.error(
            f"A variable is needed here, as in {FORM}. Put backticks, not quotes, round an "
            "unusual column name, and arithmetic inside I()."
        )
    if leaf.kind == "name" and leaf.place.text[leaf.place.start] != "`":
        try:
            check_name(leaf.symbol)
        except FormulaError as error:
            raise leaf.place.error(str(error)) from None
    expression = Expression(f"`{leaf.symbol}`" if leaf.kind == "name" else leaf.symbol, leaf.place)
    for name in expression.syntax.calls:
        if name in SCALAR_TERMS:
            raise _not_alone(leaf, f"{name}()")
    if not expression.syntax.names:
        methods = [name for name in expression.syntax.calls if name not in FUNCTIONS]
        raise leaf.place.error(unlisted(methods[0]) if methods else "This uses no column.")
    return expression


def covariate_terms(branches: Iterable[Summand]) -> tuple[Term, ...]:
    """Expand branches into terms, main effects first as formulaic orders them."""
    expander, branches = _Expander(), list(branches)
    products = sorted(expander.add(branches), key=len)
    if expander.has_nested:
        in_r = set(map(frozenset, _Expander(as_in_r=True).add(branches)))
        for keys in [each for each in products if frozenset(each) not in in_r][:1]:
            term = ":".join(expander.variables[key].typed for key in keys)
            warn(
                f"%in% also adds the term {term}, which R leaves out. Write + {term} to say that "
                "you want it, or a colon in place of %in% for R's model."
            )
    return tuple(Term(tuple(expander.variables[key] for key in keys)) for keys in products)


@dataclass
class _Expander:
    """Expands terms a step at a time, so that a huge formula is refused before it is built.

    `variables` has the expressions met so far by key, and `products` counts the products formed.
    ``b %in% a`` is ``a + a:b``, or just ``a:b`` if `as_in_r`; `has_nested` says that one was met.
    """

    variables: dict[str, Expression] = field(default_factory=dict)
    products: int = 0
    as_in_r: bool = False
    has_nested: bool = False

    def add(self, branches: Iterable[Summand]) -> list[Product]:
        terms: dict[frozenset[str], Product] = {}
        for added, node in branches:
            if node.kind == "value" and node.symbol in ("0", "1"):
                if added != (node.symbol == "1"):
                    raise node.place.error(
                        "The intercept cannot be removed: every model has one, or its mean curve "
                        "holds it. Leave out 0 + and - 1."
                    )
                continue
            for term in self.expand(node):
                if added:
                    terms.setdefault(frozenset(term), term)
                else:
                    terms.pop(frozenset(term), None)
            if len(terms) > MAX_TERMS:
                raise _too_many(node)
        return list(terms.values())

    def expand(self, node: Node) -> list[Product]:
        if node.kind != "operator":
            columns = {each.key: each for each in _columns(to_expression(node))}
            for key, expression in columns.items():
                self.variables.setdefault(key, expression)
            return [(key,) for key in columns]
        if node.is_operator(GIVEN, AND, "~"):
            raise _misplaced(node)
        if node.is_operator("+", "-"):
            return self.add(summands(node))
        left, right = node.operands
        if node.is_operator("**", "^"):
            return self.power(node, self.expand(left), right)
        self.has_nested |= node.symbol == "in"
        symbol = ":" if self.as_in_r and node.symbol == "in" else node.symbol
        return self.multiply(node, symbol, self.expand(left), self.expand(right))

    def power(self, node: Node, base: list[Product], exponent: Node) -> list[Product]:
        if exponent.kind != "value" or exponent.symbol not in map(str, range(1, MAX_ORDER + 1)):
            raise exponent.place.error(
                f"A power of terms must be a whole number from 1 to {MAX_ORDER}. "
                "For arithmetic, write I(x^2)."
            )
        if len(base) == 1 and exponent.symbol != "1":
            raise node.place.error("A term crossed with itself is unchanged. Write I(x^2).")
        terms = base
        for _ in range(int(exponent.symbol) - 1):
            terms = self.multiply(node, ":", terms, base)
        return terms

    def multiply(
        self, node: Node, symbol: str, left: list[Product], right: list[Product]
    ) -> list[Product]:
        if not left or not right:
            raise node.place.error("One side of this operator has no terms.")
        self.products += len(left) * len(right)
        if self.products > _MAX_PRODUCTS:
            raise _too_many(node)
        terms = combine(symbol, left, right)
        if max(map(len, terms)) > MAX_ORDER:
            raise node.place.error(f"An interaction may have at most {MAX_ORDER} variables.")
        return terms


def _columns(expression: Expression) -> list[Expression]:
    """The variables that a covariate stands for: ``cbind(a, b)`` is ``(a + b)``."""
    match expression.syntax.tree:
        case ast.Call(ast.Name("cbind"), [_, *_] as parts, []):
            found = [each for part in parts for each in _columns(part_of(expression, part))]
            if all(each.syntax.names for each in found):
                return found
    return [expression]


def _not_alone(leaf: Node, term: str) -> FormulaError:
    return leaf.place.error(
        f"{term} must be a term of its own, to the right of ~ and added with +, as in "
        "y ~ curve(log(x)) + block(a, b) + . + t %|% id."
    )


def _too_many(node: Node) -> FormulaError:
    return node.place.error(f"This makes too many terms: the limit is {MAX_TERMS:,}.")


def _misplaced(node: Node) -> FormulaError:
    if node.symbol == AND:
        return node.place.error(
            "%&% joins responses, as in y %&% z ~ t %|% id, or domains, as in y ~ t %&% x %|% id."
        )
    return node.place.error(
        f"{node.symbol} cannot be crossed, nested or subtracted. Add covariates with +: {FORM}."
    )
