"""Clusters of subjects, named by a column beside the fitted data."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import read_subjects
from pfda_py.design.columns.repairs import repaired
from pfda_py.design.curves.encoding import Rows
from pfda_py.errors import DataError, PfdaError


def read_clusters(groups: Any, rows: Rows) -> Array:
    """Each subject's cluster, as a code."""
    if groups is None:
        return np.arange(len(rows.ids))
    if not pd.api.types.is_list_like(groups) or isinstance(groups, pd.DataFrame):
        raise PfdaError(
            f"groups must be a column, as in data['school'], not {type(groups).__name__}."
        )
    labels = read_subjects(repaired(_aligned(groups, rows)), "groups")
    codes = labels.codes
    if (codes < 0).any():
        raise DataError(f"groups is missing for row {rows.index[rows.positions[codes < 0][0]]!r}.")
    clusters = np.zeros(len(rows.ids), dtype=np.intp)
    clusters[rows.subjects] = codes
    if (split := clusters[rows.subjects] != codes).any():
        name = rows.ids[rows.subjects[split][:1]].tolist()[0]
        raise DataError(
            f"{rows.ids.name} {name!r} lies in several groups. A cluster holds whole subjects."
        )
    if len(labels.values) < 2:
        raise DataError("groups has one value, but robust errors need several clusters.")
    return clusters


def _aligned(groups: Any, rows: Rows) -> "pd.Series[Any]":
    """The values at the fitted rows."""
    if isinstance(groups, pd.Series) and not groups.index.equals(rows.index):
        if not groups.index.is_unique:
            raise DataError("groups has repeated labels, so its index must be that of the data.")
        return groups.reindex(rows.index[rows.positions])
    if len(groups) != len(rows.index):
        raise DataError(f"groups has {len(groups)} values for the data's {len(rows.index)} rows.")
    return pd.Series(groups).iloc[rows.positions]
