"""The result of a selection among curves and scalars."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pfda_py.checks import whole_number
from pfda_py.errors import check_choice
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.summary import Summary
from pfda_py.scalar.candidates import candidates_of
from pfda_py.scalar.canonical import canonical
from pfda_py.scalar.model import Fitted, ScalarModel
from pfda_py.scalar.regression import RegressionResults, regress
from pfda_py.scalar.selection.path import SelectionPath, mix_step

_CAVEAT = (
    "Standard errors, tests and intervals are conditional on the selection: they treat the "
    "selected terms as if fixed in advance, so they overstate the evidence."
)


class SelectionResults(RegressionResults):
    """A path of models, and the one at its chosen step, as `pfda` returns them.

    `params` has the intercept and the selected scalars, on the scale of the data as given.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> data = datasets.simulate_selection(1, seed=0)
    >>> fit = pfda("y ~ . + t %|% sample", data, driver="flars")
    >>> sorted(fit.selected)
    ['x1', 'x2', 'x3', 'z1', 'z2', 'z3']
    >>> fit.at_step(2).selected == fit.selected[:2]
    True
    """

    _title = "Functional Least Angle Regression"

    def __init__(self, model: ScalarModel, path: SelectionPath, fitted: Fitted | None) -> None:
        self._path = path
        super().__init__(model, path.estimate(model), fitted)

    @property
    def step(self) -> int:
        """The row of `path` that this result describes."""
        return self._path.step

    @property
    def selected(self) -> list[str]:
        """The terms in the model, in order of entry."""
        return self._path.selected(self.model)

    @property
    def path(self) -> pd.DataFrame:
        """A row a step: what entered and left, the fit, and each stopping statistic."""
        path, names = self._path, np.array(self._path.names, dtype=object)
        changes = np.diff(path.active.astype(int), axis=0, prepend=0)
        columns = {
            "entered": [", ".join(names[row > 0]) for row in changes],
            "dropped": [", ".join(names[row < 0]) for row in changes],
            "n_selected": path.effective(self.model).sum(axis=1),
            "edf": path.edf,
            "rsquared": 1 - path.rss / path.null_deviance,
        }
        chosen = {"chosen": np.arange(len(changes)) == self.step}
        return pd.DataFrame(columns | path.table | chosen, copy=True).rename_axis("step")

    @property
    def effects(self) -> pd.DataFrame:
        """The standard deviation of each term's part of the fitted values, a row a step."""
        path, variances = self._path, {}
        for name in path.names:
            own = self.model.term_columns[name]
            part = path.coefficients[:, own]
            variances[name] = np.sum(part @ path.gram[np.ix_(own, own)] * part, axis=1) / self.nobs
        return (pd.DataFrame(variances, self.path.index).clip(lower=0) ** 0.5).astype(float)

    def at_step(self, n: int) -> Self:
        """The whole result at another step of the path. At step 0 nothing has entered yet."""
        step = whole_number("The step", n, 0, len(self._path.edf) - 1)
        path = replace(self._path, step=step, rule="at_step")
        path = path if path.mixed is None else mix_step(self.model, path, self._fitted)
        return type(self)(self.model, path, self._data)

    def refit(self) -> RegressionResults:
        """The selected terms by least squares, without shrinkage. Curves are smoothed by GCV."""
        model, places = self.model.reader(self.selected)
        fitted = replace(self._fitted, matrix=self._fitted.matrix[:, places])
        penalty, y = np.zeros(len(places)), fitted.response
        if model.curves:
            terms = candidates_of(model, fitted.matrix, [])
            smooth = canonical(terms.standard, y - y.mean(), terms.roughness, terms.ridge)
            penalty = terms.penalties_to_model(smooth.penalty)
        estimate = regress(
            fitted, np.arange(len(places)), penalty, self._path.lost_subjects, (_CAVEAT,)
        )
        return RegressionResults(model, estimate, fitted)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        selected, model = self.selected, self.model
        kinds = dict.fromkeys(model.columns, "block") | dict.fromkeys(model.curves, "curve")
        columns = {
            "kind": [kinds.get(name, "scalar") for name in selected],
            "sd of effect": self.effects.loc[self.step].reindex(selected).to_numpy(),
        }
        terms = pd.DataFrame(columns, pd.Index(selected, name="In order of entry"))
        tables = [terms, self._coefficient_table(alpha), self._effect_table()]
        note = f"{_CAVEAT} The estimates are shrunk towards 0; refit() gives them whole."
        return self._summary(self._title, self._facts(), tables, [note])

    def plot(self, *, alpha: float = 0.05) -> Figure:
        """The path, the stopping statistic, and the first seven selected coefficient curves."""
        return drawing.compose([self.plot_path, self.plot_stopping, *self._curve_plots(alpha)])

    def plot_path(self, *, ax: Axes | None = None) -> Figure:
        """The size of each term's effect at each step. Selected terms are coloured and named."""
        ax, effects, named = drawing.axes(ax), self.effects, self.selected[:10]
        for name in named:
            ax.plot(effects.index, effects[name], label=drawing.plain(name), zorder=3)
        ax.plot(effects.index, effects.drop(columns=named), color="0.7", linewidth=0.8)
        self._mark_step(ax)
        return drawing.finish(ax, "Path", "step", "standard deviation of the effect")

    def plot_stopping(self, statistic: str | None = None, *, ax: Axes | None = None) -> Figure:
        """A stopping statistic of `path` against the step; by default, the one that was used."""
        criteria = self._path.criteria or ("rsquared",)
        name = criteria[0] if statistic is None else statistic
        check_choice("statistic", name, criteria)
        ax = drawing.axes(ax)
        ax.plot(self.path.index, self.path[name], "o-", markersize=3)
        self._mark_step(ax)
        return drawing.finish(ax, "Stopping", "step", name)

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._path, self._data

    @property
    def _terms(self) -> list[str]:
        return self.selected

    @property
    def _omits_candidates(self) -> bool:
        return len(self.model.term_columns) < self._path.n_candidates

    @property
    def _fitted_terms(self) -> list[str]:
        return list(self.model.term_columns)

    def _facts(self) -> dict[str, object]:
        return {
            f"No. {self._unit}s": self.nobs,
            "Selected": f"{len(self.selected)} of {self._path.n_candidates}",
            "Step": f"{self.step} of {len(self._path.edf) - 1}",
            "Chosen by": self._path.rule,
            "R-squared": f"{self.rsquared:.3f}",
        }

    def _mark_step(self, ax: Axes) -> None:
        ax.axvline(self.step, color="0.3", linestyle=":")
        ax.locator_params(axis="x", integer=True)


class GroupLassoResults(SelectionResults):
    """A selection whose steps are falling values of the sparsity penalty, at one roughness.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> data = datasets.simulate_selection(1, seed=0)
    >>> fit = pfda("y ~ . + t %|% sample", data, driver="group.lasso", penalties=(0.1, 1))
    >>> sorted(fit.selected), fit.penalties
    (['x1', 'x2', 'x3', 'z1', 'z2', 'z3'], (0.1, 1.0))
    """

    _title = "Functional Group Lasso"

    @property
    def penalties(self) -> tuple[float, float]:
        """``(sparsity, roughness)`` at this step, as `pfda` takes them."""
        table = self._path.table
        return float(table["sparsity"][self.step]), float(table["roughness"][self.step])

    def _facts(self) -> dict[str, object]:
        names = ("Sparsity penalty", "Roughness penalty")
        return super()._facts() | dict(zip(names, self.penalties, strict=True))
