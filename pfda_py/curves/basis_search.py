"""Choosing the size of the basis, and the width parameter of a Gaussian one."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from pfda_py.call import Arguments
from pfda_py.errors import PfdaError

_SIZES = (4, 6, 8, 10, 13, 16, 20, 25, 32, 40)
_WIDTHS = (5.0, 10.0, 20.0, 35.0, 50.0)
_PATIENCE = 3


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
