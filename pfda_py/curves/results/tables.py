"""The tables in a curve model's summary."""

import numpy as np
import pandas as pd

from pfda_py.basis import GaussianBasis
from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.components import sizes
from pfda_py.curves.core.inference.clusters import Clustered
from pfda_py.curves.results.families.tables import family_notes, own_parameters, rate_ratios
from pfda_py.curves.results.groups.hypotheses import CurveTests
from pfda_py.results.bands import normal_critical
from pfda_py.results.base import interval_headings
from pfda_py.results.summary import Summary, number

_SHOWN = 4


def summarise(result: CurveTests, alpha: float) -> Summary:
    """Facts, coefficients, components, smoothness and notes."""
    structure, tables = result.model.structure, [result._coefficient_table(alpha)]
    tables.append(rate_ratios(result.model, result.params, result.conf_int(alpha), alpha))
    tables.append(result._smooth_table())
    own = own_parameters(result._population, result._estimate.covariance, alpha)
    tables.append(own.set_axis(["estimate", "std err", *interval_headings(alpha)], axis=1))
    tables.append(_components(result, alpha))
    if structure.nested:
        tables.insert(-1, result.levels.assign(share=result.levels.share.map("{:.1%}".format)))
    elif structure.n_sets > 1:
        tables.append(_correlations(result, alpha))
    if structure.n_responses > 1:
        tables.append(_responses(result))
    tables.append(_smoothness(result))
    title = "Functional Principal Components Results"
    return Summary(title, result.model.formula, _facts(result), tables, _notes(result))


def _facts(result: CurveTests) -> dict[str, object]:
    estimate = result._estimate
    searched = len({trial.k for trial in estimate.trials}) > 1
    chosen = f" (by {estimate.control.penalty_method or 'AIC'})" if searched else ""
    facts: dict[str, object] = {
        "Driver": result.driver,
        "Method": result.method,
        "No. Subjects": result.n_subjects,
        "No. Observations": result.nobs,
        "Rows dropped": estimate.dropped_rows,
        "Components": ", ".join(map(str, result._population.shown.k)) + chosen,
        "Log-Likelihood": f"{result.llf:.2f}",
        "AIC": f"{result.aic:.2f}",
        "BIC": f"{result.bic:.2f}",
        "Effective Df": f"{result.edf:.1f}",
    }
    if result.model.encoding.families == ("gaussian",):
        facts["Error variance"] = result.scale
    facts["Converged"] = f"{'Yes' if result.converged else 'No'} ({estimate.fit.iterations} steps)"
    return facts


def _components(result: CurveTests, alpha: float) -> pd.DataFrame:
    variances, shares = result.variances, result.explained_variance_ratio
    heading = "variance"
    if result.driver == "multivariate" and result._estimate.control.standardize:
        heading = "scaled variance"
        variances = pd.Series(sizes(result._estimate.fit.parameters) ** 2, variances.index)
    logs, _ = result._population.score_changes(result._factor_changes)
    margin = normal_critical(alpha) * np.linalg.norm(logs, axis=1)
    ratio = np.exp(np.where(margin < 20, margin, np.nan))
    lower, upper = interval_headings(alpha)
    sets = result._population.shown.columns
    cumulative = np.concatenate([shares.to_numpy()[columns].cumsum() for columns in sets])
    table = {
        heading: variances,
        lower: variances / ratio,
        upper: variances * ratio,
        "share": [f"{share:.1%}" for share in shares],
        "cumulative": [f"{share:.1%}" for share in cumulative],
    }
    return pd.DataFrame(table).rename_axis("Component")


def _correlations(result: CurveTests, alpha: float) -> pd.DataFrame:
    table = result.score_correlation_conf_int(alpha).map("{:.3f}".format)
    leading = result.score_correlation.iloc[:_SHOWN, :_SHOWN]
    table = table.reindex(pd.MultiIndex.from_product([leading.index, leading.columns]))
    labels = pd.Index([f"{a}, {b}" for a, b in table.index], name="Score correlation")
    return pd.DataFrame(table.to_numpy(), labels, ["corr", "std err", *interval_headings(alpha)])


def _responses(result: CurveTests) -> pd.DataFrame:
    table = pd.DataFrame({"observations": result._estimate.counts, "error variance": result.scale})
    if result.driver == "multivariate":
        table = table.join(result.response_shares.iloc[:, :_SHOWN].map("{:.1%}".format))
    return table.rename_axis("Response")


