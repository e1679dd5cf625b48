"""The schema of a saved fit: the kinds of record that a file may hold, and their fields.

The names of records and of their fields are the format, and never change. Each record also says
which class holds it today, and a field written ``saved=attribute`` says what that class calls it.
So moving or renaming a class or an attribute changes only this table.

An array is written with its shape, as ``loadings[curve,k]``, and a tuple or dict of arrays with the
shape of each, as ``table{steps}``. A length is a number, a name, a sum of those, or ``_`` for any.
`shapes.py` says how a name gets its size.
"""

import re
from functools import cache
from importlib import import_module
from typing import Any

# A result is saved as its constructor's arguments, and has no fields.
SCHEMA = {
    "CurveResults": ("curves.results.result.CurveResults", ""),
    "ChartResults": ("curves.charts.result.ChartResults", ""),
    "GferaResults": ("scalar.gfera.result.GferaResults", ""),
    "SelectionResults": ("scalar.selection.result.SelectionResults", ""),
    "GroupLassoResults": ("scalar.selection.result.GroupLassoResults", ""),
    "FccaResults": ("scalar.fcca.result.FccaResults", ""),
    "RegressionResults": ("scalar.regression.RegressionResults", ""),
    "MixedResults": ("scalar.visits.result.MixedResults", ""),
    "AutoregressionResults": ("scalar.visits.result.AutoregressionResults", ""),
    "SurfaceResults": ("surfaces.result.SurfaceResults", ""),
    "PrincipalScores": (
        "surfaces.scores.PrincipalScores",
        "encoding completion centre[functions] directions[functions,_] share",
    ),
    "ObservedCurve": ("surfaces.scores.Observed", "ids[_] curve"),
    "CurveValues": (
        "design.scalar.predictors.CurveValues",
        "subjects[values] points[values] values[values]",
    ),
    "Registration": ("motion.registration.Registration", ""),
    "Template": (
        "motion.registration.Template",
        "formula axis on names labels[landmarks] anchors[landmarks+2] points",
    ),
    "Aligned": (
        "motion.registration.Aligned",
        "data[_,_] ids[subjects] landmarks[subjects,landmarks] warps[subjects,points]",
    ),
    "Autoregression": ("scalar.visits.autoregression.Autoregression", "interpolators centre"),
    "Interpolator": ("scalar.visits.interpolation.Interpolator", "origin unit level slope kernel"),
    "Lag": ("scalar.visits.interpolation.Lag", "name value time by interpolator"),
    "CanonicalSide": ("scalar.fcca.solver.Side", "columns[cases,side] penalties[2,side]"),
    "Control": (
        "control.Control",
        "penalty_method minimum_variance convergence_tolerance max_iterations nfolds nknots "
        "optim_method optim_start binary_k0 binary_kr binary_burnin seed n_jobs basis_sizes nu "
        "standardize error_variance cv_score groups representation stop normalization entry "
        "max_steps drop_threshold keep center ddf reml",
    ),
    "BSplineBasis": ("basis.bspline.BSplineBasis", "knots[_] order roughness weights[_]"),
    "FourierBasis": ("basis.fourier.FourierBasis", "domain size period"),
    "GaussianBasis": ("basis.gaussian.GaussianBasis", "centres[_] widths[_] nu domain roughness"),
    "TransformedBasis": ("basis.base.TransformedBasis", "parent matrix[parent,_]"),
    "Formula": (
        "formula.model.ModelFormula",
        "text response_expressions domain_expressions subject_expression covariates components gp "
        "is_scalar n_left subject_parts n_outer event membership spread",
    ),
    "Expression": ("formula.expression.Expression", "code place is_legacy"),
    "Term": ("formula.expression.Term", "factors label smooth random"),
    "Place": ("formula.expression.Place", "text start stop"),
    "BlockTerm": ("formula.scalar_terms.Block", "members place"),
    "CurveTerm": ("formula.scalar_terms.Curve", "value domain"),
    "DotTerm": ("formula.scalar_terms.Dot", "removed place"),
    "ProcessTerm": ("formula.scalar_terms.Process", "inputs by"),
    "Axis": ("design.columns.axis.Axis", "name kind timezone period start visits labels"),
    "Covariates": ("design.covariates.matrix.Covariates", "factors pieces"),
    "Piece": ("design.covariates.matrix.Piece", "term factors full domain timed held dropped"),
    "Factor": (
        "design.covariates.factors.Factor",
        "variable names[names] full_names levels[levels] contrasts[levels,names] spline "
        "schedule[_,_] random",
    ),
    "Variable": ("design.columns.variable.Variable", "expression columns context_names state"),
    "CurveVariable": ("design.scalar.predictors.CurveVariable", "value domain axis"),
    "StatePairs": ("design.columns.variable.Pairs", "keys values"),
    "Encoding": (
        "design.curves.encoding.Encoding",
        "formula response_names[responses] domain_names[domains] covariate_names[covariates] "
        "subject_name covariate_terms levels axes response_variables domain_variables covariates "
        "families extras weighting links membership",
    ),
    "ScalarEncoding": (
        "design.scalar.encoding.ScalarEncoding",
        "formula response_name levels subject_name covariate_names covariate_terms curve_names "
        "block_names block_columns axes components gp_names gp_by response_variable covariates "
        "curve_variables block_variables gp_variables",
    ),
    "Design": (
        "design.curves.build.Design",
        "encoding rows driver frame[index,_] dropped_rows lost_subjects "
        "multipliers[subjects,covariates]",
    ),
    "Rows": (
        "design.curves.encoding.Rows",
        "responses[rows,responses] domains[rows,domains] covariates[rows,covariates] "
        "subjects[rows] ids[subjects] positions[rows] index[index] offsets[rows] "
        "limits[rows,responses,2] clusters weights[subjects] membership[rows,membership]",
    ),
    "Block": (
        "curves.core.structure.Block",
        "basis roughness[functions] response domain score_set",
    ),
    "Companion": ("storage.legacy.companion.Companion", "axis values[6] trust in_pieces"),
    "ErrorModel": (
        "curves.core.errors.model.ErrorModel",
        "reach=typical_range clock=time_ranks[2,_] dispersion tail pooling visits range_ridge",
    ),
    "Labels": ("design.columns.labels.Labels", "codes[rows] values[_]"),
    "Extras": ("design.curves.extras.Extras", "offsets limits trials"),
    "Binary": ("curves.core.families.ordinal.Binary", "gaps[0]"),
    "Ordinal": ("curves.core.families.ordinal.Ordinal", "gaps[_]"),
    "Censored": ("curves.core.families.censored.Censored", ""),
    "Poisson": ("curves.core.families.poisson.Poisson", ""),
    "NegativeBinomial": ("curves.core.families.negative_binomial.NegativeBinomial", ""),
    "LogitBinary": ("curves.core.families.logit.LogitBinary", "gaps[0]"),
    "LogitOrdinal": ("curves.core.families.logit.LogitOrdinal", "gaps[_]"),
    "Binomial": ("curves.core.families.binomial.Binomial", ""),
    "LogitBinomial": ("curves.core.families.binomial.LogitBinomial", ""),
    "Gamma": ("curves.core.families.gamma.Gamma", ""),
    "ZeroInflatedPoisson": ("curves.core.families.zero_inflated.ZeroInflatedPoisson", ""),
    "ZeroInflatedNegativeBinomial": (
        "curves.core.families.zero_inflated.ZeroInflatedNegativeBinomial",
        "",
    ),
    "Smearing": (
        "curves.core.inference.smearing.Smearing",
        "whole[p] noise[p] unknown[p] covariance[p,fixed+p]",
    ),
    "Correction": (
        "curves.core.inference.model_based.ModelBased",
        "covariance[fixed,fixed] working[fixed,fixed] changes[_,fixed,fixed] penalty[fixed] "
        "most_df ddf",
    ),
    "Clustered": (
        "curves.core.inference.sandwich.Sandwich",
        "covariance[fixed,fixed] working[fixed,fixed] penalty[fixed] root[fixed,tested] forms "
        "slight[tested,tested] n_clusters is_requested gain[fixed,fixed] "
        "changes[_,tested,tested]",
    ),
    "Forms": (
        "curves.core.inference.forms.Forms",
        "vectors[vectors,tested] scales[vectors] starts[_]",
    ),
    "Weighting": ("design.curves.weights.Weighting", "column scale effective n_zero"),
    "Averages": (
        "design.curves.settings.Averages",
        "factors{_} groups spans{_,responses,domains,2} ties far_from_zero",
    ),
    "Structure": (
        "curves.core.structure.Structure",
        "blocks likelihoods n_covariates common_variance smooths{_} n_levels degree extension "
        "is_default intercepts",
    ),
    "Parameters": (
        "curves.core.parameters.Parameters",
        "fixed[fixed] loadings[curve,k] correlation[k,k] variances[responses] k[sets] shape[shape] "
        "stiffness=smooth_penalties[smooths]",
    ),
    "Fit": (
        "curves.core.fit.Fit",
        "parameters penalties[blocks,penalties] llf edf curve_edf[blocks,penalties] iterations "
        "distance converged information excess",
    ),
    "Trial": (
        "curves.tuning.search.Trial",
        "k[sets] penalties[blocks,penalties] llf edf criterion chosen basis rank",
    ),
    "Scaling": ("curves.model.Scaling", "centres[scaled] scales[scaled]"),
    "Whitening": (
        "curves.model.Whitening",
        "centres[covariates] matrix[covariates,covariates] whole[covariates,covariates]",
    ),
    "CurveModel": (
        "curves.model.CurveModel",
        "driver encoding bases[domains] structure response_scaling covariate_scaling "
        "mean_multipliers[covariates] shown averages companion set_aside event classes "
        "membership_scaling extra_names[extras] named",
    ),
    "NamedCovariance": ("curves.trials.model.NamedCovariance", "name reml ddf"),
    "Chart": (
        "curves.charts.model.Chart",
        "coefficients[2,bends] covariance[fixed+bends+bends,fixed+bends+bends] edf[3] stretch "
        "reach tracking",
    ),
    "Tracking": ("curves.charts.model.Tracking", "model estimate"),
    "Surv": ("formula.events.Surv", "entry time status on varying"),
    "EventModel": (
        "curves.events.model.EventModel",
        "causes[causes] counts[causes] log_rates[causes] baseline grid[_] centres[covariates] "
        "selection[covariates,_] n_unseen changing varying trends[_] of_entrants",
    ),
    "ClassModel": (
        "curves.classes.model.ClassModel",
        "shares[classes] share_covariance[classes,classes] assigned[classes] certainty[classes] "
        "entropy covariances[classes,fixed,fixed] n_spreads",
    ),
    "Extended": (
        "curves.extended.Extended",
        "parameters covariance[parameters,parameters] robust[parameters,parameters] "
        "units[extras,_] inference",
    ),
    "SetAside": (
        "storage.legacy.spliced.SetAside",
        "ids[wild] domains[wild,domains] responses[wild] values[wild]",
    ),
    "Working": ("storage.legacy.spliced.Working", "structure fit"),
    "WhiteCovariance": (
        "curves.core.fitting.covariance.WhiteCovariance",
        "structure parameters free[free,free]",
    ),
    "Predictor": (
        "curves.model.Predictor",
        "weight structure parameters covariance[parameters,parameters] inflation companion "
        "size_df[responses] logits[1+membership] smearings",
    ),
    "Estimate": (
        "curves.model.Estimate",
        "method control fit covariance[parameters,parameters] inflation trials counts[responses] "
        "n_subjects dropped_rows lost_subjects notes inference censored[responses] n_clusters "
        "working predictors component_covariance[loadings,loadings] measured[responses] smearings "
        "extended pooled",
    ),
    "Family": ("scalar.families.Family", "name link_name power"),
    "Completion": (
        "scalar.completion.Completion",
        "block centre scale enough parameters converged typical[k,k]",
    ),
    "Nodes": ("scalar.nodes.Nodes", "block points[nodes] weights[nodes]"),
    "Kernel": ("scalar.process.Kernel", "slopes[inputs] rates[inputs] variance error"),
    "ScalarModel": (
        "scalar.model.ScalarModel",
        "driver encoding family completions centres[columns] exog_names nodes kept",
    ),
    "LinearEstimate": (
        "scalar.model.LinearEstimate",
        "coefficients[effects] covariance[effects,effects] scale llf deviance null_deviance edf "
        "nobs converged lost_subjects notes effect",
    ),
    "RandomEffect": ("scalar.model.RandomEffect", "kernel scaling converged"),
    "Fitted": (
        "scalar.model.Fitted",
        "ids[cases] response[cases] matrix[cases,columns] inputs[cases,gp] groups[cases] "
        "trials[cases]",
    ),
    "Components": (
        "scalar.gfera.result.Components",
        "loadings[terms] slopes[terms,columns] penalties[terms] edf[terms] criterion "
        "selection{candidates} tests[terms,4]",
    ),
    "SelectionPath": (
        "scalar.selection.path.SelectionPath",
        "names[terms] active[steps,terms] coefficients[steps,columns] penalties[steps,columns] "
        "gram[columns,columns] rss[steps] edf[steps] table{steps} criteria step rule n_candidates "
        "nobs null_deviance converged lost_subjects notes mixed",
    ),
    "CanonicalPairs": (
        "scalar.fcca.result.Pairs",
        "weights[2,columns,pairs] response correlations[pairs] penalised[pairs] held_out[pairs] "
        "penalties selection{candidates} nobs notes",
    ),
    "CanonicalScores": (
        "scalar.fcca.result.Scores",
        "ids[cases] values[2,cases,_] sides plain{cases,_}",
    ),
}
_NAMES = {f"pfda_py.{path}": name for name, (path, _) in SCHEMA.items()}
_FIELD = re.compile(r"(\w+)=?(\w*)(\S*)")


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
    return {saved: own or saved for saved, own, _ in _FIELD.findall(SCHEMA[name][1])}


@cache
def shapes(name: str) -> dict[str, str]:
    """The attributes of a kind of record that have a shape, each with it as it is written."""
    return {own or saved: shape for saved, own, shape in _FIELD.findall(SCHEMA[name][1]) if shape}
