"""The schema of a saved fit: the kinds of record that a file may hold, and their fields.

The names of records and of their fields are the format, and never change. Each record also says
which class holds it today, and a field written ``saved=attribute`` says what that class calls it.
So moving or renaming a class or an attribute changes only this table.
"""

from functools import cache
from importlib import import_module
from typing import Any

# A result is saved as its constructor's arguments, and has no fields.
SCHEMA = {
    "CurveResults": ("curves.results.result.CurveResults", ""),
    "GferaResults": ("scalar.gfera.result.GferaResults", ""),
    "SelectionResults": ("scalar.selection.result.SelectionResults", ""),
    "GroupLassoResults": ("scalar.selection.group_lasso.result.GroupLassoResults", ""),
    "FccaResults": ("scalar.fcca.result.FccaResults", ""),
    "RegressionResults": ("scalar.regression.RegressionResults", ""),
    "MixedResults": ("scalar.visits.result.MixedResults", ""),
    "AutoregressionResults": ("scalar.visits.result.AutoregressionResults", ""),
    "Registration": ("registration.result.Registration", ""),
    "Template": ("registration.result.Template", "formula axis on names labels anchors points"),
    "Aligned": ("registration.result.Aligned", "data ids landmarks warps"),
    "Autoregression": ("scalar.visits.autoregression.Autoregression", "interpolators centre"),
    "Interpolator": ("scalar.visits.interpolation.Interpolator", "origin unit level slope kernel"),
    "Lag": ("scalar.visits.lags.Lag", "name value time by interpolator"),
    "CanonicalSide": ("scalar.fcca.solver.Side", "columns penalties"),
    "Control": (
        "control.Control",
        "penalty_method minimum_variance convergence_tolerance max_iterations nfolds nknots "
        "optim_method optim_start binary_k0 binary_kr binary_burnin seed n_jobs basis_sizes nu "
        "standardize error_variance cv_score groups representation stop normalization entry "
        "max_steps drop_threshold keep center",
    ),
    "BSplineBasis": ("basis.bspline.BSplineBasis", "knots order roughness weights"),
    "FourierBasis": ("basis.fourier.FourierBasis", "domain size period"),
    "GaussianBasis": ("basis.gaussian.GaussianBasis", "centres widths nu domain roughness"),
    "TransformedBasis": ("basis.base.TransformedBasis", "parent matrix"),
    "Formula": (
        "formula.model.ModelFormula",
        "text response_expressions domain_expressions subject_expression covariates components gp "
        "is_scalar n_left subject_parts n_outer event membership",
    ),
    "Expression": ("formula.expression.Expression", "code place"),
    "Term": ("formula.expression.Term", "factors label smooth"),
    "Place": ("formula.place.Place", "text start stop"),
    "BlockTerm": ("formula.scalar_terms.Block", "members place"),
    "CurveTerm": ("formula.scalar_terms.Curve", "value domain"),
    "DotTerm": ("formula.scalar_terms.Dot", "removed place"),
    "ProcessTerm": ("formula.scalar_terms.Process", "inputs by"),
    "Axis": ("design.columns.axis.Axis", "name kind timezone period start"),
    "Covariates": ("design.covariates.matrix.Covariates", "factors pieces"),
    "Piece": ("design.covariates.matrix.Piece", "term factors full domain timed held"),
    "Factor": (
        "design.covariates.factors.Factor",
        "variable names full_names levels contrasts spline schedule",
    ),
    "Variable": ("design.columns.variable.Variable", "expression columns context_names state"),
    "CurveVariable": ("design.scalar.predictors.CurveVariable", "value domain axis"),
    "StatePairs": ("design.columns.state.Pairs", "keys values"),
    "Encoding": (
        "design.curves.encoding.Encoding",
        "formula response_names domain_names covariate_names subject_name covariate_terms levels "
        "axes response_variables domain_variables covariates families extras weighting links "
        "membership",
    ),
    "ScalarEncoding": (
        "design.scalar.encoding.ScalarEncoding",
        "formula response_name levels subject_name covariate_names covariate_terms curve_names "
        "block_names block_columns axes components gp_names gp_by response_variable covariates "
        "curve_variables block_variables gp_variables",
    ),
    "Design": (
        "design.curves.build.Design",
        "encoding rows driver frame dropped_rows lost_subjects multipliers",
    ),
    "Rows": (
        "design.curves.encoding.Rows",
        "responses domains covariates subjects ids positions index offsets limits clusters "
        "weights membership",
    ),
    "Block": ("curves.core.structure.Block", "basis roughness response domain score_set"),
    "Companion": ("storage.legacy.companion.Companion", "axis values trust in_pieces"),
    "ErrorModel": (
        "curves.core.errors.model.ErrorModel",
        "reach=typical_range clock=time_ranks dispersion tail pooling visits range_ridge",
    ),
    "Labels": ("design.columns.labels.Labels", "codes values"),
    "Extras": ("design.curves.extras.Extras", "offsets limits trials"),
    "Binary": ("curves.core.families.ordinal.Binary", "gaps"),
    "Ordinal": ("curves.core.families.ordinal.Ordinal", "gaps"),
    "Censored": ("curves.core.families.censored.Censored", ""),
    "Poisson": ("curves.core.families.poisson.Poisson", ""),
    "NegativeBinomial": ("curves.core.families.negative_binomial.NegativeBinomial", ""),
    "LogitBinary": ("curves.core.families.logit.LogitBinary", "gaps"),
    "LogitOrdinal": ("curves.core.families.logit.LogitOrdinal", "gaps"),
    "Binomial": ("curves.core.families.binomial.Binomial", ""),
    "LogitBinomial": ("curves.core.families.binomial.LogitBinomial", ""),
    "Gamma": ("curves.core.families.gamma.Gamma", ""),
    "ZeroInflatedPoisson": ("curves.core.families.zero_inflated.ZeroInflatedPoisson", ""),
    "ZeroInflatedNegativeBinomial": (
        "curves.core.families.zero_inflated.ZeroInflatedNegativeBinomial",
        "",
    ),
    "Smearing": ("curves.core.inference.smearing.Smearing", "whole noise unknown covariance"),
    "Correction": (
        "curves.core.inference.saved.Correction",
        "covariance working changes penalty most_df",
    ),
    "Clustered": (
        "curves.core.inference.sandwich.Sandwich",
        "covariance working penalty root forms slight n_clusters is_requested gain",
    ),
    "Forms": ("curves.core.inference.forms.Forms", "vectors scales starts"),
    "Weighting": ("design.curves.weights.Weighting", "column scale effective n_zero"),
    "Averages": ("design.curves.settings.Averages", "factors groups spans"),
    "Structure": (
        "curves.core.structure.Structure",
        "blocks likelihoods n_covariates common_variance smooths n_levels degree extension "
        "is_default",
    ),
    "Parameters": (
        "curves.core.parameters.Parameters",
        "fixed loadings correlation variances k shape stiffness=smooth_penalties",
    ),
    "Fit": (
        "curves.core.fit.Fit",
        "parameters penalties llf edf curve_edf iterations distance converged information excess",
    ),
    "Trial": ("curves.tuning.search.Trial", "k penalties llf edf criterion chosen basis rank"),
    "Scaling": ("curves.model.Scaling", "centres scales"),
    "Whitening": ("curves.model.Whitening", "centres matrix whole"),
    "CurveModel": (
        "curves.model.CurveModel",
        "driver encoding bases structure response_scaling covariate_scaling mean_multipliers "
        "shown averages companion set_aside event classes membership_scaling extra_names",
    ),
    "Surv": ("formula.events.Surv", "entry time status on"),
    "EventModel": (
        "curves.events.model.EventModel",
        "causes counts log_rates baseline grid centres selection n_unseen",
    ),
    "ClassModel": (
        "curves.classes.model.ClassModel",
        "shares share_covariance assigned certainty entropy covariances",
    ),
    "Extended": ("curves.extended.Extended", "parameters covariance robust units inference"),
    "SetAside": ("storage.legacy.spliced.SetAside", "ids domains responses values"),
    "Working": ("storage.legacy.spliced.Working", "structure fit"),
    "Predictor": (
        "curves.model.Predictor",
        "weight structure parameters covariance inflation companion size_df logits",
    ),
    "Estimate": (
        "curves.model.Estimate",
        "method control fit covariance inflation trials counts n_subjects dropped_rows "
        "lost_subjects notes inference censored n_clusters working predictors "
        "component_covariance measured smearings extended pooled",
    ),
    "Family": ("scalar.families.Family", "name link_name power"),
    "Completion": (
        "scalar.completion.Completion",
        "block centre scale enough parameters converged typical",
    ),
    "Nodes": ("scalar.nodes.Nodes", "block points weights"),
    "Kernel": ("scalar.effects.process.Kernel", "slopes rates variance error"),
    "ScalarModel": (
        "scalar.model.ScalarModel",
        "driver encoding family completions centres exog_names nodes kept",
    ),
    "LinearEstimate": (
        "scalar.model.LinearEstimate",
        "coefficients covariance scale llf deviance null_deviance edf nobs converged "
        "lost_subjects notes effect",
    ),
    "RandomEffect": ("scalar.model.RandomEffect", "kernel scaling converged"),
    "Fitted": ("scalar.model.Fitted", "ids response matrix inputs groups"),
    "Components": (
        "scalar.gfera.driver.Components",
        "loadings slopes penalties edf criterion selection",
    ),
    "SelectionPath": (
        "scalar.selection.path.SelectionPath",
        "names active coefficients penalties gram rss edf table criteria step rule n_candidates "
        "nobs null_deviance converged lost_subjects notes mixed",
    ),
    "CanonicalPairs": (
        "scalar.fcca.driver.Pairs",
        "weights response correlations penalised held_out penalties selection nobs notes",
    ),
    "CanonicalScores": ("scalar.fcca.driver.Scores", "ids values sides plain"),
}
_NAMES = {f"pfda_py.{path}": name for name, (path, _) in SCHEMA.items()}


def name_of(kind: type) -> str | None:
    """The format's name for a class, if it has one."""
    return _NAMES.get(f"{kind.__module__}.{kind.__qualname__}")


def class_named(name: str) -> Any:
    """The class that holds a kind of record; KeyError for any other name."""
    module, _, attribute = SCHEMA[name][0].rpartition(".")
    return getattr(import_module(f"pfda_py.{module}"), attribute)


@cache
def attributes(name: str) -> dict[str, str]:
    """The saved fields of a kind of record, each with the attribute that holds it."""
    return {each.partition("=")[0]: each.rpartition("=")[2] for each in SCHEMA[name][1].split()}
