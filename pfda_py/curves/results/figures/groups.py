"""The plots of differences, smooth terms and centiles. Each takes `ax=` and returns the figure."""

from typing import Any

import pandas as pd

from pfda_py.curves.results.figures.observed import chosen_scale, level_label, observed_rows
from pfda_py.curves.results.groups.features import centiles
from pfda_py.curves.results.groups.means import difference, term_curve
from pfda_py.curves.results.view import FitView
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure


def plot_difference(
    fit: FitView, by: str, at: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    bands, ax = difference(fit, by, at, **options), drawing.axes(ax)
    (reference,) = (
        level for level in fit.averages.groups[by] if level not in bands.index.unique(0)
    )
    _draw(ax, bands, f"{{}} - {_escaped(reference)}")
    scale = options.get("scale") if options.get("scale") == "probability" else None
    label = level_label(fit, fit.model.find_block(options.get("of")), scale)
    label = f"{'slope of ' * options.get('deriv', 0)}{label}"
    kind = "simultaneous" if options.get("simultaneous") else "pointwise"
    return drawing.finish(ax, f"Difference by {by} ({kind} band)", bands.index.unique(1), label)


def plot_term(
    fit: FitView, term: str, at: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    bands, ax = term_curve(fit, term, at, **options), drawing.axes(ax)
    _draw(ax, bands, "{}")
    return drawing.finish(ax, term, bands.index.unique(-1), "effect")


def plot_centiles(fit: FitView, *arguments: Any, ax: Axes | None = None, **options: Any) -> Figure:
    curves, ax = centiles(fit, *arguments, **options), drawing.axes(ax)
    block = fit.model.find_block(options.get("of"))
    scale = chosen_scale(fit, block, None)
    if fit.data is not None and not isinstance(options.get("covariates"), dict):
        drawing.draw_points(ax, *observed_rows(fit, block, scale)[:2])
    parts = curves.groupby(level=0, sort=False) if curves.index.nlevels > 1 else [(None, curves)]
    for place, (group, part) in enumerate(parts):
        x = drawing.positions(part.index.get_level_values(-1))
        for j, (level, values) in enumerate(part.items()):
            label = None if j or group is None else drawing.plain(group)
            ax.plot(x, values, color=f"C{place}", linewidth=1, label=label)
            text = f" {float(str(level)) * (100 if curves.columns.to_numpy().max() < 1 else 1):g}"
            ax.annotate(text, (x[-1], values.iloc[-1]), va="center", fontsize="x-small")
    return drawing.finish(ax, "Centiles", curves.index.unique(-1), level_label(fit, block, scale))


def _escaped(level: object) -> str:
    return str(level).replace("{", "{{").replace("}", "}}")


def _draw(ax: Axes, bands: pd.DataFrame, label: str) -> None:
    drawing.draw_zero(ax)
    if bands.index.nlevels == 1:
        drawing.draw_band(ax, bands)
        return
    for level, band in bands.groupby(level=0, sort=False):
        drawing.draw_band(ax, band.droplevel(0), label.format(level))
