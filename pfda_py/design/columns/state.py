"""What transforms have learnt, as values that can be saved without pickle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfda_py.errors import PfdaError


@dataclass(frozen=True)
class Pairs:
    """The `keys` and `values` of a dict whose keys are not all text, as ``poly()`` keeps one."""

    keys: tuple[Any, ...]
    values: tuple[Any, ...]


def freeze(value: Any) -> Any:
    """Copy a state into scalars, tuples, arrays, dicts with text keys and `Pairs`."""
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {key: freeze(item) for key, item in value.items()}
        return Pairs(freeze(list(value)), freeze(list(value.values())))
    if isinstance(value, list | tuple):
        return tuple(map(freeze, value))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        return value.item() if value.ndim == 0 else np.array(value)
    if isinstance(value, int | float | str | None):
        return value
    raise PfdaError(
        f"A stateful transform may remember numbers, text and arrays, not {type(value).__name__}."
    )


def thaw(value: Any) -> Any:
    """Return a fresh copy of a frozen state, in the form that the transforms wrote."""
    if isinstance(value, Pairs):
        return dict(zip(value.keys, map(thaw, value.values), strict=True))
    if isinstance(value, dict):
        return {key: thaw(item) for key, item in value.items()}
    return list(map(thaw, value)) if isinstance(value, tuple) else value
