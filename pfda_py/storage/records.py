"""The classes that a saved file may hold, by the names that the format gives them.

These names and the classes' fields are the format. Moving a class changes only its path here.
Renaming or removing a field, or changing its meaning, needs a new format version and a migration.
"""

from importlib import import_module
from typing import Any

_PATHS = {
    "CurveResults": "curves.results.result.CurveResults",
    "GferaResults": "scalar.gfera.result.GferaResults",
    "SelectionResults": "scalar.selection.result.SelectionResults",
    "GroupLassoResults": "scalar.selection.group_lasso.result.GroupLassoResults",
    "FccaResults": "scalar.fcca.result.FccaResults",
    "RegressionResults": "scalar.regression.RegressionResults",
    "MixedResults": "scalar.visits.result.MixedResults",
    "AutoregressionResults": "scalar.visits.result.AutoregressionResults",
    "Registration": "registration.result.Registration",
    "Template": "registration.result.Template",
    "Aligned": "registration.result.Aligned",
    "Autoregression": "scalar.visits.autoregression.Autoregression",
    "Interpolator": "scalar.visits.interpolation.Interpolator",
    "Lag": "scalar.visits.lags.Lag",
    "CanonicalSide": "scalar.fcca.solver.Side",
    "Control": "control.Control",
    "BSplineBasis": "basis.bspline.BSplineBasis",
    "FourierBasis": "basis.fourier.FourierBasis",
    "GaussianBasis": "basis.gaussian.GaussianBasis",
    "TransformedBasis": "basis.base.TransformedBasis",
    "Formula": "formula.model.ModelFormula",
    "Expression": "formula.expression.Expression",
    "Term": "formula.expression.Term",
    "Place": "formula.place.Place",
    "BlockTerm": "formula.scalar_terms.Block",
    "CurveTerm": "formula.scalar_terms.Curve",
    "DotTerm": "formula.scalar_terms.Dot",
    "ProcessTerm": "formula.scalar_terms.Process",
    "Axis": "design.columns.axis.Axis",
    "Covariates": "design.covariates.matrix.Covariates",
    "Piece": "design.covariates.matrix.Piece",
    "Factor": "design.covariates.factors.Factor",
    "Variable": "design.columns.variable.Variable",
    "CurveVariable": "design.scalar.predictors.CurveVariable",
    "StatePairs": "design.columns.state.Pairs",
    "Encoding": "design.curves.encoding.Encoding",
    "ScalarEncoding": "design.scalar.encoding.ScalarEncoding",
    "Design": "design.curves.build.Design",
    "Rows": "design.curves.encoding.Rows",
    "Block": "curves.core.structure.Block",
    "Companion": "curves.core.errors.companion.Companion",
    "ErrorModel": "curves.core.errors.model.ErrorModel",
    "Labels": "design.columns.labels.Labels",
    "Extras": "design.curves.extras.Extras",
    "Binary": "curves.core.families.ordinal.Binary",
    "Ordinal": "curves.core.families.ordinal.Ordinal",
    "Censored": "curves.core.families.censored.Censored",
    "Poisson": "curves.core.families.poisson.Poisson",
    "NegativeBinomial": "curves.core.families.negative_binomial.NegativeBinomial",
    "Correction": "curves.core.inference.correction.Correction",
    "Clustered": "curves.core.inference.clusters.Clustered",
    "Averages": "design.curves.settings.Averages",
    "Structure": "curves.core.structure.Structure",
    "Parameters": "curves.core.parameters.Parameters",
    "Fit": "curves.core.fitting.fit.Fit",
    "Trial": "curves.tuning.search.Trial",
    "Scaling": "curves.model.Scaling",
    "Whitening": "curves.model.Whitening",
    "CurveModel": "curves.model.CurveModel",
    "SetAside": "curves.model.SetAside",
    "Working": "curves.model.Working",
    "Predictor": "curves.tuning.averaging.Predictor",
    "Estimate": "curves.model.Estimate",
    "Family": "scalar.families.Family",
    "Completion": "scalar.completion.Completion",
    "Nodes": "scalar.nodes.Nodes",
    "Kernel": "scalar.effects.process.Kernel",
    "ScalarModel": "scalar.model.ScalarModel",
    "LinearEstimate": "scalar.model.LinearEstimate",
    "RandomEffect": "scalar.model.RandomEffect",
    "Fitted": "scalar.model.Fitted",
    "Components": "scalar.gfera.driver.Components",
    "SelectionPath": "scalar.selection.path.SelectionPath",
    "CanonicalPairs": "scalar.fcca.driver.Pairs",
    "CanonicalScores": "scalar.fcca.driver.Scores",
}
_NAMES = {f"pfda_py.{path}": name for name, path in _PATHS.items()}


def name_of(kind: type) -> str | None:
    """The format's name for a class, if it has one."""
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")


def class_named(name: str) -> Any:
    """The class of that name; KeyError for any other."""
    module, _, attribute = _PATHS[name].rpartition(".")
    return getattr(import_module(f"pfda_py.{module}"), attribute)
