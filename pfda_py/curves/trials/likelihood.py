"""The likelihood of a covariance over visits, with the fixed effects profiled out.

Subjects with the same pattern of visits share the inverse W of their covariance, which has zeros at
the visits that they lack. D_h is the derivative of the covariance by parameter h.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.inference.model_based import ModelBased
from pfda_py.curves.trials.forms import VisitCovariance

# A covariance whose correlations leave a visit less than this share of its variance is singular.
_SINGULAR = 1e-8
_MOST_STEPS, _HALVINGS = 200, 30


@dataclass(frozen=True)
class VisitRows:
    """The `design` (subjects, visits, fixed effects) and the `responses`; zero unless `seen`."""

    design: Array
    responses: Array
    seen: Array

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct rows of `seen`, and each subject's place among them."""
        patterns, codes = np.unique(self.seen, axis=0, return_inverse=True)
        return patterns, codes.ravel()

    def by_pattern(self, matrices: Array) -> Array:
        """Add up the subjects' matrices within patterns."""
        n, codes = len(matrices), self.patterns[1]
        sums = csr_array((np.ones(n), (codes, np.arange(n)))) @ matrices.reshape(n, -1)
        return sums.reshape(-1, *matrices.shape[1:])


class Profile:
    """The likelihood and its derivatives, at some `values` of the covariance's parameters.

    It raises `LinAlgError` unless the covariance is positive definite.

    Attributes
    ----------
    fixed, gain : the generalised least squares estimate, and its covariance (X'WX)^-1.
    """

    def __init__(
        self, rows: VisitRows, covariance: VisitCovariance, values: Array, restricted: bool
    ) -> None:
        self.rows, self.covariance = rows, covariance
        self.values, self.restricted, self.matrix = values, restricted, covariance(values)
        pivots = np.linalg.cholesky(self.matrix).diagonal() ** 2
        if not (pivots > _SINGULAR * np.maximum(self.matrix.diagonal(), _SINGULAR)).all():
            raise np.linalg.LinAlgError
        (patterns, codes), size = rows.patterns, rows.design.shape[2]
        pairs = patterns[:, :, None] & patterns[:, None]
        padded = np.where(pairs, self.matrix, np.eye(len(self.matrix)))
        self._counts, self._inverses = np.bincount(codes), np.linalg.inv(padded) * pairs
        self._solved = self._inverses[codes] @ rows.design
        flat = self._solved.reshape(-1, size)
        self.gain = np.linalg.inv(flat.T @ rows.design.reshape(-1, size))
        self.fixed = self.gain @ (rows.responses.ravel() @ flat)
        residuals = rows.responses - rows.design @ self.fixed
        self._pulls = np.einsum("nab,nb->na", self._inverses[codes], residuals)
        deviance = self._counts @ np.linalg.slogdet(padded)[1] + np.vdot(self._pulls, residuals)
        deviance += (rows.seen.sum() - restricted * size) * np.log(2 * np.pi)
        self.llf = float(restricted * np.linalg.slogdet(self.gain)[1] - deviance) / 2

    @property
    def blocks(self) -> list[Array]:
        """Each group's own covariance."""
        return self.covariance.blocks(self.matrix)

    @cached_property
    def slopes(self) -> Array:
        """The D_h."""
        return self.covariance.slopes(self.values)

    @cached_property
    def _squares(self) -> Array:
        """By pattern, the sum of W e e'W for the residuals e."""
        return self.rows.by_pattern(self._pulls[:, :, None] * self._pulls[:, None])

    @cached_property
    def _spent(self) -> Array:
        """By pattern, the sum of W X gain X'W: what fitting the mean takes from `_squares`."""
        return self.rows.by_pattern(self._solved @ self.gain @ self._solved.swapaxes(1, 2))

    @cached_property
    def _changes(self) -> Array:
        """The sums of X'W D_h W X."""
        n, visits, size = self._solved.shape
        flat = self._solved.reshape(n, -1)
        products = (flat.T @ flat).reshape(visits, size, visits, size)
        return np.tensordot(self.slopes, products, ([1, 2], [0, 2]))

    @cached_property
    def _by_entry(self) -> Array:
        """The gradient by the entries of the covariance."""
        expected = self._counts[:, None, None] * self._inverses - self.restricted * self._spent
        return (self._squares - expected).sum(axis=0) / 2

    @property
    def gradient(self) -> Array:
        return np.tensordot(self.slopes, self._by_entry)

    def _traces(self, matrices: Array) -> Array:
        """The sums over patterns of tr(A D_h W D_j), for a matrix A each."""
        products = np.tensordot(matrices, self._inverses, (0, 0))
        half = np.tensordot(self.slopes, products, ([1, 2], [1, 2]))
        return np.tensordot(half, self.slopes, ([1, 2], [1, 2]))

    @cached_property
    def expected_information(self) -> Array:
        whole = self._counts[:, None, None] * self._inverses
        if not self.restricted:
            return self._traces(whole) / 2
        moved = self.gain @ self._changes
        among = np.tensordot(moved, moved, ([1, 2], [2, 1]))
        return (self._traces(whole - 2 * self._spent) + among) / 2

    @cached_property
    def observed_information(self) -> Array:
        products = np.tensordot(self._pulls, self._solved, (0, 0))
        shifts = np.tensordot(self.slopes, products)
        found = self._traces(self._squares) - shifts @ self.gain @ shifts.T
        bends = self.covariance.bends(self.values, self._by_entry)
        return found - self.expected_information - bends

    @cached_property
    def doubts(self) -> Array:
        """Independent errors (m, parameters) whose outer products sum to their covariance."""
        return np.linalg.inv(np.linalg.cholesky(self.observed_information))

    def inference(self, ddf: str) -> ModelBased:
        """With Kenward and Roger's (1997) covariance in its linear form, or else with `gain`."""
        changes, covariance = np.tensordot(self.doubts, self._changes, 1), self.gain
        if ddf == "kenward_roger":
            errors = np.tensordot(self.doubts, self.slopes, 1)
            squares = np.tensordot(errors, errors, (0, 0))
            spread = np.tensordot(self._inverses, squares, ([1, 2], [1, 2]))
            pushed = spread[self.rows.patterns[1]] @ self._solved
            added = np.tensordot(self._solved, pushed, ([0, 1], [0, 1]))
            added -= (changes @ self.gain @ changes).sum(axis=0)
            covariance = covariance + 2 * self.gain @ added @ self.gain
        moves = self.gain @ changes @ self.gain
        return ModelBased(covariance, self.gain, moves, np.zeros(len(self.gain)), ddf=ddf)


def maximised(start: Profile, settings: Settings) -> tuple[Profile, int] | None:
    """The maximum and the steps to it, or None if there is none inside the parameters' range.

    Steps are Fisher's until they are shorter than a standard error, and then Newton's.
    """
    current = start
    for steps in range(min(settings.max_iterations, _MOST_STEPS) + 1):
        settings.tick()
        gradient = current.gradient
        step = np.linalg.lstsq(current.expected_information, gradient, rcond=1e-15)[0]
        if step @ gradient < 1 and np.linalg.eigvalsh(current.observed_information)[0] > 0:
            step = current.doubts.T @ current.doubts @ gradient
            if step @ gradient < settings.tolerance**2:
                return current, steps
        if (higher := _along(current, step)) is None:
            break
        current = higher
    return None


def _along(current: Profile, step: Array) -> Profile | None:
    least = current.llf - 1e-12 * current.rows.seen.sum()
    for length in 0.5 ** np.arange(_HALVINGS):
        try:
            with np.errstate(all="ignore"):
                values = current.values + length * step
                other = Profile(current.rows, current.covariance, values, current.restricted)
        except np.linalg.LinAlgError:
            continue
        if other.llf >= least:
            return other
    return None
