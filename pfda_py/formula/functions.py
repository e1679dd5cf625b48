"""The functions and constants that a formula may use without `context`."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.checks import whole_number
from pfda_py.errors import warn
from pfda_py.formula import categories
from pfda_py.formula.categories import MAX_LEVELS, Baseline, Categories

MAX_BASIS_COLUMNS = 200

Function = Callable[..., Any]


def in_days(values: Any) -> Any:
    """A column of durations as days, or of dates as days since 1970 (UTC); all else as it is."""
    if not isinstance(values, pd.Series) or values.dtype.kind not in "mM":
        return values
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    times = values.to_numpy()
    spans = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return pd.Series(spans / np.timedelta64(1, "D"), values.index)


def is_stateful(function: Function) -> bool:
    """Whether a function learns from the fitted rows."""
    return getattr(function, "__is_stateful_transform__", False)


def _combine(*values: Any) -> list[Any]:
    """R's ``c()``, which flattens lists."""
    return [each for value in values for each in (value if isinstance(value, list) else [value])]


def _sequence(start: float, to: float, by: float | None = None) -> list[Any]:
    """R's ``seq()``, with both ends."""
    by = (1 if to >= start else -1) if by is None else by
    if not by or not 0 <= (steps := (to - start) / by + 1e-10) < MAX_LEVELS:
        raise ValueError(f"a sequence must reach its end in fewer than {MAX_LEVELS:,} steps")
    return [start + by * step for step in range(int(steps) + 1)]


def _quantile(values: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), _state: Any = None) -> Any:
    if "value" not in _state:
        _state["value"] = np.quantile(np.asarray(values), probs).tolist()
    return _state["value"]


def _round(values: Any, decimals: int = 0, *, digits: int | None = None) -> Any:
    return np.round(values, decimals if digits is None else digits)


def _share(successes: Any, failures: Any) -> Array:
    """What ``cbind(successes, failures)`` stands for. A row without a trial says nothing."""
    counts = np.array(np.broadcast_arrays(successes, failures), dtype=float)
    if (counts[1] < 0).any():
        raise ValueError(f"there are more successes than trials in {np.sum(counts[1] < 0)} row(s)")
    if (counts < 0).any() or (counts % 1).any():
        raise ValueError("successes and failures must be whole numbers that are not negative")
    return counts[0] / np.maximum(counts.sum(axis=0), 1)


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _elementwise(function: Function, count: int) -> Function:
    """Allow just `count` arguments: NumPy would write its result into one more."""

    def call(*arguments: Any) -> Any:
        if len(arguments) != count:
            raise TypeError(f"{function.__name__}() takes {count} argument(s)")
        return function(*arguments)

    return call


def _remembered(statistic: Callable[[Array], Any]) -> Function:
    """Make a statistic keep its value from the fit, so that new rows are treated alike."""

    def call(values: Any, _state: Any = None) -> float:
        if "value" not in _state:
            _state["value"] = float(statistic(np.asarray(values)))
        return float(_state["value"])

    return cast(Function, stateful_transform(call))


def _bounded(name: str) -> Function:
    """Limit the size of one of formulaic's bases before it is built."""

    def call(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        sizes = [*arguments, options.get("df"), options.get("degree")]
        if any(isinstance(size, int | float) and size > MAX_BASIS_COLUMNS for size in sizes):
            raise ValueError(f"{name}() may have at most {MAX_BASIS_COLUMNS} columns")
        values = np.asarray(values)
        if name == "bs" and "lower_bound" in _state and "extrapolation" not in options:
            options["extrapolation"] = "extend"
            low, high = _state["lower_bound"], _state["upper_bound"]
            if (np.abs(values - (low + high) / 2) > (high - low) * (0.5 + 1e-5)).any():
                warn(f"bs() is extrapolated beyond its fitted range, {low:g} to {high:g}.")
        return TRANSFORMS[name](values, *arguments, _state=_state, **options)

    return cast(Function, stateful_transform(call))


def _natural(values: Any, df: Any = None, knots: Any = None, _state: Any = None) -> Any:
    """R's ``ns()``: natural cubic splines without the constant, on quantile knots."""
    values = np.asarray(values, dtype=float)
    if "knots" not in _state:
        count = whole_number("df", 1 if df is None else df, 1, MAX_BASIS_COLUMNS - 1)
        inner = np.quantile(values, np.arange(1, count) / count) if knots is None else knots
        _state["knots"] = np.r_[values.min(), np.sort(np.ravel(inner)), values.max()].tolist()
    basis = BSplineBasis(_state["knots"])
    bends = basis(basis.domain, 2)[:, 1:]
    natural = basis(values)[:, 1:] @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
    return pd.DataFrame(natural, columns=range(1, natural.shape[1] + 1))


def _where(condition: Any, yes: Any, no: Any) -> Array:
    if not pd.api.types.is_numeric_dtype(np.asarray(condition)):
        raise TypeError("the condition must be true or false")
    yes, no = (each.values if isinstance(each, Categories) else each for each in (yes, no))
    return np.asarray(np.where(condition, yes, no))


_UNARY = (
    *("abs", "sign", "sqrt", "cbrt", "square", "exp", "exp2", "expm1", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh"),
    *("arctanh", "floor", "ceil"),
)
_NUMPY: dict[str, Function] = {
    **{name: _elementwise(getattr(np, name), 1) for name in _UNARY},
    **{name: _elementwise(getattr(np, name), 2) for name in ("power", "minimum", "maximum")},
    **{name: _remembered(getattr(np, name)) for name in ("mean", "median", "std", "min", "max")},
    "clip": _elementwise(np.clip, 3),
    "round": _round,
    "where": _where,
    "log": _log,
}
_CONTRASTS: dict[str, Function] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{f"contr.{name}": partial(Baseline, name) for name in ("treatment", "SAS")},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in ("diff", "custom")},
    **{
        f"contr.{name}": categories.counting(getattr(TRANSFORMS["contr"], name))
        for name in ("sum", "helmert", "poly")
    },
}
LABEL_FUNCTIONS: dict[str, Function] = {
    **_CONTRASTS,
    "C": categories.categories,
    "factor": categories.factor,
    "as.factor": categories.factor,
    "as.integer": stateful_transform(categories.as_integer),
    "relevel": categories.relevel,
    "interaction": categories.cells,
    "ifelse": _where,
    "where": _where,
    "np.where": _where,
    "I": lambda values: values,
    "c": _combine,
}
FUNCTIONS: dict[str, Function] = {
    **_NUMPY,
    **{f"np.{name}": function for name, function in _NUMPY.items()},
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize")},
    **{name: _bounded(name) for name in ("bs", "cr", "cs", "cc", "poly")},
    **{"pmin": _NUMPY["minimum"], "pmax": _NUMPY["maximum"], "ceiling": _NUMPY["ceil"]},
    "ns": stateful_transform(_natural),
    "sd": _remembered(partial(np.std, ddof=1)),
    "cbind": _share,
    "cut": stateful_transform(categories.cut),
    "quantile": stateful_transform(_quantile),
    "seq": _sequence,
    "as.numeric": lambda values: values * 1.0,
    **LABEL_FUNCTIONS,
}
CONSTANTS: dict[str, Any] = {
    "pi": np.pi,
    "np.pi": np.pi,
    "np.e": np.e,
    "Inf": np.inf,
    "np.inf": np.inf,
    **_CONTRASTS,
}
