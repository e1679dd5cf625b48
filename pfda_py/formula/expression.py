"""A column name or a call in a formula, its place there, and the syntax that it may use."""

import ast
import keyword
import re
import warnings
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import lru_cache

from pfda_py.errors import FormulaError, suggest
from pfda_py.formula.advice import FOREIGN_CALLS
from pfda_py.formula.functions import FUNCTIONS, LABEL_FUNCTIONS

MAX_DEPTH = 100

STRING = r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' """
_PIECE = re.compile(
    rf"""(?P<first>\d+) : (?P<last>\d+) (?![\w.]|[^{{]*}})
       | (?P<literal> {STRING} | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? )
       | `(?P<quoted>[^`]+)`
       | (?P<name> (?:(?<![)\]'"`])\.)? [^\W\d][\w.]* )
       | (?P<symbol> %in% | %/% | %% | \^ | &&? | \|\|? | !(?!=) | \# | @ )""",
    re.VERBOSE,
)
# `and` and `or` give & and | the precedence that they have in R: a > 1 & b < 2 needs no brackets.
_FROM_R = {
    **{"^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!": " not ", "#": "?", "@": "?"},
    **{"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "TRUE": "True", "FALSE": "False"},
}
_SPECIAL = {"%%": ast.Mod, "%/%": ast.FloorDiv, "%in%": ast.In}
_PRODUCTS = ast.Mult | ast.Div | ast.Mod | ast.FloorDiv
# The arguments in which T and F cannot be columns.
_FLAGS = {"right", "include.lowest", "labels", "raw", "center", "scale"}
_MAKE_CATEGORIES = {"C", "factor", "as.factor", "relevel", "interaction", "cut"}
# The columns of ``s(t, by=arm:sex)``, which Python cannot read.
_CELL = r"`[^`]+`|C\([^()]*\)|[\w.]+"
_CELLS = re.compile(rf"^(\s*s\(.*,\s*by\s*=\s*)((?:{_CELL})(?:\s*:\s*(?:{_CELL}))+)")
_ALLOWED = (
    *(ast.Name, ast.Load, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    ast.MatMult,
    *(ast.UnaryOp, ast.unaryop, ast.BoolOp, ast.boolop),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)
_RULE = "A formula may use columns, numbers, text, arithmetic, comparisons and function calls."
_MARGIN = 60


@dataclass(frozen=True)
class Place:
    """The characters from `start` up to `stop` in the `text` of a formula."""

    text: str
    start: int
    stop: int

    def error(self, message: str) -> FormulaError:
        """Return an error that reprints the formula with this place underlined."""
        stop = min(self.stop, self.start + _MARGIN)
        first, last = max(self.start - _MARGIN, 0), stop + _MARGIN
        before = ("..." if first else "") + self.text[first : self.start]
        after = self.text[self.start : last] + ("..." if last < len(self.text) else "")
        line = re.sub(r"\s", " ", before + after)
        marks = " " * len(before) + "^" * max(stop - self.start, 1)
        return FormulaError(f"{message}\n\n    {line}\n    {marks}")


@dataclass(frozen=True)
class Syntax:
    """The checked tree of an expression.

    Attributes
    ----------
    tree : ast.expr
        Dotted and backticked names are single `ast.Name` nodes.
    names, calls : tuple of str
        The names that are read, and those that are called.
    quantities : frozenset of str
        The names that are computed with, and so must hold numbers rather than labels.
    """

    tree: ast.expr
    names: tuple[str, ...]
    calls: tuple[str, ...]
    quantities: frozenset[str]


@dataclass(frozen=True)
class Expression:
    """One variable of a formula.

    Attributes
    ----------
    code : str
        The text as typed, such as ``np.log(`2nd dose`)``. A plain column is in backticks.
    place : Place
        Where it stands in the formula.
    is_legacy : bool
        Whether it comes from a fit saved before format 6, and is read as it was then: R's ``%``
        operators bind as Python's do, and text never equals a number.
    """

    code: str
    place: Place
    is_legacy: bool = False

    @classmethod
    def of_column(cls, name: str, place: Place) -> "Expression":
        """Return the expression for a column, whatever its name."""
        return cls(f"`{name}`" if name and "`" not in name else f"Q({name!r})", place)

    @property
    def name(self) -> str:
        """The text as a user would read it, without backticks."""
        return self.column or self.code.replace("`", "").strip()

    @property
    def typed(self) -> str:
        """The text as a user would type it, with backticks only where they are needed."""
        return self.code.strip() if self.column is None else quoted(self.column)

    @property
    def column(self) -> str | None:
        """The column's name if the expression is nothing more, else None."""
        tree = self.syntax.tree
        return tree.id if isinstance(tree, ast.Name) else None

    @property
    def key(self) -> str:
        """Text that is equal for expressions that differ only in spacing or quoting."""
        return ast.dump(self.syntax.tree)

    @property
    def syntax(self) -> Syntax:
        """The tree, always derived from `code` and checked, wherever `code` came from."""
        try:
            return _analyse(self.code, self.is_legacy)
        except FormulaError as error:
            raise self.place.error(str(error)) from None


@dataclass(frozen=True)
class Term:
    """A covariate term: one variable, or the interaction of several.

    Attributes
    ----------
    factors : the variables.
    label : the text of the ``s()`` term that it is part of, or empty.
    smooth : whether the last factor enters through a spline.
    random : whether it is a random intercept for each level of its one factor.
    """

    factors: tuple[Expression, ...]
    label: str = ""
    smooth: bool = False
    random: bool = False

    @property
    def name(self) -> str:
        """The term as a user would read it, such as ``age:sex``."""
        return self.label or ":".join(factor.name for factor in self.factors)


def quoted(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    if re.fullmatch(r"[^\W\d][\w.]*", name) and not keyword.iskeyword(name):
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def part_of(source: Expression, node: ast.expr) -> Expression:
    """A node of an expression's tree, as an expression of its own in the same place."""
    node = deepcopy(node)
    called = {each.func for each in ast.walk(node) if isinstance(each, ast.Call)}
    for each in ast.walk(node):
        if isinstance(each, ast.Name) and each not in called:
            each.id = f"`{each.id}`"
    return replace(source, code=ast.unparse(node))


def calling(term: Term, name: str) -> Expression | None:
    """The first factor of a term that calls the function `name`."""
    return next((factor for factor in term.factors if name in factor.syntax.calls), None)


def check_distinct(expressions: Iterable[Expression], complaint: str) -> None:
    """Refuse an expression that repeats an earlier one."""
    seen = set()
    for expression in expressions:
        if expression.key in seen:
            raise expression.place.error(f"{expression.name!r} {complaint}")
        seen.add(expression.key)


def check_name(name: str) -> None:
    """Refuse a bare name that reaches for Python's internals."""
    if any(part.startswith("__") for part in name.split(".")):
        raise FormulaError(f"{name!r} is not allowed: it has a double underscore. {_RULE}")


def unlisted(name: str) -> str:
    """Return the message that refuses a call to `name`."""
    return FOREIGN_CALLS.get(name) or (
        f"{name}() is not a function that a formula may call.{suggest(name, FUNCTIONS)} "
        "Compute the column first, or pass a function of your own as context={'f': f}."
    )


@lru_cache(maxsize=4096)
def _analyse(code: str, is_legacy: bool) -> Syntax:
    python, spellings, specials = _to_python(_CELLS.sub(_as_interaction, code), is_legacy)
    tree = _parse(python)
    _check_nodes(tree)
    tree = _Specials(tree, specials).visit(tree)
    tree = _Names(spellings).visit(tree)
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    calls = _identifiers(called)
    for name in calls:
        if name.startswith("np.") and name not in FUNCTIONS:
            raise FormulaError(unlisted(name))
    skipped = set(called)
    names = _identifiers([node for node in nodes if node not in skipped])
    operands = [operand for node in nodes for operand in _numeric_operands(node)]
    return Syntax(tree, names, calls, frozenset(_identifiers(operands)))


def _as_interaction(match: re.Match[str]) -> str:
    return f"{match[1]}interaction({', '.join(re.findall(_CELL, match[2]))})"


def _identifiers(nodes: list[ast.expr] | list[ast.AST]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name)))


def _to_python(code: str, is_legacy: bool) -> tuple[str, dict[str, str], list[str]]:
    """Translate R's operators to Python's, and replace each name by a valid identifier.

    Each of R's ``%`` operators becomes ``@``, and they are also returned in their order.
    """
    spellings: dict[str, str] = {}
    specials: list[str] = []

    def respell(match: re.Match[str]) -> str:
        if match["first"]:
            return f" seq({match['first']}, {match['last']}) "
        if match[0] in _SPECIAL and not is_legacy:
            specials.append(match[0])
            return "@"
        if match["literal"] or match[0] in _FROM_R or keyword.iskeyword(match[0]):
            return _FROM_R.get(match[0], match[0])
        check_name(match["name"] or "")
        alias = f"v{len(spellings)}"
        spellings[alias] = match["quoted"] or match["name"]
        return f" {alias} "

    return _PIECE.sub(respell, code), spellings, specials


def _parse(python: str) -> ast.expr:
    try:
        with warnings.catch_warnings():
            # Threads can leave this filter in place, so it names only the text that is parsed.
            warnings.filterwarnings("ignore", module="<unknown>")
            return ast.parse(python.replace("\n", " ").strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"This cannot be read. {_RULE} Put backticks round an unusual column name."
        ) from None


def _check_nodes(tree: ast.expr) -> None:
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):
        for node in level:
            if fault := _fault(node):
                raise FormulaError(f"{fault} is not allowed. {_RULE}")
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return
    raise FormulaError(f"An expression may be at most {MAX_DEPTH} operations deep.")


