"""What the gateway reads differently under ``family="lms"``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfda_py.design.columns.table import as_frame, is_dask
from pfda_py.errors import PfdaError
from pfda_py.formula.operators import GIVEN, parse_tree
from pfda_py.formula.terms import summands

_ROW = "_row"


def with_subjects(formula: str, data: Any, family: Any) -> tuple[str, Any]:
    """For a chart without ``%|%``, the first term is the domain, and each row is a subject."""
    named = family if isinstance(family, tuple | list) else [family]
    named = list(family.values()) if isinstance(family, Mapping) else named
    if not any(isinstance(each, str) and each.lower() == "lms" for each in named):
        return formula, data
    if is_dask(data):
        raise PfdaError("family='lms' cannot run on a Dask frame. Pass data.compute().")
    if not isinstance(formula, str) or GIVEN in formula:
        return formula, data
    if not (tree := parse_tree(formula)).is_operator("~"):
        return formula, data
    first = summands(tree.operands[1])[0][1]
    if first.kind == "operator":
        raise first.place.error("The first term of a chart is its domain, as in y ~ age + sex.")
    stop, frame = first.place.stop, as_frame(data)
    formula = f"{formula[:stop]} {GIVEN} {_ROW}{formula[stop:]}"
    return formula, frame.assign(**{_ROW: np.arange(len(frame))})
