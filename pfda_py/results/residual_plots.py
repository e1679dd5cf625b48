"""Panels that diagnose standardised residuals, for every kind of model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes

_BINS = 8


def draw_normal(ax: Axes, residuals: Array, labels: "pd.Index[Any]") -> None:
    """A normal plot, with the labels of up to three rows that are far out."""
    order = np.argsort(residuals)
    expected = np.empty(len(order))
    expected[order] = ndtri((np.arange(len(order)) + 0.5) / len(order))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.7)
    drawing.draw_points(ax, expected[order], residuals[order], "C0")
    far = np.abs(residuals) * (np.abs(residuals) > -ndtri(0.025 / len(order)))
    name_largest(ax, expected, residuals, far, labels)
    drawing.finish(ax, "Normal plot", "normal quantile", "left-out residual")


def draw_spread(ax: Axes, x: Array, shown: "pd.Index[Any]", residuals: Array) -> None:
    """Plot absolute residuals against `shown`, with their root mean square in bins of `x`."""
    positions = drawing.positions(shown)
    drawing.draw_points(ax, positions, np.abs(residuals))
    bins = quantile_bins(x)
    middles = [
        np.flatnonzero(bins == b)[np.argsort(x[bins == b])[np.sum(bins == b) // 2]]
        for b in range(bins.max() + 1)
    ]
    ax.axhline(1, color="0.5", linewidth=0.7)
    ax.plot(positions[middles], np.sqrt(bin_means(bins, residuals**2)), "o-", color="C3")
    drawing.finish(ax, f"Spread against {shown.name}", shown, "size of left-out residual")


def name_largest(ax: Axes, x: Array, y: Array, sizes: Array, labels: "pd.Index[Any]") -> None:
    """Write the labels of the three points with the largest positive `sizes`."""
    for j in np.argsort(-sizes)[: min(3, np.count_nonzero(sizes > 0))]:
        ax.annotate(
            drawing.plain(labels[j]),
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
