"""The plots of a model with an event: the population's survival, and one subject's forecast."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.curves.events.follow_up import FollowUp
from pfda_py.curves.events.risks import (
    chance_bands,
    event_of,
    histories,
    incidences,
    read_horizon,
    survival_curve,
)
from pfda_py.curves.results.figures.groups import draw_bands
from pfda_py.curves.results.figures.observed import in_group, observed_rows
from pfda_py.curves.results.groups.settings import By, columns_of
from pfda_py.curves.results.predictions import subject_curves
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.ids import read_ids, wanted_ids
from pfda_py.design.columns.labels import locate_labels
from pfda_py.design.columns.table import as_frame, read_table
from pfda_py.design.curves.build import reread
from pfda_py.design.curves.settings import settable_columns
from pfda_py.errors import DataError
from pfda_py.results import drawing
from pfda_py.results.bands import band_frame, standard_errors
from pfda_py.results.drawing import Axes, Figure

_POINTS = 25


def plot_survival(
    fit: FitView, by: By | None = None, *, alpha: float = 0.05, ax: Axes | None = None
) -> Figure:
    bands, ax, causes = (
        survival_curve(fit, by=by, alpha=alpha),
        drawing.axes(ax),
        event_of(fit).causes,
    )
    draw_bands(ax, bands)
    # Steps by a group that is joined later would credit it with the time lived until then.
    if fit.data is not None and (by is None or not {*columns_of(by)} & {*event_of(fit).changing}):
        _draw_observed(fit, ax, by, bands)
        ax.plot([], [], color="0.3", linewidth=0.7, label="observed, not adjusted")
    title, label = (
        ("Cumulative incidence", "share with the event")
        if causes[1:]
        else ("Survival", "share without the event")
    )
    if by is not None and set(settable_columns(fit.model.encoding, timed=False)) - set(
        columns_of(by)
    ):
        title += ", adjusted for the other covariates"
    return drawing.finish(ax, title, bands.index.unique(-1), label)


def _draw_observed(fit: FitView, ax: Axes, by: By | None, bands: pd.DataFrame) -> None:
    """The estimates of Kaplan and Meier, or for several causes those of Aalen and Johansen."""
    data, colour = FollowUp.of(fit.design), 0
    weights = np.ones(len(data.times)) if data.weights is None else data.weights
    for label in [None] if by is None else bands.index.unique(0):
        own = weights.copy()
        if by is not None:
            own *= np.bincount(observed_rows(fit, 0)[2], in_group(fit, 0, by, label), len(own)) > 0
        times, places = np.unique(data.times, return_inverse=True)
        order = np.argsort(data.entries)
        entered = np.append(0, own[order].cumsum())[np.searchsorted(data.entries[order], times)]
        ended = np.bincount(places, own)
        at_risk = np.maximum(entered - ended.cumsum() + ended, 1e-9)
        hazards = (
            np.array(
                [np.bincount(places, own * (data.causes == c + 1)) for c in range(len(data.names))]
            )
            / at_risk
        )
        survival = np.cumprod(1 - hazards.sum(axis=0))
        curves = (
            np.cumsum(hazards * np.append(1, survival[:-1]), axis=1)
            if data.names[1:]
            else [survival]
        )
        x, seen = drawing.positions(fit.model.encoding.axes[0].from_numbers(times)), ended > 0
        for curve in curves:
            ax.step(x[seen], curve[seen], where="post", color=f"C{colour}", linewidth=0.7)
            colour += 1


def plot_risk(
    fit: FitView,
    given: Any,
    subject: Any,
    *,
    landmark: Any = None,
    horizon: Any = None,
    alpha: float = 0.05,
) -> Figure:
    frame, encoding, event = as_frame(given), fit.model.encoding, event_of(fit)
    names, axis = encoding.formula.subject_columns, encoding.axes[0]
    labels = read_ids(read_table(frame, list(names)), names)
    codes = locate_labels(labels.values, wanted_ids(subject, len(names)))
    if len(codes) != 1 or codes[0] < 0:
        raise DataError(
            f"Name one {encoding.subject_name} that is in the given rows, not {subject!r}."
        )
    frame = frame[labels.codes == codes[0]]
    _, history, (start,) = histories(fit, frame, landmark)
    length = (
        max(event.grid[-1] - start, 0.0) or np.ptp(event.grid) / 4
        if horizon is None
        else read_horizon(fit, horizon)
    )
    times = np.linspace(start, start + length, _POINTS)
    ((chances, slopes),) = incidences(fit, history, times[:, None])
    assert fit.estimate.extended is not None
    columns = chance_bands(
        chances[..., 0].T, standard_errors(slopes[:, :, 0], fit.estimate.extended.robust).T, alpha
    )
    *markers, ax = drawing.panels(len(encoding.response_names) + 1)
    rows, index = encoding.encode(frame, responses=True), axis.from_numbers(times)
    for r, (name, panel) in enumerate(zip(encoding.response_names, markers, strict=True)):
        seen = rows.domains[:, 0] <= start
        panel.plot(
            drawing.positions(axis.from_numbers(rows.domains[seen, 0])),
            rows.responses[seen, r],
            "o",
            color="0.2",
        )
        if seen.any() and encoding.families[r] != "ordinal":
            past = np.linspace(rows.domains[seen, 0].min(), start, 2 * _POINTS)
            drawing.draw_band(panel, _curve(fit, frame.iloc[rows.positions[seen]], r, past, alpha))
        if (levels := encoding.levels[r]) is not None:
            panel.set_yticks(range(len(levels)), list(map(drawing.plain, levels)))
        panel.axvline(drawing.positions(index)[0], color="0.5", linestyle=":")
        drawing.finish(panel, f"{encoding.subject_name} {subject}: the history", index, name)
    draw_bands(ax, band_frame(columns, pd.Index(event.causes), index))
    ax.set_ylim(0, 1)
    return drawing.finish(ax, "The forecast", index, "risk since the landmark")


def _curve(fit: FitView, visits: pd.DataFrame, r: int, points: Any, alpha: float) -> pd.DataFrame:
    """The subject's curve from these visits alone."""
    design = reread(fit.model.encoding, fit.model.driver, visits, fitted=False)
    view, name = FitView(fit.model, fit.estimate, design), fit.model.encoding.response_names[r]
    scale = "response" if fit.model.structure.discrete[r] else "link"
    return subject_curves(
        view,
        None,
        fit.model.encoding.axes[0].from_numbers(points),
        of=name,
        alpha=alpha,
        scale=scale,
    ).droplevel(0)
