"""What a chart says of single rows, in the response's units: all go through their z-scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import random_generator
from pfda_py.curves.charts.likelihood import log_jacobian, quantiles, standardised
from pfda_py.curves.charts.model import Chart, as_zscores, median_design
from pfda_py.curves.charts.view import ChartView
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.simulation import draw_responses
from pfda_py.design import Rows
from pfda_py.design.columns.table import as_frame
from pfda_py.results.bands import standard_errors
from pfda_py.results.prediction import NormalPrediction, Prediction


@dataclass(frozen=True)
class ChartPrediction(Prediction):
    """Predictions of rows with these `levels` on a `chart`, from those of their z-scores, `z`.

    `noise` is the standard deviation of a z-score about its subject's curve.
    """

    z: NormalPrediction
    noise: Array
    chart: Chart
    levels: Array

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        ends = self.z.conf_int(obs, alpha).T
        if obs:
            return quantiles(ends, self.levels).T
        lower, upper = (self.chart.expected(end, self.noise, self.levels) for end in ends)
        return np.column_stack(
            [np.minimum(lower, self.predicted_mean), np.maximum(upper, self.predicted_mean)]
        )

    def logpdf(self, observed: Any) -> Array:
        values = np.asarray(observed, dtype=float)
        logs = np.log(np.where(values <= 0, 1.0, values))
        inside = self.z.logpdf(standardised(logs, self.levels)) + log_jacobian(logs, self.levels)
        return np.where(values <= 0, -np.inf, inside)


def get_prediction(fit: ChartView, rows: Rows, new: Any, given: Any) -> ChartPrediction:
    """For the `rows` that were read from `new`."""
    (levels, index), chart = fit.spread(fit.row_levels(rows).T, rows, new), fit.chart
    levels = levels.T
    if chart.tracking is None and given is None:
        errors = standard_errors(median_design(fit.model, rows), fit.inference.covariance)
        se = fit.spread(errors[:, None], rows, new)[0][:, 0] / np.exp(levels[1])
        df = float(fit.inference.dfs(fit.estimate.fit.parameters.fixed[None])[0])
        z = NormalPrediction(0 * se, se, index, np.hypot(1, se), df)
        noise = whole = np.ones(len(se))
    else:
        z = _of_zscores(fit, rows, new, given, strangers=False)
        noise, whole = np.sqrt(np.maximum(z.se_obs**2 - z.se_mean**2, 0.0)), z.se_obs
    below, above = (
        chart.expected(z.predicted_mean + s * z.se_mean, noise, levels) for s in (-1, 1)
    )
    means = chart.expected(z.predicted_mean, whole, levels)
    return ChartPrediction(means, (above - below) / 2, index, z, noise, chart, levels)


def _of_zscores(
    fit: ChartView, rows: Rows, new: Any, given: Any, strangers: bool
) -> NormalPrediction:
    """The curve model's prediction. If `strangers`, the fitted subjects count as new."""
    curves, own = fit.curves, as_zscores(rows, fit.row_levels(rows))
    subjects = curves.scored(given, own, curves.nobody if strangers else None)
    moments, index = fit.spread(subjects.predict(own, uncertain=True)[:, :, 0].T, rows, new)
    prediction = prediction_of(curves.model, curves.estimate, 0, moments, index)
    assert isinstance(prediction, NormalPrediction)
    return prediction


def zscores(fit: ChartView, new: Any, given: Any) -> "pd.Series[float]":
    """A row needs its subject only beside `given`. One that has no rows there is on the chart."""
    if given is not None:
        fit.check_repeated()
    frame, known = (fit.with_subject(new), ()) if given is None else (as_frame(new), (given,))
    rows = fit.encode(frame, responses=True, known=known)
    values, index = fit.spread(fit.z(rows)[:, None], rows, frame)
    z = values[:, 0]
    if given is not None:
        own = _of_zscores(fit, rows, frame, given, strangers=True).zscores(z)
        seen = rows.ids.isin(fit.model.encoding.encode(given, responses=True).ids)
        z[rows.positions[seen[rows.subjects]]] = own[rows.positions[seen[rows.subjects]]]
    return pd.Series(z, index, name="z")


def simulate(fit: ChartView, new: Any, seed: Any) -> pd.DataFrame:
    rows, rng, encoding = fit.new_rows(new), random_generator(seed), fit.model.encoding
    levels = fit.row_levels(rows)
    if fit.chart.tracking is None:
        z = rng.standard_normal(len(rows.subjects))
    else:
        z = draw_responses(fit.curves.population, as_zscores(rows, levels), rng)[:, 0]
    values, index = fit.spread(fit.chart.values(z, levels)[:, None], rows, new)
    frame = fit.design.frame.iloc[rows.positions].set_axis(index) if new is None else as_frame(new)
    name = encoding.response_names[0]
    stale = set(encoding.response_variables[0].columns) - encoding.predictor_columns - {name}
    return frame.drop(columns=list(stale), errors="ignore").assign(**{name: values[:, 0]})


def held_out(fit: ChartView, new: Any, given: Any) -> pd.DataFrame:
    """What cross-validation compares, for each observed value of `new`."""
    rows = fit.model.encoding.encode(new, responses=True, known=fit.histories(given))
    columns = {
        "response": fit.model.encoding.response_names[0],
        "observed": rows.responses[:, 0],
        "predicted": get_prediction(fit, rows, new, given).predicted_mean[rows.positions],
    }
    return pd.DataFrame(columns, rows.index[rows.positions])
