"""The terms of a model for a scalar response: ``curve()``, ``block()``, ``gp()`` and ``.``."""

import ast
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pfda_py.formula.expression import STRING, Expression, Place, check_distinct
from pfda_py.formula.operators import Node
from pfda_py.formula.terms import SCALAR_TERMS, Summand, covariate_terms, is_dot, to_expression

_MARK = re.compile(rf"`[^`]*` | {STRING} | [(\[{{,)\]}}]", re.VERBOSE)
_KEYWORD = re.compile(r"[\w.]+\s*=(?!=)")
_CALL = re.compile(rf"\s*({'|'.join(SCALAR_TERMS)})\s*\(")


@dataclass(frozen=True)
class Curve:
    """A functional predictor `value` over `domain`, by default that of the ``%|%`` term."""

    value: Expression
    domain: Expression | None = None

    @property
    def name(self) -> str:
        """The name of its values."""
        return self.value.name


@dataclass(frozen=True)
class Block:
    """Scalar `members` that act as one component or candidate, at `place` in the formula."""

    members: tuple[Expression, ...]
    place: Place

    @property
    def name(self) -> str:
        """The term as a user would read it, such as ``block(a, b)``."""
        return f"block({', '.join(member.name for member in self.members)})"


@dataclass(frozen=True)
class Dot:
    """The ``.`` at `place`: every column that the formula does not use and has not `removed`."""

    removed: tuple[str, ...]
    place: Place


@dataclass(frozen=True)
class Process:
    """A Gaussian process over `inputs`, drawn anew for each value of the column `by`."""

    inputs: tuple[Expression, ...]
    by: Expression


Component = Curve | Block | Dot


def is_scalar_term(node: Node) -> bool:
    """Tell whether a branch is one of these terms, rather than a column of the same name."""
    return is_dot(node) or (node.kind == "python" and _CALL.match(node.symbol) is not None)


def scalar_terms(
    branches: Iterable[Summand], others: list[Summand]
) -> tuple[tuple[Component, ...], Process | None]:
    """Read the branches that `is_scalar_term` accepts. `others` may subtract from ``.``."""
    found: dict[object, Component | Process] = {}
    for added, node in branches:
        if not added:
            raise node.place.error(
                "This term cannot be subtracted. To take a column out of `.`, write . - name."
            )
        term = Dot(_removed(others), node.place) if is_dot(node) else _call(node)
        if found.setdefault(_identity(term), term) is not term:
            raise node.place.error(
                "A formula may have one gp(). Give it several inputs, as in gp(a, b, by=patient)."
                if isinstance(term, Process)
                else "This term is already in the formula. Leave one out."
            )
    components = tuple(term for term in found.values() if not isinstance(term, Process))
    return components, next((term for term in found.values() if isinstance(term, Process)), None)


def _identity(term: Component | Process) -> object:
    if isinstance(term, Curve):
        return term.value.key
    if isinstance(term, Block):
        return frozenset(member.key for member in term.members)
    return type(term)


def _removed(others: list[Summand]) -> tuple[str, ...]:
    terms = covariate_terms((True, node) for added, node in others if not added)
    columns = (term.factors[0].column for term in terms if len(term.factors) == 1)
    return tuple(column for column in columns if column is not None)


def _call(node: Node) -> Curve | Block | Process:
    tree = Expression(node.symbol, node.place).syntax.tree
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)):
        raise node.place.error("This term must stand alone. Put arithmetic inside its brackets.")
    kind, options = tree.func.id, [option.arg for option in tree.keywords]
    if not tree.args or options != ["by"] * (kind == "gp"):
        raise node.place.error(f"The arguments are wrong. Write {SCALAR_TERMS[kind]}.")
    arguments = tuple(map(to_expression, _arguments(node)))
    check_distinct(arguments, "is already in this term.")
    if kind == "block":
        return Block(arguments, node.place)
    if kind == "gp":
        if arguments[-1].column is None:
            raise arguments[-1].place.error("`by` must be the name of one column.")
        return Process(arguments[:-1], arguments[-1])
    if len(arguments) > 2:
        raise arguments[2].place.error(f"A curve has one domain. Write {SCALAR_TERMS[kind]}.")
    return Curve(*arguments)


def _arguments(call: Node) -> Iterator[Node]:
    """Cut a call at its commas, so that each argument keeps its spelling and its place."""
    text = call.place.text
    offset = max(text.find(call.symbol, call.place.start), call.place.start)
    for start, stop in _spans(call.symbol):
        code = call.symbol[start:stop].lstrip()
        if keyword := _KEYWORD.match(code):
            code = code[keyword.end() :].lstrip()
        start, code = offset + stop - len(code), code.rstrip()
        if code:
            yield Node("python", code, Place(text, start, start + len(code)))


def _spans(code: str) -> Iterator[tuple[int, int]]:
    depth = start = 0
    for mark in _MARK.finditer(code):
        if depth == 1 and mark[0] in (",", ")"):
            yield start, mark.start()
        if (depth, mark[0]) in ((0, "("), (1, ",")):
            start = mark.end()
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
