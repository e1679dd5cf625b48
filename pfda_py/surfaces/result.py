"""The result of a regression of curves on curves."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.groups.contrasts import Joint, effective_df, t_bands
from pfda_py.curves.results.groups.hypotheses import f_test_of, smoothed_of, term_contrasts
from pfda_py.curves.results.groups.means import smooth_piece, term_rows
from pfda_py.curves.results.result import CurveResults
from pfda_py.design import Design
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError, PfdaError, check_choice, warn
from pfda_py.results import drawing
from pfda_py.results.bands import band_frame, check_alpha, check_size, read_points
from pfda_py.results.base import ByResponse
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.prediction import Prediction
from pfda_py.results.summary import Summary
from pfda_py.surfaces.scores import Observed, PrincipalScores, with_scores

if TYPE_CHECKING:
    from statsmodels.stats.contrast import WaldTestResults


class SurfaceResults(CurveResults):
    """A curve model with predictor curves, as `pfda` returns it.

    Methods that take new rows read a subject's predictor curves from those rows. At other points
    they add its values in `given`, and then any that it had in the fit.
    """

    def __init__(
        self,
        model: CurveModel,
        estimate: Estimate,
        design: Design | None,
        predictors: tuple[PrincipalScores, ...],
        observed: tuple[Observed, ...] | None,
    ) -> None:
        super().__init__(model, estimate, design)
        self._predictors, self._observed = predictors, observed

    def coefficient_surface(
        self, curve: str | None = None, s: Any = None, at: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The effect of a predictor at `s` on the response at `at`, with pointwise bands.

        Only the part of the surface that lies along the predictor's leading components can be
        estimated, and the bands are for that part. The summary says how many there are.

        Parameters
        ----------
        curve : str, optional
            The predictor. Needed only if there are several.
        s, at : scalar or sequence, optional
            Points of the predictor's domain and of the response's; by default 101 even ones.
        alpha : float
            The bands have level 1 - alpha.

        Returns
        -------
        DataFrame
            Indexed by (s, t), with columns estimate, se, lower and upper, on the link scale.
        """
        fit, predictor, alpha = self._view, self._predictor(curve), check_alpha(alpha)
        axis, query = predictor.encoding.axes[0], fit.query(at, None)
        points = read_points(s, axis, predictor.completion.block.basis.domain)
        check_size("These points", 4 * len(points) * len(query.points))
        pieces = (smooth_piece(fit, name) for name in predictor.columns)
        curves = np.array([term_rows(fit, piece, 0, query.points, 0) for piece in pieces])
        fixed, inference = fit.estimate.fit.parameters.fixed, fit.inference
        columns = np.empty((len(points), len(query.points), 4))
        for j, weights in enumerate(predictor.weights(points)):
            rows = np.tensordot(weights, curves, 1)
            dfs = inference.dfs(rows)
            columns[j] = t_bands(rows @ fixed, rows, inference.covariance, dfs, alpha, None)[:, :4]
        index = axis.from_numbers(points)
        if index.name == query.index.name:
            index = index.rename("s" if index.name != "s" else f"s of {predictor.name}")
        return band_frame(columns, index, query.index)

    def plot_coefficient_surface(
        self, curve: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """The `coefficient_surface` in colour, with a line round where its band excludes zero."""
        predictor, surface = self._predictor(curve), self.coefficient_surface(curve, alpha=alpha)
        estimate, ax = surface["estimate"].unstack(), drawing.axes(ax)
        drawing.draw_heatmap(ax, estimate, "coefficient")
        clear = surface["lower"].clip(lower=-surface["upper"]).unstack().to_numpy()
        if clear.min() < 0 < clear.max():
            places = map(drawing.positions, (estimate.columns, estimate.index))
            ax.contour(*places, clear, [0.0], colors="0.2", linewidths=0.8)
        title = f"Effect of {predictor.name} on {self.model.endog_names}"
        label = drawing.domain_label(estimate.index.rename(predictor.encoding.axes[0].name))
        return drawing.finish(ax, title, estimate.columns, f"{label} of {predictor.name}")

    def wald_test_terms(self, *, scalar: bool = True) -> "WaldTestResults":
        """An F test of each term. That of a predictor curve is of its whole surface."""
        found = super().wald_test_terms(scalar=scalar)
        found.table = found.table.drop(self._score_names)
        for name, rows in self._contrasts.items():
            test: Joint = f_test_of(self._view, rows)
            found.table.loc[name] = test.statistic, test.pvalue, test.df, test.df_denom
        return found

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        fit, summary = self._view, super().summary(alpha)
        place = [each.index.name for each in summary.tables].index("Smooth term")
        table = summary.tables[place] = summary.tables[place].drop(self._score_names)
        for predictor, (label, rows) in zip(self._predictors, self._contrasts.items(), strict=True):
            test, edf = f_test_of(fit, rows), effective_df(fit.inference, rows, smoothed_of(fit))
            dfs = f"{round(test.df, 1):g}, {test.df_denom:.1f}"
            cells: Any = [f"{edf:.1f}", test.statistic, dfs, f"{test.pvalue:.3f}"]
            table.loc[label] = cells
            summary.notes.append(
                f"The surface of {predictor.name} rests on {len(predictor.columns)} of its "
                f"components, with {predictor.share:.0%} of its predicted curves' variance. An "
                "effect of any other shape cannot be seen, and is outside the bands."
            )
        return summary

    def predict(
        self, new: Any = None, *, given: Any = None, scale: str | None = None
    ) -> ByResponse:
        """As `CurveResults.predict`. A new subject gets the curve that its predictors imply."""
        new, given = self._scored(new, given)
        return super().predict(new, given=given, scale=scale)

    def get_prediction(
        self, new: Any = None, *, given: Any = None, of: str | None = None, scale: str | None = None
    ) -> Prediction:
        """Like `predict`, with intervals: call ``summary_frame()`` on it."""
        new, given = self._scored(new, given)
        return super().get_prediction(new, given=given, of=of, scale=scale)

    def transform(self, new: Any) -> pd.DataFrame:
        """The scores of what the predictors leave of the response, for the subjects in `new`."""
        return super().transform(self._scored(new)[0])

    def simulate(self, new: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Draw responses given the predictors. Pass `new` to keep the predictors' columns."""
        return super().simulate(self._scored(new)[0], seed=seed).drop(columns=self._score_names)

    def zscores(self, new: Any, given: Any = None, *, of: str | None = None) -> "pd.Series[float]":
        """Where the responses in `new` stand among subjects with the same predictors."""
        return super().zscores(*self._scored(new, given), of=of)

    def term_curve(self, term: str, at: Any = None, **options: Any) -> pd.DataFrame:
        """One ``s()`` term with its band. See `CurveResults.term_curve`."""
        return super().term_curve(self._not_a_surface(term), at, **options)

    def plot_term(self, term: str, at: Any = None, **options: Any) -> Figure:
        """A smooth term's `term_curve`, with its band."""
        return super().plot_term(self._not_a_surface(term), at, **options)

    def get_robustcov_results(self, *groups: Any, **options: Any) -> Self:
        """This fit with cluster-robust errors. See `CurveResults.get_robustcov_results`."""
        robust = CurveResults(*super()._parts).get_robustcov_results(*groups, **options)
        view = robust._view
        return type(self)(view.model, view.estimate, view.data, self._predictors, self._observed)

    def _held_out(self, new: Any, given: Any, levels: Any = None) -> pd.DataFrame:
        new, given = self._scored(new, given)
        return super()._held_out(new, given, levels)

    def _not_a_surface(self, term: str) -> str:
        if any(term in (each.name, f"curve({each.name})") for each in self._predictors):
            raise PfdaError(
                f"The effect of the curve {term!r} is a surface. Use coefficient_surface() or "
                "plot_coefficient_surface()."
            )
        return term

    def _predictor(self, curve: str | None) -> PrincipalScores:
        named = {each.name: each for each in self._predictors}
        if curve is None and len(named) > 1:
            raise PfdaError(f"Name one of the curves: {listed(list(named))}.")
        curve = self._predictors[0].name if curve is None else curve
        check_choice("curve", curve, tuple(named))
        return named[curve]

    @property
    def _score_names(self) -> list[str]:
        return [name for each in self._predictors for name in each.columns]

    @property
    def _contrasts(self) -> dict[str, Array]:
        """For each predictor, the contrasts that are zero if its surface is.

        One that is also a plain covariate is named ``curve(x)``, so that each keeps its row.
        """
        rows, found = term_contrasts(self._view), {}
        for each in self._predictors:
            label = f"curve({each.name})" if each.name in rows else each.name
            found[label] = np.vstack([rows[name] for name in each.columns])
        return found

    def _scored(self, new: Any, given: Any = None) -> tuple[Any, Any]:
        """Both frames, with the scores of their subjects' predictor curves."""
        frames = [frame for frame in (new, given) if frame is not None]
        fitted = self._observed or (None,) * len(self._predictors)
        sources = [
            [*map(predictor.observed, frames), own]
            for predictor, own in zip(self._predictors, fitted, strict=True)
        ]
        if given is not None:
            given = with_scores(given, self._predictors, sources)[0]
        if new is not None:
            new, lacking = with_scores(new, self._predictors, sources)
            for name, ids in lacking.items():
                fault = f"The curve {name!r} has no value for {ids.name} {listed(ids)}"
                if new[self._predictor(name).columns[0]].isna().all():
                    raise DataError(f"{fault}. Add its rows to the data to predict.")
                warn(f"{fault}. Their rows get NaN.")
        return new, given

    @property
    def _parts(self) -> tuple[Any, ...]:
        return *super()._parts, self._predictors, self._observed

    @property
    def _anonymous_parts(self) -> tuple[Any, ...]:
        return *super()._anonymous_parts, self._predictors, None
