"""Penalised functional data analysis of sparse longitudinal curves, from a formula."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfda_py import basis, datasets
from pfda_py.api import load, pfda
from pfda_py.control import Control, pfda_control, pfdaControl
from pfda_py.errors import DataError, FormulaError, PfdaError, PfdaWarning

if TYPE_CHECKING:
    from pfda_py import motion
    from pfda_py.curves.results.groups.anova import anova
    from pfda_py.curves.results.result import CurveResults
    from pfda_py.motion.registration import Registration, register
    from pfda_py.reshape import to_long
    from pfda_py.results.pooling import pool
    from pfda_py.scalar.fcca.driver import fcca
    from pfda_py.scalar.fcca.result import FccaResults
    from pfda_py.scalar.gfera.result import GferaResults
    from pfda_py.scalar.regression import RegressionResults
    from pfda_py.scalar.selection.result import GroupLassoResults, SelectionResults
    from pfda_py.scalar.visits.result import AutoregressionResults, MixedResults
    from pfda_py.validation import CrossValidation, cross_validate

__version__ = "0.1.0"

__all__ = [
    "AutoregressionResults",
    "Control",
    "CrossValidation",
    "CurveResults",
    "DataError",
    "FccaResults",
    "FormulaError",
    "GferaResults",
    "GroupLassoResults",
    "MixedResults",
    "PfdaError",
    "PfdaWarning",
    "Registration",
    "RegressionResults",
    "SelectionResults",
    "anova",
    "basis",
    "cross_validate",
    "datasets",
    "fcca",
    "load",
    "motion",
    "pfda",
    "pfdaControl",
    "pfda_control",
    "pool",
    "register",
    "to_long",
]

# Most programs use one kind of model, so each kind is imported when it is first asked for.
_LATE = {
    "AutoregressionResults": "scalar.visits.result",
    "MixedResults": "scalar.visits.result",
    "RegressionResults": "scalar.regression",
    "Registration": "motion.registration",
    "register": "motion.registration",
    "CrossValidation": "validation",
    "cross_validate": "validation",
    "CurveResults": "curves.results.result",
    "FccaResults": "scalar.fcca.result",
    "GferaResults": "scalar.gfera.result",
    "GroupLassoResults": "scalar.selection.result",
    "SelectionResults": "scalar.selection.result",
    "anova": "curves.results.groups.anova",
    "fcca": "scalar.fcca.driver",
    "pool": "results.pooling",
    "to_long": "reshape",
}


def __getattr__(name: str) -> Any:
    if name == "motion":
        return import_module("pfda_py.motion")
    if name not in _LATE:
        raise AttributeError(f"module 'pfda_py' has no attribute {name!r}")
    return getattr(import_module(f"pfda_py.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
