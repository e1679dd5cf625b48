"""The plots of means, components, subjects and covariances."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.results.estimates import (
    component_curves,
    component_variances,
    covariance_surface,
    cross_correlation,
    explained_variance_ratio,
)
from pfda_py.curves.results.figures.observed import (
    OF_OUTCOMES,
    chosen_scale,
    draw_proportions,
    draw_thresholds,
    in_group,
    is_by_visit,
    is_ordinal,
    level_label,
    observed_rows,
    on_link,
    scales_of,
)
from pfda_py.curves.results.groups.means import mean_curve
from pfda_py.curves.results.groups.settings import MEAN, By, Covariates, group_index
from pfda_py.curves.results.predictions import subject_curves
from pfda_py.curves.results.view import FitView
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes, Figure

_SHOWN_COMPONENTS = 3
_SHOWN_SUBJECTS = 4
_STYLES = ("-", "--", ":", "-.")


def plot(
    fit: FitView, *, of: str | None = None, alpha: float = 0.05, scale: str | None = None
) -> Figure:
    names = tuple(fit.model.curve_names) if of is None else (of,)
    scales = [
        scale
        if scale in (*scales_of(fit, fit.model.find_block(name)), "link", "response")
        else None
        for name in names
    ]
    if not any(scales):
        chosen_scale(fit, max(map(fit.model.find_block, names), key=partial(scales_of, fit)), scale)
    figure, grid = drawing.new_figure(len(names), 2 if fit.data is None else 3)
    for name, own, row in zip(names, scales, grid, strict=True):
        if of is None and fit.model.find_level(name):
            plot_scree(fit, ax=row[0])
        else:
            plot_mean(fit, of=name, alpha=alpha, scale=own, ax=row[0])
        plot_components(fit, of=name, alpha=alpha, ax=row[1])
        if fit.data is not None:
            plot_subjects(
                fit,
                None
                if fit.model.structure.n_levels > 1
                else fit.subjects.ids[_typical(fit, names[0])],
                of=name,
                alpha=alpha,
                scale=None if is_ordinal(fit, fit.model.find_block(name)) else own,
                ax=row[2],
            )
    return figure


def plot_mean(
    fit: FitView,
    *,
    of: str | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    scale: str | None = None,
    by: By | None = None,
    covariates: Covariates = MEAN,
    ax: Axes | None = None,
) -> Figure:
    block = fit.model.find_block(of)
    if scale is None and is_ordinal(fit, block) and not fit.model.has_two_domains:
        scale = "probability"
    scale = chosen_scale(fit, block, scale)
    own = "response" if scale in ("probability", "response") else "link"
    band = mean_curve(
        fit, of=of, alpha=alpha, simultaneous=simultaneous, covariates=covariates, by=by, scale=own
    )
    if scale == "probability" and is_ordinal(fit, block):
        return _plot_categories(fit, band, block, by, ax)
    band, ax = _as_rate(band) if scale == "rate" else band, drawing.axes(ax)
    draw_thresholds(fit, ax, block)
    if scale == "response" and fit.data is not None:
        low, high = np.nanpercentile(observed_rows(fit, block, scale)[1], [0, 100])
        if band["upper"].max() > 2 * high - low:  # lest a band that runs away hide the data
            ax.set_ylim(low - (high - low) / 20, high + (high - low) / 4)
    if by is not None:
        _draw_groups(fit, ax, band, block, by, scale)
        return drawing.finish(
            ax,
            f"Mean by {band.index.names[0]}",
            band.index.unique(1),
            level_label(fit, block, scale),
        )
    if fit.data is not None and (scale not in OF_OUTCOMES or is_ordinal(fit, block)):
        drawing.draw_points(ax, *observed_rows(fit, block, scale)[:2])
    elif fit.data is not None and scale and not fit.model.has_two_domains:
        draw_proportions(fit, ax, block, scale)
    if is_by_visit(fit):
        drawing.draw_visits(ax, band, None, 0, 1)
    else:
        drawing.draw_band(ax, band)
    adjusted = len(fit.params) and own == "link" and covariates == "mean"
    title = "Mean at average covariates" if adjusted else "Mean"
    return drawing.finish(ax, title, band.index, level_label(fit, block, scale))


def _plot_categories(
    fit: FitView, bands: pd.DataFrame, block: int, by: By | None, ax: Axes | None
) -> Figure:
    """Each category's share over the observed ones. Groups get a panel each, or a line style."""
    groups = [None] if by is None else list(bands.index.unique(0))
    panels = drawing.panels(len(groups), ax)
    label = level_label(fit, block, "probability")
    for place, (group, panel) in enumerate(zip(groups, panels, strict=True)):
        shares = bands if by is None else _part(bands, group)
        title = "Shares" if by is None else f"{group_index(by, ()).name} = {group}"
        own = ... if by is None or fit.data is None else in_group(fit, block, by, group)
        for code, category in enumerate(shares.index.unique(0)):
            name = category if ax is None or by is None else f"{category}, {title}"
            style = {"color": f"C{code}", "linestyle": _STYLES[place * (ax is not None) % 4]}
            drawing.draw_band(panel, _part(shares, category), name, 0.15, **style)
            if fit.data is not None:
                draw_proportions(fit, panel, block, "probability", code, own, color=f"C{code}")
        panel.set_ylim(0, min(1.02, 1.1 * bands["upper"].max()))
        drawing.finish(panel, title if ax is None else "Shares", shares.index.unique(1), label)
    return panels[0].figure


