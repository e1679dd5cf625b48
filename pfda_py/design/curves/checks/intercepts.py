"""Random intercepts whose variance the data cannot tell from another part of the model."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.curves.encoding import Encoding, Rows
from pfda_py.errors import DataError
from pfda_py.wide import dense


def check_intercepts(rows: Rows, encoding: Encoding) -> None:
    """Refuse a group that repeats the subjects, their clusters, another group or fixed terms."""
    others = {encoding.subject_name: rows.subjects}
    if rows.clusters is not None:
        others[encoding.formula.level_names[0]] = rows.clusters.codes
    for group, (_, columns) in encoding.covariates.intercepts.items():
        codes = np.rint(rows.covariates[:, columns] @ np.arange(len(columns))).astype(np.intp)
        for name, other in others.items():
            if len(np.unique(other * len(columns) + codes)) == len(columns) == other.max() + 1:
                raise DataError(
                    f"{group!r} has one level for each {name}, whose variation the model already "
                    f"holds. Leave out (1 | {group})."
                )
        fixed = dense(rows.covariates[:, encoding.covariates.unpenalised])
        if _spans_levels(fixed, codes, len(columns)):
            raise DataError(
                f"The fixed terms already give each level of {group!r} its own effect, so "
                f"(1 | {group}) has nothing left to fit. Keep one of the two."
            )
        others[group] = codes


def _spans_levels(fixed: Array, codes: Array, count: int) -> bool:
    """Whether the columns and a constant can follow any function of the levels."""
    if fixed.shape[1] < count - 1:
        return False
    fixed = (fixed - fixed.mean(axis=0)) / np.maximum(fixed.std(axis=0), 1e-300)
    values = np.random.default_rng(0).normal(size=count)[codes]
    values -= values.mean()
    return bool(np.allclose(fixed @ np.linalg.lstsq(fixed, values, rcond=None)[0], values))
