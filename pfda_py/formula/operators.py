"""``%&%`` and ``%|%`` as formulaic operators. All reliance on formulaic's parser is here.

Two undocumented behaviours of formulaic 1.2 shape this module:

- Its tokenizer treats ``%`` as a quote, so ``%|%`` arrives as ``|``. Only the token's place in
  the source tells the two apart.
- Its default parser puts ``1 +`` after each right-hand ``|``. It also reformats calls as Python,
  which R's dotted names are not. So the tokens are taken straight from the tokenizer.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Operator, OrderedSet, Term, Token

from pfda_py.errors import FormulaError
from pfda_py.formula.advice import for_bar
from pfda_py.formula.expression import Place

AND = "%&%"
GIVEN = "%|%"
FORM = "y ~ t %|% id + covariates"
MAX_TOKENS = 20_000

Product = tuple[str, ...]

_SYMBOLS = {AND, GIVEN, "~", "+", "-", "*", "/", ":", "**", "^", "in"}
_SIGNS = {"+", "-"}
_POWERS = {"**", "^"}


@dataclass(frozen=True, eq=False)
class Node:
    """A node of a formula's tree.

    Attributes
    ----------
    kind : "operator", or for a leaf "name", "python" (a call or expression), "value" (a literal)
        or "intercept", which is ``(1 | group)``.
    symbol : its text, or the name of that group.
    place : where it stands in the formula.
    operands : an operator's arguments; empty for a leaf.
    """

    kind: str
    symbol: str
    place: Place
    operands: tuple["Node", ...] = ()

    def is_operator(self, *symbols: str) -> bool:
        """Tell whether this is one of the given operators."""
        return self.kind == "operator" and self.symbol in symbols


class CurveOperatorResolver(DefaultOperatorResolver):
    """formulaic's operators, and two structural ones that bind tighter than ``+`` and ``*``."""

    @property
    def operators(self) -> list[Operator]:
        """Return every operator."""
        added = [
            Operator(symbol, arity=2, precedence=precedence, associativity="left", structural=True)
            for symbol, precedence in ((AND, 260), (GIVEN, 250))
        ]
        usual = super().operators
        for operator in usual:
            if operator.symbol == "in":
                # As in R, it binds tighter than * and /, but not as tightly as a colon.
                operator.precedence = 240
        return [*usual, *added]


_RESOLVER = CurveOperatorResolver()
_PARSER = DefaultFormulaParser(operator_resolver=_RESOLVER, include_intercept=False)


def parse_tree(text: str) -> Node:
    """Return the tree of a formula that is not blank, or raise `FormulaError`."""
    try:
        tokens = [part for token in tokenize(text) for part in _restore(token, text)]
        if len(tokens) > MAX_TOKENS:
            raise FormulaError(f"A formula may have at most {MAX_TOKENS:,} names and operators.")
        tokens = _with_intercepts(tokens)
        _check_symbols(tokens)
        _check_order(tokens)
        tree = _PARSER.get_ast_from_tokens(tokens, context={})
    except FormulaicError as error:
        raise _translate(error, text) from None
    if tree is None:
        raise FormulaError(f"The formula is empty. Write it as {FORM}.")
    return _convert(tree, tokens)


def combine(symbol: str, left: Sequence[Product], right: Sequence[Product]) -> list[Product]:
    """Apply formulaic's ``*``, ``:``, ``/`` or ``%in%`` to two lists of terms."""
    operands = [OrderedSet(Term(map(Factor, term)) for term in side) for side in (left, right)]
    terms = _RESOLVER.operator_table[symbol][0].to_terms(*operands)
    return [tuple(factor.expr for factor in term.factors) for term in terms]


def _restore(token: Token, text: str) -> Iterator[Token]:
    """Give a token its whole extent, and split a run of operators such as ``~ -``."""
    start, end = token.source_start or 0, token.source_end or 0
    if text[start] in "%`{":
        symbol = f"%{token.token}%" if text[start] == "%" and token != "in" else token.token
        yield token.copy_with_attrs(token=symbol, source_end=end + 1)
    elif token.kind is Token.Kind.OPERATOR:
        for match in re.compile(r"\*\*|\S").finditer(text, start, end + 1):
            yield token.copy_with_attrs(
                token=match[0], source_start=match.start(), source_end=match.end() - 1
            )
    else:
        yield token


