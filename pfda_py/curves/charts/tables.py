"""The summary of a chart."""

import numpy as np
import pandas as pd

from pfda_py.criteria import information_criterion
from pfda_py.curves.charts.curves import lms_table
from pfda_py.curves.charts.view import ChartView
from pfda_py.curves.results import estimates
from pfda_py.curves.results.groups import hypotheses
from pfda_py.curves.results.groups.features import LEVELS
from pfda_py.curves.spread.tables import shared_centre
from pfda_py.errors import collected_warnings
from pfda_py.results.summary import Summary


def summarise(fit: ChartView, alpha: float) -> Summary:
    """Facts, coefficients, the ranges of L, M and S, and any components."""
    estimate, llf, nobs = fit.estimate, estimates.llf(fit), int(fit.estimate.counts.sum())
    facts: dict[str, object] = {
        "Family": "lms",
        "No. Subjects": estimate.n_subjects,
        "No. Observations": nobs,
        "Rows dropped": estimate.dropped_rows,
        "Log-Likelihood": f"{llf:.2f}",
        **{
            c: f"{information_criterion(c, llf, estimate.fit.edf, nobs):.2f}"
            for c in ("AIC", "BIC")
        },
        "Effective Df": f"{estimate.fit.edf:.1f}",
        "Converged": "Yes" if estimate.fit.converged else "No",
    }
    with collected_warnings():  # a group need not have been seen throughout
        table = lms_table(fit, None, None, "mean")
    curves = table[["M", "S", "L"]].agg(["min", "max"]).T
    curves.index = pd.Index(["M, median", "S, spread", "L, Box-Cox power"], name="Curve")
    curves["effective df"] = [f"{edf:.1f}" for edf in fit.chart.edf]
    tables = [hypotheses.coefficient_table(fit, alpha), hypotheses.smooth_table(fit), curves]
    if fit.chart.tracking:
        shares = estimates.explained_variance_ratio(fit.curves).map("{:.1%}".format)
        tables.append(shares.to_frame().rename_axis("Component of the z-scores"))
    return Summary("Reference Chart Results", fit.model.formula, facts, tables, _notes(fit))


def _notes(fit: ChartView) -> list[str]:
    encoding, chart = fit.model.encoding, fit.chart
    name, axis = encoding.response_names[0], encoding.axes[0]
    notes = [
        f"Centiles and predictions are in the units of {name}. So are mean_curve and difference, "
        "which describe the median unless scale='response' asks for the mean."
    ]
    if encoding.covariate_names:
        notes.append(
            "Coefficients are logs of ratios of medians. Their standard errors are cluster-robust, "
            "by subject."
        )
    if fit.estimate.n_subjects * LEVELS[0] < 1:
        notes.append(
            "With so few subjects, the outer centiles rest on the model's form, and lie too close "
            "together. get_prediction() allows for part of that doubt."
        )
    if axis.unit:
        notes.append(f"{axis.name} is measured in {axis.unit}.")
    if encoding.formula.spread:
        notes.append(f"Each level of {encoding.formula.spread} has its own S and L.")
        notes += shared_centre(encoding, "median")
    if chart.stretch:
        fast, slow = ("start", "end") if chart.stretch > 0 else ("end", "start")
        notes.append(
            f"L, M and S may change {np.exp(abs(chart.stretch)):.0f} times faster at the {fast} "
            f"of {axis.name} than at the {slow}."
        )
    of_curves = chart.tracking.estimate.notes if chart.tracking else ()
    return [*notes, *fit.estimate.notes, *(f"Of the z-scores: {note}" for note in of_curves)]
