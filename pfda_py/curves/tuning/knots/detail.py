"""How closely a spline can follow the curves of densely observed subjects."""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.curves.tuning.knots.evidence import ResponseRows

_SUBJECTS = 24
_ROWS_A_FUNCTION = 2


@dataclass(frozen=True)
class Detail:
    """The result of fitting a spline to each densely observed subject separately.

    Attributes
    ----------
    size : the number of basis functions.
    variance : the pooled residual variance.
    components : the number of principal components of the fitted curves that exceed the noise.
    """

    size: int
    variance: float
    components: int

    @classmethod
    def of(cls, response: ResponseRows, basis: Basis) -> "Detail | None":
        """Fit the subjects who have at least two rows for each basis function.

        Returns None unless there are two or more, and they hold at least half of the rows.
        """
        counts = np.diff(response.starts, append=len(response.points))
        dense = np.flatnonzero(counts >= _ROWS_A_FUNCTION * basis.size)
        if len(dense) < 2 or 2 * counts[dense].sum() < counts.sum():
            return None
        rows = [
            slice(response.starts[i], response.starts[i] + counts[i]) for i in dense[:_SUBJECTS]
        ]
        fits = [_own_fit(basis(response.points[own]), response.values[own]) for own in rows]
        grams, coefficients, squares, spare = map(np.array, zip(*fits, strict=True))
        variance = max(squares.sum() / spare.sum(), 1e-12)
        centred = coefficients - coefficients.mean(axis=0)
        spread = np.linalg.eigvalsh(centred @ grams.mean(axis=0) @ centred.T)
        noise = variance * (np.sqrt(len(rows)) + np.sqrt(basis.size)) ** 2
        return cls(basis.size, variance, int(np.count_nonzero(spread > 2 * noise)))


def _own_fit(design: Array, values: Array) -> tuple[Array, Array, float, float]:
    gram = design.T @ design
    inverse = np.linalg.inv(gram + 1e-7 * np.eye(len(gram)))
    coefficients = inverse @ (values @ design)
    residuals = values - design @ coefficients
    return gram, coefficients, residuals @ residuals, len(values) - np.vdot(inverse, gram)
