"""Comparing fits of the same rows."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space
from scipy.special import chdtrc

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.curves.results.groups.contrasts import Joint, term_test
from pfda_py.curves.results.groups.hypotheses import f_test_of
from pfda_py.curves.results.result import CurveResults
from pfda_py.curves.steps import fit_curves
from pfda_py.curves.trials.forms import holds
from pfda_py.errors import DataError, PfdaError
from pfda_py.running import Progress
from pfda_py.wide import dense

_COLUMNS = ["test", "statistic", "df", "df_denom", "pvalue"]


def anova(*fits: CurveResults) -> pd.DataFrame:
    """Test each curve fit against the one before.

    Two fits' own likelihoods do not compare, as each has chosen its components and smoothing. So
    covariates that one adds to the other get the F test within the larger fit. Fits with the same
    covariates, which differ in `k` or `errors`, get a likelihood ratio test, after the smaller is
    refitted with the larger's basis and penalties. That test is conservative.
    With an event or classes only added terms are tested, those of the hazard or membership too.

    Returns
    -------
    DataFrame
        A row a fit: its formula, test, statistic, df, df_denom and pvalue.

    Examples
    --------
    >>> from pfda_py import anova, datasets, pfda
    >>> pbc = datasets.load("pbcseq")
    >>> fits = [pfda(f"albumin ~ day %|% id{more}", pbc) for more in ("", " + age * day")]
    >>> anova(*fits).df.tolist()
    [nan, 2.0]
    """
    if len(fits) < 2 or not all(isinstance(fit, CurveResults) for fit in fits):
        raise PfdaError(
            "anova compares two or more curve fits. For one, use fit.wald_test_terms()."
        )
    if any(fit.family == "lms" for fit in fits):
        raise PfdaError("anova is not built for family='lms'. See wald_test_terms() and aic.")
    tests = [("", *[np.nan] * 4), *(_compare(a, b) for a, b in pairwise(fits))]
    table = pd.DataFrame(tests, columns=_COLUMNS)
    table.insert(0, "formula", [fit.model.formula for fit in fits])
    return table


def _compare(first: CurveResults, second: CurveResults) -> tuple[str, float, float, float, float]:
    _check_extensions(first, second)
    (small, a), (large, b) = sorted(
        _matched(first, second),
        key=lambda each: (each[1].shape[1], len(each[0].params), each[0].edf),
    )
    inside = np.linalg.lstsq(b, a, rcond=None)[0]
    if np.abs(b @ inside - a).max(initial=0.0) > 1e-6:
        raise PfdaError(
            f"Neither of {first.model.formula!r} and {second.model.formula!r} holds the other's "
            "covariates. Test each against a formula that has them all."
        )
    is_plain = large._view.estimate.extended is None
    if is_plain and a.shape[1] == b.shape[1]:
        return _likelihood_ratio(small, large)
    structure, extra = (
        large.model.structure,
        null_space(inside.T, 1e-8).T if a.size else np.eye(b.shape[1]),
    )
    rows = np.pad(np.kron(np.eye(structure.n_responses), extra), ((0, 0), (structure.n_curve, 0)))
    test = f_test_of(large._view, rows) if is_plain else _extended_test(small, large, rows, extra)
    return "F", test.statistic, test.df, test.df_denom, test.pvalue


def _check_extensions(*fits: CurveResults) -> None:
    """Refuse fits that differ in their events or in their numbers of classes."""
    classes, events = [fit.model.classes for fit in fits], [fit.model.event for fit in fits]
    if len({len(each.shares) if each else 0 for each in classes}) > 1:
        raise PfdaError(
            "anova cannot test the number of classes. Fit classes='auto', and see fit.selection."
        )
    if len({fit.model.encoding.formula.spread for fit in fits}) > 1:
        raise PfdaError("anova needs the same spread= in both fits. Compare spreads by AIC.")
    if len({each and (each.causes, *each.counts, *each.grid) for each in events}) > 1:
        raise PfdaError("anova cannot test the event itself: both fits need the same Surv().")
    surv = [fit.model.encoding.formula.event for fit in fits]
    if len({each and frozenset(each.varying) for each in surv}) > 1:
        raise PfdaError("anova cannot test varying=. Use test_proportional_hazards().")


def _extended_test(small: CurveResults, large: CurveResults, rows: Array, extra: Array) -> Joint:
    """Of the curves' `rows`, and of what the larger fit adds to its hazard or its membership.

    `extra` has the contrasts of the standard covariates that the smaller fit holds at zero.
    """
    model, estimate, inference = large.model, large._view.estimate, large._view.tested[1]
    whole = estimate.extended
    assert whole is not None
    ours, theirs = _own_terms(large), _own_terms(small)
    if lacking := [name for name in theirs if name not in ours]:
        raise PfdaError(f"The larger fit lacks {lacking[0]!r}. Test each against one that has all.")
    own = whole.units[[name in ours and name not in theirs for name in model.extra_names]]
    if (event := model.event) is not None and event.selection.size and len(extra):
        matrix = dense(model.covariate_scaling.matrix)
        _, sizes, axes = np.linalg.svd(extra @ np.linalg.pinv(matrix) @ event.selection, False)
        before, width = event.baseline.basis.size, own.shape[1] // len(event.causes)
        added = axes[sizes > 1e-6] @ np.eye(axes.shape[1], width, before)
        own = np.vstack([own, np.kron(np.eye(len(event.causes)), added)])
    if not len(rows) + len(own):
        raise PfdaError(
            "The fits have the same terms, and with an event or classes anova cannot test k."
        )
    between = np.empty((0, len(whole.robust) - rows.shape[1] - own.shape[1]))
    values, smoothed = np.zeros((2, len(whole.robust)))
    values[: rows.shape[1]] = estimate.fit.parameters.fixed
    values[len(values) - len(whole.parameters.shape) :] = whole.parameters.shape
    smoothed[: rows.shape[1]] = model.structure.smoothed.sum(axis=0)
    return term_test(inference, block_diag(rows, between, own), values, smoothed)


def _own_terms(fit: CurveResults) -> list[str]:
    """The names of the associations, or of the odds of membership."""
    event, covariates = fit.model.event, fit.model.encoding.covariate_names
    shared = {f"{cause}:{name}" for cause in event.causes for name in covariates} if event else ()
    return [name for name in fit.model.extra_names if name not in shared]


def _matched(*fits: CurveResults) -> list[tuple[CurveResults, Array]]:
    """Each fit with its standard covariates, in an order of the rows that they share."""
    found, keys = [], []
    for fit in fits:
        rows = fit._view.design.rows
        key = np.column_stack([rows.subjects, rows.domains, rows.responses])
        key = np.hstack([key, fit.model.encoding.offsets_of(rows)])
        key = (
            key
            if rows.weights is None
            else np.column_stack([key, rows.weights[rows.subjects].round(9)])
        )
        order = np.lexsort(key.T)
        keys.append(key[order])
        standard = fit.model.standard_covariates(rows.covariates, rows.domains)
        found.append((fit, dense(standard[order])))
    if fits[0].model.structure.n_levels != fits[1].model.structure.n_levels:
        raise PfdaError("Only one fit has two levels. To test the outer one, give k=(0, None).")
    first, second = (tuple(map(type, fit.model.structure.likelihoods)) for fit in fits)
    if first != second:
        raise PfdaError("The fits have different families. Compare those of counts by their AIC.")
    if fits[0].driver != fits[1].driver or not np.array_equal(keys[0], keys[1], equal_nan=True):
        raise DataError(
            f"The fits are of different rows or responses ({fits[0].nobs} and {fits[1].nobs} "
            "observations), offsets or weights, so they do not compare. If a covariate has "
            "gaps, drop its rows from the data before both fits."
        )
    return found


def _of_named(small: CurveResults, large: CurveResults) -> tuple[str, float, float, float, float]:
    """The likelihood ratio of two named covariances with the same covariates."""
    first, second = small.model.named, large.model.named
    if not (first and second and first.reml == second.reml and holds(second.name, first.name)):
        raise PfdaError(
            "Neither covariance is a special case of the other, or only one is fitted by REML. "
            "Compare named covariances by their AIC."
        )
    if small.model.exog_names != large.model.exog_names and first.reml:
        raise PfdaError("REML likelihoods compare only if the covariates are written alike.")
    statistic, df = max(2 * (large.llf - small.llf), 0.0), large.edf - small.edf
    return "chi2", statistic, df, np.nan, float(chdtrc(df, statistic))


def _likelihood_ratio(
    small: CurveResults, large: CurveResults
) -> tuple[str, float, float, float, float]:
    if small.model.named or large.model.named:
        return _of_named(small, large)
    parts = [set(fit.model.structure.error_parts) for fit in (small, large)]
    if parts[1] < parts[0] or (parts[0] == parts[1] and np.all(np.greater_equal(small.k, large.k))):
        small, large, parts = large, small, parts[::-1]
    alike = parts[0] == parts[1]
    if (
        not parts[0] <= parts[1]
        or (alike and small.k == large.k)
        or (alike and "serial" in parts[0])
    ):
        raise PfdaError(
            "The fits have the same covariates, and neither has more components or more parts of "
            "the errors, so there is nothing to test. Beside serial errors, k is not tested."
        )
    k = np.minimum(small.k, large.k).tolist()
    design = large._view.design
    if large.model.set_aside is not None:
        design = replace(design, rows=large.model.set_aside(design.rows))
    fixed = Arguments(
        None, large.penalties, None, k, large._view.estimate.control, large.method, large.basis
    )
    with Progress(fixed.progress, "Fitting") as tick:
        small = CurveResults(
            *fit_curves(design, replace(fixed, errors=tuple(parts[0])), tick), None
        )
        # The default's coefficients do not maximise its likelihood.
        if large.model.structure.is_default or large._view.estimate.working is not None:
            arguments = replace(fixed, k=large.k, errors=tuple(parts[1]))
            large = CurveResults(*fit_curves(design, arguments, tick), None)
    statistic, df = max(2 * (large.llf - small.llf), 0.0), max(large.edf - small.edf, 1.0)
    return "chi2", statistic, df, np.nan, float(chdtrc(df, statistic))
