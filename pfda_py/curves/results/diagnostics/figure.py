"""The part of a curve result that diagnoses it."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import random_generator
from pfda_py.curves.results.diagnostics.influence import CurveInfluence
from pfda_py.curves.results.groups.figures import GroupPlots
from pfda_py.curves.results.simulation import draw_responses
from pfda_py.hints import ByResponse
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.residual_plots import (
    bin_means,
    draw_normal,
    draw_spread,
    name_largest,
    quantile_bins,
)

_VARIOGRAM_SUBJECTS, _VARIOGRAM_ROWS = 300, 40


class CurveDiagnostics(GroupPlots):
    """Unusual rows and subjects, and plots that check the model."""

    def get_influence(self) -> CurveInfluence:
        """Residuals that leave the row out, and how unusual and influential each subject is.

        Examples
        --------
        >>> from pfda_py import datasets, pfda
        >>> fit = pfda("np.log(bili) ~ day %|% id", datasets.load("pbcseq"), errors="independent")
        >>> list(fit.get_influence().summary_frame())
        ['student_resid', 'pvalue', 'weight']
        """
        _ = self._design
        return CurveInfluence(self)

    def quantile_residuals(self, *, seed: Any = None) -> ByResponse:
        """Residuals that are standard normal under the model, whatever the family.

        Each places a row among what its subject's other rows predict. A discrete or censored value
        spans a range of chances, in which its place is drawn at random (Dunn and Smyth, 1996).
        """
        residuals = self.get_influence()._randomised(random_generator(seed))
        return self._by_row(residuals, self._fitted_index)

    def plot_diagnostics(self, *, of: str | None = None) -> Figure:
        """Six checks of the response `of`, by default the first.

        A normal plot of the quantile residuals, their spread against the fitted level and the
        domain, the variogram beside the model's, unusual subjects, and where the visits fall.
        """
        r, rows = 0 if of is None else self.model.find_response(of), self._design.rows
        influence, seen = self.get_influence(), ~np.isnan(rows.responses[:, r])
        residuals, times, fitted = (
            influence._randomised(np.random.default_rng(0))[seen, r],
            rows.domains[seen, 0],
            self._fitted[seen, r],
        )
        shown, panels = self.model.encoding.axes[0].from_numbers(times), drawing.panels(6)
        draw_normal(panels[0], residuals, self._fitted_index[seen])
        draw_spread(panels[1], fitted, pd.Index(fitted, name="fitted value"), residuals)
        draw_spread(panels[2], times, shown, residuals)
        self._draw_variogram(panels[3], r, seen)
        table = influence.subjects()
        x, y = (table.distance / np.sqrt(table.nobs)).to_numpy(), table.cooks_d.to_numpy()
        drawing.draw_points(panels[4], x, y, "C0")
        name_largest(panels[4], x, y, y, table.index)
        drawing.finish(
            panels[4], "Subjects", "distance from the mean, per visit", "Cook's distance"
        )
        last = np.full(self.n_subjects, -np.inf)
        np.maximum.at(last, rows.subjects[seen], times)
        drawing.draw_points(
            panels[5], drawing.positions(shown), last.argsort().argsort()[rows.subjects[seen]]
        )
        return drawing.finish(panels[5], "Visits", shown, "subjects, by their last visit")

    def _draw_variogram(self, ax: Axes, r: int, seen: Array) -> None:
        """Half the squared change within subjects, less that of the mean, against the lag."""
        rows, name = self._design.rows, self.model.encoding.domain_names[0]
        first, second = _pairs(rows.subjects, seen)
        if len(first):
            mean = self._expected(self._nobody, rows)[:, r]
            lags = np.abs(rows.domains[first, 0] - rows.domains[second, 0])
            bins, drawn = quantile_bins(lags), self._drawn(np.random.default_rng(0))[:, :, r] - mean
            for label, values in {
                "data": (rows.responses[:, r] - mean)[None],
                "model": drawn,
            }.items():
                halves = np.median(
                    [bin_means(bins, (v[first] - v[second]) ** 2 / 2) for v in values], axis=0
                )
                ax.plot(
                    bin_means(bins, lags), halves, "o-" if label == "data" else "--", label=label
                )
            ax.set_ylim(bottom=0)
        drawing.finish(
            ax,
            "Variogram",
            f"lag in {self.model.encoding.axes[0].unit or name}",
            "half the squared change",
        )

    def _drawn(self, rng: np.random.Generator) -> Array:
        """Data sets (m, rows, responses) simulated from the fit."""
        rows = self._design.rows
        count = int(np.clip(200_000 // len(rows.subjects), 1, 15))
        return np.array([draw_responses(self._population, rows, rng) for _ in range(count)])


def _pairs(subjects: Array, seen: Array) -> tuple[Array, Array]:
    """Pairs of rows of one subject, for a fair number of subjects and rows."""
    kept = np.flatnonzero(seen & (subjects % (subjects.max() // _VARIOGRAM_SUBJECTS + 1) == 0))
    found = [np.empty((2, 0), dtype=np.intp)]
    for own in pd.Series(kept).groupby(subjects[kept]).indices.values():
        rows = kept[own][:: len(own) // _VARIOGRAM_ROWS + 1]
        found.append(rows[np.array(np.triu_indices(len(rows), 1))])
    first, second = np.hstack(found)
    return first, second
