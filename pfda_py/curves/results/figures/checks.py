"""Residuals and plots that check a curve fit."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import random_generator
from pfda_py.curves.results.influence import CurveInfluence
from pfda_py.curves.results.simulation import draw_responses
from pfda_py.curves.results.view import FitView
from pfda_py.results import drawing
from pfda_py.results.base import ByResponse
from pfda_py.results.drawing import (
    Axes,
    Figure,
    bin_means,
    draw_normal,
    draw_spread,
    name_largest,
    quantile_bins,
)

_VARIOGRAM_SUBJECTS, _VARIOGRAM_ROWS = 300, 40


def get_influence(fit: FitView) -> CurveInfluence:
    _ = fit.design
    return CurveInfluence(fit.pooled)


def quantile_residuals(fit: FitView, *, seed: Any = None) -> ByResponse:
    residuals = get_influence(fit)._randomised(random_generator(seed))
    return fit.by_row(residuals, fit.fitted_index)


def plot_diagnostics(fit: FitView, *, of: str | None = None) -> Figure:
    fit = fit.pooled
    r, rows = 0 if of is None else fit.model.find_response(of), fit.design.rows
    influence, seen = get_influence(fit), ~np.isnan(rows.responses[:, r])
    residuals, times, fitted = (
        influence._randomised(np.random.default_rng(0))[seen, r],
        rows.domains[seen, 0],
        fit.fitted[seen, r],
    )
    shown, panels = fit.model.encoding.axes[0].from_numbers(times), drawing.panels(6)
    draw_normal(panels[0], residuals, fit.fitted_index[seen])
    draw_spread(panels[1], fitted, pd.Index(fitted, name="fitted value"), residuals)
    draw_spread(panels[2], times, shown, residuals)
    _draw_variogram(fit, panels[3], r, seen)
    table = influence.subjects()
    x, y = (table.distance / np.sqrt(table.nobs)).to_numpy(), table.cooks_d.to_numpy()
    drawing.draw_points(panels[4], x, y, "C0")
    name_largest(panels[4], x, y, y, table.index)
    drawing.finish(panels[4], "Subjects", "distance from the mean, per visit", "Cook's distance")
    last = np.full(len(rows.ids), -np.inf)
    np.maximum.at(last, rows.subjects[seen], times)
    drawing.draw_points(
        panels[5], drawing.positions(shown), last.argsort().argsort()[rows.subjects[seen]]
    )
    return drawing.finish(panels[5], "Visits", shown, "subjects, by their last visit")


def _draw_variogram(fit: FitView, ax: Axes, r: int, seen: Array) -> None:
    """Half the squared change within subjects, less that of the mean, against the lag."""
    rows, name = fit.design.rows, fit.model.encoding.domain_names[0]
    first, second = _pairs(rows.subjects, seen)
    if len(first):
        mean = fit.expected(fit.nobody, rows)[:, r]
        lags = np.abs(rows.domains[first, 0] - rows.domains[second, 0])
        bins, drawn = quantile_bins(lags), _drawn(fit, np.random.default_rng(0))[:, :, r] - mean
        for label, values in {
            "data": (rows.responses[:, r] - mean)[None],
            "model": drawn,
        }.items():
            halves = np.median(
                [bin_means(bins, (v[first] - v[second]) ** 2 / 2) for v in values], axis=0
            )
            ax.plot(bin_means(bins, lags), halves, "o-" if label == "data" else "--", label=label)
        ax.set_ylim(bottom=0)
    drawing.finish(
        ax,
        "Variogram",
        f"lag in {fit.model.encoding.axes[0].unit or name}",
        "half the squared change",
    )


def _drawn(fit: FitView, rng: np.random.Generator) -> Array:
    """Data sets (m, rows, responses) simulated from the fit."""
    rows = fit.design.rows
    count = int(np.clip(200_000 // len(rows.subjects), 1, 15))
    return np.array([draw_responses(fit.population, rows, rng) for _ in range(count)])


def _pairs(subjects: Array, seen: Array) -> tuple[Array, Array]:
    """Pairs of rows of one subject, for a fair number of subjects and rows."""
    kept = np.flatnonzero(seen & (subjects % (subjects.max() // _VARIOGRAM_SUBJECTS + 1) == 0))
    found = [np.empty((2, 0), dtype=np.intp)]
    for own in pd.Series(kept).groupby(subjects[kept]).indices.values():
        rows = kept[own][:: len(own) // _VARIOGRAM_ROWS + 1]
        found.append(rows[np.array(np.triu_indices(len(rows), 1))])
    first, second = np.hstack(found)
    return first, second
