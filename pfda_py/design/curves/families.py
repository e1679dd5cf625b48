"""The gateway's `family`, and responses read as it says."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import is_missing_mark, is_number, is_text
from pfda_py.design.columns.response import (
    Response,
    as_level,
    check_varies,
    measurements,
    read_response,
)
from pfda_py.design.columns.table import Column, listed, locate
from pfda_py.errors import DataError, PfdaError, check_choice, suggest, warn

COUNTS = ("poisson", "negative_binomial")
FAMILIES = ("gaussian", "binomial", *COUNTS, "ordinal")
MOST_CATEGORIES = 30
_MOST_COUNT = 1e12
_LINKS = {"gaussian": "identity", "binomial": "probit", **dict.fromkeys(COUNTS, "log")}


def read_families(family: Any, names: tuple[str, ...]) -> list[str | None]:
    """Each response's family by name, or None where the call leaves it open."""
    if isinstance(family, Mapping):
        for key in (key for key in family if key not in names):
            raise PfdaError(
                f"family names {key!r}, which is not among {list(names)}.{suggest(key, names)}"
            )
        return [_name(family.get(name)) for name in names]
    if not isinstance(family, tuple | list):
        return [_name(family)] * len(names)
    if len(family) != len(names):
        raise PfdaError(f"family needs an entry for each of {list(names)}, but has {len(family)}.")
    return list(map(_name, family))


def _name(family: Any) -> str | None:
    if family is None:
        return None
    if getattr(family, "__module__", "").startswith("statsmodels.genmod.families.family"):
        return _of_statsmodels(family() if isinstance(family, type) else family)
    if isinstance(family, str):
        family = family.lower().replace(".", "_").replace(" ", "_")
    check_choice("family", family, FAMILIES)
    return str(family)


def _of_statsmodels(family: Any) -> str:
    name = type(family).__name__.lower().replace("negative", "negative_")
    check_choice("family", name, FAMILIES)
    link = type(family.link).__name__.lower()
    if (name, link) == ("binomial", "logit"):
        warn("Curve models fit a binary response on the probit scale, not the logit.")
    elif link != _LINKS[name]:
        raise PfdaError(
            f"Curve models fit the {name} family with the {_LINKS[name]} link, not {link}."
        )
    if getattr(family, "alpha", 1.0) != 1.0:
        warn(f"alpha={family.alpha} is not used: the dispersion is estimated.")
    return name


def read_outcome(column: Column, name: str, family: str | None, *, ordered: bool) -> Response:
    """Read a column with no missing values. If `ordered`, it may be ordinal without being told."""
    if family == "ordinal" or (family is None and ordered and _is_ordinal(column)):
        return _ordinal(column, name)
    if family is None:
        return read_response(column, name)
    if family == "binomial":
        response = read_response(column, name).as_binary()
        if response.levels is None:
            raise DataError(
                f"family='binomial' needs two values, but {name!r} has more. Make it binary, as in "
                "I(y > 0), or give family='ordinal'. Each trial needs a row of its own."
            )
        return replace(response, declared=family)
    values = read_counts(column, name) if family in COUNTS else measurements(column, name)
    check_varies(np.ptp(values) > 0, name, column.iloc[0])
    return Response(name, values, None, True, family)


def read_counts(column: Column, name: str) -> Array:
    """Read whole numbers that are not negative."""
    values = measurements(column, name)
    whole = np.round(values)
    faults = {
        "negative": (values < 0, "If that is a code for missing, replace it with NaN."),
        "fractional": (
            np.abs(values - whole) > 1e-6,
            "For a rate, fit the count itself and add + offset(log(exposure)).",
        ),
        "too large": (values > _MOST_COUNT, "Fit log(y) as a continuous response."),
    }
    for kind, (rows, advice) in faults.items():
        if rows.any():
            raise DataError(
                f"{name!r} must hold counts, but is {kind} in {locate(rows, column.index)}: "
                f"{values[rows][0]:g}. {advice}"
            )
    return whole


def _is_ordinal(column: Column) -> bool:
    dtype = column.dtype
    return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered) and column.nunique() > 2


def _ordinal(column: Column, name: str) -> Response:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        labels = read_labels(column, name, declared_order=True)
        unused = dtype.categories.difference(labels.values, sort=False)
        if empty := [level for level in unused if not is_missing_mark(level)]:
            raise DataError(
                f"No usable row of {name!r} is in the category {listed(empty)}, so its threshold "
                "cannot be estimated. Drop it with .cat.remove_unused_categories()."
            )
        codes, levels = labels.codes, labels.values.tolist()
    else:
        if is_text(column) and not all(map(is_number, found := column.unique().tolist())):
            raise DataError(
                f"The categories of {name!r} have no order: {listed(found)}. Give it with "
                "pd.Categorical(values, categories, ordered=True)."
            )
        numbers, codes = np.unique(measurements(column, name), return_inverse=True)
        levels = (numbers.astype(int) if (numbers % 1 == 0).all() else numbers).tolist()
    check_varies(len(levels) > 1, name, levels[0])
    if len(levels) > MOST_CATEGORIES:
        raise DataError(
            f"{name!r} has {len(levels):,} categories; an ordinal response may have "
            f"{MOST_CATEGORIES}. Merge some, or give family='gaussian'."
        )
    return Response(name, codes.astype(float), tuple(map(as_level, levels)), False, "ordinal")
