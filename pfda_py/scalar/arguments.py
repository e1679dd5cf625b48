"""Arguments and folds of the drivers with a scalar response."""

from collections.abc import Mapping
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
from pfda_py.errors import PfdaError, warn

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


def subject_folds(design: ScalarDesign, matrix: Array, control: Control) -> list[Array]:
    """Cross-validation folds that are stratified by the response and keep groups together.

    They do not depend on the subjects' ids or on the order of the rows.
    """
    y = design.cases.response
    assert y is not None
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
