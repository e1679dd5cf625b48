"""Rubin's rules for analyses of multiply imputed data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pfda_py.errors import PfdaError
from pfda_py.results.bands import check_alpha


def pool(fits: Iterable[Any], alpha: float = 0.05) -> pd.DataFrame:
    """Combine the same analysis of several imputed data sets by Rubin's rules.

    Parameters
    ----------
    fits : iterable
        Results that have ``params`` and ``cov_params()``, from this package or statsmodels.
    alpha : float
        The intervals have level 1 - alpha.

    Returns
    -------
    DataFrame
        A row for each coefficient: estimate, se, df, lower, upper and pvalue. If the results have
        ``dfs`` or ``df_resid``, the degrees of freedom are those of Barnard and Rubin (1999).

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> from pfda_py import datasets, pfda, pool
    >>> fit = pfda("albumin ~ day %|% id + sex", datasets.load("pbcseq"))
    >>> frames = fit.impute(at=1000, draws=5, seed=0)
    >>> list(pool(smf.ols("albumin ~ sex", each.query("day == 1000")).fit() for each in frames))
    ['estimate', 'se', 'df', 'lower', 'upper', 'pvalue']
    """
    results = list(fits) if isinstance(fits, Iterable) else []
    if len(results) < 2 or not all(hasattr(each, "cov_params") for each in results):
        raise PfdaError("pool needs two or more fitted results, each with params and cov_params().")
    if any(np.ndim(each.params) > 1 for each in results):
        raise PfdaError("pool needs one vector of params from each fit, not a table of them.")
    params = [pd.Series(each.params) for each in results]
    if not all(each.index.equals(params[0].index) for each in params):
        raise PfdaError("The fits have different coefficients. Fit the same model to each frame.")
    estimates, count = np.array(params, dtype=float), len(results)
    within = np.mean([np.diagonal(each.cov_params()) for each in results], axis=0)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    estimate, se = estimates.mean(axis=0), np.sqrt(within + between)
    # The share of the variance that is due to the missing values.
    missing = between / se**2
    whole = np.mean([getattr(e, "dfs", getattr(e, "df_resid", np.inf)) for e in results], axis=0)
    of_observed = (1 + 2 / (whole + 1)) / whole / np.maximum(1 - missing, 1e-12)
    df = 1 / np.maximum(missing**2 / (count - 1) + of_observed, 1e-12)
    margin = stdtrit(df, 1 - check_alpha(alpha) / 2) * se
    columns = {"estimate": estimate, "se": se, "df": df}
    columns |= {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(
        columns | {"pvalue": 2 * stdtr(df, -np.abs(estimate) / se)}, params[0].index
    )
