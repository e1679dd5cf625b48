"""Checks of numeric arguments."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.errors import DataError, PfdaError, suggest

MAX_KNOTS = 200
"""The most knots of a spline, and the most functions of a Gaussian or Fourier basis."""


def as_floats(name: str, values: ArrayLike) -> Array:
    """Return `values` as a float64 array."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got values of type {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise PfdaError(f"{name} must hold real numbers: {error}.") from None


def as_vector(name: str, values: ArrayLike) -> Array:
    """Return a number or a sequence as a one-dimensional float64 array."""
    vector = np.atleast_1d(as_floats(name, values))
    if vector.ndim != 1:
        raise PfdaError(f"{name} must be one-dimensional, but has shape {vector.shape}.")
    return vector


def finite_vector(name: str, values: ArrayLike) -> Array:
    """Like `as_vector`, but refuse NaN and infinity."""
    vector = as_vector(name, values)
    finite = np.isfinite(vector)
    if not finite.all():
        place = int(finite.argmin())
        raise PfdaError(f"{name} must be finite, but position {place} holds {vector[place]}.")
    return vector


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int between `least` and `most`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise PfdaError(f"{name} must be a whole number, not {value!r}.")
    number = int(float(value))
    if number < least:
        raise PfdaError(f"{name} must be at least {least}, not {number}.")
    if most is not None and number > most:
        raise PfdaError(f"{name} is {number}, but the limit is {most}.")
    return number


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    number = float(value) if isinstance(value, Real) else np.nan
    if not (0 < number < np.inf or (or_zero and number == 0)):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise PfdaError(f"{name} must be {kind}, not {value!r}.")
    return number


def as_domain(domain: ArrayLike) -> tuple[float, float]:
    """Return an interval as a pair of increasing floats."""
    ends = finite_vector("domain", domain)
    if ends.size != 2 or ends[0] >= ends[1]:
        raise PfdaError(f"domain must be (lower, upper) with lower < upper, not {domain!r}.")
    return float(ends[0]), float(ends[1])


def sorted_sample(x: ArrayLike) -> Array:
    """Return the values of `x` in order and without NaN; they must span an interval."""
    ordered = np.sort(as_vector("x", x))
    ordered = ordered[: ordered.searchsorted(np.nan)]
    if ordered.size == 0:
        raise DataError("A basis needs at least two distinct values, but there are none.")
    if np.isinf(ordered[[0, -1]]).any():
        raise DataError("A basis cannot cover infinite values. Drop them first.")
    if ordered[0] == ordered[-1]:
        raise DataError(f"A basis needs at least two distinct values, but all are {ordered[0]:g}.")
    return ordered


def read_only(array: Array) -> Array:
    """Return a copy that cannot be changed, so that what is cached from it stays true."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def random_generator(seed: Any) -> np.random.Generator:
    """Return NumPy's generator for a seed, a generator or None."""
    if isinstance(seed, np.random.RandomState):
        # Its own stream cannot spawn others.
        seed = seed.randint(2**32, size=4, dtype=np.uint32)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise PfdaError(f"seed must be a whole number, zero or more, not {seed!r}.") from None


def by_name(argument: str, value: Any, names: tuple[str, ...]) -> list[Any]:
    """Spread an argument over domains or curves: one value for all, one each, or a dict."""
    if isinstance(value, Mapping):
        for key in value:
            if key not in names:
                raise PfdaError(
                    f"{argument} names {key!r}, which is not among {list(names)}."
                    + suggest(key, names)
                )
        return [value.get(name) for name in names]
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return [value] * len(names)
    if len(names) == 1:
        return [value]
    if len(value) != len(names):
        raise PfdaError(
            f"{argument} needs an entry for each of {list(names)}, or a dict by name, "
            f"but has {len(value)} entries."
        )
    return list(value)