def plot_components(
    fit: FitView,
    components: Any = None,
    *,
    of: str | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Figure:
    bands = component_curves(fit, of=of, alpha=alpha, simultaneous=simultaneous)
    labels, ax = _choose(fit, components, of, _SHOWN_COMPONENTS), drawing.axes(ax)
    drawing.draw_zero(ax)
    for label in labels:
        band = _part(bands, label)
        drawing.draw_band(ax, band, f"{label} ({explained_variance_ratio(fit)[label]:.0%})")
    title = "Components" if labels else f"{of} needs no component"
    return drawing.finish(ax, title, fit.query(None, of).index, "component")


def plot_modes(
    fit: FitView, component: Any = None, *, of: str | None = None, ax: Axes | None = None
) -> Figure:
    labels = _choose(fit, component, of, None if ax is None else 1)
    if not labels:
        raise PfdaError(f"{of} has no component.")
    if ax is not None and len(labels) > 1:
        raise PfdaError("One ax holds one component: name one, or leave ax out.")
    panels = drawing.panels(len(labels), ax)
    mean = mean_curve(fit, of=of, covariates="mean")["estimate"]
    curves, x = component_curves(fit, of=of), drawing.positions(mean.index)
    for label, panel in zip(labels, panels, strict=True):
        swing = 2 * np.sqrt(component_variances(fit)[label]) * _part(curves, label)["estimate"]
        panel.plot(x, mean, color="0.2", label="mean")
        panel.plot(x, mean + swing, "--", color="C3", label="+2 sd")
        panel.plot(x, mean - swing, ":", color="C0", label="-2 sd")
        title = f"{label} ({explained_variance_ratio(fit)[label]:.1%})"
        drawing.finish(panel, title, mean.index, level_label(fit, fit.model.find_block(of)))
    return panels[0].figure


def plot_subjects(
    fit: FitView,
    subjects: Any = None,
    *,
    of: str | None = None,
    alpha: float = 0.05,
    scale: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    block = fit.model.find_block(of)
    which = _typical(fit, of) if subjects is None else fit.find_subjects(subjects, of)
    ids, outer = fit.units(of)[0].ids[pd.unique(which)], fit.model.find_level(of) == 0
    scale = chosen_scale(fit, block, scale)
    units = "response" if scale in ("probability", "response") else "link"
    bands = subject_curves(fit, ids, of=of, alpha=alpha, scale=units)
    x, y, owners = observed_rows(fit, block, scale)
    owners = fit.design.rows.homes[owners] if outer else owners
    bands, r = (
        _as_rate(bands) if scale == "rate" else bands,
        fit.model.structure.blocks[block].response,
    )
    binary = len(fit.model.encoding.levels[r] or ()) == 2 and not is_ordinal(fit, block)
    ax, opacity = drawing.axes(ax), 0.07 if binary else 0.2
    draw_thresholds(fit, ax, block)
    for place, (code, name) in enumerate(zip(pd.unique(which), ids, strict=True)):
        colour = drawing.draw_band(ax, _part(bands, name), f"{ids.name} {name}", opacity=opacity)
        own = owners == code
        if binary:
            drawing.draw_outcomes(ax, x[own], y[own], colour, place / len(ids))
        elif outer:
            drawing.draw_points(ax, x[own], y[own], colour, most_opaque=0.3)
        else:
            ax.plot(x[own], y[own], "o", color=colour, markersize=4)
    label = level_label(fit, block, scale)
    return drawing.finish(
        ax, "Clusters" if outer else "Subjects", bands.index.unique(1), label, legend_above=True
    )


def plot_scree(fit: FitView, *, ax: Axes | None = None) -> Figure:
    ax, shares = drawing.axes(ax), explained_variance_ratio(fit)
    k = fit.population.shown.k
    colours = [f"C{s}" for s, count in enumerate(k) for _ in range(count)]
    bars = ax.bar(list(map(drawing.plain, shares.index)), 100 * shares, color=colours)
    ax.bar_label(bars, fmt="%.1f", fontsize="small")
    if len(k) > 1 or len(shares) > 8:
        ax.set_xticks(ax.get_xticks(), ax.get_xticklabels(), rotation=40, ha="right")
    return drawing.finish(ax, "Variance explained", "", "share (%)")


def plot_covariance(fit: FitView, *, of: str | None = None, ax: Axes | None = None) -> Figure:
    surface, ax = covariance_surface(fit, of=of), drawing.axes(ax)
    drawing.draw_heatmap(ax, surface, "covariance")
    title = f"Covariance of {level_label(fit, fit.model.find_block(of))}"
    return drawing.finish(ax, title, surface.columns, drawing.domain_label(surface.index))


def plot_cross_correlation(fit: FitView, *, of: Any = None, ax: Axes | None = None) -> Figure:
    surface, ax = cross_correlation(fit, of=of), drawing.axes(ax)
    first, second = of or fit.model.block_names
    drawing.draw_heatmap(ax, surface, "correlation", limit=1.0)
    x, y = drawing.domain_label(surface.columns), drawing.domain_label(surface.index)
    if x == y:
        x, y = f"{x} of {second}", f"{y} of {first}"
    return drawing.finish(ax, "Cross-correlation", x, y)


def plot_surface(fit: FitView, subject: Any = None, *, ax: Axes | None = None) -> Figure:
    if not fit.model.has_two_domains:
        raise PfdaError("A surface needs two domains, as in y ~ t %&% x %|% id.")
    if ax is not None and drawing.axes(ax).name != "3d":
        raise PfdaError("The surface needs 3-D axes: figure.add_subplot(projection='3d').")
    rows, names = fit.design.rows, fit.model.block_names
    if subject is None:
        curves = [mean_curve(fit, of=name, covariates="mean") for name in names]
        shown = np.arange(len(rows.subjects))[:: len(rows.subjects) // 2000 + 1]
    else:
        curves = [subject_curves(fit, [subject], of=name) for name in names]
        shown = np.flatnonzero(rows.subjects == fit.find_subjects([subject])[0])
    grids = [fit.query(None, name).points for name in names]
    heights = np.add.outer(*(curve["estimate"].to_numpy() for curve in curves))
    ax = drawing.axes(ax, projection="3d")
    ax.plot_surface(*np.meshgrid(*grids, indexing="ij"), heights, cmap="viridis", alpha=0.8)
    if fit.model.encoding.families != ("binomial",):
        ax.scatter(*rows.domains[shown].T, on_link(fit, 0)[shown], s=5, color="0.3")
    ax.set_zlabel(drawing.plain(fit.model.endog_names), labelpad=8)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 8
    ax.set_box_aspect(None, zoom=0.88)
    axes = fit.model.encoding.axes
    x, y = (f"{axis.name} ({axis.unit})" if axis.unit else axis.name for axis in axes)
    return drawing.finish(ax, "Mean" if subject is None else f"{rows.ids.name} {subject}", x, y)


def plot_residuals(
    fit: FitView, against: str = "fitted", *, of: str | None = None, ax: Axes | None = None
) -> Figure:
    encoding, rows = fit.model.encoding, fit.design.rows
    check_choice("against", against, ("fitted", *encoding.domain_names))
    r, ax = fit.model.find_response(of), drawing.axes(ax)
    x: pd.Index[Any] = pd.Index(fit.fitted[:, r], name="fitted")
    if against != "fitted":
        d = encoding.domain_names.index(against)
        x = encoding.axes[d].from_numbers(rows.domains[:, d])
    drawing.draw_zero(ax)
    residuals = rows.responses[:, r] - fit.fitted[:, r]
    drawing.draw_points(ax, drawing.positions(x), residuals, "C0")
    return drawing.finish(ax, f"Residuals of {encoding.response_names[r]}", x, "residual")


def _draw_groups(
    fit: FitView, ax: Axes, bands: pd.DataFrame, block: int, by: By, scale: str | None
) -> None:
    for place, level in enumerate(levels := bands.index.unique(0)):
        band, label = _part(bands, level), f"{bands.index.names[0]} = {level}"
        if is_by_visit(fit):
            drawing.draw_visits(ax, band, label, place, len(levels))
            continue
        colour = drawing.draw_band(ax, band, label)
        if fit.data is None:
            continue
        own = in_group(fit, block, by, level)
        if scale == "probability":
            draw_proportions(fit, ax, block, scale, None, own, color=colour)
        elif scale not in OF_OUTCOMES or is_ordinal(fit, block):
            x, y, _ = observed_rows(fit, block, scale)
            drawing.draw_points(ax, x[own], y[own], colour, most_opaque=0.3)


def _typical(fit: FitView, of: str | None) -> Array:
    """Well-observed subjects at even quantiles of the first score, or their clusters."""
    block, level = fit.model.find_block(of), fit.model.find_level(of)
    counts = np.bincount(observed_rows(fit, block)[2], minlength=len(fit.design.rows.ids))
    seen = np.flatnonzero(counts >= np.quantile(counts, 0.75))
    columns = [*fit.population.columns(block, level), *fit.population.columns(block)]
    scores = fit.scores[0].to_numpy()[seen, columns[0]]
    distinct = np.unique((scores / (np.ptp(scores) or 1.0)).round(6), return_index=True)[1]
    places = np.linspace(0.05, 0.95, _SHOWN_SUBJECTS) * (len(distinct) - 1)
    typical = seen[distinct[places.round().astype(int)]]
    return fit.design.rows.homes[typical] if level == 0 else typical


def _choose(fit: FitView, components: Any, of: str | None, most: int | None) -> list[str]:
    labels = list(fit.query(None, of).labels)
    if components is None:
        return labels[:most]
    named: dict[Any, str] = dict(enumerate(labels, 1)) | {label: label for label in labels}
    wanted = list(components) if pd.api.types.is_list_like(components) else [components]
    if not wanted or any(each not in named for each in wanted):
        raise PfdaError(f"Components go by 1 to {len(labels)} or {labels}, not {components!r}.")
    return [named[each] for each in wanted]


def _as_rate(band: pd.DataFrame) -> pd.DataFrame:
    return band.apply(np.exp)


def _part(bands: pd.DataFrame, label: Any) -> pd.DataFrame:
    return bands[bands.index.get_level_values(0) == label].droplevel(0)
