"""A trial's table by visit and arm."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.results.groups.means import difference, mean_curve
from pfda_py.curves.results.groups.settings import MEAN, Covariates
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError, PfdaError


def visits_of(fit: FitView, advice: str) -> tuple[Array, Array]:
    """The scheduled times, and each fitted row's place among them.

    They are the median times of a visit's label, if the formula has one, or else the few distinct
    times.
    """
    rows, encoding = fit.design.rows, fit.model.encoding
    if visits := encoding.axes[0].visits:
        return np.array(visits), np.searchsorted(visits, rows.domains[:, 0])
    values = encoding.covariates.read(*fit.design.covariate_inputs, encoding.context)
    for factor, codes in zip(encoding.covariates.factors, values, strict=True):
        if factor.levels is None or factor.schedule is None:
            continue
        once = not pd.MultiIndex.from_arrays([rows.subjects, codes]).has_duplicates
        if once or len(factor.schedule[0]) == len(factor.levels):
            medians = pd.Series(rows.domains[:, 0]).groupby(codes).transform("median")
            return np.unique(medians.to_numpy(), return_inverse=True)
    times, places = np.unique(rows.domains[:, 0], return_inverse=True)
    if len(times) > 2 * np.bincount(rows.subjects).max():
        raise PfdaError(
            f"The visits are not scheduled: {encoding.domain_names[0]!r} has "
            f"{len(times):,} distinct values. {advice}"
        )
    return times, places


def arms_of(fit: FitView, by: Any, frame: pd.DataFrame, subjects: Array, ids: Any) -> Array:
    """Each subject's place among the levels of `by`, from rows of a `frame` with its `subjects`."""
    if not isinstance(by, str):
        raise PfdaError(f"by must name one column, the arm, not {by!r}.")
    levels = pd.Index(fit.averages.levels(fit.model.encoding, by))
    codes, arms = levels.get_indexer(pd.Index(frame[by])), np.zeros(len(ids), np.intp)
    arms[subjects] = codes
    if len(changing := np.unique(subjects[codes != arms[subjects]])):
        raise DataError(
            f"{by!r} changes within {ids.name} {listed(ids[changing])}. Give the arm to which "
            "each subject was assigned."
        )
    return arms


def visit_table(
    fit: FitView,
    by: str,
    *,
    reference: Any = None,
    alpha: float = 0.05,
    covariates: Covariates = MEAN,
    of: str | None = None,
) -> pd.DataFrame:
    model, rows, r = fit.model, fit.design.rows, fit.model.find_response(of)
    if model.has_two_domains or model.encoding.families[r] == "ordinal":
        raise PfdaError("visit_table needs one domain, and a response that has a mean.")
    times, places = visits_of(
        fit, "Use difference(by, at), or add the visit's label as in arm * visit."
    )
    at = model.encoding.axes[0].from_numbers(times)
    scale = "response" if model.structure.discrete[r] else "link"
    options: dict[str, Any] = {"of": of, "alpha": alpha, "covariates": covariates, "scale": scale}
    means = mean_curve(fit, at, by=by, **options)
    gaps = difference(fit, by, at, reference=reference, **options).reindex(means.index)
    arms = arms_of(fit, by, fit.design.frame.iloc[rows.positions], rows.subjects, rows.ids)
    cells = arms[rows.subjects] * len(times) + places
    values = rows.responses[:, r]
    seen = ~np.isnan(values)
    weights = seen * (1.0 if rows.row_weights is None else rows.row_weights)
    sums = [
        np.bincount(cells, each, len(means)) for each in (weights * np.nan_to_num(values), weights)
    ]
    table = pd.DataFrame(
        {
            "n": np.bincount(cells[seen], minlength=len(means)),
            "observed": sums[0] / np.where(sums[1] > 0, sums[1], np.nan),
            "fitted": means.estimate,
        }
    )
    table = pd.concat([table, gaps.rename(columns={"estimate": "difference"})], axis=1)
    return table.swaplevel().iloc[np.arange(len(table)).reshape(-1, len(times)).T.ravel()]
