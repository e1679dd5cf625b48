"""The named covariances of scheduled visits, as functions of their parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pfda_py.arrays import Array

# An imaginary step gives a derivative without any cancellation (Squire and Trapp, 1998).
_IMAGINARY_STEP, _STEP = 1e-30, 1e-6


def _lags(visits: int) -> Array:
    return np.abs(np.arange(visits)[:, None] - np.arange(visits))


def _unstructured(values: Array, visits: int) -> Array:
    places = np.zeros((visits, visits), np.intp)
    places[np.tril_indices(visits)] = np.arange(len(values))
    return values[np.maximum(places, places.T)]


def _autoregressive(values: Array, visits: int) -> Array:
    """From the log variance, or one for each visit, and last the correlation of neighbours."""
    deviations = np.exp(values[:-1] / 2) * np.ones(visits)
    powers = np.cumprod(np.append(1.0, np.full(visits - 1, values[-1])))
    return np.outer(deviations, deviations) * powers[_lags(visits)]


@dataclass(frozen=True)
class Form:
    """One kind of covariance.

    Attributes
    ----------
    matrix : the covariance, from the parameters and the number of visits.
    start : the parameters of uncorrelated visits, from their variances.
    simpler : what to try if it cannot be fitted.
    is_linear : whether the matrix is linear in the parameters.
    """

    matrix: Callable[[Array, int], Array]
    start: Callable[[Array], Array]
    simpler: tuple[str, ...]
    is_linear: bool = True


FORMS = {
    "unstructured": Form(
        _unstructured,
        lambda variances: np.diag(variances)[np.tril_indices(len(variances))],
        ("toeplitz", "heterogeneous_ar1"),
    ),
    "toeplitz": Form(
        lambda values, visits: values[_lags(visits)],
        lambda variances: np.append(variances.mean(), np.zeros(len(variances) - 1)),
        ("ar1",),
    ),
    "heterogeneous_ar1": Form(
        _autoregressive, lambda variances: np.append(np.log(variances), 0.5), ("ar1",), False
    ),
    "ar1": Form(
        _autoregressive,
        lambda variances: np.array([np.log(variances.mean()), 0.5]),
        ("compound_symmetry",),
        False,
    ),
    "compound_symmetry": Form(
        lambda values, visits: values[np.minimum(_lags(visits), 1)],
        lambda variances: np.array([variances.mean(), 0.0]),
        (),
    ),
}


def holds(larger: str, smaller: str) -> bool:
    """Whether one form is a special case of another."""
    cases = {"toeplitz": ("ar1", "compound_symmetry"), "heterogeneous_ar1": ("ar1",)}
    return smaller in cases.get(larger, ()) or larger == "unstructured" != smaller


@dataclass(frozen=True)
class VisitCovariance:
    """A `form` over so many `visits`, for each of so many `groups` of subjects.

    A group has visits of its own, so the whole matrix has a block for each.
    """

    form: Form
    visits: int
    groups: int = 1

    def __call__(self, values: Array) -> Array:
        own = np.split(values, self.groups)
        return block_diag(*(self.form.matrix(each, self.visits) for each in own))

    def blocks(self, matrices: Array) -> list[Array]:
        """Each group's block, on the last two axes."""
        places = (slice(g * self.visits, (g + 1) * self.visits) for g in range(self.groups))
        return [matrices[..., own, own] for own in places]

    def start(self, variances: Array) -> Array:
        return np.concatenate(list(map(self.form.start, np.split(variances, self.groups))))

    def slopes(self, values: Array) -> Array:
        """The derivative of the matrix by each parameter."""
        steps = values + 1j * _IMAGINARY_STEP * np.eye(len(values))
        return np.array([self(each).imag for each in steps]) / _IMAGINARY_STEP

    def bends(self, values: Array, weights: Array) -> Array | float:
        """The second derivatives of the sum of the matrix's entries times these `weights`."""
        if self.form.is_linear:
            return 0.0
        steps = _STEP * np.eye(len(values))
        changes = np.array([self.slopes(values + e) - self.slopes(values - e) for e in steps])
        return np.tensordot(changes, weights) / (2 * _STEP)
