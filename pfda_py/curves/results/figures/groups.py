"""The plots of differences and smooth terms. Each takes `ax=` and returns the figure."""

from itertools import product
from typing import Any

import pandas as pd

from pfda_py.curves.results.figures.observed import (
    chosen_scale,
    is_by_visit,
    level_label,
)
from pfda_py.curves.results.groups.intercepts import random_effects
from pfda_py.curves.results.groups.means import difference, reference_among, term_curve
from pfda_py.curves.results.groups.settings import By, columns_of
from pfda_py.curves.results.view import FitView
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure

_MOST_LABELS = 30


def plot_difference(
    fit: FitView, by: By, at: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    bands = difference(fit, by, at, **options)
    block, scale = fit.model.find_block(options.get("of")), options.get("scale", "link")
    own = None if scale == "link" else chosen_scale(fit, block, "response")
    return draw_difference(fit, bands, by, level_label(fit, block, own), ax, options)


def draw_difference(
    fit: FitView, bands: pd.DataFrame, by: By, label: str, ax: Axes | None, options: dict[str, Any]
) -> Figure:
    """The `bands` that `difference` gave for these `options`, of what the `label` names."""
    ax, scale = drawing.axes(ax), options.get("scale", "link")
    cells = product(*(fit.averages.groups[name] for name in columns_of(by)))
    levels = [cell[0] if len(cell) == 1 else ":".join(map(str, cell)) for cell in cells]
    reference = reference_among(levels, by, options.get("reference"))
    sign, title = ("/", "Ratio") if scale == "ratio" else ("-", "Difference")
    draw_bands(
        ax,
        bands,
        "" if options.get("pairwise") else f" {sign} {reference}",
        float(scale == "ratio"),
        is_by_visit(fit),
    )
    label = f"{'ratio of ' * (scale == 'ratio')}{'slope of ' * options.get('deriv', 0)}{label}"
    kind = "simultaneous" if options.get("simultaneous") or options.get("adjust") else "pointwise"
    if options.get("since") is not None:
        label += f", change since {options['since']}"
    return drawing.finish(
        ax, f"{title} by {bands.index.names[0]} ({kind} band)", bands.index.unique(-1), label
    )


def plot_random_effects(fit: FitView, group: str, alpha: float, ax: Axes | None) -> Figure:
    effects = random_effects(fit, group, alpha).sort_values("estimate")
    ax, places = drawing.axes(ax), range(1, len(effects) + 1)
    margins = effects["upper"] - effects["estimate"]
    ax.errorbar(effects["estimate"], places, xerr=margins, fmt="o", markersize=3, linewidth=0.8)
    ax.axvline(0.0, color="0.5", linewidth=0.7, zorder=0)
    if named := len(effects) <= _MOST_LABELS:
        ax.set_yticks(places, list(map(drawing.plain, effects.index)))
    label = f"effect on {level_label(fit, 0, None)}"
    return drawing.finish(
        ax, f"Random intercepts of {group}", label, group if named else f"rank of {group}"
    )


def plot_term(
    fit: FitView, term: str, at: Any = None, *, ax: Axes | None = None, **options: Any
) -> Figure:
    bands, ax = term_curve(fit, term, at, **options), drawing.axes(ax)
    draw_bands(ax, bands)
    return drawing.finish(ax, term, bands.index.unique(-1), "effect")


def draw_bands(
    ax: Axes,
    bands: pd.DataFrame,
    suffix: str = "",
    null: float | None = 0.0,
    by_visit: bool = False,
) -> None:
    """A curve for each group, and for each of any categories; or points, if `by_visit`."""
    if null is not None:
        drawing.draw_zero(ax, null)
    if bands.index.nlevels == 1:
        drawing.draw_band(ax, bands)
        return
    outer = list(range(bands.index.nlevels - 1))
    groups = bands.groupby([bands.index.get_level_values(j) for j in outer], sort=False)
    for place, (labels, part) in enumerate(groups):
        label = ", ".join([f"{labels[0]}{suffix}", *map(str, labels[1:])])
        band = part.set_axis(part.index.get_level_values(-1))
        if by_visit:
            drawing.draw_visits(ax, band, label, place, groups.ngroups)
        else:
            drawing.draw_band(ax, band, label)