def _smoothness(result: CurveTests) -> pd.DataFrame:
    blocks, names = result.model.structure.blocks, result.model.block_names
    prefixes = [""] if len(blocks) == 1 else [f"{name}: " for name in names]
    levels = result.model.encoding.formula.level_names
    kinds = ["mean", *([f"{name}: components" for name in levels] or ["components"])]
    table = {
        "basis size": [block.size for block in blocks] * len(kinds),
        "penalty": result.penalties,
        "effective df": [f"{edf:.1f}" for edf in result._estimate.fit.curve_edf.T.ravel()],
    }
    labels = [prefix + kind for kind in kinds for prefix in prefixes]
    return pd.DataFrame(table, pd.Index(labels, name="Smoothness"))


def _notes(result: CurveTests) -> list[str]:
    estimate, encoding = result._estimate, result.model.encoding
    notes = [f"{axis.name} is measured in {axis.unit}." for axis in encoding.axes if axis.unit]
    notes += _model_notes(result) + _error_notes(result) + _inference_notes(result)
    if estimate.dropped_rows:
        lost = estimate.lost_subjects
        notes.append(
            f"{estimate.dropped_rows} row(s) with missing values were dropped"
            + (f", which left {lost} subject(s) with none." if lost else ".")
        )
    return notes + list(estimate.notes)


def _model_notes(result: CurveTests) -> list[str]:
    control, names = result._estimate.control, result.model.block_names
    route = (
        "stochastic approximation" if control.changed(*STOCHASTIC) else "expectation propagation"
    )
    notes = list(family_notes(result.model, route))
    if isinstance(result.k, tuple) and max(result.k) > _SHOWN and not result.model.structure.nested:
        notes.append("score_correlation_conf_int() has the correlations of the later components.")
    if result.driver == "additive":
        notes.append(f"Curves over {names[1]} average zero over its observed values.")
    if result.driver == "multivariate":
        weighed = (
            "are divided by their standard deviations"
            if control.standardize
            else "keep their own scales"
        )
        errors = (
            "one common error variance"
            if control.error_variance == "common"
            else "an error variance each"
        )
        notes.append(
            f"Responses {weighed} in the fit and in all shares, and have {errors}. "
            "The response table gives their shares of the leading components."
        )
    for name, basis in zip(result.model.encoding.domain_names, result.model.bases, strict=True):
        if isinstance(basis, GaussianBasis):
            notes.append(f"The basis of {name} is {basis.size} Gaussians with nu = {basis.nu:g}.")
    return notes


def _error_notes(result: CurveTests) -> list[str]:
    """A sentence on each response's error model."""
    model, notes = result.model, []
    structure, axis = model.structure, model.encoding.axes[0]
    for r, errors in enumerate(structure.errors):
        shape, parts = result._population.shape(r), []
        if errors.serial:
            share = errors.share(shape)
            variance = result.scale * share / (1 - share)
            unit = axis.unit or f"units of {axis.name}"
            sized = f"variance {number(variance)}, range {number(errors.range(shape))} {unit}"
            parts.append(f"serial ({sized}; counted in the components)")
        if errors.clock is not None:
            fold = np.exp(np.ptp(np.log(errors.trend(shape, errors.clock[0]))) / 2)
            spread = np.exp(np.sqrt(errors.dispersion) / 2)
            parts.append(
                f"varying (s.d. {fold:.1f}-fold along {axis.name}, and typically {spread:.1f}-fold "
                "from the average subject's)"
            )
        if errors.tail:
            parts.append(f"robust ({errors.tail[0]:.1%} of rows in a heavy tail)")
        if parts:
            whose = f" of {model.encoding.response_names[r]}" * (structure.n_responses > 1)
            notes.append(f"Errors{whose}: {', '.join(parts)}.")
    if model.companion is not None:
        notes.append("Subjects' curves are averaged with those of a simpler, smoother model.")
    return notes


def _inference_notes(result: CurveTests) -> list[str]:
    if isinstance(inference := result._inference, Clustered):
        return [f"Standard errors are robust to {inference.n_clusters} clusters (CR2)."]
    if not np.allclose(result._errors, result.bse, rtol=1e-3, atol=0):
        return ["Standard errors allow for the fitted means; bse has those of maximum likelihood."]
    return []
