"""The observed rows in a plot, on the scales that their family allows."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.ordinal import Ordinal
from pfda_py.curves.results.view import FitView
from pfda_py.design.curves.families import COUNTS
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes

NO_SCALE = "scale applies to a binary response or a count."
_SCALES = {"binomial": ("probability", "probit"), **dict.fromkeys(COUNTS, ("rate", "log"))}
OF_OUTCOMES = _SCALES["binomial"]


def observed_rows(fit: FitView, block: int, scale: str | None = None) -> tuple[Any, Array, Array]:
    """The domain, response and subject of each row; less the other domain's part, if any."""
    own, rows = fit.model.structure.blocks[block], fit.design.rows
    values = rows.responses[:, own.response]
    if scale == "rate":
        values = values / np.exp(fit.model.encoding.offsets_of(rows)[:, own.response])
    elif fit.model.encoding.families[own.response] != "binomial":
        values = on_link(fit, own.response)
        if fit.model.driver == "additive":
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
    family = fit.model.encoding.families[fit.model.structure.blocks[block].response]
    return _SCALES.get(family, ())[fit.model.driver == "additive" :]


def chosen_scale(fit: FitView, block: int, scale: str | None) -> str | None:
    """The scale to draw a block on; None where there is no choice."""
    if not (scales := scales_of(fit, block)):
        if scale is not None:
            raise PfdaError(NO_SCALE)
        return None
    check_choice("scale", scale or scales[0], scales)
    return scale or scales[0]


def draw_thresholds(fit: FitView, ax: Axes, block: int) -> None:
    """Rule off an ordinal response's categories, and name them."""
    r = fit.model.structure.blocks[block].response
    family, names = fit.model.structure.likelihoods[r], fit.model.encoding.levels[r] or ()
    if type(family) is Ordinal and fit.model.driver != "additive":
        shape = fit.population.shape(r)
        for cut in family.thresholds(shape):
            ax.axhline(cut, color="0.6", linewidth=0.7, linestyle=":", zorder=0)
        centres = family.on_link(Outcomes.bare(np.arange(len(names)), shape))
        ax.secondary_yaxis("right").set_ticks(centres, list(map(drawing.plain, names)))


def draw_proportions(fit: FitView, ax: Axes, block: int, scale: str) -> None:
    """Observed proportions in bins of about equal counts; as probits, undoing the averaging."""
    rows, y = fit.design.rows, observed_rows(fit, block)[1]
    t = rows.domains[~np.isnan(rows.responses[:, fit.model.structure.blocks[block].response]), 0]
    edges = np.quantile(t, np.linspace(0, 1, min(len(t) // 20 + 2, 21)))
    bins = np.unique(np.searchsorted(edges[:-1], t, side="right"), return_inverse=True)[1]
    counts, ones = np.bincount(bins), np.bincount(bins, y)
    centres, heights = np.bincount(bins, t) / counts, ones / counts
    if scale == "probit":
        heights = ndtri((ones + 0.5) / (counts + 1)) * np.sqrt(
            1 + fit.population.variance(block, centres)
        )
    x = drawing.positions(fit.model.encoding.axes[0].from_numbers(centres))
    ax.plot(x, heights, "o", color="0.4", markersize=4, label="observed proportion")


def level_label(fit: FitView, block: int, scale: str | None = None) -> str:
    r, encoding = fit.model.structure.blocks[block].response, fit.model.encoding
    label = encoding.response_names[r]
    family, levels = fit.model.structure.likelihoods[r], encoding.levels[r]
    if family.discrete:
        label = f"{scale or family.link} of {label}"
    if levels and encoding.families[r] == "binomial":
        label += f" = {levels[1]}"
    if fit.model.driver == "additive":
        label += f", part due to {fit.model.block_names[block]}"
    return label
