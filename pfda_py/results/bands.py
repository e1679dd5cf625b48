"""Pointwise and simultaneous confidence bands."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pfda_py.arrays import Array
from pfda_py.design import Axis
from pfda_py.errors import DataError, PfdaError, warn

DEFAULT_POINTS = 101
TUBE_POINTS = 401
MAX_VALUES = 100_000_000


def check_alpha(alpha: float) -> float:
    """Refuse a level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise PfdaError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return float(alpha)


def check_size(request: str, values: int) -> None:
    """Refuse a table that is too large to hold."""
    if values > MAX_VALUES:
        raise PfdaError(
            f"{request} make {values:,} values ({values * 8e-9:,.1f} GB); the limit is "
            f"{MAX_VALUES:,}. Ask for fewer at a time."
        )


def normal_critical(alpha: float) -> float:
    """The two-sided normal critical value."""
    return float(-ndtri(check_alpha(alpha) / 2))


def simultaneous_critical(alpha: float, design: Array, covariance: Array) -> Array:
    """The c for which a Gaussian curve stays within c standard errors with chance 1 - alpha.

    `design` (..., points, p) evaluates the curve on a fine grid of its domain, and `covariance`
    (..., p, p) is that of its coefficients. By the tube formula (Sun and Loader, 1994) the chance
    of leaving is length / pi * exp(-c^2 / 2) + 2 Phi(-c), where the length is that of the path
    which the standardised curve traces on the unit sphere.
    """
    return tube_critical(alpha, path_length(design, covariance))


def path_length(design: Array, covariance: Array) -> Array:
    """The length of the path that the standardised curve traces on the unit sphere."""
    pushed = design @ covariance
    variances = np.maximum((pushed * design).sum(axis=-1), 1e-300)
    neighbours = (pushed[..., 1:, :] * design[..., :-1, :]).sum(axis=-1)
    correlation = neighbours / np.sqrt(variances[..., 1:]) / np.sqrt(variances[..., :-1])
    return np.arccos(np.minimum(np.abs(correlation), 1.0)).sum(axis=-1)


def tube_critical(alpha: float, length: Array) -> Array:
    """The critical value of a simultaneous band by the tube formula, for each path `length`."""
    low, high = np.full(length.shape, normal_critical(alpha)), np.full(length.shape, 40.0)
    for _ in range(45):
        middle = (low + high) / 2
        leaves = length / np.pi * np.exp(-(middle**2) / 2) + 2 * ndtr(-middle) > alpha
        low, high = np.where(leaves, middle, low), np.where(leaves, high, middle)
    return high


def standard_errors(design: Array, covariance: Array) -> Array:
    """Standard errors (..., points) of `design` times coefficients with this covariance."""
    return np.sqrt(np.maximum((design @ covariance * design).sum(axis=-1), 0.0))


def band_columns(
    design: Array, coefficients: Array, covariance: Array, alpha: float, fine: Array | None = None
) -> Array:
    """Estimate, se, lower and upper (..., points, 4); simultaneous over `fine` if it is given."""
    estimate = (design @ coefficients[..., None])[..., 0]
    se = standard_errors(design, covariance)
    if fine is None:
        margin = normal_critical(alpha) * se
    else:
        margin = simultaneous_critical(alpha, fine, covariance)[..., None] * se
    return np.stack([estimate, se, estimate - margin, estimate + margin], axis=-1)


def band_frame(columns: Array, *levels: "pd.Index[Any]") -> pd.DataFrame:
    """Label bands by the product of `levels`, the last of which is the domain."""
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    return pd.DataFrame(columns.reshape(-1, 4), index, ["estimate", "se", "lower", "upper"])


def read_points(at: Any, axis: Axis, domain: tuple[float, float]) -> Array:
    """The points of `at=` as numbers; by default any visits, or else an even grid."""
    if at is None:
        return np.array(axis.visits) if axis.visits else np.linspace(*domain, DEFAULT_POINTS)
    points = axis.to_numbers(at)
    if not np.isfinite(points).all():
        raise DataError(f"at= holds a missing or infinite value of {axis.name!r}.")
    warn_outside(points, axis, domain)
    return points


def warn_outside(points: Array, axis: Axis, domain: tuple[float, float]) -> None:
    """Warn of points beyond the range that was fitted."""
    if (outside := axis.outside(points, domain)).any():
        warn(f"{axis.describe(points[outside], domain)} The curves are extrapolated there.")
