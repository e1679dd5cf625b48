"""The tables in a curve model's summary."""

from types import ModuleType

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import FourierBasis, GaussianBasis
from pfda_py.control import STOCHASTIC
from pfda_py.criteria import information_criterion
from pfda_py.curves.classes import tables as class_tables
from pfda_py.curves.core.components import sizes
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.curves.drivers import driver_named
from pfda_py.curves.events import tables as event_tables
from pfda_py.curves.results import estimates
from pfda_py.curves.results.families.tables import family_notes, ratio_tables
from pfda_py.curves.results.groups import hypotheses, intercepts
from pfda_py.curves.results.view import FitView
from pfda_py.curves.spread import tables as spread_tables
from pfda_py.curves.trials import tables as trial_tables
from pfda_py.curves.tuning.search import Trial
from pfda_py.results.bands import normal_critical
from pfda_py.results.base import interval_headings
from pfda_py.results.summary import Summary, number
from pfda_py.storage.legacy.spliced import spliced_notes

_SHOWN, _MOST_PAIRS = 4, 24


def summarise(fit: FitView, alpha: float) -> Summary:
    """Facts, coefficients, components, smoothness and notes."""
    structure = fit.model.structure
    tables = [hypotheses.coefficient_table(fit, alpha).drop(list(fit.model.extra_names))]
    tables += ratio_tables(fit.model, fit.params, hypotheses.conf_int(fit, alpha), alpha)
    tables += [table for topic in _topics(fit) for table in topic.tables(fit, alpha)]
    tables.append(hypotheses.smooth_table(fit))
    own = estimates.family_params(fit, alpha)
    tables.append(own.set_axis(["estimate", "std err", *interval_headings(alpha)], axis=1))
    tables.append(_components(fit, alpha))
    if structure.n_levels > 1:
        levels = estimates.level_table(fit)
        tables.insert(-1, levels.assign(share=levels.share.map("{:.1%}".format)))
    if structure.prior.is_correlated:
        tables.append(_correlations(fit, alpha))
    if structure.n_responses > 1:
        tables.append(_responses(fit))
    if fit.model.named is None:
        tables.append(_smoothness(fit))
    title = "Functional Principal Components Results"
    return Summary(title, fit.model.formula, _facts(fit), tables, _notes(fit))


def _topics(fit: FitView) -> list[ModuleType]:
    """The modules that add `facts`, `tables` and `notes` for the model's optional parts."""
    parts: dict[ModuleType, object] = {
        event_tables: fit.model.event,
        class_tables: fit.model.classes,
    }
    parts[trial_tables] = fit.model.named
    parts[spread_tables] = fit.model.encoding.formula.spread
    parts[intercepts] = fit.model.structure.intercepts or None
    return [topic for topic, part in parts.items() if part is not None]


def _was_searched(fit: FitView) -> bool:
    """Whether k is the winner of a search. A saved fit may show more components than that had."""
    trials = fit.estimate.trials
    if fit.model.structure.is_default:
        return len({trial.rank or trial.k for trial in trials}) > 1
    shown = any(trial.chosen and trial.k == fit.population.shown.k for trial in trials)
    return shown and len({trial.k for trial in trials}) > 1


def _facts(fit: FitView) -> dict[str, object]:
    estimate, llf = fit.estimate, estimates.llf(fit)
    weighting = fit.model.encoding.weighting
    edf, nobs = estimate.fit.edf, int(estimate.counts.sum())
    structure, counts = fit.model.structure, fit.population.shown.k
    criterion = estimate.control.penalty_method or ("TIC" if structure.is_default else "AIC")
    chosen = f" (by {'BIC' if fit.model.classes else criterion})" * _was_searched(fit)
    components = {"Components": ", ".join(map(str, counts)) + chosen}
    if structure.is_default and isinstance(fit.model.shown, int):
        free = f"{estimate.fit.parameters.k[0]}{chosen}"
        components = {"Components": str(counts[0]), "Free components": free}
    facts: dict[str, object] = {
        "Driver": fit.model.driver,
        "Method": estimate.method + ", REML" * structure.is_restricted,
        **({"No. Clusters": estimate.n_clusters} if estimate.n_clusters else {}),
        "No. Subjects": estimate.n_subjects,
        **({"Effective subjects": f"{weighting.effective:.1f}"} if weighting else {}),
        "No. Observations": nobs,
        "Rows dropped": estimate.dropped_rows,
        **components,
        "Log-Likelihood": f"{llf:.2f}",
        "AIC": f"{information_criterion('AIC', llf, edf, nobs):.2f}",
        "BIC": f"{information_criterion('BIC', llf, edf, nobs):.2f}",
        "Effective Df": f"{edf:.1f}",
    }
    if fit.model.encoding.families == ("gaussian",) and fit.model.named is None:
        facts["Error variance"] = estimates.error_variances(fit)
    for topic in _topics(fit):
        facts |= topic.facts(fit)
    facts["Converged"] = (
        f"{'Yes' if estimate.fit.converged else 'No'} ({estimate.fit.iterations} steps)"
    )
    return facts


