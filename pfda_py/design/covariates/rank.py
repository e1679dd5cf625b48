"""Covariate columns that are constant, or that others already span."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.sparse import issparse

from pfda_py.arrays import Array
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError
from pfda_py.wide import Matrix, dense, extremes, rare_columns, shifted

_CHUNK = 20_000
_TOLERANCE = 1e-7


def check_varying(
    matrix: Matrix, names: Sequence[str], terms: Sequence[str], where: str = ""
) -> None:
    """Refuse a constant column."""
    low, high = extremes(matrix)
    for column in np.flatnonzero(high - low <= 1e-15 * np.abs(high)).tolist():
        raise DataError(
            f"The covariate {_describe(names[column], terms[column])} is constant{where}: it is "
            f"always {high[column]:g}. Leave it out; the model already has an intercept."
        )


def check_covariates(
    matrix: Matrix, names: Sequence[str], terms: Sequence[str], where: str = ""
) -> None:
    """Refuse a column that a constant and the columns before it already span."""
    if not names:
        return
    check_varying(matrix, names, terms, where)
    triangle = unit_triangle(matrix)
    for column in np.flatnonzero(np.abs(np.diag(triangle)) < _TOLERANCE).tolist():
        weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        partners = list(dict.fromkeys(compress(names, np.abs(weights) > 1e-6)))
        relation = "duplicates" if len(partners) == 1 else "is collinear with"
        raise DataError(
            f"The covariate {_describe(names[column], terms[column])} {relation} "
            f"{listed(partners)}{where}, so their effects cannot be told apart. Leave one out."
        )


def spanned_columns(matrix: Matrix) -> Array:
    """The mask of the columns that a constant and the columns before them span."""
    low, high = extremes(matrix)
    spanned = high - low <= 1e-15 * np.abs(high)
    if not len(varying := np.flatnonzero(~spanned)):
        return spanned
    triangle = unit_triangle(matrix[:, varying])
    # Past a spanned column the diagonal cannot be trusted, so each is projected afresh.
    directions, rank = np.empty_like(triangle), 0
    for place, column in zip(varying, triangle.T, strict=True):
        for _ in range(2):
            column = column - (directions[:rank] @ column) @ directions[:rank]
        if (length := np.linalg.norm(column)) < _TOLERANCE:
            spanned[place] = True
        else:
            directions[rank], rank = column / length, rank + 1
    return spanned


def unit_triangle(matrix: Matrix) -> Array:
    """Return R of the QR decomposition of the centred columns, each scaled to length one."""
    if issparse(matrix):
        return _from_covariance(covariance(matrix))
    mean, spread = matrix.mean(axis=0), np.ptp(matrix, axis=0)
    triangle = np.zeros((matrix.shape[1], matrix.shape[1]))
    for start in range(0, len(matrix), _CHUNK):
        chunk = (matrix[start : start + _CHUNK] - mean) / spread
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, chunk]), mode="r"))
    return np.asarray(triangle / np.linalg.norm(triangle, axis=0))


def deviations(matrix: Matrix) -> Array:
    """The standard deviation of each column."""
    return np.sqrt(covariance(matrix).diagonal()) if issparse(matrix) else matrix.std(axis=0)


def covariance(sparse: Matrix) -> Array:
    """The covariance matrix of the columns of a sparse matrix.

    Columns with many non-zero values are centred first, so that a large mean costs no precision.
    """
    sparse = shifted(sparse, sparse.mean(axis=0) * ~rare_columns(sparse))
    mean = sparse.mean(axis=0)
    return dense(sparse.T @ sparse) / sparse.shape[0] - np.outer(mean, mean)


def _from_covariance(matrix: Array) -> Array:
    sizes = np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    root = vectors * np.sqrt(np.where(values > 1e-12, values, 0.0))
    return np.asarray(np.linalg.qr(root.T, mode="r"))


def _describe(name: str, term: str) -> str:
    return repr(name) if name == term else f"{term!r} (column {name!r})"
