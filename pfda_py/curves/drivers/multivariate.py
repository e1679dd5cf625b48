"""Any number of responses that share one set of scores (Kayano and Konishi, 2009)."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.control import Control
from pfda_py.curves.core.structure import Block
from pfda_py.curves.model import Scaling
from pfda_py.design import Design


def blocks(design: Design, bases: list[Basis]) -> tuple[Block, ...]:
    """A block for each response, all on the first score set."""
    block = Block.from_basis(bases[0])
    return tuple(replace(block, response=r) for r in range(design.rows.responses.shape[1]))


def weigh(scaling: Scaling, control: Control, discrete: Array) -> Scaling:
    """Without standardising, one scale serves all responses, which keeps their relative sizes."""
    if control.standardize or discrete.all():
        return scaling
    pooled = np.sqrt(np.mean(scaling.scales[~discrete] ** 2))
    return replace(scaling, scales=np.where(discrete, 1.0, pooled))