def _components(fit: FitView, alpha: float) -> pd.DataFrame:
    variances, shares = estimates.component_variances(fit), estimates.explained_variance_ratio(fit)
    heading = "variance"
    if driver_named(fit.model.driver).shares_scores and fit.estimate.control.standardize:
        heading = "scaled variance"
        variances = pd.Series(sizes(fit.estimate.fit.parameters) ** 2, variances.index)
    logs, _ = fit.population.score_changes(fit.factor_changes)
    margin = normal_critical(alpha) * np.linalg.norm(logs, axis=1)
    ratio = np.exp(np.where(margin < 20, margin, np.nan))
    lower, upper = interval_headings(alpha)
    sets = fit.population.shown.columns
    cumulative = np.concatenate([shares.to_numpy()[columns].cumsum() for columns in sets])
    table = {
        heading: variances,
        lower: variances / ratio,
        upper: variances * ratio,
        "share": [f"{share:.1%}" for share in shares],
        "cumulative": [f"{share:.1%}" for share in cumulative],
    }
    return pd.DataFrame(table).rename_axis("Component")


def _listed_pairs(fit: FitView) -> Array:
    """The mask of the correlations that the summary has room for: those of leading components."""
    k = fit.population.shown.k
    ranks = np.concatenate(list(map(np.arange, k)))
    latest = ranks[np.array(fit.model.structure.prior.correlated(k))].max(axis=0)
    fitting = [j for j in range(_SHOWN) if np.count_nonzero(latest <= j) <= _MOST_PAIRS]
    return latest <= max(fitting, default=0)


def _correlations(fit: FitView, alpha: float) -> pd.DataFrame:
    table = estimates.score_correlation_conf_int(fit, alpha).map("{:.3f}".format)
    table = table[_listed_pairs(fit)]
    labels = pd.Index([f"{a}, {b}" for a, b in table.index], name="Score correlation")
    return pd.DataFrame(table.to_numpy(), labels, ["corr", "std err", *interval_headings(alpha)])


def _responses(fit: FitView) -> pd.DataFrame:
    table = pd.DataFrame(
        {"observations": fit.estimate.counts, "error variance": estimates.error_variances(fit)}
    )
    if driver_named(fit.model.driver).shares_scores:
        table = table.join(estimates.response_shares(fit).iloc[:, :_SHOWN].map("{:.1%}".format))
    return table.rename_axis("Response")


def _smoothness(fit: FitView) -> pd.DataFrame:
    blocks, names = fit.model.structure.blocks, fit.model.block_names
    prefixes = [""] if len(blocks) == 1 else [f"{name}: " for name in names]
    levels = fit.model.encoding.formula.level_names
    kinds = ["mean", *([f"{name}: components" for name in levels] or ["components"])]
    table = {
        "basis size": [block.size for block in blocks] * len(kinds),
        "penalty": estimates.penalty_argument(fit),
        "effective df": [f"{edf:.1f}" for edf in fit.estimate.fit.curve_edf.T.ravel()],
    }
    labels = [prefix + kind for kind in kinds for prefix in prefixes]
    return pd.DataFrame(table, pd.Index(labels, name="Smoothness"))


def _notes(fit: FitView) -> list[str]:
    estimate, encoding = fit.estimate, fit.model.encoding
    notes = [f"{axis.name} is measured in {axis.unit}." for axis in encoding.axes if axis.unit]
    notes += [note for topic in _topics(fit) for note in topic.notes(fit)]
    notes += _model_notes(fit) + _search_notes(fit) + _error_notes(fit)
    notes += [*spliced_notes(fit.model, estimate), *_inference_notes(fit)]
    if estimate.dropped_rows:
        lost = estimate.lost_subjects
        notes.append(
            f"{estimate.dropped_rows} row(s) with missing values were dropped"
            + (f", which left {lost} subject(s) with none." if lost else ".")
        )
    return notes + list(estimate.notes)


def _model_notes(fit: FitView) -> list[str]:
    control = fit.estimate.control
    route = (
        "stochastic approximation" if control.changed(*STOCHASTIC) else "expectation propagation"
    )
    notes = list(family_notes(fit.model, route))
    if not _listed_pairs(fit).all():
        notes.append("score_correlation_conf_int() has the correlations of the later components.")
    if isinstance(fit.model.shown, tuple):
        notes.append(
            f"Both levels vary in the same {sum(fit.model.shown)} directions. The components are "
            "each level's leading ones."
        )
    notes += driver_named(fit.model.driver).notes(fit.model, control)
    for axis, basis in zip(fit.model.encoding.axes, fit.model.bases, strict=True):
        name = axis.name
        if axis.labels and fit.model.named is None:
            notes.append(f"The visits of {name} count as equally spaced.")
        if axis.start is not None:
            first = axis.from_numbers(np.array(basis.domain[0]))[0].round("s")
            notes.append(f"{name} runs from {str(first)[-8:]} through midnight into the next day.")
        if isinstance(basis, FourierBasis):
            source = "" if axis.period else ", the basis' own. Give period= for another"
            period = f"{basis.period:g} {axis.unit or ''}".rstrip()
            notes.append(f"Curves over {name} repeat with the period {period}{source}.")
        if isinstance(basis, GaussianBasis):
            notes.append(f"The basis of {name} is {basis.size} Gaussians with nu = {basis.nu:g}.")
    return notes