def _fault(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Attribute()) | ast.Attribute():
            return "An attribute or a method"
        case ast.Call(func=ast.Lambda()) | ast.Lambda():
            return "A lambda"
        case ast.Call(func=function) if not isinstance(function, ast.Name):
            return "Calling the result of an expression"
        case ast.keyword(arg=None) | ast.Starred():
            return "Unpacking"
        case ast.Dict(keys=keys) if None in keys:
            return "Unpacking"
        case ast.Constant(value=value) if not isinstance(value, int | float | str | None):
            return "This kind of constant"
    return None if isinstance(node, _ALLOWED) else f"Python's {type(node).__name__} syntax"


class _Specials(ast.NodeTransformer):
    """Put R's ``%`` operators in place of ``@``. They bind tighter than ``*`` and ``/``."""

    def __init__(self, tree: ast.expr, symbols: list[str]) -> None:
        nodes = [
            n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and type(n.op) is ast.MatMult
        ]
        nodes.sort(key=lambda node: node.right.col_offset)
        self.symbols = dict(zip(nodes, symbols, strict=True))
        self.done: set[ast.expr] = set()

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        bracketed = node.left.col_offset > node.col_offset
        self.generic_visit(node)
        if node not in self.symbols:
            return node
        left = node.left
        is_open = not bracketed and left not in self.done
        if is_open and isinstance(left, ast.BinOp) and isinstance(left.op, _PRODUCTS):
            left.right = self.apply(node, left.right)
            return left
        return self.apply(node, left)

    def apply(self, node: ast.BinOp, left: ast.expr) -> ast.expr:
        sign = _SPECIAL[self.symbols[node]]()
        found: ast.expr
        if isinstance(sign, ast.operator):
            found = ast.BinOp(left, sign, node.right)
        else:
            found = ast.Compare(left, [ast.In()], [node.right])
        self.done.add(found)
        return found


