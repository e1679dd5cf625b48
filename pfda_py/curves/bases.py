"""The gateway's `knots` and `basis` arguments, and the search over sizes that they leave open."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, BSplineBasis, FourierBasis, GaussianBasis
from pfda_py.call import Arguments
from pfda_py.checks import MAX_KNOTS, whole_number
from pfda_py.design import Axis
from pfda_py.errors import PfdaError, check_choice

_SIZES = (4, 6, 8, 10, 13, 16, 20, 25, 32, 40)
_WIDTHS = (5.0, 10.0, 20.0, 35.0, 50.0)
_PATIENCE = 3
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


@dataclass(frozen=True)
class Choice:
    """A basis size, used where `knots` is left out, and nu if a basis is Gaussian."""

    size: int
    nu: float | None

    @property
    def columns(self) -> dict[str, float]:
        """Its columns in the selection table."""
        return {"basis_size": self.size} | ({} if self.nu is None else {"nu": self.nu})


def candidates(arguments: Arguments, knots: list[Any], kinds: list[Any]) -> list[Choice]:
    """Every combination of size and width that the call leaves open."""
    control = arguments.control
    gaussian = [isinstance(kind, str) and kind == "gaussian" for kind in kinds]
    unsized = [
        given is None and (kind is None or isinstance(kind, str))
        for given, kind in zip(knots, kinds, strict=True)
    ]
    if control.nu is not None and not any(gaussian):
        raise PfdaError("nu is the width parameter of basis='gaussian', which is not in use.")
    if control.basis_sizes is not None and not any(unsized):
        raise PfdaError("The size of the basis is already given: leave out knots or basis_sizes.")
    search = any(np.logical_and(gaussian, unsized)) and not control.changed("nknots")
    sizes: Any = control.basis_sizes or (_SIZES if search else (control.nknots,))
    widths: Any = (control.nu or _WIDTHS) if any(gaussian) else (None,)
    return [Choice(size, nu) for size, nu in product(sorted(set(sizes)), sorted(set(widths)))]


def explore(choices: list[Choice], criterion: Callable[[Choice], float], whole: bool) -> None:
    """Call `criterion` on the `whole` grid, or on rising sizes and then the best one's widths."""
    widths = list(dict.fromkeys(choice.nu for choice in choices))
    values: dict[Choice, float] = {}
    for choice in [] if whole else [c for c in choices if c.nu == widths[len(widths) // 2]]:
        values[choice] = criterion(choice)
        best = min(values, key=values.__getitem__)
        if np.isfinite(values[best]) and len(values) - list(values).index(best) > _PATIENCE:
            break
    for choice in choices:
        if whole or (choice.size == best.size and choice not in values):
            criterion(choice)
