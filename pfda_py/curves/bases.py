"""The gateway's `knots` and `basis` arguments, read into a basis for each domain."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis, FourierBasis, GaussianBasis
from pfda_py.checks import MAX_KNOTS, whole_number
from pfda_py.design import Axis
from pfda_py.errors import PfdaError, check_choice, suggest

_SIZED: dict[str, Any] = {
    "bspline": BSplineBasis,
    "gaussian": GaussianBasis,
    "fourier": FourierBasis,
}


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
