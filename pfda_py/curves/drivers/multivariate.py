"""Any number of responses that share one set of scores (Kayano and Konishi, 2009)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfda_py.basis import Basis
from pfda_py.control import Control
from pfda_py.curves.core.structure import Block
from pfda_py.curves.drivers.base import Driver
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design


class Multivariate(Driver):
    """A block for each response, all on the first score set."""

    controls = ("standardize", "error_variance")
    cv_score = "reconstruction"
    shares_scores = True

    def blocks(self, design: Design, bases: list[Basis]) -> tuple[Block, ...]:
        block = Block.from_basis(bases[0])
        return tuple(replace(block, response=r) for r in range(design.rows.responses.shape[1]))

    def adapted(self, model: CurveModel, control: Control) -> CurveModel:
        """Without standardising, one scale serves all responses, and keeps their relative sizes."""
        structure = replace(model.structure, common_variance=control.error_variance == "common")
        scaling, discrete = model.response_scaling, structure.discrete
        if not (control.standardize or discrete.all()):
            pooled = np.sqrt(np.mean(scaling.scales[~discrete] ** 2))
            scaling = replace(scaling, scales=np.where(discrete, 1.0, pooled))
        return replace(model, structure=structure, response_scaling=scaling)

    def notes(self, model: CurveModel, control: Control) -> Iterator[str]:
        weighed, errors = "keep their own scales", "an error variance each"
        if control.standardize:
            weighed = "are divided by their standard deviations"
        if control.error_variance == "common":
            errors = "one common error variance"
        yield (
            f"Responses {weighed} in the fit and in all shares, and have {errors}. "
            "The response table gives their shares of the leading components."
        )
