"""Arguments and folds of the drivers with a scalar response."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.checks import by_name, positive_number
from pfda_py.control import Control
from pfda_py.curves.core.observations import interleaved
from pfda_py.curves.tuning.request import assign_folds
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.running import parallel_map
from pfda_py.scalar.families import GAUSSIAN, Family

CURVE_CONTROLS = ("representation", "nknots", "convergence_tolerance", "max_iterations")
FOLD_CONTROLS = ("nfolds", "groups", "seed", "n_jobs")


def refuse_unused(
    arguments: Arguments, driver: str, used: tuple[str, ...], controls: tuple[str, ...]
) -> None:
    """Refuse arguments, and warn of controls, that mean nothing to this driver."""
    for name in ("knots", "penalties", "df", "k", "method", "basis", "family", "errors"):
        if name not in used and getattr(arguments, name) is not None:
            raise PfdaError(
                f"{name} does not apply to the {driver} driver, which takes {', '.join(used)}."
            )
    others = [field.name for field in fields(Control) if field.name not in controls]
    for name in arguments.control.changed(*others):
        warn(f"{name} is not used by the {driver} driver.")


def warn_unused(names: Iterable[str], reason: str) -> None:
    """Warn of arguments that the driver takes, but that this call leaves idle."""
    for name in names:
        warn(f"{name} is not used: {reason}.")


def require_gaussian(design: ScalarDesign, family: Any, advice: str) -> None:
    """Refuse a family other than the Gaussian, also one that a binary response implies."""
    limit = f"{design.driver} driver fits only the Gaussian family with the identity link. {advice}"
    if family is None and design.encoding.levels is not None:
        raise DataError(
            f"{design.encoding.response_name!r} is binary, and the {limit} "
            "To treat it as the numbers 0 and 1, give family='gaussian'."
        )
    if Family.read(family, binary=False) != GAUSSIAN:
        raise PfdaError(f"The {limit}")


def subject_folds(design: ScalarDesign, y: Array, matrix: Array, control: Control) -> list[Array]:
    """Cross-validation folds that are stratified by `y` and keep groups together.

    They do not depend on the subjects' ids or on the order of the rows.
    """
    labels = design.cases.gp_groups if design.groups is None else design.groups
    groups = np.arange(len(y)) if labels is None else pd.factorize(labels)[0]
    counts = np.bincount(groups)
    if len(counts) < 2:
        raise PfdaError(
            f"Cross-validation needs two groups in {control.groups or design.encoding.gp_by!r}."
        )
    levels = np.bincount(groups, (y - y.mean()) / y.std()) / counts
    spread = np.bincount(groups, (matrix**2).sum(axis=1))
    if not control.changed("nfolds"):
        control = replace(control, nfolds=min(control.nfolds, len(counts)))
    folds = assign_folds(interleaved(np.lexsort((spread, levels.round(6)))), control)
    return [np.flatnonzero(np.isin(groups, fold)) for fold in folds]


def sum_over_folds(
    measure: Callable[[Array], Array], folds: list[Array], n_jobs: int, tick: Callable[[], None]
) -> Array:
    """The total of what `measure` gives for each fold."""
    parts = []
    for part in parallel_map(measure, folds, n_jobs):
        parts.append(part)
        tick()
    return np.sum(parts, axis=0)


def read_penalty(name: str, value: Any) -> float | None:
    """A penalty of 0 or more, or None if it is to be chosen."""
    return None if pd.isna(value) is True else positive_number(name, value, or_zero=True)


def read_pair(value: Any, names: tuple[str, str]) -> tuple[float | None, float | None]:
    """Read a pair, or a dict by name. None stands for a penalty to be chosen."""
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if not (value is None or isinstance(value, Mapping) or pd.api.types.is_list_like(value, False)):
        raise PfdaError(
            f"penalties must be a pair ({', '.join(names)}) or a dict of those names, not "
            f"{value!r}. None in a place is chosen from the data."
        )
    given = zip(names, by_name("penalties", value, names), strict=True)
    first, second = (read_penalty(f"The {name} penalty", each) for name, each in given)
    return first, second
