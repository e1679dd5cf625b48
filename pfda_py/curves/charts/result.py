"""The result of ``family="lms"``: those methods of a curve fit that have a meaning for a chart."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any

import pandas as pd

from pfda_py.curves.charts import curves, figures, predictions
from pfda_py.curves.charts.curves import ChartLevels
from pfda_py.curves.charts.model import Chart, Tracking
from pfda_py.curves.charts.tables import summarise
from pfda_py.curves.charts.view import ChartView
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.figures.groups import draw_difference
from pfda_py.curves.results.groups import means
from pfda_py.curves.results.groups.features import LEVELS
from pfda_py.curves.results.groups.settings import MEAN, ZERO, By, Covariates
from pfda_py.curves.results.result import CurveResults
from pfda_py.design import Design
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results.base import ByResponse
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.prediction import Prediction
from pfda_py.results.summary import Summary

# These hold as they are, for the log median. Any other name that the class lacks is refused.
_INHERITED = (
    "method family link n_subjects nobs llf edf converged basis dfs pvalues conf_int t_test "
    "wald_test wald_test_terms"
)
# These describe the curves of the z-scores, and have no other scale.
_OF_ZSCORES = (
    "k rank errors scores scores_se transform component_curves explained_variance_ratio "
    "plot_components plot_scree plot_covariance"
)


class ChartResults(CurveResults):
    """A reference chart. `CurveResults` documents the arguments of its methods."""

    _view: ChartView

    def __init__(
        self, model: CurveModel, estimate: Estimate, chart: Chart, design: Design | None
    ) -> None:
        self.model, self._view = model, ChartView(model, estimate, design, chart=chart)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the chart. Coefficients are logs of ratios of medians."""
        return summarise(self._view, alpha)

    def lms_table(
        self, at: Any = None, by: By | None = None, *, covariates: Covariates = "mean"
    ) -> pd.DataFrame:
        """The columns L, M and S. The centile whose normal quantile is z is M (1 + L S z)^(1/L)."""
        return curves.lms_table(self._view, at, by, covariates)

    def centiles(
        self,
        at: Any = None,
        levels: Sequence[float] = LEVELS,
        *,
        of: str | None = None,
        covariates: Covariates = "mean",
        by: By | None = None,
        scale: str = "link",
        given: Any = None,
    ) -> pd.DataFrame:
        """Reference curves, or those of the one subject in `given`: in the response's units."""
        check_choice("scale", scale, ("link", "response"))
        return curves.centiles(self._view, at, levels, of, covariates, by, given)

    def zscores(self, new: Any, given: Any = None, *, of: str | None = None) -> "pd.Series[float]":
        """Where the rows of `new` stand on the chart, or on that of their subject if `given`."""
        self.model.find_response(of)
        return predictions.zscores(self._view, new, given)

    def mean_curve(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: Covariates = ZERO,
        by: By | None = None,
        scale: str = "link",
        since: Any = None,
    ) -> pd.DataFrame:
        """The median M, or with ``scale="response"`` the mean. Both are in the response's units."""
        check_choice("scale", scale, ("link", "response"))
        query = self._view.query(at, of, deriv, alpha, simultaneous).changing(since)
        groups = curves.groups(self._view, query, covariates, by, scale == "response")
        return means.bands_of(groups, by, ChartLevels.of(self._view, query, scale == "response"))

    def difference(
        self,
        by: By,
        at: Any = None,
        *,
        reference: Any = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        of: str | None = None,
        covariates: Covariates = MEAN,
        scale: str = "link",
        since: Any = None,
        pairwise: bool = False,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """The difference of medians in the response's units.

        ``scale="response"`` gives that of the means, and ``"ratio"`` the ratio of the means.
        """
        check_choice("scale", scale, ("link", "response", "ratio"))
        means.check_comparison(pairwise, adjust, simultaneous)
        query = self._view.query(at, of, deriv, alpha, simultaneous).changing(since)
        groups = curves.groups(self._view, query, covariates, by, scale != "link")
        levels = ChartLevels.of(self._view, query, scale != "link")
        return means.compared(groups, by, reference, scale == "ratio", pairwise, adjust, levels)

    def get_prediction(
        self, new: Any = None, *, given: Any = None, of: str | None = None, scale: str | None = None
    ) -> Prediction:
        """Like `predict`, with intervals: call ``summary_frame()`` on it."""
        check_choice("scale", scale, (None, "response"))
        self.model.find_response(of)
        return predictions.get_prediction(self._view, self._view.new_rows(new, given), new, given)

    def predict(
        self, new: Any = None, *, given: Any = None, scale: str | None = None
    ) -> ByResponse:
        """Expected values in the response's units. After repeated visits, each subject's own."""
        found = self.get_prediction(new, given=given, scale=scale)
        return self._view.by_row(found.predicted_mean[:, None], found.row_labels)

    @property
    def fittedvalues(self) -> ByResponse:
        """What `predict` gives for the rows that were fitted."""
        return self.predict()

    @property
    def resid(self) -> ByResponse:
        """The responses less their `fittedvalues`."""
        return self._view.design.rows.responses[:, 0] - self.fittedvalues

    def simulate(self, new: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Draw responses in their own units at the rows of `new`, for fresh subjects."""
        return predictions.simulate(self._view, new, seed)

    def plot_centiles(self, *arguments: Any, ax: Axes | None = None, **options: Any) -> Figure:
        """The chart. A subject that is `given` has a fan only after a fit to repeated visits."""
        fan = self._view.chart.tracking is not None
        return super().plot_centiles(*arguments, ax=ax, fan=fan, **options)

    def plot(self, *arguments: Any, **options: Any) -> Figure:
        """The same as `plot_centiles`."""
        return self.plot_centiles(*arguments, **options)

    def plot_mean(
        self, *, scale: str | None = None, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """The `mean_curve`, or each group's, with its band, over the data."""
        bands = self.mean_curve(scale=scale or "link", **{"covariates": MEAN, **options})
        title = "Mean" if scale == "response" else "Median"
        return figures.plot_medians(self._view, bands, title, ax)

    def plot_difference(
        self, by: By, at: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """Each group's `difference` from the reference, with its band."""
        kind = "median" if options.get("scale", "link") == "link" else "mean"
        bands, label = self.difference(by, at, **options), f"{kind} {self.model.endog_names}"
        return draw_difference(self._view, bands, by, label, ax, options)

    def plot_diagnostics(self, *, of: str | None = None) -> Figure:
        """Worm plots along the domain. The worms of a right chart lie flat, within their bands.

        A raised worm shows too low a median, a rising one too small a spread, and a U too little
        skew to the right.
        """
        self.model.find_response(of)
        return figures.plot_worms(self._view)

    @cached_property
    def _of_zscores(self) -> CurveResults:
        view = self._view.curves
        results = CurveResults(view.model, view.estimate, view.data)
        results._view = view
        return results

    def _held_out(self, new: Any, given: Any, levels: Any = None) -> pd.DataFrame:
        return predictions.held_out(self._view, new, given)

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._view.estimate, self._view.chart, self._view.data

    @property
    def _anonymous_parts(self) -> tuple[Any, ...]:
        chart = self._view.chart
        tracking = chart.tracking and Tracking(*self._of_zscores._anonymous_parts[:2])
        return self.model, self._view.estimate, replace(chart, tracking=tracking), None


def _stand_in(name: str, member: Any) -> Callable[..., Any] | property:
    """What takes the place of a member of `CurveResults`: that of the z-scores, or a refusal."""

    def found(self: ChartResults) -> Any:
        if name not in _OF_ZSCORES.split():
            raise PfdaError(
                f"{name} is not built for family='lms'. See centiles(), lms_table() and zscores(), "
                "or fit the z-scores as a response of their own."
            )
        return getattr(self._of_zscores, name)

    if isinstance(member, property):
        return property(found, doc=member.__doc__)
    return wraps(member, ("__name__",))(lambda self, *a, **options: found(self)(*a, **options))


for _name, _member in vars(CurveResults).items():
    _kept = _name.startswith("_") or _name in (*vars(ChartResults), *_INHERITED.split())
    if not _kept and (callable(_member) or isinstance(_member, property)):
        setattr(ChartResults, _name, _stand_in(_name, _member))
