"""Covariate matrices with hundreds of columns, which are sparse if they are large and mostly 0."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from pfda_py.arrays import Array
from pfda_py.errors import DataError

# An array, or a SciPy `csr_array`.
Matrix = Any

LEAST_CELLS, LEAST_WIDTH = 4_000_000, 100
_BLOCK_CELLS = 1_000_000
_RARE = 0.1
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory() -> float:
    """The bytes that this process may have: the machine's, its container's, or its `ulimit`."""
    limits = [np.inf, *_group_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(each)[0] for each in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min(each for each in limits if each > 0)


def _group_limits() -> list[int]:
    """The limits of the process's control group and of those above it, in either version."""
    groups, limits = [Path("/")], []
    with suppress(OSError):
        entries = (line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines())
        groups += [Path(path) for _, kinds, path in entries if kinds in ("", "memory")]
    for folder in {str(each).lstrip("/") for group in groups for each in (group, *group.parents)}:
        for file in (Path(folder, "memory.max"), Path("memory", folder, "memory.limit_in_bytes")):
            with suppress(ValueError, OSError):
                limits.append(int((_GROUPS / file).read_text()))
    return limits


def check_memory(work: str, cells: float, advice: str = "Use fewer covariates or levels.") -> None:
    """Refuse work that would hold more numbers than there is memory for."""
    if cells > _BLOCK_CELLS and 8 * cells > (limit := memory()):
        raise DataError(
            f"{work} would take about {8e-9 * cells:,.1f} GB of memory, but the limit is "
            f"{1e-9 * limit:,.1f} GB. {advice}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Explain a lack of memory that `check_memory` did not foresee."""
    try:
        yield
    except MemoryError as error:
        raise DataError(
            f"The fit ran out of memory, of which the limit is {1e-9 * memory():,.1f} GB. "
            "Use fewer responses, components, knots, covariates or levels."
        ) from error


def dense(matrix: Matrix) -> Array:
    if not issparse(matrix):
        return matrix
    _check_shape(matrix.shape[0], matrix.shape[-1] if matrix.ndim > 1 else 1)
    return matrix.toarray()


def in_blocks(build: Callable[[slice], Array], n_rows: int, width: int) -> Matrix:
    """Assemble the matrix whose rows `build` returns; sparse if it is large and mostly 0."""
    step = _BLOCK_CELLS // max(width, 1)
    if n_rows * width >= LEAST_CELLS and width >= LEAST_WIDTH:
        first = csr_array(build(slice(None, None, n_rows // step + 1)))
        if first.nnz < 2 * _RARE * first.shape[0] * width:
            return stacked([_sparse(build(slice(j, j + step))) for j in range(0, n_rows, step)])
    _check_shape(n_rows, width)
    return build(slice(None))


def stacked(matrices: Sequence[Matrix]) -> Matrix:
    if any(map(issparse, matrices)):
        return csr_array(vstack(list(map(csr_array, matrices)), format="csr"))
    return np.vstack(matrices)


def shifted(matrix: Matrix, centres: Array) -> Matrix:
    """Subtract `centres` from the columns. Those with a centre of 0 stay sparse."""
    return csr_array(matrix) - csr_array(np.ones((matrix.shape[0], 1))) @ csr_array([centres])


def rare_columns(matrix: Matrix) -> Array:
    """The mask of a sparse matrix's columns that are over 90% zero; all False if it is dense."""
    if not issparse(matrix):
        return np.zeros(matrix.shape[1], dtype=bool)
    return np.bincount(matrix.tocsr().indices, minlength=matrix.shape[1]) < _RARE * matrix.shape[0]


def extremes(matrix: Matrix) -> Array:
    """(2, columns): the least and the greatest of each."""
    return np.vstack([dense(matrix.min(axis=0)), dense(matrix.max(axis=0))])


def fingerprints(matrix: Matrix) -> Array:
    """Columns for comparing rows: a dense matrix itself, or one projection of a sparse one."""
    if not issparse(matrix):
        return matrix
    return matrix @ np.sin(np.arange(1, matrix.shape[1] + 1))[:, None]


def _sparse(block: Array) -> Matrix:
    cells = np.flatnonzero(block != 0)
    return csr_array((block.ravel()[cells], np.divmod(cells, block.shape[1])), block.shape)


def _check_shape(n_rows: int, width: int) -> None:
    # Whatever uses the matrix also copies it.
    check_memory(f"{n_rows:,} rows of {width:,} covariate columns", 3 * n_rows * width)
