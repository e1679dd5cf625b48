"""The plot of reference curves, with a panel for each group and any subject on top."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.results.figures.observed import (
    chosen_scale,
    in_group,
    level_label,
    observed_rows,
)
from pfda_py.curves.results.groups.features import LEVELS, one_subject, shares_of
from pfda_py.curves.results.view import FitView
from pfda_py.design import Rows
from pfda_py.design.columns.table import read_table
from pfda_py.design.covariates.averages import with_parts
from pfda_py.design.curves.settings import settable_columns
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure

# Labels lie at least this share of the axes' height apart.
_LABEL_GAP = 0.045

Centiles = Callable[..., pd.DataFrame]


def plot_centiles(
    fit: FitView,
    centiles: Centiles,
    at: Any = None,
    levels: Sequence[float] = LEVELS,
    *,
    given: Any = None,
    ax: Axes | None = None,
    fan: bool = True,
    **options: Any,
) -> Figure:
    """Draw what the method `centiles` gives; if `fan`, also for the subject that is `given`."""
    rows, shares, own = None, shares_of(levels), dict(options)
    if given is not None:
        rows = one_subject(fit, given, options.get("covariates", "mean"), options.get("by"))[0]
        frame = fit.with_subject(given)
        table = read_table(frame, list(map(str, frame.columns)))
        frame = with_parts(table, fit.model.encoding.formula, frame).to_frame()
        last = frame.iloc[[rows.positions[rows.domains[:, 0].argmax()]]]
        names = settable_columns(fit.model.encoding, timed=False)
        options["covariates"] = {name: last[name].iloc[0] for name in names}
    curves, block = centiles(at, levels, **options), fit.model.find_block(options.get("of"))
    parts = {None: curves}
    if curves.index.nlevels > 1:
        parts = {group: curves.loc[group] for group in curves.index.unique(0)}
    x, y, label = _data(fit, block, options)
    panels = drawing.panels(len(parts)) if ax is None else [ax] * len(parts)
    for place, ((group, part), panel) in enumerate(zip(parts.items(), panels, strict=True)):
        title = "Centiles" if group is None else f"{curves.index.names[0]} = {group}"
        if len(y):
            seen = ... if group is None else in_group(fit, block, _columns(fit, curves), group)
            drawing.draw_points(panel, x[seen], y[seen], "0.6", most_opaque=0.5)
        shared = ax is not None and group is not None
        _draw_curves(panel, part, shares, f"C{place * shared}", title if shared else None)
        if rows is not None:
            later = _draw_subject(fit, panel, rows, block, options.get("scale"), part.index)
            if len(later) and fan:
                _draw_fan(panel, centiles(later, levels, given=given, **own))
        drawing.finish(panel, "Centiles" if shared else title, part.index, label)
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel, part in dict(zip(panels, parts.values(), strict=True)).items():
        panel.set_ylim(limits.min(), limits.max())
        _label_curves(panel, part, shares)
    return panels[0].figure


def _columns(fit: FitView, curves: pd.DataFrame) -> list[str]:
    """Those that make the groups. A chart adds its `spread` to those that were asked for."""
    name = str(curves.index.names[0])
    return [name] if name in fit.averages.groups else name.split(":")


def _data(fit: FitView, block: int, options: dict[str, Any]) -> tuple[Any, Array, str]:
    """The rows to draw, on the scale of the centiles, and the name of that scale."""
    encoding, wanted = (
        fit.model.encoding,
        fit.data and not isinstance(options.get("covariates"), Mapping),
    )
    if encoding.families == ("lms",):
        if not wanted:
            return None, np.empty(0), encoding.response_names[0]
        x = drawing.positions(encoding.axes[0].from_numbers(fit.design.rows.domains[:, 0]))
        return x, fit.design.rows.responses[:, 0], encoding.response_names[0]
    own = options.get("scale") == "response" or fit.model.structure.discrete[block]
    scale = chosen_scale(fit, block, "response" if own else None)
    x, y = observed_rows(fit, block, scale)[:2] if wanted else (None, np.empty(0))
    return x, y, level_label(fit, block, scale)


def _draw_curves(
    ax: Axes, curves: pd.DataFrame, shares: Array, colour: str, name: str | None
) -> None:
    """The median is bold, and the outer centiles are dashed."""
    for j, (share, values) in enumerate(zip(shares, curves.to_numpy().T, strict=True)):
        ax.plot(
            drawing.positions(curves.index),
            values,
            "--" if abs(share - 0.5) > 0.44 else "-",
            color=colour,
            linewidth=2 if share == 0.5 else 1,
            label=None if j or name is None else drawing.plain(name),
        )


def _label_curves(ax: Axes, curves: pd.DataFrame, shares: Array) -> None:
    """At the curves' ends, moved apart where they would collide."""
    order, x = np.argsort(shares), drawing.positions(curves.index)
    steps = _LABEL_GAP * np.ptp(ax.get_ylim()) * np.arange(len(order))
    ends = np.clip(curves.to_numpy()[x.argmax(), order], *ax.get_ylim()) - steps
    heights = (np.maximum.accumulate(ends) + np.minimum.accumulate(ends[::-1])[::-1]) / 2 + steps
    for share, height in zip(shares[order], heights, strict=True):
        place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(
            f"{100 * share:g}", (x.max(), height), fontsize="small", annotation_clip=False, **place
        )
    low, high = ax.get_xlim()
    ax.set_xlim(low, high + (high - low) * 0.03)


def _draw_subject(
    fit: FitView, ax: Axes, rows: Rows, r: int, scale: str | None, index: "pd.Index[Any]"
) -> "pd.Index[Any]":
    """Draw its values of response r, and return the points of `index` that come after them."""
    axis, order = fit.model.encoding.axes[0], np.argsort(rows.domains[:, 0])
    order = order[~np.isnan(rows.responses[order, r])]
    times, values = rows.domains[order, 0], rows.responses[order, r]
    offsets = fit.model.encoding.offsets_of(rows)[order, r]
    values = values / np.exp(offsets) if fit.model.structure.discrete[r] else values - offsets
    if scale == "response" and (transform := fit.model.transforms[r]):
        values = transform.undone(values)
    name = drawing.plain(f"{rows.ids.name} {rows.ids[0]}")
    ax.plot(
        drawing.positions(axis.from_numbers(times)),
        values,
        "o-",
        color="C3",
        markersize=4,
        label=name,
        zorder=4,
    )
    return index[axis.to_numbers(index) > times.max(initial=-np.inf)]


def _draw_fan(ax: Axes, curves: pd.DataFrame) -> None:
    fan, x = np.sort(curves.to_numpy()).T, drawing.positions(curves.index)
    for j in range(len(fan) // 2):
        label = None if j else "its own centiles"
        ax.fill_between(x, fan[j], fan[-1 - j], color="C3", alpha=0.15, linewidth=0, label=label)
    if len(fan) % 2:
        ax.plot(x, fan[len(fan) // 2], color="C3", linewidth=1)
