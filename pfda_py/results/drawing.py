"""Small pieces shared by all plots. matplotlib is imported only when something is drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError

Axes = Any
Figure = Any
_BINS = 8


def new_figure(rows: int = 1, columns: int = 1, **axes_options: Any) -> tuple[Figure, Array]:
    """A figure with a grid (rows, columns) of axes."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    size = (6.4, 4.4) if rows == columns == 1 else (4.4 * columns, 3.4 * rows)
    return plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, subplot_kw=axes_options
    )


def axes(ax: Axes | None, **options: Any) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        return new_figure(**options)[1][0, 0]
    if not hasattr(ax, "fill_between"):
        raise PfdaError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. From an array of axes, "
            "pick one, as in ax=axes[0]."
        )
    return ax


def panels(count: int, ax: Axes | None = None) -> list[Axes]:
    """The caller's axes for every panel, or those of a new figure, at most three to a row."""
    if ax is not None:
        return [axes(ax)] * count
    columns = 2 if count == 4 else min(count, 3)
    grid = list(new_figure(-(-count // columns), columns)[1].ravel())
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def compose(plots: list[Callable[..., Figure]]) -> Figure:
    """One figure with a panel for each function that takes `ax`."""
    figures = [plot(ax=ax) for plot, ax in zip(plots, panels(len(plots)), strict=True)]
    return figures[0]


def plain(text: object) -> str:
    """Text that matplotlib will neither read as mathematics nor hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def positions(index: "pd.Index[Any]") -> Any:
    """Points of a domain as matplotlib can place them: durations become days, labels places."""
    if isinstance(index, pd.CategoricalIndex):
        return pd.Index(index.codes + 1.0, name=index.name)
    return index / pd.Timedelta(days=1) if isinstance(index, pd.TimedeltaIndex) else index


def domain_label(index: "pd.Index[Any]") -> str:
    return f"{index.name} (days)" if isinstance(index, pd.TimedeltaIndex) else str(index.name)


def draw_band(
    ax: Axes, band: pd.DataFrame, label: object = None, opacity: float = 0.2, **style: Any
) -> Any:
    """Draw a curve with its band, and return its colour."""
    x, name = positions(band.index), None if label is None else plain(label)
    (line,) = ax.plot(x, band["estimate"], label=name, linewidth=1.8, zorder=3, **style)
    ax.fill_between(
        x, band["lower"], band["upper"], color=line.get_color(), alpha=opacity, linewidth=0
    )
    return line.get_color()


def draw_visits(ax: Axes, band: pd.DataFrame, label: object, place: int, count: int) -> Any:
    """As `draw_band`, with points and error bars. Each of `count` groups has its own `place`."""
    x, name = positions(band.index), None if label is None else plain(label)
    if len(x) > 1:
        x = x + (x[1:] - x[:-1]).min() * 0.3 * (place - (count - 1) / 2) / max(count, 2)
    margins = np.abs(band[["lower", "upper"]].sub(band["estimate"], axis=0).to_numpy().T)
    bars = ax.errorbar(x, band["estimate"], margins, fmt="o-", label=name, capsize=3, zorder=3)
    return bars.lines[0].get_color()


def label_visits(axis: Any, visits: "pd.CategoricalIndex[Any]") -> None:
    labels = list(map(plain, visits.categories))
    axis.set_ticks(np.arange(1, len(labels) + 1), labels)
    if axis.axis_name == "x" and sum(map(len, labels)) > 36:
        axis.set_tick_params(labelrotation=45)


def draw_zero(ax: Axes, level: float = 0.0) -> None:
    ax.axhline(level, color="0.5", linewidth=0.7, zorder=0)


def draw_points(ax: Axes, x: Any, y: Any, color: Any = "0.55", most_opaque: float = 0.8) -> None:
    """Scatter points, fainter the more there are; beyond 20,000 an even selection of them."""
    keep = np.unique(np.linspace(0, len(y) - 1, min(len(y), 20_000)).astype(int))
    opacity = float(np.clip(12 / np.sqrt(len(keep) + 1), 0.1, most_opaque))
    ax.plot(x[keep], y[keep], ".", color=color, markersize=3.5, alpha=opacity, zorder=1)


def draw_outcomes(ax: Axes, x: Any, y: Array, color: Any, place: float) -> None:
    """Mark ones along the top of the axes and zeros along the bottom, moved in by `place`."""
    inset = 0.02 + 0.1 * place
    ax.margins(y=0.2)
    heights = np.where(y == 1, 1 - inset, inset)
    ax.plot(x, heights, "o", color=color, markersize=3.5, transform=ax.get_xaxis_transform())


def draw_heatmap(ax: Axes, surface: pd.DataFrame, label: str, limit: float | None = None) -> None:
    """Colour a surface, rows on the vertical axis, with white at zero."""
    limit = limit or float(np.nanmax(np.abs(surface.to_numpy()))) or 1.0
    x, y = positions(surface.columns), positions(surface.index)
    if isinstance(surface.index, pd.CategoricalIndex):
        label_visits(ax.yaxis, surface.index)
    mesh = ax.pcolormesh(x, y, surface.to_numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.figure.colorbar(mesh, ax=ax, label=plain(label))


def finish(
    ax: Axes, title: str, x: "str | pd.Index[Any]", y: str, *, legend_above: bool = False
) -> Figure:
    """Label the axes, add a legend if anything is named, and return the figure."""
    if isinstance(x, pd.DatetimeIndex):
        ax.tick_params(axis="x", labelrotation=30)
    if isinstance(x, pd.CategoricalIndex):
        label_visits(ax.xaxis, x)
    ax.set_title(plain(title))
    ax.set_xlabel(plain(x if isinstance(x, str) else domain_label(x)))
    ax.set_ylabel(plain(y))
    if 0 < len(labels := ax.get_legend_handles_labels()[1]) <= 12:
        columns = 2 if len(labels) > 3 and max(map(len, labels)) < 14 else 1
        place: dict[str, Any] = {"ncols": columns}
        if legend_above:
            columns = int(np.clip(36 // (max(map(len, labels)) + 2), 1, 4))
            place = {"ncols": columns, "loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
            place |= {"handlelength": 1.0, "columnspacing": 1.0, "borderaxespad": 0.1}
            ax.set_title(plain(title), pad=11 + 13 * -(-len(labels) // columns))
        ax.legend(fontsize="small", framealpha=0.8, edgecolor="none", **place)
    return ax.figure


def draw_normal(ax: Axes, residuals: Array, labels: "pd.Index[Any]") -> None:
    """A normal plot, with the labels of up to three rows that are far out."""
    order = np.argsort(residuals)
    expected = np.empty(len(order))
    expected[order] = ndtri((np.arange(len(order)) + 0.5) / len(order))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.7)
    draw_points(ax, expected[order], residuals[order], "C0")
    far = np.abs(residuals) * (np.abs(residuals) > -ndtri(0.025 / len(order)))
    name_largest(ax, expected, residuals, far, labels)
    finish(ax, "Normal plot", "normal quantile", "left-out residual")


def draw_spread(ax: Axes, x: Array, shown: "pd.Index[Any]", residuals: Array) -> None:
    """Plot absolute residuals against `shown`, with their root mean square in bins of `x`."""
    places = positions(shown)
    draw_points(ax, places, np.abs(residuals))
    bins = quantile_bins(x)
    middles = [
        np.flatnonzero(bins == b)[np.argsort(x[bins == b])[np.sum(bins == b) // 2]]
        for b in range(bins.max() + 1)
    ]
    ax.axhline(1, color="0.5", linewidth=0.7)
    ax.plot(places[middles], np.sqrt(bin_means(bins, residuals**2)), "o-", color="C3")
    finish(ax, f"Spread against {shown.name}", shown, "size of left-out residual")


def name_largest(ax: Axes, x: Array, y: Array, sizes: Array, labels: "pd.Index[Any]") -> None:
    """Write the labels of the three points with the largest positive `sizes`."""
    for j in np.argsort(-sizes)[: min(3, np.count_nonzero(sizes > 0))]:
        ax.annotate(
            plain(labels[j]),
            (x[j], y[j]),
            (-4, 0),
            textcoords="offset points",
            ha="right",
            va="center",
            fontsize="small",
        )


def quantile_bins(x: Array) -> Array:
    edges = np.quantile(x, np.linspace(0, 1, _BINS + 1)[1:-1])
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


def bin_means(bins: Array, values: Array) -> Array:
    return np.bincount(bins, values) / np.bincount(bins)
