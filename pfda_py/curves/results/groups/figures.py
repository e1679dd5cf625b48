"""The plots of differences, smooth terms and centiles. Each takes `ax=` and returns the figure."""

from typing import Any

import pandas as pd

from pfda_py.curves.results.plots import CurvePlots
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure


class GroupPlots(CurvePlots):
    """Each passes its other arguments to the method that gives its table."""

    def plot_difference(
        self, by: str, at: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """Each group's `difference` from the reference, with its band."""
        bands, ax = self.difference(by, at, **options), drawing.axes(ax)
        (reference,) = (
            level for level in self._averages.groups[by] if level not in bands.index.unique(0)
        )
        _draw(ax, bands, f"{{}} - {_escaped(reference)}")
        scale = options.get("scale") if options.get("scale") == "probability" else None
        label = self._level_label(self.model.find_block(options.get("of")), scale)
        label = f"{'slope of ' * options.get('deriv', 0)}{label}"
        kind = "simultaneous" if options.get("simultaneous") else "pointwise"
        return drawing.finish(ax, f"Difference by {by} ({kind} band)", bands.index.unique(1), label)

    def plot_term(
        self, term: str, at: Any = None, *, ax: Axes | None = None, **options: Any
    ) -> Figure:
        """A smooth term's `term_curve`, with its band."""
        bands, ax = self.term_curve(term, at, **options), drawing.axes(ax)
        _draw(ax, bands, "{}")
        return drawing.finish(ax, term, bands.index.unique(-1), "effect")

    def plot_centiles(self, *arguments: Any, ax: Axes | None = None, **options: Any) -> Figure:
        """The `centiles`: over the data, unless covariates are set."""
        curves, ax = self.centiles(*arguments, **options), drawing.axes(ax)
        block = self.model.find_block(options.get("of"))
        scale = self._scale(block, None)
        if self._data is not None and not isinstance(options.get("covariates"), dict):
            drawing.draw_points(ax, *self._observed(block, scale)[:2])
        parts = (
            curves.groupby(level=0, sort=False) if curves.index.nlevels > 1 else [(None, curves)]
        )
        for place, (group, part) in enumerate(parts):
            x = drawing.positions(part.index.get_level_values(-1))
            for j, (level, values) in enumerate(part.items()):
                label = None if j or group is None else drawing.plain(group)
                ax.plot(x, values, color=f"C{place}", linewidth=1, label=label)
                text = (
                    f" {float(str(level)) * (100 if curves.columns.to_numpy().max() < 1 else 1):g}"
                )
                ax.annotate(text, (x[-1], values.iloc[-1]), va="center", fontsize="x-small")
        return drawing.finish(
            ax, "Centiles", curves.index.unique(-1), self._level_label(block, scale)
        )


def _escaped(level: object) -> str:
    return str(level).replace("{", "{{").replace("}", "}}")


def _draw(ax: Axes, bands: pd.DataFrame, label: str) -> None:
    drawing.draw_zero(ax)
    if bands.index.nlevels == 1:
        drawing.draw_band(ax, bands)
        return
    for level, band in bands.groupby(level=0, sort=False):
        drawing.draw_band(ax, band.droplevel(0), label.format(level))