class _Names(ast.NodeTransformer):
    """Put the real names back, and read ``Q("a b")`` as the name ``a b``."""

    def __init__(self, spellings: dict[str, str]) -> None:
        self.spellings = spellings

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self.spellings.get(node.id, node.id), ast.Load())

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = self.spellings.get(node.arg or "", "_")
        if name.startswith("_"):
            raise FormulaError(f"The argument {name!r} is not allowed. {_RULE}")
        value = self.visit(node.value)
        if name in _FLAGS and isinstance(value, ast.Name) and value.id in ("T", "F"):
            value = ast.Constant(value.id == "T")
        return ast.keyword(name, value)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(name, ast.Load())
            case ast.Call(ast.Name("as.numeric"), [ast.Call(ast.Name(inner))], []):
                if inner in _MAKE_CATEGORIES:
                    node.func = ast.Name("as.integer", ast.Load())
        return node


def _numeric_operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.BinOp(left, _, right):
            return [left, right]
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.BoolOp(_, values):
            return values
        case ast.Compare(left, _, others) if any(map(_is_number, [left, *others])):
            return [left, *others]
        case ast.Call(ast.Name(name), arguments) if name in FUNCTIONS:
            return [] if name in LABEL_FUNCTIONS else arguments
    return []


def _is_number(node: ast.expr) -> bool:
    if isinstance(node, ast.Constant):
        return type(node.value) in (int, float)
    return isinstance(node, ast.BinOp | ast.UnaryOp)
