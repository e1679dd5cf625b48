"""The two sides of a comparison, made alike as R makes them."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.errors import warn
from pfda_py.formula.categories import Categories, as_number


def comparable(first: Any, second: Any, name: str) -> tuple[Any, Any]:
    """Read text as the numbers or dates that it spells, if the other side holds those.

    `name` is the expression, for the warning that no value can ever match.
    """
    sides = [side.values if isinstance(side, Categories) else side for side in (first, second)]
    if isinstance(sides[1], list) and getattr(getattr(sides[0], "dtype", 0), "kind", "") == "M":
        return sides[0], pd.to_datetime(sides[1]).tz_localize(pd.Series(sides[0]).dt.tz)
    kinds = [_kinds(side) for side in sides]
    if kinds[0] | kinds[1] != {"text", "number"} or not all(kinds):
        return sides[0], sides[1]
    first, second = map(_as_numbers, sides)
    if not _kinds(first) & _kinds(second):
        warn(f"{name!r} compares numbers with text that is no number, so they are never equal.")
    return first, second


def _kinds(side: Any) -> set[str]:
    if getattr(getattr(side, "dtype", None), "kind", "O") in "biuf":
        return {"number"}
    values = pd.Series(side).unique().tolist() if np.ndim(side) == 1 else [side]
    kinds = {"text": str, "number": int | float | np.number | np.bool_}
    return {name for name, kind in kinds.items() if any(isinstance(v, kind) for v in values)}  # type: ignore[arg-type]


def _as_numbers(side: Any) -> Any:
    if isinstance(side, list):
        return list(map(as_number, side))
    if not np.ndim(side):
        return as_number(side)
    codes, distinct = pd.factorize(pd.Series(side), use_na_sentinel=False)
    return pd.Series(list(map(as_number, distinct.tolist()))).to_numpy()[codes]
