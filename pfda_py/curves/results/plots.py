"""The plots of a curve result. Each takes `ax=` and returns the figure."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.results.families.figures import OF_OUTCOMES, ObservedRows
from pfda_py.curves.results.query import Query
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure
from pfda_py.results.prediction import probability

_SHOWN_COMPONENTS = 3
_SHOWN_SUBJECTS = 4


class CurvePlots(ObservedRows):
    """Plots of a curve model."""

    def plot(
        self, *, of: str | None = None, alpha: float = 0.05, scale: str | None = None
    ) -> Figure:
        """The mean, the leading components and a few subjects; a row a block or level, or `of`.

        A binary response is drawn on the `scale` "probability" (the default) or "probit", and a
        count on "rate" (the default) or "log".
        """
        names = self.model.set_names if of is None else (of,)
        scales = [
            scale if scale in self._scales(self.model.find_block(name)) else None for name in names
        ]
        if not any(scales):
            self._scale(max(map(self.model.find_block, names), key=self._scales), scale)
        figure, grid = drawing.new_figure(len(names), 2 if self._data is None else 3)
        for name, own, row in zip(names, scales, grid, strict=True):
            if of is None and self.model.find_level(name):
                self.plot_scree(ax=row[0])
            else:
                self.plot_mean(of=name, alpha=alpha, scale=own, ax=row[0])
            self.plot_components(of=name, alpha=alpha, ax=row[1])
            if self._data is not None:
                self.plot_subjects(
                    None
                    if self.model.structure.nested
                    else self._subjects.ids[self._typical(names[0])],
                    of=name,
                    alpha=alpha,
                    scale=own,
                    ax=row[2],
                )
        return figure

    def plot_mean(
        self,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        scale: str | None = None,
        by: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """The mean curve at the average covariates, or each group's, with its band, over the data.

        For a binary response the data are proportions, and a probability averages over subjects.
        A rate is that of the median subject.
        """
        block = self.model.find_block(of)
        scale = self._scale(block, scale)
        curve: Any = self.probability_curve if scale == "probability" else self.mean_curve
        band, ax = (
            curve(of=of, alpha=alpha, simultaneous=simultaneous, covariates="mean", by=by),
            drawing.axes(ax),
        )
        band = _as_rate(band) if scale == "rate" else band
        self._draw_thresholds(ax, block)
        if by is not None:
            self._draw_groups(ax, band, block, by, scale)
            return drawing.finish(
                ax, f"Mean by {by}", band.index.unique(1), self._level_label(block, scale)
            )
        if self._data is not None and scale not in OF_OUTCOMES:
            drawing.draw_points(ax, *self._observed(block, scale)[:2])
        elif self._data is not None and scale and self.driver != "additive":
            self._draw_proportions(ax, block, scale)
        drawing.draw_band(ax, band)
        title = "Mean at average covariates" if len(self.params) else "Mean"
        return drawing.finish(ax, title, band.index, self._level_label(block, scale))

    def plot_components(
        self,
        components: Any = None,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Components with their bands: those numbered or named, by default the first three."""
        bands = self.component_curves(of=of, alpha=alpha, simultaneous=simultaneous)
        labels, ax = self._choose(components, of, _SHOWN_COMPONENTS), drawing.axes(ax)
        drawing.draw_zero(ax)
        for label in labels:
            band = _part(bands, label)
            drawing.draw_band(ax, band, f"{label} ({self.explained_variance_ratio[label]:.0%})")
        title = "Components" if labels else f"{of} needs no component"
        return drawing.finish(ax, title, Query.read(self._population, None, of).index, "component")

    def plot_modes(
        self, component: Any = None, *, of: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """The mean plus and minus two standard deviations of a component.

        Left out, `component` is each in turn, or the first if `ax` is given.
        """
        labels = self._choose(component, of, None if ax is None else 1)
        if not labels:
            raise PfdaError(f"{of} has no component.")
        if ax is not None and len(labels) > 1:
            raise PfdaError("One ax holds one component: name one, or leave ax out.")
        panels = [ax] if ax is not None else drawing.panels(len(labels))
        mean = self.mean_curve(of=of, covariates="mean")["estimate"]
        curves, x = self.component_curves(of=of), drawing.positions(mean.index)
        for label, panel in zip(labels, panels, strict=True):
            swing = 2 * np.sqrt(self.variances[label]) * _part(curves, label)["estimate"]
            panel.plot(x, mean, color="0.2", label="mean")
            panel.plot(x, mean + swing, "--", color="C3", label="+2 sd")
            panel.plot(x, mean - swing, ":", color="C0", label="-2 sd")
            title = f"{label} ({self.explained_variance_ratio[label]:.1%})"
            drawing.finish(panel, title, mean.index, self._level_label(self.model.find_block(of)))
        return panels[0].figure

    def plot_subjects(
        self,
        subjects: Any = None,
        *,
        of: str | None = None,
        alpha: float = 0.05,
        scale: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Subjects' curves with their data; by default four that span the first component."""
        block = self.model.find_block(of)
        which = self._typical(of) if subjects is None else self._find_subjects(subjects, of)
        ids, outer = self._units(of)[0].ids[pd.unique(which)], self.model.find_level(of) == 0
        bands = self.subject_curves(ids, of=of, alpha=alpha)
        scale = self._scale(block, scale)
        x, y, owners = self._observed(block, scale)
        owners = self._design.rows.homes[owners] if outer else owners
        if scale in ("probability", "rate"):
            bands = _as_rate(bands) if scale == "rate" else _as_probability(bands)
        ax, opacity = drawing.axes(ax), 0.07 if scale in OF_OUTCOMES else 0.2
        self._draw_thresholds(ax, block)
        for place, (code, name) in enumerate(zip(pd.unique(which), ids, strict=True)):
            colour = drawing.draw_band(
                ax, _part(bands, name), f"{ids.name} {name}", opacity=opacity
            )
            own = owners == code
            if scale in OF_OUTCOMES:
                drawing.draw_outcomes(ax, x[own], y[own], colour, place / len(ids))
            elif outer:
                drawing.draw_points(ax, x[own], y[own], colour, most_opaque=0.3)
            else:
                ax.plot(x[own], y[own], "o", color=colour, markersize=4)
        label = self._level_label(block, scale)
        return drawing.finish(
            ax, "Clusters" if outer else "Subjects", bands.index.unique(1), label, legend_above=True
        )

    def plot_scree(self, *, ax: Axes | None = None) -> Figure:
        """Each component's share of the variance."""
        ax, shares = drawing.axes(ax), self.explained_variance_ratio
        k = self._population.shown.k
        colours = [f"C{s}" for s, count in enumerate(k) for _ in range(count)]
        bars = ax.bar(list(map(drawing.plain, shares.index)), 100 * shares, color=colours)
        ax.bar_label(bars, fmt="%.1f", fontsize="small")
        if len(k) > 1 or len(shares) > 8:
            ax.set_xticks(ax.get_xticks(), ax.get_xticklabels(), rotation=40, ha="right")
        return drawing.finish(ax, "Variance explained", "", "share (%)")

    def plot_covariance(self, *, of: str | None = None, ax: Axes | None = None) -> Figure:
        """The covariance surface of the subjects' curves."""
        surface, ax = self.covariance(of=of), drawing.axes(ax)
        drawing.draw_heatmap(ax, surface, "covariance")
        title = f"Covariance of {self._level_label(self.model.find_block(of))}"
        return drawing.finish(ax, title, surface.columns, drawing.domain_label(surface.index))

    def plot_cross_correlation(self, *, of: Any = None, ax: Axes | None = None) -> Figure:
        """The correlation surface of two blocks' curves."""
        surface, ax = self.cross_correlation(of=of), drawing.axes(ax)
        first, second = of or self.model.block_names
        drawing.draw_heatmap(ax, surface, "correlation", limit=1.0)
        x, y = drawing.domain_label(surface.columns), drawing.domain_label(surface.index)
        if x == y:
            x, y = f"{x} of {second}", f"{y} of {first}"
        return drawing.finish(ax, "Cross-correlation", x, y)

    def plot_surface(self, subject: Any = None, *, ax: Axes | None = None) -> Figure:
        """An additive model's mean, or one subject's surface, in 3-D with the data."""
        if self.driver != "additive":
            raise PfdaError("A surface needs two domains, as in y ~ t %&% x %|% id.")
        if ax is not None and ax.name != "3d":
            raise PfdaError("The surface needs 3-D axes: figure.add_subplot(projection='3d').")
        rows, names = self._design.rows, self.model.block_names
        if subject is None:
            curves = [self.mean_curve(of=name, covariates="mean") for name in names]
            shown = np.arange(len(rows.subjects))[:: len(rows.subjects) // 2000 + 1]
        else:
            curves = [self.subject_curves([subject], of=name) for name in names]
            shown = np.flatnonzero(rows.subjects == self._find_subjects([subject])[0])
        grids = [Query.read(self._population, None, name).points for name in names]
        heights = np.add.outer(*(curve["estimate"].to_numpy() for curve in curves))
        ax = drawing.axes(ax, projection="3d")
        ax.plot_surface(*np.meshgrid(*grids, indexing="ij"), heights, cmap="viridis", alpha=0.8)
        if self.family != "binomial":
            ax.scatter(*rows.domains[shown].T, self._on_link(0)[shown], s=5, color="0.3")
        ax.set_zlabel(drawing.plain(self.model.endog_names), labelpad=8)
        ax.xaxis.labelpad = ax.yaxis.labelpad = 8
        ax.set_box_aspect(None, zoom=0.88)
        axes = self.model.encoding.axes
        x, y = (f"{axis.name} ({axis.unit})" if axis.unit else axis.name for axis in axes)
        return drawing.finish(ax, "Mean" if subject is None else f"{rows.ids.name} {subject}", x, y)

    def plot_residuals(
        self, against: str = "fitted", *, of: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Residuals of the response `of` against "fitted" values or a domain, by its name."""
        encoding, rows = self.model.encoding, self._design.rows
        check_choice("against", against, ("fitted", *encoding.domain_names))
        r, ax = self.model.find_response(of), drawing.axes(ax)
        x: pd.Index[Any] = pd.Index(self._fitted[:, r], name="fitted")
        if against != "fitted":
            d = encoding.domain_names.index(against)
            x = encoding.axes[d].from_numbers(rows.domains[:, d])
        drawing.draw_zero(ax)
        residuals = rows.responses[:, r] - self._fitted[:, r]
        drawing.draw_points(ax, drawing.positions(x), residuals, "C0")
        return drawing.finish(ax, f"Residuals of {encoding.response_names[r]}", x, "residual")

    def _draw_groups(
        self, ax: Axes, bands: pd.DataFrame, block: int, by: str, scale: str | None
    ) -> None:
        for level in bands.index.unique(0):
            colour = drawing.draw_band(ax, _part(bands, level), f"{by} = {level}")
            if scale not in OF_OUTCOMES and self._data is not None:
                rows, (x, y, _) = self._design.rows, self._observed(block, scale)
                seen = ~np.isnan(rows.responses[:, self.model.structure.blocks[block].response])
                own = (self._design.frame[by].iloc[rows.positions[seen]] == level).to_numpy(
                    dtype=bool
                )
                drawing.draw_points(ax, x[own], y[own], colour, most_opaque=0.3)

    def _typical(self, of: str | None) -> Array:
        """Well-observed subjects at even quantiles of the first score, or their clusters."""
        block, level = self.model.find_block(of), self.model.find_level(of)
        counts = np.bincount(self._observed(block)[2], minlength=self.n_subjects)
        seen = np.flatnonzero(counts >= np.quantile(counts, 0.75))
        scores = self._scores[0].to_numpy()[seen, self._population.columns(block, level).start]
        distinct = np.unique((scores / (np.ptp(scores) or 1.0)).round(6), return_index=True)[1]
        places = np.linspace(0.05, 0.95, _SHOWN_SUBJECTS) * (len(distinct) - 1)
        typical = seen[distinct[places.round().astype(int)]]
        return self._design.rows.homes[typical] if level == 0 else typical

    def _choose(self, components: Any, of: str | None, most: int | None) -> list[str]:
        labels = list(Query.read(self._population, None, of).labels)
        if components is None:
            return labels[:most]
        named: dict[Any, str] = dict(enumerate(labels, 1)) | {label: label for label in labels}
        wanted = list(components) if pd.api.types.is_list_like(components) else [components]
        if not wanted or any(each not in named for each in wanted):
            raise PfdaError(f"Components go by 1 to {len(labels)} or {labels}, not {components!r}.")
        return [named[each] for each in wanted]


def _as_probability(band: pd.DataFrame) -> pd.DataFrame:
    ends = {end: probability(band[end]) for end in ("lower", "upper")}
    return band.assign(estimate=probability(band["estimate"], band["se"] ** 2), **ends)


def _as_rate(band: pd.DataFrame) -> pd.DataFrame:
    return band.apply(np.exp)


def _part(bands: pd.DataFrame, label: Any) -> pd.DataFrame:
    return bands[bands.index.get_level_values(0) == label].droplevel(0)
