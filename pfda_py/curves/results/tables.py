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


def _was_searched(result: CurveTests) -> bool:
    """Whether k is the winner of a search. A saved fit may show more components than that had."""
    trials = result._estimate.trials
    shown = any(trial.chosen and trial.k == result._population.shown.k for trial in trials)
    return shown and len({trial.k for trial in trials}) > 1


def _facts(result: CurveTests) -> dict[str, object]:
    estimate = result._estimate
    chosen = f" (by {estimate.control.penalty_method or 'AIC'})" if _was_searched(result) else ""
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
    notes += _model_notes(result) + _search_notes(result) + _error_notes(result)
    notes += _averaging_notes(result) + _inference_notes(result)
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


def _search_notes(result: CurveTests) -> list[str]:
    """Say so if a candidate with a lower criterion was passed over."""
    trials = result._estimate.trials
    chosen = next(trial for trial in trials if trial.chosen)
    rivals = [t for t in trials if t.basis == chosen.basis and all(t.k)]
    best = min(rivals, key=lambda trial: trial.criterion, default=chosen)
    if best.criterion > chosen.criterion - 0.05 or sum(best.k) <= sum(chosen.k):
        return []
    return [
        f"k = {', '.join(map(str, best.k))} has a lower criterion, but was passed over: its last "
        "component is negligible, or the data are too few or too irregular to judge it."
    ]


def _error_notes(result: CurveTests) -> list[str]:
    """A few sentences on each response's error model."""
    model, notes = result.model, []
    structure, axis = model.structure, model.encoding.axes[0]
    for r, errors in enumerate(structure.errors):
        shape, name = result._population.shape(r), model.encoding.response_names[r]
        if errors.serial:
            share, unit = errors.share(shape), axis.unit or f"units of {axis.name}"
            notes.append(
                "Subjects' curves include a serial process, with variance "
                f"{number(result.scale * share / (1 - share))} and range "
                f"{number(errors.range(shape))} {unit}. The components and their shares describe "
                "the whole curves."
            )
            if _was_searched(result) and result._estimate.component_covariance is not None:
                notes[-1] += (
                    f" Their number was chosen without the process, beside which "
                    f"{result._estimate.fit.parameters.k[0]} free curve(s) suffice."
                )
        if errors.clock is not None:
            fold = np.exp(np.ptp(np.log(errors.trend(shape, errors.clock[0]))) / 2)
            notes.append(f"The errors of {name} vary in size {fold:.1f}-fold along {axis.name}.")
        if errors.dispersion:
            notes.append(
                f"This fit counts subjects with small errors of {name} more, which biases the mean "
                "of a skewed response. Fit it again to get the average."
            )
        if errors.tail:
            notes.append(
                f"The errors of {name} are robust: {errors.tail[0]:.1%} of the rows are in a heavy "
                "tail, and count less. So the mean curve and the coefficients follow the bulk of "
                "the data, which need not be its average."
            )
    return notes


def _averaging_notes(result: CurveTests) -> list[str]:
    """Which model weighs the mean, and which predict subjects."""
    notes, predictors = [], result._estimate.predictors_of(result.model)
    if (working := result._estimate.working) is not None:
        simple = "lines" if working.structure.degree else "levels"
        notes.append(
            f"The mean curve and the coefficients weigh the rows by a simpler model, of random "
            f"{simple}{' and a serial process' * working.structure.serial}. The likelihood is that "
            "of the components' model."
        )
    if result.model.companion is not None:
        notes.append("Subjects' curves are averaged with those of a simpler, smoother model.")
    elif (last := predictors[-1]).companion is not None:
        notes.append(
            f"Subjects' curves are averaged: {1 - last.weight:.0%} from the components' model, "
            f"and {last.weight:.0%} from a random line with a rough and a smooth process."
        )
    if any(each.size_df is not None for each in predictors):
        notes.append("Each subject's intervals allow for the size of its own errors.")
    return notes


def _inference_notes(result: CurveTests) -> list[str]:
    if isinstance(inference := result._inference, Clustered):
        return [f"Standard errors are robust to {inference.n_clusters} clusters (CR2)."]
    if not np.allclose(result._errors, result.bse, rtol=1e-3, atol=0):
        return ["Standard errors allow for the fitted means; bse has those of maximum likelihood."]
    return []
