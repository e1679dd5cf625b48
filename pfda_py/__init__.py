"""Penalised functional data analysis of sparse longitudinal curves, from a formula."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfda_py import basis, datasets
from pfda_py.api import pfda
from pfda_py.control import Control, pfda_control
from pfda_py.errors import DataError, FormulaError, PfdaError, PfdaWarning

if TYPE_CHECKING:
    from pfda_py.correlation import fcca
    from pfda_py.reshape import to_long
    from pfda_py.results.curves import CurveResults
    from pfda_py.results.fcca import FccaResults
    from pfda_py.results.gfera import GferaResults
    from pfda_py.results.group_lasso import GroupLassoResults
    from pfda_py.results.selection import SelectionResults
    from pfda_py.storage.archive import load

__version__ = "0.1.0"

__all__ = [
    "Control",
    "CurveResults",
    "DataError",
    "FccaResults",
    "FormulaError",
    "GferaResults",
    "GroupLassoResults",
    "PfdaError",
    "PfdaWarning",
    "SelectionResults",
    "basis",
    "datasets",
    "fcca",
    "load",
    "pfda",
    "pfda_control",
    "to_long",
]

# Most programs use one kind of model, so each kind is imported when it is first asked for.
_LATE = {
    "CurveResults": "results.curves",
    "FccaResults": "results.fcca",
    "GferaResults": "results.gfera",
    "GroupLassoResults": "results.group_lasso",
    "SelectionResults": "results.selection",
    "fcca": "correlation",
    "load": "storage.archive",
    "to_long": "reshape",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'pfda_py' has no attribute {name!r}")
    return getattr(import_module(f"pfda_py.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATE})
