"""Responses with their own components, and correlated scores (for two: Redd, 2010, III B)."""

from dataclasses import replace

from pfda_py.basis import Basis
from pfda_py.curves.core.structure import Block
from pfda_py.curves.drivers.base import Driver
from pfda_py.design import Design


class Correlated(Driver):
    """A block and a score set for each response."""

    def blocks(self, design: Design, bases: list[Basis]) -> tuple[Block, ...]:
        block, count = Block.from_basis(bases[0]), design.rows.responses.shape[1]
        return tuple(replace(block, response=r, score_set=r) for r in range(count))
