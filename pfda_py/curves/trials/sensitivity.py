"""Differences between arms in the completed data, with jackknife errors (Wolbers et al., 2022)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy.linalg import orth
from scipy.special import stdtr, stdtrit

from pfda_py.arrays import Array
from pfda_py.checks import finite_vector
from pfda_py.curves.results.view import FitView
from pfda_py.curves.trials.imputation import STRATEGIES, Gaps
from pfda_py.curves.trials.moves import STEP, Moves
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results import drawing
from pfda_py.results.bands import band_frame, check_alpha
from pfda_py.results.drawing import Axes, Figure
from pfda_py.wide import dense


@dataclass(frozen=True)
class Analysis:
    """Least squares at the `gaps`' one time, on arms and baseline covariates, by `strategies`."""

    gaps: Gaps
    strategies: tuple[str, ...]

    @classmethod
    def of(cls, fit: FitView, by: str, at: Any, reference: Any, strategies: Any) -> "Analysis":
        strategies = STRATEGIES if strategies is None else strategies
        if not (names := list(strategies) if is_list_like(strategies) else [strategies]):
            raise PfdaError("strategies must name at least one strategy.")
        for name in names:
            check_choice("strategies", name, STRATEGIES)
        if by is None or at is None or len((gaps := Gaps.of(fit, at, by, reference)).times) != 1:
            raise PfdaError("Name the arm in by, and one time in at: that of the primary analysis.")
        return cls(gaps, tuple(dict.fromkeys(map(str, names))))

    @cached_property
    def _levels(self) -> list[int]:
        count = len(self.gaps.fit.averages.groups[str(self.gaps.by)])
        return [j for j in range(count) if j != self.gaps.reference_arm]

    @cached_property
    def _design(self) -> Array:
        """The arms, and then a basis of the constant and the other subject-constant covariates."""
        gaps, rows, encoding = self.gaps, self.gaps.everyone, self.gaps.fit.model.encoding
        covariates, table = encoding.covariates, gaps.everyones_frame
        values = dense(encoding.multipliers(table))
        first = values[np.unique(rows.subjects, return_index=True)[1]]
        others = [
            all(gaps.by not in covariates.factors[i].variable.columns for i in piece.factors)
            for piece in covariates.pieces
        ]
        kept = covariates.by_column(others) & covariates.unpenalised
        first = first[:, kept & np.isclose(values, first[rows.subjects]).all(axis=0)]
        first = (first - first.mean(axis=0)) / (np.ptp(first, axis=0) + 1e-300)
        baseline = orth(np.column_stack([np.ones(len(first)), first]), 1e-9)
        return np.column_stack([gaps.arms[:, None] == self._levels, baseline])

    @cached_property
    def _smoother(self) -> Array:
        """What takes the subjects' values to the coefficients."""
        roots = np.ones(len(self._design))
        if (weights := self.gaps.fit.design.rows.weights) is not None:
            roots[self.gaps.owners] = np.sqrt(weights)
        return np.linalg.pinv(self._design * roots[:, None]) * roots

    def _with_deletions(self, values: Array) -> tuple[Array, Array]:
        """For values (m, subjects): the differences, and how each subject's deletion moves them."""
        coefficients, own = values @ self._smoother.T, slice(len(self._levels))
        left = np.maximum(1 - np.einsum("na,an->n", self._design, self._smoother), 1e-9)
        residuals = (values - coefficients @ self._design.T) / left
        return coefficients[:, own], -self._smoother[own] * residuals[:, None]

    @cached_property
    def _without_delta(self) -> tuple[Array, Array, Array]:
        """`_with_deletions`, with the moves of the model; and the variances that penalties add."""
        gaps, missing, moves = self.gaps, self.gaps.cells[0], Moves.of(self.gaps.fit)
        values = np.tile(gaps.observed[:, 0], (len(self.strategies), 1))
        values[:, missing] = gaps.means(moves.parameters, self.strategies)
        estimates, deletions = self._with_deletions(values)
        moved = [gaps.means(moves.by(STEP * each), self.strategies) for each in moves.directions]
        slopes = (
            (moved - values[:, missing]) / STEP @ self._smoother[: len(self._levels), missing].T
        )
        of_subjects, of_penalties = np.split(slopes, [moves.loads.shape[1]])
        deletions[..., gaps.owners] += np.tensordot(of_subjects, moves.loads, (0, 1))
        for subject, parameters in moves.refits(gaps.fit):
            values[:, missing], own = gaps.means(parameters, self.strategies), gaps.owners[subject]
            others, moved_again = self._with_deletions(values)
            deletions[..., own] = others + moved_again[..., own] - estimates
        return estimates, deletions, np.square(of_penalties).sum(axis=0)

    @cached_property
    def _of_delta(self) -> tuple[Array, Array]:
        departed = np.zeros((1, len(self._design)))
        departed[0, self.gaps.cells[0]] = self.gaps.departed
        return self._with_deletions(departed)

    def table(self, deltas: Array, alpha: float) -> pd.DataFrame:
        if not len(deltas):
            raise PfdaError("delta must hold at least one number.")
        (estimates, deletions, added), (slopes, changes) = self._without_delta, self._of_delta
        (n, size), gaps = self._design.shape, self.gaps
        estimates = estimates[:, None] + deltas[:, None] * slopes
        variances = np.stack([(deletions + d * changes).var(axis=2) for d in deltas], axis=1)
        se, df = np.sqrt((n - 1) * variances + added[:, None]), max(n - size, 1)
        margin = stdtrit(df, 1 - check_alpha(alpha) / 2) * se
        levels = pd.Index(gaps.fit.averages.groups[str(gaps.by)], name=gaps.by)[self._levels]
        index = pd.Index(self.strategies, name="strategy"), pd.Index(deltas, name="delta"), levels
        columns = np.stack([estimates, se, estimates - margin, estimates + margin], axis=-1)
        pvalues = 2 * stdtr(df, -np.abs(estimates) / se)
        return band_frame(columns, *index).assign(pvalue=pvalues.ravel())

    def _telling_deltas(self, alpha: float) -> Array:
        """From zero to the delta that would erase a difference, or make an unclear one clear."""
        slopes = self._of_delta[0]
        if not self.gaps.departed.any():
            raise PfdaError("Nobody outside the reference level had left, so delta does nothing.")
        slopes = np.where(np.abs(slopes) > 1e-9, slopes, np.inf)
        table = self.table(np.zeros(1), alpha).to_numpy().reshape(len(self.strategies), -1, 5)
        estimate, lower, upper, pvalue = (table[..., j] for j in (0, 2, 3, 4))
        # An interval widens as delta grows, so it must go further than its present end.
        ends = (
            np.where(pvalue < alpha, -estimate, -2 * np.where(estimate > 0, lower, upper)) / slopes
        )
        return np.linspace(min(ends.min(), 0.0), max(ends.max(), 0.0), 101)

    def plot(self, delta: Any, alpha: float, ax: Axes | None) -> Figure:
        deltas = (
            self._telling_deltas(alpha)
            if delta is None
            else np.unique(finite_vector("delta", delta))
        )
        table, axis = self.table(deltas, alpha), self.gaps.fit.model.encoding.axes[0]
        levels = table.index.unique(2)
        panels = drawing.panels(len(levels), ax)
        for level, panel in zip(levels, panels, strict=True):
            drawing.draw_zero(panel)
            for strategy in self.strategies:
                band = pd.DataFrame(table.xs((strategy, level), level=[0, 2]))
                points = [
                    x for end in ("lower", "upper") for x in _zeros(deltas, band[end].to_numpy())
                ]
                label = strategy.replace("_", " ") + f", {level}" * (
                    ax is not None and len(levels) > 1
                )
                label += "".join(f": tips at {x:.3g}" for x in sorted(points, key=abs)[:1])
                style = {"marker": "o"} if len(deltas) == 1 else {}
                colour = drawing.draw_band(panel, band, label, 0.08, **style)
                panel.plot(deltas, band[["lower", "upper"]], ":", color=colour, linewidth=1)
                panel.plot(points, np.zeros(len(points)), "o", color=colour, zorder=4)
            when = f"{axis.name} = {axis.show(self.gaps.times[0])}"
            drawing.finish(
                panel,
                f"{level} - {self.gaps.reference} at {when}",
                "delta, added after dropout outside the reference",
                f"difference in {self.gaps.fit.model.encoding.response_names[0]}",
            )
        return panels[0].figure


def _zeros(x: Array, y: Array) -> Array:
    """Where the broken line through the points crosses zero."""
    j = np.flatnonzero((y[:-1] < 0) != (y[1:] < 0))
    return x[j] - y[j] * (x[j + 1] - x[j]) / (y[j + 1] - y[j])
