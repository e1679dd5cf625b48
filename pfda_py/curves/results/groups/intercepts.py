"""The random intercepts of a fit: their variances, each level's effect, and the summary's table."""

import numpy as np
import pandas as pd
from scipy.special import chdtri

from pfda_py.arrays import Array
from pfda_py.curves.core.inference.intercepts import variance_doubts
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.curves.results.view import FitView
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results.bands import band_frame, check_alpha, normal_critical, standard_errors
from pfda_py.results.base import interval_headings


def random_effects(fit: FitView, group: str, alpha: float) -> pd.DataFrame:
    model, terms = fit.model, _terms(fit)
    check_choice("group", group, tuple(terms))
    factor, columns = model.encoding.covariates.intercepts[group]
    rows = np.zeros((len(columns), model.structure.n_fixed))
    rows[:, model.structure.covariate_rows[0]] = model.covariate_scaling.matrix[columns]
    rows *= model.response_scaling.scales[0]
    # A level may have few subjects, so its error comes from the model and not from their residuals.
    estimate = rows @ fit.estimate.fit.parameters.fixed
    se = standard_errors(rows, fit.inference.working)
    margin = normal_critical(check_alpha(alpha)) * se
    table = np.column_stack([estimate, se, estimate - margin, estimate + margin])
    assert factor.levels is not None
    return band_frame(table, factor.levels.rename(group))


def random_variances(fit: FitView, alpha: float = 0.05) -> pd.DataFrame:
    """The intervals take the variance plus that of a level's noise as a scaled chi-square."""
    groups = _terms(fit)
    variances, doubts, shares = _variances(fit)
    totals, dfs = variances / shares, np.maximum(2 / doubts.diagonal() / shares**2, 1.0)
    ends: list[Array] = [
        np.maximum(variances + totals * (dfs / chdtri(dfs, chance) - 1), 0.0)
        for chance in (alpha / 2, 1 - alpha / 2)
    ]
    columns = {"estimate": variances, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, pd.Index(groups, name="group"))


def total_variance(fit: FitView) -> Array:
    """The variance of the sum of a row's random intercepts, and its standard error."""
    if not fit.model.structure.intercepts:
        return np.zeros(2)
    variances, doubts, _ = _variances(fit)
    return np.array([variances.sum(), np.sqrt(max(variances @ doubts @ variances, 0.0))])


def _variances(fit: FitView) -> tuple[Array, Array, Array]:
    """The variances in the response's units, followed by their `variance_doubts`."""
    model, inference = fit.model, fit.inference
    assert isinstance(inference, Sandwich)
    posterior = inference.root @ inference.root.T if inference.gain is None else inference.gain
    doubts, shares = variance_doubts(posterior, inference.penalty, model.structure.intercept_marks)
    variances = fit.population.intercept_variances * model.response_scaling.scales[0] ** 2
    return variances, doubts, shares


def _terms(fit: FitView) -> list[str]:
    if not (groups := list(fit.model.encoding.covariates.intercepts)):
        raise PfdaError("The model has no random intercept. Add one as in + (1 | centre).")
    return groups


def facts(fit: FitView) -> dict[str, object]:
    terms = fit.model.encoding.covariates.intercepts
    return {f"Levels of {group}": len(columns) for group, (_, columns) in terms.items()}


def tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    table = random_variances(fit, alpha).rename_axis("Random intercept")
    return [table.set_axis(["variance", *interval_headings(alpha)], axis=1)]


def notes(fit: FitView) -> list[str]:
    groups = " and ".join(_terms(fit))
    return [f"Standard errors and degrees of freedom allow for the random intercepts of {groups}."]