def _with_intercepts(tokens: list[Token]) -> list[Token]:
    """In a formula with ``%|%``, make each ``(1 | group)`` one name that spans its brackets."""
    if not any(_is(token, {GIVEN}) for token in tokens):
        return tokens
    joined: list[Token] = []
    for token in tokens:
        joined.append(token)
        if len(joined) > 4 and _is(token, {")"}) and _is(joined[-3], {"|"}):
            opening, one, _, group, _ = joined[-5:]
            is_one = one.kind is Token.Kind.VALUE and one.token == "1"
            if _is(opening, {"("}) and is_one and group.kind is Token.Kind.NAME:
                ends = {"source_start": opening.source_start, "source_end": token.source_end}
                joined[-5:] = [group.copy_with_attrs(**ends)]
    return joined


def _place(token: Token) -> Place:
    return Place(token.source or "", token.source_start or 0, (token.source_end or 0) + 1)


def _is(token: Token | None, symbols: Iterable[str]) -> bool:
    syntax = (Token.Kind.OPERATOR, Token.Kind.CONTEXT)
    return token is not None and token.kind in syntax and token.token in symbols


def _check_symbols(tokens: list[Token]) -> None:
    hints = {
        "|": f"Use %|% between the time and the subject, not |: {FORM}.",
        "&": "Use %&% between two responses or two domains, not &: y %&% z ~ t %|% id.",
    }
    for token in tokens:
        if _is(token, "[]") or (token.kind is Token.Kind.OPERATOR and token.token not in _SYMBOLS):
            unknown = (
                f"{token.token[:20]!r} is not an operator. Write the formula as {FORM}, "
                "with backticks round a column name that has spaces or symbols."
            )
            advice = for_bar(_place(token).text) if token.token == "|" else None
            raise _place(token).error(advice or hints.get(token.token, unknown))
    tildes = [token for token in tokens if _is(token, {"~"})]
    if len(tildes) > 1:
        raise _place(tildes[1]).error(f"A formula has one ~, as in {FORM}.")


def _check_order(tokens: list[Token]) -> None:
    """Require operands and operators to alternate: formulaic's own check loses the place."""
    previous, wants_operand, in_power = None, True, False
    for token in tokens:
        is_operator = token.kind is Token.Kind.OPERATOR
        starts_operand = not is_operator and not _is(token, {")"})
        is_sign = _is(token, _SIGNS) and _is(previous, {"~", "("})
        if wants_operand and not starts_operand and not is_sign:
            raise _place(token).error(f"A variable is missing here. Write the formula as {FORM}.")
        if starts_operand and not wants_operand:
            raise _place(token).error(
                "An operator is missing here. Put backticks round a column name that has spaces."
            )
        if is_operator and in_power and _is(token, _POWERS):
            raise _place(token).error("A power of terms cannot be raised again.")
        in_power = _is(token, _POWERS) if is_operator else in_power and not _is(token, {")"})
        previous, wants_operand = token, is_operator or _is(token, {"("})
    if previous is not None and wants_operand:
        raise _place(previous).error(f"A variable is missing after this. Write it as {FORM}.")


def _translate(error: Exception, text: str) -> FormulaError:
    """Restate one of formulaic's errors, which mark their place with coloured brackets."""
    message, _, marked = str(error).partition("\n\n")
    start = max(marked.find("⧛"), 0)
    if "context" in message:
        message = "A bracket, quote, backtick or % here has no partner."
    return Place(text, start, start + 1).error(f"{message[:200]} Write the formula as {FORM}.")


def _convert(tree: Token | ASTNode[Any], tokens: list[Token]) -> Node:
    """Copy the tree without recursion, giving each operator the place of its token.

    formulaic's nodes forget their tokens, but an in-order walk meets them in source order.
    """
    operators = (token for token in tokens if token.kind is Token.Kind.OPERATOR)
    places: list[Place] = []
    done: list[Node] = []
    pending: list[tuple[str, Any]] = [("enter", tree)]
    while pending:
        step, item = pending.pop()
        if isinstance(item, Token):
            kind, place = item.kind.value if item.kind else "", _place(item)
            is_intercept = kind == "name" and place.text[place.start] == "("
            done.append(Node("intercept" if is_intercept else kind, item.token, place))
        elif step == "enter":
            *left, right = (("enter", operand) for operand in item.args)
            pending += [("leave", item), right, ("mark", item), *left]
        elif step == "mark":
            places.append(_place(next(operators)))
        else:
            first = len(done) - len(item.args)
            done[first:] = [Node("operator", item.operator.symbol, places.pop(), (*done[first:],))]
    return done[0]
