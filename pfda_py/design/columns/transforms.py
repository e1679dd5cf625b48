"""A log or a root round a response, which results can undo."""

import ast
from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.formula.expression import Expression, part_of

_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0, "log1p": np.e, "sqrt": None}
_LINEAR = {"I", "as.numeric", "cbind"}


@dataclass(frozen=True)
class Transform:
    """A log to the base exp(`log_base`), or for None the square root, of `name` plus `shift`."""

    name: str
    log_base: float | None
    shift: float

    def undone(self, mean: Array, variance: Array | float = 0.0) -> Array:
        """The expected value, if the transformed one is normal with these moments."""
        if self.log_base is None:
            return np.maximum(mean, 0.0) ** 2 + variance - self.shift
        exponent = self.log_base * (mean + self.log_base * variance / 2)
        return np.exp(np.minimum(exponent, 700.0)) - self.shift


def transform_of(response: Expression) -> Transform | None:
    """None unless the response is one log or root, of something plus any constant."""
    match response.syntax.tree:
        case ast.Call(ast.Name(name), [inner], []) if name.removeprefix("np.") in _BASES:
            base, shift = _BASES[name.removeprefix("np.")], float(name.endswith("log1p"))
        case ast.Call(
            ast.Name("log" | "np.log"), [inner, ast.Constant(int() | float() as given)], []
        ):
            base, shift = float(given), 0.0
        case _:
            return None
    match inner:
        case ast.BinOp(value, ast.Add(), ast.Constant(int() | float() as added)) | ast.BinOp(
            ast.Constant(int() | float() as added), ast.Add(), value
        ):
            inner, shift = value, shift + added
    own = part_of(response, inner)
    return Transform(own.name, base and float(np.log(base)), shift)


def is_in_own_units(response: Expression) -> bool:
    """Whether it is a column, or plain arithmetic such as a change or a ratio."""
    powers = any(isinstance(node, ast.Pow) for node in ast.walk(response.syntax.tree))
    return set(response.syntax.calls) <= _LINEAR and not powers
