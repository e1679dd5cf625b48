"""The classes' shares and curves, and who belongs to them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.curves.classes.mixture import class_slopes
from pfda_py.curves.classes.model import ClassModel
from pfda_py.curves.events.risks import chance_bands
from pfda_py.curves.results.figures.observed import (
    OF_OUTCOMES,
    chosen_scale,
    draw_proportions,
    draw_thresholds,
    is_ordinal,
    level_label,
    observed_rows,
)
from pfda_py.curves.results.groups.means import mean_curve
from pfda_py.curves.results.scoring.subjects import Subjects
from pfda_py.curves.results.view import FitView
from pfda_py.errors import PfdaError
from pfda_py.results import drawing
from pfda_py.results.bands import band_frame
from pfda_py.results.drawing import Axes, Figure
from pfda_py.storage.legacy.sandwich import uncorrected

_DRAWN_SUBJECTS = 300


def classes_of(fit: FitView) -> ClassModel:
    if fit.model.classes is None:
        raise PfdaError("The model has no classes. Fit it with classes=2 or classes='auto'.")
    return fit.model.classes


def _numbers(fit: FitView) -> "pd.Index[int]":
    return pd.RangeIndex(1, len(classes_of(fit).shares) + 1, name="class")


def class_shares(fit: FitView, alpha: float = 0.05) -> pd.DataFrame:
    classes = classes_of(fit)
    errors = np.sqrt(np.maximum(classes.share_covariance.diagonal(), 0.0))
    return band_frame(chance_bands(classes.shares, errors, alpha), _numbers(fit))


def class_probabilities(fit: FitView, new: Any = None) -> pd.DataFrame:
    numbers = _numbers(fit)
    subjects: Subjects = (
        fit.subjects if new is None else fit.subjects_of(fit.encode(new, responses=True))
    )
    batches = subjects.batches(np.arange(len(subjects.ids)), uncertain=False)
    chances = np.hstack([np.empty((len(numbers), 0)), *(batch.weights for batch in batches)])
    return pd.DataFrame(chances.T, subjects.ids, numbers)


def class_curves(fit: FitView, at: Any = None, **options: Any) -> pd.DataFrame:
    curves = {
        number: mean_curve(within(fit, c), at, **options) for c, number in enumerate(_numbers(fit))
    }
    return pd.concat(curves, names=["class"])


def within(fit: FitView, c: int) -> FitView:
    """One class, as if it were the whole fit. Its scores are normal."""
    estimate, classes, own = fit.estimate, classes_of(fit), fit.estimate.predictors[c]
    structure, whole = fit.model.structure, estimate.extended
    if whole is None or whole.inference is None:
        members = max(round(classes.shares[c] * estimate.n_subjects), 2)
        inference = uncorrected(classes.covariances[c], members)
    else:
        sizes = structure.n_curve, len(own.covariance) + classes.n_spreads, whole.units.shape[1]
        slopes = class_slopes(len(classes.shares), *sizes)
        inference = whole.inference_of(slopes[c, : structure.n_fixed])
    estimate = replace(
        estimate,
        fit=replace(estimate.fit, parameters=own.parameters),
        covariance=own.covariance,
        inference=inference,
        smearings=(None,) * structure.n_responses,
        pooled=None,
    )
    return replace(fit, estimate=estimate)


def plot_classes(
    fit: FitView,
    *,
    of: str | None = None,
    alpha: float = 0.05,
    scale: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    shares, names = classes_of(fit).shares, fit.model.block_names
    if of is None and names[1:] and ax is None:
        return drawing.compose(
            [partial(plot_classes, fit, of=name, alpha=alpha, scale=scale) for name in names]
        )
    block, ax = fit.model.find_block(of), drawing.axes(ax)
    usual = (
        "response" if fit.model.structure.discrete[block] and not is_ordinal(fit, block) else None
    )
    scale = chosen_scale(fit, block, "link" if is_ordinal(fit, block) else scale or usual)
    units = "response" if scale in ("response", "probability") else "link"
    bands = class_curves(fit, of=of, alpha=alpha, covariates="mean", scale=units)
    draw_thresholds(fit, ax, block)
    for c, share in enumerate(shares):
        band = bands.loc[[c + 1]].droplevel(0)
        drawing.draw_band(
            ax,
            band.apply(np.exp) if scale == "rate" else band,
            f"class {c + 1} ({share:.0%})",
            0.3,
            color=f"C{c}",
        )
    if fit.data is not None:
        _draw_members(fit, ax, block, scale)
    return drawing.finish(ax, "Classes", bands.index.unique(1), level_label(fit, block, scale))


def _draw_members(fit: FitView, ax: Axes, block: int, scale: str | None) -> None:
    likeliest, (x, y, owners) = (
        class_probabilities(fit).to_numpy().argmax(axis=1),
        observed_rows(fit, block, scale),
    )
    if scale in OF_OUTCOMES and not is_ordinal(fit, block):
        for c in np.unique(likeliest):
            draw_proportions(
                fit, ax, block, str(scale), None, likeliest[owners] == c, color=f"C{c}"
            )
        return
    order = np.lexsort((x, owners))
    runs = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
    for rows in runs[:: len(runs) // _DRAWN_SUBJECTS + 1]:
        ax.plot(
            x[rows],
            y[rows],
            ".-",
            color=f"C{likeliest[owners[rows[0]]]}",
            alpha=0.25,
            linewidth=0.6,
            markersize=2,
            zorder=1,
        )
