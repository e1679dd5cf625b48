"""The gateway's `knots` and `basis` arguments, read into a basis for each domain."""

from numbers import Real
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis, FourierBasis, GaussianBasis
from pfda_py.checks import MAX_KNOTS, whole_number
from pfda_py.design import Axis
from pfda_py.errors import PfdaError, check_choice

_SIZED: dict[str, Any] = {
    "bspline": BSplineBasis,
    "gaussian": GaussianBasis,
    "fourier": FourierBasis,
}


def make_basis(
    axis: Axis,
    values: Array,
    knots: Any,
    basis: Any,
    default_count: int,
    nu: float | None = None,
    *,
    classic: bool = False,
) -> Basis:
    """The basis of one domain. A count of knots is the size of a Gaussian or Fourier basis.

    Under the classic method a Gaussian basis has the roughness of Kayano and Konishi (2009).
    """
    if axis.period is not None:
        return _circular(axis, values, default_count if knots is None else knots, basis)
    if isinstance(basis, Basis):
        if knots is not None:
            raise PfdaError("A basis object has its own knots: give knots or basis, not both.")
        return _covering(basis, axis, values)
    kind = "bspline" if basis is None else basis
    check_choice("basis", kind, _SIZED)
    if knots is None or isinstance(knots, Real):
        count = whole_number("knots", default_count if knots is None else knots, 2, MAX_KNOTS)
        options = dict[str, Any]()
        if kind == "gaussian":
            options = {"roughness": "differences" if classic else "spacing"}
            options |= {} if nu is None else {"nu": nu}
        return _SIZED[kind].from_data(values, count, **options)
    if kind != "bspline":
        raise PfdaError(f"With basis={kind!r}, knots must be a count: the number of functions.")
    return _covering(BSplineBasis(axis.to_numbers(knots)), axis, values)


def _circular(axis: Axis, values: Array, count: Any, basis: Any) -> Basis:
    """A Fourier basis over at least one whole period."""
    assert axis.period is not None
    if isinstance(basis, FourierBasis) and np.isclose(basis.period, axis.period):
        return basis
    if basis not in (None, "fourier") or not isinstance(count, Real):
        raise PfdaError(
            f"With a period, curves over {axis.name!r} are Fourier series. Leave out basis, and "
            "give knots only as a count: the number of functions."
        )
    count = whole_number("knots", count, 2, MAX_KNOTS)
    size, low = FourierBasis.from_data(values, count, axis.period).size, values.min()
    return FourierBasis((low, max(values.max(), low + axis.period)), size, axis.period)


def _covering(basis: Basis, axis: Axis, values: Array) -> Basis:
    (low, high), ends = basis.domain, np.array([values.min(), values.max()])
    if axis.outside(ends, basis.domain).any():
        data, span = axis.from_numbers(ends), axis.from_numbers(np.array([low, high]))
        raise PfdaError(
            f"{axis.name!r} runs from {data[0]} to {data[1]}, but the basis covers only "
            f"{span[0]} to {span[1]}. Give one count of knots, or break points that include both "
            "ends of the data."
        )
    return basis
