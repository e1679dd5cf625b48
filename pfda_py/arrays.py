"""The array type, and linear algebra that several layers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]


def solve(matrix: Array, right: Array) -> Array:
    """Solve a symmetric system that may be singular, or badly scaled by large penalties."""
    scale = 1 / np.sqrt(matrix.diagonal() + 1e-300)
    scaled = matrix * scale * scale[:, None]
    # The intercept comes first and gets no jitter, which would shrink a large one visibly.
    scaled.flat[len(scaled) + 1 :: len(scaled) + 1] += 1e-13
    return (np.linalg.solve(scaled, (right.T * scale).T).T * scale).T


def diagonal_blocks(blocks: list[Array]) -> Array:
    """SciPy's `block_diag` of square matrices, at a twentieth of its cost for small ones."""
    size, start = sum(map(len, blocks)), 0
    matrix = np.zeros((size, size))
    for block in blocks:
        stop = start + len(block)
        matrix[start:stop, start:stop], start = block, stop
    return matrix


def inverse_root(precision: Array) -> Array:
    """A triangular R with RR' = the inverse of `precision`, unless rounding has ruined that."""
    root, failed = lapack.dpotrf(precision + np.diag(1e-12 * precision.diagonal() + 1e-12))
    if not failed:
        return lapack.dtrtri(root, overwrite_c=True)[0]
    values, vectors = np.linalg.eigh(np.nan_to_num(precision, posinf=0.0, neginf=0.0))
    return vectors / np.sqrt(np.maximum(values, 1e-14 * values.max() + 1e-12))


def invertible_root(covariance: Array) -> Array:
    """R with RR' = `covariance`, whose eigenvalues are first kept above its rounding error."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 1e-16 * values.max()))