def _search_notes(fit: FitView) -> list[str]:
    """Say so if a candidate with a lower criterion was passed over."""
    trials, notes = fit.estimate.trials, []
    chosen = next(trial for trial in trials if trial.chosen)
    searches: dict[tuple[bool, ...], list[Trial]] = {}
    for trial in (each for each in trials if each.basis == chosen.basis):
        searches.setdefault(tuple(np.isnan(trial.penalties[:, 0])), []).append(trial)
    for left_out, rivals in searches.items():
        sets = [
            s
            for s, each in enumerate(fit.model.structure.prior.sets)
            if not left_out[each.blocks[0]]
        ]
        taken = [
            t
            for t in rivals
            if t.chosen or (any(left_out) and all(t.k[s] == chosen.k[s] for s in sets))
        ]
        best = min(rivals, key=lambda trial: trial.criterion)
        if taken and best.criterion < taken[0].criterion - 0.05 and sum(best.k) > sum(taken[0].k):
            whose = f" for {fit.model.block_names[left_out.index(False)]}" * any(left_out)
            notes.append(
                f"k = {', '.join(str(best.k[s]) for s in sets)}{whose} has a lower criterion, but "
                "was passed over: its last component is negligible, or the data are too few or too "
                "irregular to judge it."
            )
    return notes


def _error_notes(fit: FitView) -> list[str]:
    """A few sentences on each response's error model."""
    model, notes = fit.model, []
    structure, axis = model.structure, model.encoding.axes[0]
    for r, errors in structure.errors.items():
        shape, name = fit.population.shape(r), model.encoding.response_names[r]
        if errors.serial:
            share, unit = errors.share(shape), axis.unit or f"units of {axis.name}"
            notes.append(
                "Subjects' curves include a serial process, with variance "
                f"{number(estimates.error_variances(fit) * share / (1 - share))} and range "
                f"{number(errors.range(shape))} {unit}. The components and their shares describe "
                "the whole curves."
            )
            named = not structure.is_default and fit.estimate.component_covariance is not None
            if named and fit.estimate.trials[1:]:
                notes[-1] += (
                    f" Their number was chosen without the process, beside which "
                    f"{fit.estimate.fit.parameters.k[0]} free curve(s) suffice."
                )
        if errors.time_ranks is not None:
            fold = np.exp(np.ptp(np.log(errors.trend(shape, errors.time_ranks[0]))) / 2)
            notes.append(f"The errors of {name} vary in size {fold:.1f}-fold along {axis.name}.")
        if errors.tail:
            notes.append(
                f"The errors of {name} are robust: {errors.tail[0]:.1%} of the rows are in a heavy "
                "tail, and count less. So the mean curve and the coefficients follow the bulk of "
                "the data, which need not be its average."
            )
    if any(each.size_df is not None for each in fit.estimate.predictors):
        notes.append("Each subject's intervals allow for the size of its own errors.")
    return notes


def _inference_notes(fit: FitView) -> list[str]:
    """The kind of standard error, and any sampling weights."""
    inference, encoding, notes = fit.inference, fit.model.encoding, []
    unit = (*encoding.formula.level_names, encoding.subject_name)[0]
    if (whole := fit.estimate.extended) and np.array_equal(whole.robust, whole.covariance):
        notes.append("Standard errors are those of maximum likelihood.")
    elif isinstance(inference, Sandwich):
        units = f"the {inference.n_clusters:,} values of {unit}"
        corrected = whole is None or whole.inference is not None
        notes.append(
            f"Standard errors are cluster-robust{' (CR2)' * corrected}, by "
            + (f"{inference.n_clusters:,} clusters." if inference.is_requested else f"{units}.")
        )
    bse = np.sqrt(estimates.coefficients(fit)[1].diagonal())
    if not np.allclose(hypotheses.coefficient_errors(fit), bse, rtol=1e-3, atol=0):
        notes.append(
            "bse has the standard errors of maximum likelihood, which the tests do not use."
        )
    if (weighting := encoding.weighting) is not None:
        dropped = f" {weighting.n_zero:,} subject(s) of weight zero were dropped."
        notes.append(
            f"Subjects are weighted by {weighting.column}, so the likelihood and AIC compare only "
            "fits with the same weights." + dropped * bool(weighting.n_zero)
        )
    return notes
