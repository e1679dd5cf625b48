"""Data from which nothing can be estimated."""

from itertools import compress

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Index, listed
from pfda_py.design.covariates.rank import check_covariates
from pfda_py.design.curves.encoding import Encoding, Rows
from pfda_py.design.curves.shapes import Shapes
from pfda_py.errors import DataError
from pfda_py.wide import stacked


def check_rows(rows: Rows, encoding: Encoding) -> None:
    """Refuse one subject, one time or redundant covariates, overall and for each response."""
    _check_subset(rows, encoding, slice(None), "")
    if rows.clusters is not None:
        _check_levels(rows, rows.clusters.values, *encoding.formula.level_names)
    if len(encoding.response_names) == 1:
        return
    for name, values in zip(encoding.response_names, rows.responses.T, strict=True):
        if not (present := ~np.isnan(values)).all():
            _check_subset(rows, encoding, present, f" in the rows that have {name!r}")


def _check_levels(rows: Rows, clusters: Index, outer: str, inner: str) -> None:
    if len(clusters) == 1:
        raise DataError(
            f"{outer!r} has only one value, {listed(clusters)}, so its curve cannot be told from "
            f"the mean. Write %|% {inner}."
        )
    if len(clusters) == len(rows.ids):
        raise DataError(
            f"Each {outer!r} has only one {inner!r}, so the two levels cannot be told apart. Write "
            f"%|% {outer}, or %|% {inner}/{outer} if they are swapped: the outer level comes first."
        )


def _check_subset(rows: Rows, encoding: Encoding, subset: Array | slice, where: str) -> None:
    subjects = rows.subjects[subset]
    if subjects.min() == subjects.max():
        raise DataError(
            f"{encoding.subject_name!r} has only one subject{where}: "
            f"{listed(rows.ids[subjects[:1]])}. Variation between subjects needs at least two."
        )
    for axis, values in zip(encoding.axes, rows.domains[subset].T, strict=True):
        if values.min() == values.max():
            raise DataError(
                f"{axis.name!r} has only one distinct value{where}: "
                f"{axis.from_numbers(values[:1])[0]}. A curve needs at least two."
            )
    held = Shapes(encoding).main_effects(rows.domains[subset])
    mean = ("the mean curve",) * held.shape[1]
    plain = encoding.covariates.unpenalised
    matrix = rows.covariates[subset] if plain.all() else rows.covariates[subset][:, plain]
    names, terms = (
        tuple(compress(x, plain)) for x in (encoding.covariate_names, encoding.covariate_terms)
    )
    if mean:
        matrix = stacked([held.T, matrix.T]).T
    check_covariates(matrix, mean + names, mean + terms, where)
