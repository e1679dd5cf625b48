"""The classes that a saved file may hold, by the names that the format gives them.

These names and the classes' fields are the format. Moving a class changes only its path here.
Renaming or removing a field, or changing its meaning, needs a new format version and a migration.
"""

from importlib import import_module
from typing import Any

_PATHS = {
    "CurveResults": "results.curves.CurveResults",
    "GferaResults": "results.gfera.GferaResults",
    "SelectionResults": "results.selection.SelectionResults",
    "GroupLassoResults": "results.group_lasso.GroupLassoResults",
    "FccaResults": "results.fcca.FccaResults",
    "Control": "control.Control",
    "BSplineBasis": "basis.bspline.BSplineBasis",
    "FourierBasis": "basis.fourier.FourierBasis",
    "GaussianBasis": "basis.gaussian.GaussianBasis",
    "TransformedBasis": "basis.base.TransformedBasis",
    "Formula": "formula.model.ModelFormula",
    "Expression": "formula.expression.Expression",
    "Term": "formula.expression.Term",
    "Place": "formula.place.Place",
    "BlockTerm": "formula.scalar.Block",
    "CurveTerm": "formula.scalar.Curve",
    "DotTerm": "formula.scalar.Dot",
    "ProcessTerm": "formula.scalar.Process",
    "Axis": "design.axis.Axis",
    "Covariates": "design.covariates.Covariates",
    "Piece": "design.covariates.Piece",
    "Factor": "design.factors.Factor",
    "Variable": "design.variable.Variable",
    "CurveVariable": "design.curves.CurveVariable",
    "StatePairs": "design.state.Pairs",
    "Encoding": "design.encoding.Encoding",
    "ScalarEncoding": "design.scalar_encoding.ScalarEncoding",
    "Design": "design.build.Design",
    "Rows": "design.encoding.Rows",
    "Block": "core.structure.Block",
    "Structure": "core.structure.Structure",
    "Parameters": "core.parameters.Parameters",
    "Fit": "core.fit.Fit",
    "Trial": "tuning.search.Trial",
    "Scaling": "drivers.model.Scaling",
    "Whitening": "drivers.model.Whitening",
    "CurveModel": "drivers.model.CurveModel",
    "Estimate": "drivers.model.Estimate",
    "Family": "scalar.families.Family",
    "Completion": "scalar.curves.Completion",
    "Nodes": "scalar.nodes.Nodes",
    "Kernel": "scalar.process.Kernel",
    "ScalarModel": "drivers.scalar_model.ScalarModel",
    "LinearEstimate": "drivers.scalar_model.LinearEstimate",
    "RandomEffect": "drivers.scalar_model.RandomEffect",
    "Fitted": "drivers.scalar_model.Fitted",
    "Components": "drivers.gfera.Components",
    "SelectionPath": "drivers.selection.SelectionPath",
    "CanonicalPairs": "drivers.fcca.Pairs",
    "CanonicalScores": "drivers.fcca.Scores",
}
_NAMES = {f"pfda_py.{path}": name for name, path in _PATHS.items()}


def name_of(kind: type) -> str | None:
    """The format's name for a class, if it has one."""
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")


def class_named(name: str) -> Any:
    """The class of that name; KeyError for any other."""
    module, _, attribute = _PATHS[name].rpartition(".")
    return getattr(import_module(f"pfda_py.{module}"), attribute)
