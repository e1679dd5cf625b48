"""One response over one domain (James, Hastie and Sugar, 2000)."""

from pfda_py.basis import Basis
from pfda_py.curves.core.structure import Block
from pfda_py.design import Design


def blocks(design: Design, bases: list[Basis]) -> tuple[Block, ...]:
    """One block."""
    return (Block.from_basis(bases[0]),)
