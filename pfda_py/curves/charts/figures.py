"""The worm plot of a chart, and its medians with their bands."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pfda_py.curves.charts.model import spread_codes
from pfda_py.curves.charts.view import ChartView
from pfda_py.curves.results.figures.groups import draw_bands
from pfda_py.results import drawing
from pfda_py.results.bands import normal_critical
from pfda_py.results.drawing import Axes, Figure

_MOST_PANELS, _ROWS_A_PANEL = 6, 50


def plot_worms(fit: ChartView) -> Figure:
    """Normal plots less their diagonal, by stretches of the domain (van Buuren and Fredriks, 2001).

    Each level of `spread` has a worm. The band is that of the smallest one's independent rows.
    """
    rows, encoding = fit.design.rows, fit.model.encoding
    z, times, axis = fit.z(rows), rows.domains[:, 0], encoding.axes[0]
    count = int(np.clip(len(z) // _ROWS_A_PANEL, 1, _MOST_PANELS))
    edges = np.quantile(times, np.arange(1, count) / count)
    bins = np.unique(np.searchsorted(edges, times), return_inverse=True)[1]
    codes, panels = np.full(len(z), spread_codes(rows)), drawing.panels(bins.max() + 1)
    for place, ax in enumerate(panels):
        own, sizes = bins == place, []
        for code in np.unique(codes[own]):
            ordered = np.sort(z[own & (codes == code)])
            sizes.append(len(ordered))
            expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
            named = encoding.spread_levels and not place
            label = drawing.plain(encoding.spread_levels[code]) if named else None
            ax.plot(expected, ordered - expected, ".", color=f"C{code}", markersize=3, label=label)
        grid = np.linspace(-1, 1, 101) * ndtri(0.5 / max(sizes))
        shares, density = ndtr(grid), np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        margin = normal_critical(0.05) * np.sqrt(shares * (1 - shares) / min(sizes)) / density
        ax.fill_between(grid, -margin, margin, color="0.9", linewidth=0, zorder=0)
        drawing.draw_zero(ax)
        low, high = (axis.show(each) for each in (times[own].min(), times[own].max()))
        title = f"{axis.name} {low}" + f" to {high}" * (low != high)
        drawing.finish(ax, title, "normal quantile", "z-score less the quantile")
    limit = max(np.abs(ax.get_ylim()).max() for ax in panels)
    for ax in panels:
        ax.set_ylim(-limit, limit)
    return panels[0].figure


def plot_medians(fit: ChartView, bands: pd.DataFrame, title: str, ax: Axes | None) -> Figure:
    """The `bands` of one curve, or of each group's, over the data."""
    ax, encoding = drawing.axes(ax), fit.model.encoding
    if fit.data is not None:
        x = drawing.positions(encoding.axes[0].from_numbers(fit.data.rows.domains[:, 0]))
        drawing.draw_points(ax, x, fit.data.rows.responses[:, 0])
    draw_bands(ax, bands, null=None)
    return drawing.finish(ax, title, bands.index.unique(-1), encoding.response_names[0])
