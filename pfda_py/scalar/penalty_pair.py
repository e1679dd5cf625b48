"""The `penalties` argument where it names two different penalties."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pfda_py.checks import positive_number
from pfda_py.curves.bases import by_name
from pfda_py.errors import PfdaError


def read_pair(value: Any, names: tuple[str, str]) -> tuple[float | None, float | None]:
    """Read a pair, or a dict by name. None stands for a penalty to be chosen."""
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if not (value is None or isinstance(value, Mapping) or pd.api.types.is_list_like(value, False)):
        raise PfdaError(
            f"penalties must be a pair ({', '.join(names)}) or a dict of those names, not "
            f"{value!r}. None in a place is chosen from the data."
        )
    first, second = (
        None if pd.isna(v) is True else positive_number(f"The {name} penalty", v, or_zero=True)
        for name, v in zip(names, by_name("penalties", value, names), strict=True)
    )
    return first, second
