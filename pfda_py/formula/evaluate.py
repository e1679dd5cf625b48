"""An interpreter for checked expressions. Nothing in a formula reaches Python's `eval`."""

import ast
import operator
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.formula.comparisons import comparable
from pfda_py.formula.expression import Expression, unlisted
from pfda_py.formula.functions import CONSTANTS, FUNCTIONS, LABEL_FUNCTIONS, in_days, is_stateful

State = dict[str, dict[Any, Any]]

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, among: pd.Series(values).isin(among).to_numpy(),
    ast.NotIn: lambda values, among: ~pd.Series(values).isin(among).to_numpy(),
}


def check_calls(expression: Expression, context: Mapping[str, Any]) -> None:
    """Refuse an expression that calls anything but a listed function or one in `context`."""
    for name in expression.syntax.calls:
        if name not in FUNCTIONS and not callable(context.get(name)):
            raise expression.place.error(unlisted(name))


def evaluate(
    expression: Expression, columns: Mapping[str, Any], context: Mapping[str, Any], state: State
) -> Any:
    """Compute an expression.

    Parameters
    ----------
    expression : Expression
        Checked here, before any part of it runs.
    columns, context : mapping
        Where names are looked up, in this order. Only `context` supplies functions.
    state : dict
        What each stateful transform has learnt. Filled in where it is empty.
    """
    check_calls(expression, context)
    with np.errstate(all="ignore"):
        return _Interpreter(expression, {**CONSTANTS, **context, **columns}, context, state).run(
            expression.syntax.tree
        )


@dataclass
class _Interpreter:
    """Evaluates the tree of one expression.

    Attributes
    ----------
    expression : what is evaluated.
    values : the constants, context and columns, by name.
    context : the source of the caller's functions.
    state : what each stateful transform has learnt.
    stateful_calls : the number of such transforms called so far, which keys `state`.
    """

    expression: Expression
    values: Mapping[str, Any]
    context: Mapping[str, Any]
    state: State
    stateful_calls: int = 0

    def run(self, node: ast.expr | None) -> Any:
        match node:
            case ast.Constant(str(text)):
                return unicodedata.normalize("NFC", text)
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return _plain(self.values[name])
            case ast.List(items) | ast.Tuple(items):
                return [self.run(item) for item in items]
            case ast.Dict(keys, items):
                return dict(zip(map(self.run, keys), map(self.run, items), strict=True))
            case ast.UnaryOp(ast.USub(), ast.Constant(int(whole))):
                return -whole
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](self.number(operand))
            case ast.BinOp(left, symbol, right):
                return _OPERATORS[type(symbol)](
                    *_alike(self.number(left), self.number(right), "mM")
                )
            case ast.BoolOp(connective, items):
                return reduce(_OPERATORS[type(connective)], map(self.number, items))
            case ast.Compare():
                return self.compare(node)
            case ast.Call(ast.Name(name)):
                return self.call(name, node)
        raise TypeError(f"{type(node).__name__} cannot be evaluated")

    def number(self, node: ast.expr) -> Any:
        """Compute in floating point, so that 9^9^9 overflows at once and true + true is 2."""
        value = self.run(node)
        if isinstance(value, int | float | np.bool_):
            return np.float64(value)
        kind = _kind(value)
        if isinstance(value, str | list | dict) or kind in ("O", "U"):
            raise TypeError("arithmetic needs numbers")
        return value.astype(float) if kind == "b" else value

    def compare(self, node: ast.Compare) -> Any:
        sides = [self.run(side) for side in (node.left, *node.comparators)]
        results = []
        for sign, first, second in zip(node.ops, sides, sides[1:], strict=False):
            if isinstance(sign, ast.In | ast.NotIn) and isinstance(second, str | int | float):
                second = [second]
            if not self.expression.is_legacy:
                first, second = comparable(first, second, self.expression.name)
            results.append(_OPERATORS[type(sign)](*_alike(first, second, "m")))
        return reduce(np.logical_and, results)

    def call(self, name: str, node: ast.Call) -> Any:
        function = self.context[name] if callable(self.context.get(name)) else FUNCTIONS[name]
        arguments = [self.run(argument) for argument in node.args]
        if function is FUNCTIONS.get(name) and name not in LABEL_FUNCTIONS:
            arguments = list(map(in_days, arguments))
            if arguments and np.ndim(arguments[0]) and not self.expression.is_legacy:
                # NumPy would compute with truth values in half precision.
                arguments[0] = arguments[0] * 1.0 if _kind(arguments[0]) == "b" else arguments[0]
        options = {str(option.arg): self.run(option.value) for option in node.keywords}
        if function is FUNCTIONS.get(name):
            options = {key.replace(".", "_"): value for key, value in options.items()}
        if is_stateful(function):
            self.stateful_calls += 1
            options["_state"] = self.state.setdefault(f"{self.stateful_calls}:{name}", {})
        return function(*arguments, **options)


def _plain(value: Any) -> Any:
    """A NumPy number from `context` as Python's, which is what formulaic's bases check for."""
    is_single = isinstance(value, np.generic | np.ndarray) and value.ndim == 0
    return value.item() if is_single and value.dtype.kind in "iuf" else value


def _alike(first: Any, second: Any, kinds: str) -> tuple[Any, Any]:
    """Convert durations (kind "m") or dates ("M") to days if the other operand is a number."""
    found = {_kind(first), _kind(second)}
    if found & set(kinds) and found & set("iuf"):
        return in_days(first), in_days(second)
    return first, second


def _kind(value: Any) -> str:
    dtype = getattr(value, "dtype", None)
    return "f" if isinstance(value, int | float) else getattr(dtype, "kind", "")
