"""The result of the gfera driver."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError
from pfda_py.results import drawing
from pfda_py.results.bands import band_columns
from pfda_py.results.base import interval_headings
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.summary import Summary
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel
from pfda_py.scalar.result import ScalarResults


@dataclass(frozen=True)
class Components:
    """What gfera adds to a linear estimate; each array has an entry for each curve and block.

    Attributes
    ----------
    loadings : signed, so that a component's weights are its coefficients over its loading.
    slopes : (components, P), the derivatives of the loadings by the coefficients.
    penalties, edf : each component's roughness penalty and effective degrees of freedom.
    criterion : "CV", "AIC" or "BIC".
    selection : the columns of the table of candidate penalties; empty if none was chosen.
    tests : (components, 4), the rows of `wald_test_terms`; None in a fit saved before format 6.
    """

    loadings: Array
    slopes: Array
    penalties: Array
    edf: Array
    criterion: str
    selection: dict[str, Array]
    tests: Array | None = None


class GferaResults(ScalarResults):
    """A fitted gfera model, as `pfda` returns it.

    The linear predictor is the intercept, plus `scores` times the loadings, plus the covariates
    times their coefficients: all are in `params`.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> fit = pfda("fat ~ curve(absorbance) + wavelength %|% sample", datasets.load("tecator"))
    >>> list(fit.params.index)
    ['Intercept', 'absorbance']
    >>> fit.weight_curve("absorbance", [900, 950]).shape
    (2, 4)
    """

    def __init__(
        self,
        model: ScalarModel,
        estimate: LinearEstimate,
        components: Components,
        fitted: Fitted | None,
    ) -> None:
        super().__init__(model, estimate, fitted)
        self._components = components

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values. That of a curve or a block comes from `wald_test_terms`."""
        pvalues = super().pvalues.to_numpy(copy=True)
        if (tests := self._components.tests) is not None:
            pvalues[1 : 1 + len(tests)] = tests[:, 1]
        return self._by_coefficient(pvalues)

    @property
    def scores(self) -> pd.DataFrame:
        """The components of the fitted subjects: each has mean 0 and mean square 1."""
        return self.transform(None)

    @property
    def penalties(self) -> tuple[float, ...]:
        """The penalty of each curve's weight function, as `pfda` takes them."""
        by_name = dict(zip(self.model.columns, self._components.penalties.tolist(), strict=True))
        return tuple(by_name[name] for name in self.model.curves)

    @property
    def selection(self) -> pd.DataFrame:
        """The penalties tried, with their criterion: lower is better.

        With several curves, `penalty` is that of the first whose penalty was chosen. Under
        cross-validation the criterion is `held_out`, the deviance per subject, plus a term
        proportional to `edf`.
        """
        return pd.DataFrame(self._components.selection, copy=True)

    @property
    def uncentred_intercept(self) -> float:
        """The intercept that goes with integrals of the curves, and blocks, as they were given."""
        coefficients = self._estimate.coefficients
        return float(coefficients[0] - self.model.origin @ coefficients)

    def transform(self, new: Any) -> pd.DataFrame:
        """The component scores of the subjects in the long frame `new`; it needs no covariate."""
        samples, spread, ids, _ = self._samples(new, list(self.model.columns), responses=False)
        scores = {
            name: spread(samples.matrix[:, own] @ self._weights(name)[0])
            for name, own in self.model.columns.items()
        }
        return pd.DataFrame(scores, ids)

    def weight_curve(
        self,
        of: str | None = None,
        at: Any = None,
        *,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The weight function of the curve `of`, signed so that it is mostly positive.

        A subject's score is its integral against the subject's curve less the average curve. The
        other arguments, and the columns, are those of `CurveResults.mean_curve`.
        """
        name = self.model.find_curve(of)
        return self._curve(name, *self._weights(name), at, deriv, alpha, simultaneous)

    def block_weights(self, alpha: float = 0.05) -> pd.DataFrame:
        """The weights of the scalars in each block, indexed by (block, column)."""
        encoding, rows = self.model.encoding, dict[tuple[str, str], Array]()
        for name, columns in zip(encoding.block_names, encoding.block_columns, strict=True):
            bands = band_columns(np.eye(len(columns)), *self._weights(name), alpha)
            rows |= {(name, column): band for column, band in zip(columns, bands, strict=True)}
        index = pd.MultiIndex.from_tuples(list(rows), names=["block", "column"])
        return pd.DataFrame(list(rows.values()), index, ["estimate", "se", "lower", "upper"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        family, components = self.model.family, self._components
        facts: dict[str, object] = {
            "Family": family.name,
            "Link": family.link_name,
            f"No. {self._unit}s": self.nobs,
            "Deviance": self.deviance,
            "Deviance explained": f"{self.rsquared:.1%}",
        }
        weights = self.block_weights(alpha).droplevel(0).rename_axis("Block weight")
        weights.columns = pd.Index(["weight", "std err", *interval_headings(alpha)])
        chosen = f" (by {components.criterion})" if components.selection else ""
        smoothness = {
            "columns": [own.stop - own.start for own in self.model.columns.values()],
            f"penalty{chosen}": components.penalties,
            "effective df": [f"{edf:.1f}" for edf in components.edf],
        }
        names = pd.Index(list(self.model.columns), name="Component")
        tables = [
            self._coefficient_table(alpha),
            self._ratios(alpha),
            weights,
            self._effect_table(),
            pd.DataFrame(smoothness, names),
        ]
        note = (
            "A loading is the effect of one standard deviation of its component. The weights were "
            "chosen to make it large, so its z and its interval overstate the evidence. "
        ) + (
            "So does its p value: see wald_test_terms()."
            if components.tests is None
            else "Its p value does not: it is that of the whole term, from wald_test_terms()."
        )
        title = "Generalised Functional Extended Redundancy Analysis"
        return self._summary(title, facts, tables, [note])

    def plot(self, *, alpha: float = 0.05) -> Figure:
        """Each weight function, the criterion if a penalty was chosen, and the fit."""
        plots: list[Any] = [partial(self.plot_weights, of, alpha=alpha) for of in self.model.curves]
        plots += [self.plot_selection] if self._components.selection else []
        plots += [self.plot_fitted] if self._data is not None or not plots else []
        return drawing.compose(plots)

    def plot_weights(
        self,
        of: str | None = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """A curve's weight function with its band."""
        name = self.model.find_curve(of)
        band = self.weight_curve(name, alpha=alpha, simultaneous=simultaneous)
        return self._draw_curve(band, f"{name} (loading {self.params[name]:.3g})", "weight", ax)

    def plot_selection(self, *, ax: Axes | None = None) -> Figure:
        """The cross-validation curve, or the information criterion, against the penalty."""
        table, name = self.selection, self._components.criterion
        if table.empty:
            raise PfdaError("No penalty was chosen, so there is no criterion to plot.")
        ax = drawing.axes(ax)
        ax.semilogx(table["penalty"], table["criterion"], "o-", markersize=3)
        ax.axvline(
            table["penalty"][table["chosen"]].item(), color="C3", linestyle=":", label="chosen"
        )
        label = "cross-validation criterion" if name == "CV" else name
        return drawing.finish(ax, "Choice of the penalty", "penalty", label)

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._estimate, self._components, self._data

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        model, estimate = self.model, self._estimate
        plain = np.eye(model.n_plain, len(model.centres))
        plain[0, 1 : model.n_plain] = -model.centres[1 : model.n_plain]
        slopes = np.vstack([plain[:1], self._components.slopes, plain[1:]])
        return slopes @ estimate.coefficients, slopes @ estimate.covariance @ slopes.T

    def _term_tests(self, names: list[str]) -> Array:
        tests = self._components.tests
        return super()._term_tests(names) if tests is None else tests

    def _weights(self, name: str) -> tuple[Array, Array]:
        """A component's weights and, by the delta method, their covariance."""
        own, j = self.model.columns[name], list(self.model.columns).index(name)
        loading = self._components.loadings[j] or 1.0
        weights = self._estimate.coefficients[own] / loading
        slopes = self._components.slopes[j, own]
        jacobian = (np.eye(len(weights)) - np.outer(weights, slopes)) / loading
        return weights, jacobian @ self._estimate.covariance[own, own] @ jacobian.T

    def _ratios(self, alpha: float) -> pd.DataFrame:
        family = self.model.family
        by_family = {"poisson": "rate", "binomial": "risk"}.get(family.name, "mean")
        name = {"Logit": "odds ratio", "Log": f"{by_family} ratio"}.get(family.link_name)
        if name is None:
            return pd.DataFrame()
        values = np.column_stack([self.params, self.conf_int(alpha)])[1:]
        with np.errstate(over="ignore"):
            return pd.DataFrame(
                np.exp(values), self.params.index[1:], [name, *interval_headings(alpha)]
            )
