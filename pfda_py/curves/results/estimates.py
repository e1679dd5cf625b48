"""What a curve fit says of the population: its statistics, components and correlations."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import by_name
from pfda_py.curves.core.components import sizes
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.curves.results.families.tables import own_parameters
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.view import FitView
from pfda_py.curves.tuning.search import Trial
from pfda_py.errors import PfdaError
from pfda_py.results.bands import band_frame, check_size, normal_critical, read_points


def component_counts(fit: FitView) -> int | tuple[int, ...]:
    return _one_or_all(fit.population.shown.k)


def free_counts(fit: FitView) -> int | tuple[int, ...]:
    shown = fit.model.shown
    return _one_or_all(shown if isinstance(shown, tuple) else fit.estimate.fit.parameters.k)


def error_argument(fit: FitView) -> str | tuple[str, ...]:
    parts, estimate = fit.model.structure.error_parts, fit.estimate
    if fit.model.structure.is_completed:
        return "auto"
    if (
        estimate.extended is None
        and not fit.model.has_kinds
        and "varying" not in parts
        and (estimate.working or estimate.predictors or fit.model.set_aside)
    ):
        parts = ("auto", *parts)
    return parts if len(parts) > 1 else (*parts, "independent")[0]


def family_params(fit: FitView, alpha: float = 0.05) -> pd.DataFrame:
    """With `spread`, each level has its own rows, but thresholds are shared."""
    encoding, table = (
        fit.model.encoding,
        own_parameters(fit.population, fit.estimate.covariance, alpha),
    )
    if not encoding.spread_levels or set(encoding.families) <= {"gaussian", "binomial", "ordinal"}:
        return table
    views = ((level, fit.at_level(level)) for level in encoding.spread_levels)
    return pd.concat(
        own_parameters(own.population, own.estimate.covariance, alpha).add_suffix(
            f" [{encoding.formula.spread}={level}]", axis=0
        )
        for level, own in views
    )


def penalty_argument(fit: FitView) -> tuple[float, ...]:
    return _user_penalties(fit, fit.estimate.fit.penalties)


def llf(fit: FitView) -> float:
    return float(fit.estimate.fit.llf - _log_scales(fit).sum())


def error_variances(fit: FitView) -> float | Any:
    variances = fit.population.noise_variances
    if len(variances) == 1:
        return float(variances[0])
    return pd.Series(variances, list(fit.model.encoding.response_names), name="scale")


def error_variance(fit: FitView, at: Any = None, *, of: str | None = None) -> "pd.Series[float]":
    model, r = fit.model, fit.model.find_response(of)
    if model.structure.discrete[r]:
        name, family = model.encoding.response_names[r], model.encoding.families[r]
        raise PfdaError(f"{name!r} is {family}, so its variance follows from its mean.")
    axis = model.encoding.axes[0]
    points = read_points(at, axis, model.bases[0].domain)
    return pd.Series(
        fit.population.noise(r, points), axis.from_numbers(points), name="error_variance"
    )


def component_variances(fit: FitView) -> "pd.Series[float]":
    return pd.Series(fit.population.deviations**2, fit.population.labels, name="variance")


def explained_variance_ratio(fit: FitView) -> "pd.Series[float]":
    return pd.Series(fit.population.shares, fit.population.labels, name="share", copy=True)


def level_table(fit: FitView) -> pd.DataFrame:
    structure, population = fit.model.structure, fit.population
    if structure.n_levels == 1:
        raise PfdaError("The model has one level. Name two as in y ~ t %|% school/child.")
    cells = list(fit.model.curve_names.values())
    blocks, levels = np.array(cells).T
    variances = np.array([population.average_variance(*cell) for cell in cells])
    wholes = np.bincount(blocks, variances) + population.noise_variances * ~structure.discrete
    columns = {
        "units": np.array([fit.estimate.n_clusters, fit.estimate.n_subjects])[levels],
        "components": [len(population.columns(*cell)) for cell in cells],
        "variance": variances,
        "share": variances / wholes[blocks],
    }
    return pd.DataFrame(columns, pd.Index(list(fit.model.curve_names), name="Level"))


def selection(fit: FitView) -> pd.DataFrame:
    return pd.DataFrame([_selection_row(fit, trial) for trial in fit.estimate.trials])


def score_correlation(fit: FitView) -> pd.DataFrame:
    _check_correlated(fit)
    parameters, labels = fit.estimate.fit.parameters, fit.population.labels
    first, second = parameters.columns if len(parameters.k) == 2 else (slice(None),) * 2
    correlation = parameters.correlation[first, second]
    return pd.DataFrame(correlation, labels[first], labels[second], copy=True)


def score_correlation_conf_int(fit: FitView, alpha: float = 0.05) -> pd.DataFrame:
    _check_correlated(fit)
    parameters, labels = fit.estimate.fit.parameters, np.array(fit.population.labels)
    pairs = fit.model.structure.prior.correlated(parameters.k)
    changes = fit.population.score_changes(fit.factor_changes)[1][pairs]
    estimate, se = parameters.correlation[pairs], np.linalg.norm(changes, axis=1)
    centre, margin = np.arctanh(estimate), normal_critical(alpha) * se / (1 - estimate**2)
    columns = np.column_stack([estimate, se, np.tanh(centre - margin), np.tanh(centre + margin)])
    return band_frame(columns, pd.MultiIndex.from_arrays([labels[each] for each in pairs]))


def response_shares(fit: FitView) -> pd.DataFrame:
    squares = fit.population.shown.loadings**2
    shares = np.array([squares[own].sum(axis=0) for own in fit.model.structure.response_rows])
    names = list(fit.model.encoding.response_names)
    return pd.DataFrame(shares / sizes(fit.population.shown) ** 2, names, fit.population.labels)


def component_curves(
    fit: FitView,
    at: Any = None,
    *,
    of: str | None = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
) -> pd.DataFrame:
    query = fit.query(at, of, deriv, alpha, simultaneous)
    own = query.rows, query.columns
    changes = fit.population.component_changes(fit.factor_changes)[own].transpose(1, 0, 2)
    covariance = changes @ changes.transpose(0, 2, 1)
    columns = query.shape_bands(fit.population.components[own].T, covariance)
    return band_frame(columns, query.labels, query.index)


def covariance_surface(fit: FitView, at: Any = None, *, of: str | None = None) -> pd.DataFrame:
    query = fit.query(at, of)
    _check_square(query, query)
    surface = fit.population.surface(
        query.block, query.block, query.points, query.points, query.level
    )
    return pd.DataFrame(surface, query.index, query.index)


def cross_correlation(fit: FitView, at: Any = None, *, of: Any = None) -> pd.DataFrame:
    names, domains = fit.model.block_names, fit.model.encoding.domain_names
    pair = names if of is None else of
    if isinstance(pair, str) or len(pair) != 2:
        raise PfdaError(f"A cross-correlation needs two curves, as of=(a, b), among {names}.")
    points = dict(zip(names, by_name("at", at, domains), strict=True)) if domains[1:] else {}
    a, b = (fit.query(points.get(name) if points else at, name) for name in pair)
    _check_square(a, b)
    if a.level != b.level:
        raise PfdaError(f"Curves on different levels are uncorrelated: name one level in {pair}.")
    surface = fit.population.surface
    deviations = [np.sqrt(fit.population.variance(q.block, q.points, q.level)) for q in (a, b)]
    correlation = surface(a.block, b.block, a.points, b.points, a.level) / np.outer(*deviations)
    return pd.DataFrame(correlation, a.index, b.index)


def _check_correlated(fit: FitView) -> None:
    if (prior := fit.model.structure.prior).is_correlated:
        return
    if prior.n_levels > 1:
        raise PfdaError("The scores of two levels are uncorrelated. See fit.levels.")
    raise PfdaError(f"The {fit.model.driver} driver has one set of scores, all uncorrelated.")


def _selection_row(fit: FitView, trial: Trial) -> dict[str, object]:
    blocks = compress(fit.model.structure.blocks, ~np.isnan(trial.penalties[:, 0]))
    fitted = list({block.response for block in blocks})
    shift = _log_scales(fit)[fitted].sum()
    compared = any(each.rank for each in fit.estimate.trials)
    return trial.basis | {
        "k": _one_or_all(trial.k),
        **({"serial": bool(trial.rank), "rank": trial.rank or trial.k[0]} if compared else {}),
        "penalties": _user_penalties(fit, trial.penalties),
        "llf": trial.llf - shift,
        "edf": trial.edf,
        "criterion": trial.criterion + 2 * shift,
        **({"bic": trial.criterion + 2 * shift} if fit.model.classes else {}),
        "chosen": trial.chosen,
    }


def coefficients(fit: FitView) -> tuple[Array, Array]:
    (rows, inference), estimate = fit.tested, fit.estimate
    asked = isinstance(inference, Sandwich) and inference.is_requested
    covariance = inference.covariance
    if not (asked or fit.model.structure.is_completed or estimate.fit.penalties[:, 1:].any()):
        covariance = (estimate.extended or estimate).covariance[: rows.shape[1], : rows.shape[1]]
    covariance = rows @ covariance @ rows.T
    # An effect that is fitted exactly has no variance, which rounding can take below zero.
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
    return fit.params.to_numpy(), covariance


def _log_scales(fit: FitView) -> Array:
    estimate = fit.estimate
    measured = (
        estimate.counts - estimate.censored if estimate.measured is None else estimate.measured
    )
    return measured * np.log(fit.model.response_scaling.scales)


def _user_penalties(fit: FitView, penalties: Array) -> tuple[float, ...]:
    return tuple((penalties / fit.model.penalty_units(fit.estimate.method)).T.ravel().tolist())


def _check_square(first: Query, second: Query) -> None:
    rows, columns = len(first.points), len(second.points)
    check_size(f"{rows:,} by {columns:,} points", rows * columns)


def _one_or_all(k: tuple[int, ...]) -> int | tuple[int, ...]:
    return k[0] if len(k) == 1 else k
