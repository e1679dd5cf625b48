"""The observed rows in a plot, on the scales that their family allows."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.links import LINKS
from pfda_py.curves.core.families.ordinal import Ordinal
from pfda_py.curves.results.groups.settings import By, columns_of
from pfda_py.curves.results.view import FitView
from pfda_py.design.curves.families import LOG_LINKED
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes

NO_SCALE = "scale applies to a response with a link, a log or a root."
# Besides these, a response over one domain can be drawn in its own units.
_SCALES = {"binomial": ("probability",), **dict.fromkeys(LOG_LINKED, ("rate",))}
OF_OUTCOMES = ("probability", "probit", "logit")


def observed_rows(fit: FitView, block: int, scale: str | None = None) -> tuple[Any, Array, Array]:
    """The domain, response and subject of each row; less the other domain's part, if any."""
    own, rows = fit.model.structure.blocks[block], fit.design.rows
    values = rows.responses[:, own.response]
    transform = fit.model.transforms[own.response]
    if scale == "response" and transform:
        values = transform.undone(on_link(fit, own.response))
    elif scale in ("rate", "response") and fit.model.encoding.links[own.response] == "log":
        values = values / np.exp(fit.model.encoding.offsets_of(rows)[:, own.response])
    elif scale != "probability" and len(fit.model.encoding.levels[own.response] or ()) != 2:
        values = on_link(fit, own.response)
        if fit.model.has_two_domains:
            part = fit.subjects.block_values(rows, block, fit.design.multipliers)
            whole = fit.levels_of(fit.subjects, rows)[0]
            values = values - (whole - fit.model.encoding.offsets_of(rows))[:, 0] + part
    seen = ~np.isnan(values)
    x = fit.model.encoding.axes[own.domain].from_numbers(rows.domains[seen, own.domain])
    return drawing.positions(x), values[seen], rows.subjects[seen]


def on_link(fit: FitView, r: int) -> Array:
    """A response's values on the scale of its curves."""
    rows, likelihood = fit.design.rows, fit.model.structure.likelihoods[r]
    values, seen = rows.responses[:, r].copy(), ~np.isnan(rows.responses[:, r])
    values[seen] = likelihood.on_link(Outcomes.bare(values[seen], fit.population.shape(r)))
    return values - fit.model.encoding.offsets_of(rows)[:, r]


def scales_of(fit: FitView, block: int) -> tuple[str, ...]:
    """Those that a block can be drawn on. The parts of an additive model add up on the link."""
    r, encoding = fit.model.structure.blocks[block].response, fit.model.encoding
    family, link = encoding.families[r], encoding.links[r]
    if family == "gaussian":
        return ()
    if fit.model.has_two_domains:
        return (link,)
    usual = ("response",) if family == "gamma" else _SCALES.get(family, ())
    return tuple(
        dict.fromkeys((*usual, link, "response", *["probability"] * (family == "ordinal")))
    )


def chosen_scale(fit: FitView, block: int, scale: str | None) -> str | None:
    """The scale to draw a block on; None for a continuous response as it was fitted."""
    if not (scales := scales_of(fit, block)):
        if scale not in (None, "link", "response"):
            raise PfdaError(NO_SCALE)
        return "response" if scale == "response" else None
    r, encoding = fit.model.structure.blocks[block].response, fit.model.encoding
    scale = encoding.links[r] if scale == "link" else scale or scales[0]
    check_choice("scale", scale, scales)
    return "probability" if scale == "response" and "probability" in scales else scale


def is_by_visit(fit: FitView) -> bool:
    """Whether the model knows scheduled visits alone, whose means are drawn as points."""
    return all(axis.visits for axis in fit.model.encoding.axes)


def is_ordinal(fit: FitView, block: int) -> bool:
    return fit.model.encoding.families[fit.model.structure.blocks[block].response] == "ordinal"


def draw_thresholds(fit: FitView, ax: Axes, block: int) -> None:
    """Rule off an ordinal response's categories, and name them."""
    r = fit.model.structure.blocks[block].response
    family, names = fit.model.structure.likelihoods[r], fit.model.encoding.levels[r] or ()
    if isinstance(family, Ordinal) and is_ordinal(fit, block) and not fit.model.has_two_domains:
        shape = fit.population.shape(r)
        for cut in family.thresholds(shape):
            ax.axhline(cut, color="0.6", linewidth=0.7, linestyle=":", zorder=0)
        centres = family.on_link(Outcomes.bare(np.arange(len(names)), shape))
        ax.secondary_yaxis("right").set_ticks(centres, list(map(drawing.plain, names)))


def in_group(fit: FitView, block: int, by: By, label: Any) -> Array:
    """The mask of the `observed_rows` that have a group's label."""
    rows, names = fit.design.rows, columns_of(by)
    seen = ~np.isnan(rows.responses[:, fit.model.structure.blocks[block].response])
    frame = fit.design.frame[names].iloc[rows.positions[seen]]
    cells = product(*(fit.averages.groups[name] for name in names))
    cell = (label,) if len(names) == 1 else next(c for c in cells if ":".join(map(str, c)) == label)
    return (frame == pd.Series(cell, names, dtype=object)).all(axis=1).to_numpy(dtype=bool)


def draw_proportions(
    fit: FitView,
    ax: Axes,
    block: int,
    scale: str,
    category: int | None = None,
    own: Any = ...,
    **style: Any,
) -> None:
    """The observed shares of ones, or of a `category`, among the rows `own`.

    Bins have about equal counts. On the link scale the averaging over subjects is undone.
    """
    rows, r = fit.design.rows, fit.model.structure.blocks[block].response
    seen = ~np.isnan(rows.responses[:, r])
    t, y = rows.domains[seen, 0][own], rows.responses[seen, r][own]
    if not len(t):
        return
    edges = np.quantile(t, np.linspace(0, 1, min(len(t) // 20 + 2, 21)))
    bins = np.unique(np.searchsorted(edges[:-1], t, side="right"), return_inverse=True)[1]
    weights = np.ones(len(t)) if rows.row_weights is None else rows.row_weights[seen][own]
    values = 1.0, t, y if category is None else y == category
    counts, times, ones = (np.bincount(bins, weights * each) for each in values)
    centres, heights = times / counts, ones / counts
    if scale != "probability":
        heights = LINKS[scale].quantile((ones + 0.5) / (counts + 1)) * np.sqrt(
            1 + fit.population.variance(block, centres) / LINKS[scale].variance
        )
    x = drawing.positions(fit.model.encoding.axes[0].from_numbers(centres))
    ax.plot(
        x, heights, "o", markersize=4, **style or {"color": "0.4", "label": "observed proportion"}
    )


def level_label(fit: FitView, block: int, scale: str | None = None) -> str:
    r, encoding = fit.model.structure.blocks[block].response, fit.model.encoding
    label = encoding.response_names[r]
    family, levels = fit.model.structure.likelihoods[r], encoding.levels[r]
    if scale == "response":
        label = transform.name if (transform := fit.model.transforms[r]) else label
    elif family.discrete:
        label = f"{scale or family.link} of {label}"
    if levels and encoding.families[r] == "binomial":
        label += f" = {levels[1]}"
    if fit.model.has_two_domains:
        label += f", part due to {fit.model.block_names[block]}"
    return label
