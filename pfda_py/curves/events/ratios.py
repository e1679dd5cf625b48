"""Hazard ratios over time: the curve of one that varies, and the test that the others do not."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pfda_py.curves.events.fitting import hazard_columns, hazard_of
from pfda_py.curves.events.risks import event_of
from pfda_py.curves.results.view import FitView
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.results.bands import DEFAULT_POINTS, band_columns, band_frame


def hazard_ratio_curve(fit: FitView, name: str, at: Any, alpha: float) -> pd.DataFrame:
    event, extended, encoding = event_of(fit), fit.estimate.extended, fit.model.encoding
    columns, axis = hazard_columns(encoding, name), encoding.axes[0]
    if extended is None or not set(columns) <= set(event.varying):
        raise PfdaError(
            f"The hazard ratio of {name!r} is constant in this fit: see hazard_ratios. To let it "
            f"vary, write Surv(..., varying={name!r})."
        )
    span = event.grid[0], event.grid[-1]
    points = np.linspace(*span, DEFAULT_POINTS) if at is None else axis.to_numbers(at)
    if not np.isfinite(points).all():
        raise DataError(f"at= holds a missing or infinite value of {axis.name!r}.")
    if axis.outside(points, span).any():
        warn(
            f"The fitted follow-up runs from {axis.show(span[0])} to {axis.show(span[1])}. Outside "
            "it the hazard ratio is held constant."
        )
    spline = event.baseline.basis(np.clip(points, *span))
    hazard = replace(hazard_of(fit.model, event.grid), grid=points, spline=spline)
    units = event.selection.sum(axis=0)[:, None, None]
    slopes = (hazard.effects(np.eye(hazard.parts[-1].stop)).transpose(1, 2, 0) * units)[columns]
    design = np.array([np.kron(each, slopes) for each in np.eye(len(event.causes))])
    # The sandwich lacks the bias of smoothing, which is what the model's covariance adds to it.
    assert extended.inference is not None
    covariance = extended.robust + extended.covariance - extended.inference.working
    own = slice(-hazard.size, None)
    logs = band_columns(design, extended.parameters.shape[own], covariance[own, own], alpha)
    bands = np.exp(np.minimum(logs, 700.0))
    bands[..., 1] = bands[..., 0] * logs[..., 1]
    names = np.compress(event.selection.any(axis=1), encoding.covariate_names)[columns]
    levels = [pd.Index(event.causes, name="cause"), pd.Index(names, name="covariate")]
    return band_frame(bands, *(each for each in levels if len(each) > 1), axis.from_numbers(points))


def proportional_hazards(fit: FitView) -> pd.DataFrame:
    if (trends := event_of(fit).trends) is None:
        raise PfdaError("This fit was saved without the test of proportional hazards. Refit it.")
    columns = {"statistic": trends**2, "df": 1, "pvalue": chdtrc(1, trends**2)}
    return pd.DataFrame(columns, list(fit.model.extra_names)).dropna()
