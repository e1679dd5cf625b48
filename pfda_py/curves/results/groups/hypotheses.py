"""Tests and intervals of a curve fit's coefficients and terms, by t and F."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pfda_py.arrays import Array, solve
from pfda_py.curves.classes.estimate import clustered_classes
from pfda_py.curves.core.inference.leverage import Bread
from pfda_py.curves.core.inference.sandwich import sandwich
from pfda_py.curves.events.fitting import clustered_event
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.families.tables import ratios
from pfda_py.curves.results.groups.contrasts import Joint, effective_df, joint_test, term_test
from pfda_py.curves.results.view import FitView
from pfda_py.design.curves.clusters import read_clusters
from pfda_py.errors import PfdaError
from pfda_py.results.bands import check_alpha, standard_errors
from pfda_py.results.base import by_coefficient, interval_headings, intervals

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def coefficient_dfs(fit: FitView) -> "pd.Series[float]":
    return by_coefficient(fit.model, fit.tested[1].dfs(fit.tested[0]))


def coefficient_pvalues(fit: FitView) -> "pd.Series[float]":
    return by_coefficient(
        fit.model,
        2 * stdtr(coefficient_dfs(fit), -np.abs(fit.params / coefficient_errors(fit))).to_numpy(),
    )


def conf_int(fit: FitView, alpha: float = 0.05) -> pd.DataFrame:
    return intervals(
        fit.params,
        stdtrit(np.minimum(coefficient_dfs(fit), 1e12), 1 - check_alpha(alpha) / 2)
        * coefficient_errors(fit),
    )


def odds_ratios(fit: FitView) -> pd.DataFrame:
    of_classes = fit.model.classes is not None and fit.model.encoding.membership is not None
    if "logit" not in fit.model.encoding.links and not of_classes:
        raise PfdaError(
            "Odds ratios need a response with link='logit', or classes with membership=."
        )
    table = ratios(fit.model, fit.params, conf_int(fit), "Odds ratio").rename_axis(None)
    table["pvalue"] = coefficient_pvalues(fit)[table.index]
    return pd.concat([table, extra_ratios(fit, 0.05)]) if of_classes else table


def extra_ratios(fit: FitView, alpha: float) -> pd.DataFrame:
    """Those of the hazard, or of the odds of the classes."""
    names, logs = (
        list(fit.model.extra_names),
        np.column_stack([fit.params, conf_int(fit, alpha).astype(float)]),
    )
    table = pd.DataFrame(
        np.exp(np.minimum(logs, 700.0)), fit.params.index, ["estimate", "lower", "upper"]
    )
    return table.assign(pvalue=coefficient_pvalues(fit)).loc[names]


def ratio_table(fit: FitView, alpha: float) -> pd.DataFrame:
    """The same, under the summary's headings."""
    return extra_ratios(fit, alpha).set_axis(["ratio", *interval_headings(alpha), "P>|t|"], axis=1)


def t_test(
    fit: FitView, r_matrix: Any, plain: "ContrastResults", options: dict[str, Any]
) -> "ContrastResults":
    """In place of statsmodels' `plain` test, unless the `options` ask for that."""
    from statsmodels.stats.contrast import ContrastResults

    if options.get("use_t") is False or options.get("cov_p") is not None:
        return plain
    rows, values = _hypothesis(fit, r_matrix)
    se, dfs = standard_errors(rows, fit.tested[1].covariance), fit.tested[1].dfs(rows)
    effect, df = np.ravel(plain.effect), dfs if len(dfs) > 1 else dfs[0]
    shape = np.shape(plain.tvalue)
    return ContrastResults(
        effect=effect,
        t=(values / se).reshape(shape),
        sd=se.reshape(np.shape(plain.sd)),
        df_denom=df,
    )


def wald_test(
    fit: FitView, r_matrix: Any, plain: "ContrastResults", options: dict[str, Any]
) -> "ContrastResults":
    """In place of statsmodels' `plain` test, unless the `options` ask for that."""
    from statsmodels.stats.contrast import ContrastResults

    if options.get("use_f") is False or any(
        options.get(n) is not None for n in options.keys() - {"use_f", "scalar"}
    ):
        return plain
    test = joint_test(fit.tested[1], *_hypothesis(fit, r_matrix))
    statistic = test.statistic if options.get("scalar", True) else np.array([[test.statistic]])
    return ContrastResults(F=statistic, df_denom=min(test.df_denom, 1e12), df_num=test.df)


