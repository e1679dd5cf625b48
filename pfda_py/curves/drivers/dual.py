"""Two responses, each with its own components, whose scores are correlated (Redd, 2010, III B)."""

from pfda_py.basis import Basis
from pfda_py.curves.core.structure import Block
from pfda_py.design import Design


def blocks(design: Design, bases: list[Basis]) -> tuple[Block, ...]:
    """A block and a score set for each response."""
    return tuple(Block.from_basis(bases[0], response=r, score_set=r) for r in range(2))
