"""Checking break points, and placing them at quantiles."""

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.checks import MAX_KNOTS, finite_vector
from pfda_py.errors import PfdaError

# Values closer than this share of the range differ only by rounding.
_TIE_TOLERANCE = 1e-10


def break_points(knots: ArrayLike) -> Array:
    """Return strictly increasing break points, with repeats of either end dropped."""
    given = finite_vector("knots", knots)
    falls = np.flatnonzero(np.diff(given) < 0)
    if falls.size:
        before, after = given[falls[0] : falls[0] + 2]
        raise PfdaError(f"knots must increase, but {after} follows {before}. Sort them.")
    points, repeats = np.unique(given, return_counts=True)
    if points.size < 2:
        raise PfdaError(
            f"knots must hold both ends of the domain, but the distinct values are {points}."
        )
    if points.size > MAX_KNOTS:
        raise PfdaError(f"There are {points.size} knots, but the limit is {MAX_KNOTS}.")
    repeated = points[1:-1][repeats[1:-1] > 1]
    if repeated.size:
        raise PfdaError(f"The interior knot {repeated[0]} is repeated. Give it once.")
    return points


def clamped(knots: Array, order: int) -> Array:
    """Return the full knot sequence, in which each end appears `order` times."""
    return knots.take(np.arange(1 - order, knots.size + order - 1), mode="clip")


def distinct_starts(ordered: Array) -> Array:
    """Return the position at which each distinct value of a sorted array first appears."""
    rises = np.diff(ordered) > _TIE_TOLERANCE * (ordered[-1] - ordered[0])
    return np.flatnonzero(np.append(True, rises))


def supported_knots(ordered: Array, count: int, order: int) -> tuple[Array, int]:
    """Return the most quantile knots, then the highest order, that a sorted sample determines."""
    for fewer in range(count, 1, -1):
        knots = _quantiles(ordered, fewer)
        if _has_full_rank(ordered, knots, order):
            return knots, order
    while not _has_full_rank(ordered, knots, order):
        order -= 1
    return knots, order


def _quantiles(ordered: Array, count: int) -> Array:
    # Integer positions keep a knot exactly on a tied value, whatever the units.
    below, remainder = np.divmod(np.arange(count) * (ordered.size - 1), count - 1)
    left, right = ordered[below], ordered[below + (remainder > 0)]
    knots = left + (right - left) * (remainder / (count - 1))
    knots = knots[distinct_starts(knots)]
    knots[-1] = ordered[-1]
    return knots


def _has_full_rank(ordered: Array, knots: Array, order: int) -> bool:
    """Test the Schoenberg-Whitney condition: each B-spline has a distinct value of its own."""
    sequence = clamped(knots, order)
    used = ordered[0]
    for index in range(1, knots.size + order - 3):
        if order > 1:
            place = ordered.searchsorted(max(used, sequence[index]), side="right")
        else:
            place = ordered.searchsorted(sequence[index], side="left")
        used = ordered[place]
        if used >= sequence[index + order]:
            return False
    return True
