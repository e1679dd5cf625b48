"""Clusters of subjects, named by a column beside the fitted data."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import Labels, read_subjects
from pfda_py.design.columns.repairs import repaired
from pfda_py.design.columns.table import Index
from pfda_py.design.curves.encoding import Rows
from pfda_py.errors import DataError, PfdaError


def read_clusters(groups: Any, rows: Rows) -> Array:
    """Each subject's cluster as a code; with two levels, that of each outer unit."""
    units = rows.clusters or Labels(rows.subjects, rows.ids)
    if groups is None:
        return np.arange(len(units.values))
    if not pd.api.types.is_list_like(groups) or isinstance(groups, pd.DataFrame):
        raise PfdaError(
            f"groups must be a column, as in data['school'], not {type(groups).__name__}."
        )
    labels = read_groups(groups, rows.index, rows.positions)
    codes = labels.codes
    if (codes < 0).any():
        raise DataError(f"groups is missing for row {rows.index[rows.positions[codes < 0][0]]!r}.")
    clusters = np.zeros(len(units.values), dtype=np.intp)
    clusters[units.codes] = codes
    if (split := clusters[units.codes] != codes).any():
        name = units.values[units.codes[split][:1]].tolist()[0]
        raise DataError(
            f"{units.values.name} {name!r} lies in several groups, but must lie whole in one."
        )
    if len(labels.values) < 2:
        raise DataError("groups has one value, but robust errors need several clusters.")
    return clusters


def read_groups(groups: Any, index: Index, positions: Array) -> Labels:
    """A column's labels at some of the data's rows. A Series is matched to the data's `index`."""
    if isinstance(groups, pd.Series) and not groups.index.equals(index):
        if not groups.index.is_unique:
            raise DataError("groups has repeated labels, so its index must be that of the data.")
        return read_subjects(repaired(groups.reindex(index[positions])), "groups")
    if len(column := pd.Series(groups)) != len(index):
        raise DataError(f"groups has {len(column)} values for the data's {len(index)} rows.")
    return read_subjects(repaired(column.iloc[positions]), "groups")