def wald_test_terms(fit: FitView) -> "WaldTestResults":
    from statsmodels.stats.contrast import WaldTestResults

    tests = {name: f_test_of(fit, rows) for name, rows in term_contrasts(fit).items()}
    if not tests:
        raise PfdaError("There is nothing to test: the formula has no covariates.")
    cells = [(t.statistic, t.pvalue, t.df, t.df_denom) for t in tests.values()]
    table = pd.DataFrame(cells, list(tests), ["statistic", "pvalue", "df_constraint", "df_denom"])
    return WaldTestResults(None, "F", None, table=table)


def clustered(fit: FitView, groups: Any) -> tuple[CurveModel, Estimate]:
    """The fit, with errors that are robust to these groups of subjects."""
    if fit.model.event is not None:
        return fit.model, clustered_event(fit.design, fit.model, fit.estimate, groups)
    if fit.model.classes is not None:
        return clustered_classes(fit.design, fit.model, fit.estimate, groups)
    clusters, working, sample = read_clusters(groups, fit.design.rows), fit.working[1], fit.sample()
    robust = sandwich(
        sample, working, Bread.of(sample, working), None if groups is None else clusters
    )
    inference = replace(robust, is_requested=True)
    return fit.model, replace(fit.estimate, inference=inference, smearings=fit.smearings)


def coefficient_errors(fit: FitView) -> "pd.Series[float]":
    return by_coefficient(fit.model, standard_errors(fit.tested[0], fit.tested[1].covariance))


def _hypothesis(fit: FitView, r_matrix: Any) -> tuple[Array, Array]:
    """Contrasts of the fixed effects, and their estimates less their null values."""
    from patsy import DesignInfo

    constraint = DesignInfo(fit.model.exog_names).linear_constraint(r_matrix)
    values = constraint.coefs @ fit.params.to_numpy() - constraint.constants[:, 0]
    return constraint.coefs @ fit.tested[0], values


def coefficient_table(fit: FitView, alpha: float) -> pd.DataFrame:
    bounds, errors = conf_int(fit, alpha), coefficient_errors(fit)
    columns = [
        fit.params,
        errors,
        fit.params / errors,
        coefficient_pvalues(fit),
        bounds[0],
        bounds[1],
    ]
    names = ["coef", "std err", "t", "P>|t|", *interval_headings(alpha)]
    table = pd.DataFrame(dict(zip(names, columns, strict=True)))
    return table.assign(
        df=[f"{df:.{1 if df < 100 else 0}f}" if df < 1e5 else "inf" for df in coefficient_dfs(fit)]
    )


def smooth_table(fit: FitView) -> pd.DataFrame:
    smooths, cells = fit.model.encoding.covariates.smooths, {}
    for name, rows in term_contrasts(fit).items() if smooths else ():
        if any(name.endswith(term) for term in smooths):
            test, edf = (
                f_test_of(fit, rows),
                effective_df(fit.inference, rows, smoothed_of(fit)),
            )
            cells[name] = (
                f"{edf:.1f}",
                test.statistic,
                f"{round(test.df, 1):g}, {test.df_denom:.1f}",
                f"{test.pvalue:.3f}",
            )
    names = ["effective df", "F", "df", "P>F"]
    return pd.DataFrame(list(cells.values()), pd.Index(list(cells), name="Smooth term"), names)


def smoothed_of(fit: FitView) -> Array:
    return fit.model.structure.smoothed.sum(axis=0)


def f_test_of(fit: FitView, rows: Array) -> Joint:
    return term_test(fit.inference, rows, fit.estimate.fit.parameters.fixed, smoothed_of(fit))


def _column_rows(fit: FitView, response: int) -> Array:
    """What takes the fixed effects to the coefficients of a response's covariate columns."""
    structure = fit.model.structure
    rows = np.zeros((structure.n_covariates, structure.n_fixed))
    rows[:, structure.covariate_rows[response]] = fit.model.covariate_scaling.matrix
    return rows


def term_contrasts(fit: FitView) -> dict[str, Array]:
    encoding, found = fit.model.encoding, {}
    terms, scaling = np.array(encoding.covariate_terms), fit.model.covariate_scaling
    white = scaling.matrix if scaling.whole is None else scaling.whole
    factors = {term.name: set(term.factors) for term in encoding.formula.covariates}
    for r, response in enumerate(encoding.response_names):
        rows = _column_rows(fit, r)
        for term in dict.fromkeys(terms[~encoding.covariates.random].tolist()):
            own, wider = rows[terms == term], [factors[term] < factors[t] for t in terms]
            if any(wider):
                # White covariates are orthonormal, so this averages over the rows.
                above = white[wider]
                own -= solve(above @ above.T, above @ white[terms == term].T).T @ rows[wider]
            found[f"{response}:{term}" if len(encoding.response_names) > 1 else term] = own
    return found
