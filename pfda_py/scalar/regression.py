"""Least squares on given terms, beside any random effect, and its result."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pfda_py.arrays import Array, solve
from pfda_py.errors import DataError
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.summary import Summary
from pfda_py.scalar.canonical import log_likelihood
from pfda_py.scalar.effect import fit_effect, with_effect
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel
from pfda_py.scalar.result import ScalarResults

_MOST_PANELS = 7


def regress(
    fitted: Fitted, own: Array, penalty: Array, lost: int, notes: tuple[str, ...]
) -> LinearEstimate:
    """Penalised least squares on the columns `own`, with any `gp()` term.

    `penalty` has an entry for each of those columns. The other columns' coefficients are 0.
    """
    y, width = fitted.response, fitted.matrix.shape[1]

    def on(design: Array, response: Array) -> tuple[Array, Array, float]:
        gram, coefficients, inverse = design.T @ design, np.zeros(width), np.zeros((width, width))
        inverse[np.ix_(own, own)] = part = solve(gram + np.diag(penalty), np.eye(len(own)))
        coefficients[own] = part @ (response @ design)
        return coefficients, inverse, float(np.vdot(part, gram))

    coefficients, inverse, edf = on(fitted.matrix[:, own], y)
    if len(y) - edf <= 1e-6:
        raise DataError(f"{len(y)} subjects are too few for {len(own)} coefficients.")
    rss = float(np.square(y - fitted.matrix @ coefficients).sum())
    scale, fit = rss / (len(y) - edf), (float(log_likelihood(rss, len(y))), rss, len(y) * y.var())
    estimate = LinearEstimate(
        coefficients, scale * inverse, scale, *fit, edf, len(y), True, lost, notes
    )
    if fitted.inputs is None:
        return estimate
    effect, *white = fit_effect(fitted, fitted.matrix[:, own], penalty, scale)
    coefficients, inverse, edf = on(*white)
    estimate = replace(estimate, coefficients=coefficients, covariance=scale * inverse, edf=edf)
    return with_effect(estimate, effect, fitted)


class RegressionResults(ScalarResults):
    """A linear model of given terms: a mixed model of scalars, or the `refit` of a selection.

    `params` has the intercept and the scalars, on the scale of the data as given.
    """

    def __init__(self, model: ScalarModel, estimate: LinearEstimate, fitted: Fitted | None) -> None:
        self.model = model
        self._scalars = _scalar_columns(model, self._terms)
        super().__init__(replace(model, exog_names=["Intercept", *self._scalars]), estimate, fitted)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        title = "Linear Regression" if self._estimate.effect is None else "Linear Mixed Model"
        facts = {f"No. {self._unit}s": self.nobs, "R-squared": f"{self.rsquared:.3f}"}
        tables = [self._coefficient_table(alpha), self._effect_table()]
        curves = [name for name in self._terms if name in self.model.curves]
        notes = [f"The model also has the curves {', '.join(curves)}."] if curves else []
        return self._summary(title, facts, tables, notes)

    def plot(self, *, alpha: float = 0.05) -> Figure:
        """The first seven coefficient curves or else `params`, and observed against fitted."""
        plots = self._curve_plots(alpha) or [partial(self._plot_params, alpha)]
        return drawing.compose(plots + [self.plot_fitted] * (self._data is not None))

    def plot_coefficient(
        self,
        of: str | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """A coefficient curve with its band, which is conditional on any selection."""
        name = self.model.find_curve(of)
        band = self.coefficient_curve(name, alpha=alpha, simultaneous=simultaneous)
        title = name if name in self._terms else f"{name} (not selected)"
        return self._draw_curve(band, title, "coefficient", ax)

    def _plot_params(self, alpha: float, ax: Axes) -> Figure:
        shown = self.params.index[min(1, len(self.params) - 1) :][::-1]
        names = list(map(drawing.plain, shown))
        ax.hlines(names, *self.conf_int(alpha).loc[shown].to_numpy().T)
        ax.plot(self.params[shown], names, "o")
        ax.axvline(0, color="0.6", linewidth=0.8)
        return drawing.finish(ax, "Coefficients", "estimate", "")

    def _curve_plots(self, alpha: float) -> list[Any]:
        curves = [name for name in self._terms if name in self.model.curves][:_MOST_PANELS]
        return [partial(self.plot_coefficient, name, alpha=alpha) for name in curves]

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._estimate, self._data

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        model, estimate = self.model, self._estimate
        slopes = np.zeros((len(model.exog_names), len(model.centres)))
        slopes[np.arange(len(slopes)), [0, *self._scalars.values()]] = 1.0
        slopes[0] -= model.origin
        return slopes @ estimate.coefficients, slopes @ estimate.covariance @ slopes.T


def _scalar_columns(model: ScalarModel, selected: list[str]) -> dict[str, int]:
    """The name and place of each scalar column of these terms."""
    encoding, found = model.encoding, dict[str, int]()
    blocks = dict(zip(encoding.block_names, encoding.block_columns, strict=True))
    for term in (term for term in selected if term not in model.curves):
        for i, place in enumerate(model.term_columns[term].tolist()):
            if term in blocks:
                found[f"{term}[{blocks[term][i]}]"] = place
            else:
                found[encoding.covariate_names[model.covariates[place - 1]]] = place
    return found
