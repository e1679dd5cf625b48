"""What the shared steps and the results ask of a driver."""

from collections.abc import Iterator

from pfda_py.basis import Basis
from pfda_py.control import Control
from pfda_py.curves.core.structure import Block
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design


class Driver:
    """One response over one domain (James, Hastie and Sugar, 2000). The others extend it.

    Attributes
    ----------
    controls : the controls that only this driver reads.
    cv_score : what cross-validation scores, unless the caller says.
    shares_scores : whether several responses divide each component among them.
    """

    controls: tuple[str, ...] = ()
    cv_score = "likelihood"
    shares_scores = False

    def blocks(self, design: Design, bases: list[Basis]) -> tuple[Block, ...]:
        """The blocks, with their score sets."""
        return (Block.from_basis(bases[0]),)

    def adapted(self, model: CurveModel, control: Control) -> CurveModel:
        """The model as this driver's `controls` change it."""
        return model

    def notes(self, model: CurveModel, control: Control) -> Iterator[str]:
        """What the summary must say of this kind of model."""
        yield from ()
