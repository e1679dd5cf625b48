"""One response as the sum of curves over two domains (Redd, 2010, chapter II)."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.control import Control
from pfda_py.curves.core.structure import Block
from pfda_py.curves.drivers.base import Driver
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design


class Additive(Driver):
    """A block and a score set for each domain. Only the first holds constants."""

    def blocks(self, design: Design, bases: list[Basis]) -> tuple[Block, ...]:
        second = _centred(bases[1], design.rows.domains[:, 1], design.rows.row_weights)
        return Block.from_basis(bases[0]), Block.from_basis(second, domain=1, score_set=1)

    def notes(self, model: CurveModel, control: Control) -> Iterator[str]:
        yield f"Curves over {model.block_names[1]} average zero over its observed values."


def _centred(basis: Basis, values: Array, weights: Array | None) -> Basis:
    """The functions of a basis that average zero over the observed values."""
    totals = np.zeros(basis.size)
    for start in range(0, len(values), 30_000):
        first, local = basis.local(values[own := slice(start, start + 30_000)])
        local = local if weights is None else local * weights[own]
        totals += np.bincount(
            (first + np.arange(len(local))[:, None]).ravel(), local.ravel(), basis.size
        )
    return basis.transformed(null_space(totals[None]))
