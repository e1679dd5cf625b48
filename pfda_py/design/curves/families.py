"""The gateway's `family`, and responses read as it says."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import by_name
from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import is_missing_mark, is_number, is_text
from pfda_py.design.columns.order import spelt_order
from pfda_py.design.columns.response import (
    Response,
    as_level,
    check_varies,
    measurements,
    read_response,
)
from pfda_py.design.columns.table import Column, listed, locate
from pfda_py.errors import DataError, PfdaError, check_choice, warn

COUNTS = (
    *("poisson", "negative_binomial"),
    *("zero_inflated_poisson", "zero_inflated_negative_binomial"),
)
LOG_LINKED = (*COUNTS, "gamma")
FAMILIES = ("gaussian", "binomial", *LOG_LINKED, "ordinal", "lms")
MOST_CATEGORIES = 30
_MOST_COUNT = 1e12
# Each family's links, the default first.
LINKS = {
    "gaussian": ("identity",),
    "lms": ("log",),
    **dict.fromkeys(("binomial", "ordinal"), ("probit", "logit")),
    **dict.fromkeys(LOG_LINKED, ("log",)),
}


def read_families(family: Any, names: tuple[str, ...]) -> list[str | None]:
    """Each response's family by name, or None where the call leaves it open."""
    return list(map(_name, _for_each("family", family, names)))


def read_links(
    link: Any, family: Any, names: tuple[str, ...], families: list[str]
) -> tuple[str, ...]:
    """Each response's link. One link for several responses goes to those that can have it."""
    given = _for_each("link", link, names)
    if isinstance(link, str) and any(link in LINKS[each] for each in families):
        given = [link if link in LINKS[each] else None for each in families]
    links = []
    for name, own, wanted, source in zip(
        names, families, given, _for_each("family", family, names), strict=True
    ):
        implied = type(_instance(source).link).__name__.lower() if _of_statsmodels(source) else None
        if wanted and implied and wanted != implied:
            raise PfdaError(f"link={wanted!r} contradicts the family's own, which is {implied}.")
        links.append(wanted or implied or LINKS[own][0])
        if links[-1] not in LINKS[own]:
            raise PfdaError(
                f"Curve models fit {name!r}, of the {own} family, with the "
                f"{' or '.join(LINKS[own])} link, not {links[-1]}."
                + " For a log link, give family='gamma'."
                * (own == "gaussian")
            )
    return tuple(links)


def _for_each(argument: str, value: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(value, tuple | list) and len(value) != len(names):
        raise PfdaError(
            f"{argument} needs an entry for each of {list(names)}, but has {len(value)}."
        )
    return list(value) if isinstance(value, tuple | list) else by_name(argument, value, names)


def _name(family: Any) -> str | None:
    if family is None:
        return None
    if _of_statsmodels(family):
        if getattr(family := _instance(family), "alpha", 1.0) != 1.0:
            warn(f"alpha={family.alpha} is not used: the dispersion is estimated.")
        family = type(family).__name__.replace("Negative", "negative_")
    if isinstance(family, str):
        family = family.lower().replace(".", "_").replace(" ", "_").replace("-", "_")
    check_choice("family", family, FAMILIES)
    return str(family)


def _of_statsmodels(family: Any) -> bool:
    return getattr(family, "__module__", "").startswith("statsmodels.genmod.families.family")


def _instance(family: Any) -> Any:
    return family() if isinstance(family, type) else family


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
                "I(y > 0), or give family='ordinal'. For counts of successes, write "
                "cbind(successes, failures)."
            )
        return replace(response, declared=family)
    values = read_values(column, name, family)
    check_varies(np.ptp(values) > 0, name, column.iloc[0])
    return Response(name, values, None, True, family)


def read_values(column: Column, name: str, family: str) -> Array:
    """Read the numbers that a family allows."""
    if family in COUNTS:
        return _counts(column, name)
    values = measurements(column, name)
    if family in ("gamma", "lms") and (faulty := values <= 0).any():
        raise DataError(
            f"family={family!r} needs positive values, but {name!r} is {values[faulty][0]:g} in "
            f"{locate(faulty, column.index)}. With true zeros, fit it as it is, without a family: "
            "the mean is still the average."
        )
    return values


def _counts(column: Column, name: str) -> Array:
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
        if all(map(is_number, levels)) and np.ptp(np.sign(np.diff(np.array(levels, dtype=float)))):
            warn(
                f"The categories of {name!r} are numbers in the order {listed(levels, 12)}, as if "
                "they had been sorted as text. Give them as numbers, with family='ordinal'."
            )
        elif order := spelt_order(levels):
            warn(
                f"The categories of {name!r} are in the order {listed(levels, 12)}, as if they had "
                f"been sorted as text. Put them in order, as with .cat.reorder_categories({order})."
            )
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
