"""The observed rows in a plot, on the scales that their family allows."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Seen
from pfda_py.curves.core.families.ordinal import Ordinal
from pfda_py.curves.results.groups.features import CurveFeatures
from pfda_py.design.curves.families import COUNTS
from pfda_py.errors import PfdaError, check_choice
from pfda_py.results import drawing
from pfda_py.results.drawing import Axes

NO_SCALE = "scale applies to a binary response or a count."
_SCALES = {"binomial": ("probability", "probit"), **dict.fromkeys(COUNTS, ("rate", "log"))}
OF_OUTCOMES = _SCALES["binomial"]


class ObservedRows(CurveFeatures):
    """What the plots of a curve model draw beside its curves."""

    def _observed(self, block: int, scale: str | None = None) -> tuple[Any, Array, Array]:
        """The domain, response and subject of each row; less the other domain's part, if any."""
        own, rows = self.model.structure.blocks[block], self._design.rows
        values = rows.responses[:, own.response]
        if scale == "rate":
            values = values / np.exp(self.model.encoding.offsets_of(rows)[:, own.response])
        elif self.model.encoding.families[own.response] != "binomial":
            values = self._on_link(own.response)
            if self.driver == "additive":
                part = self._subjects.block_values(rows, block, self._design.multipliers)
                whole = self._levels_of(self._subjects, rows)[0]
                values = values - (whole - self.model.encoding.offsets_of(rows))[:, 0] + part
        seen = ~np.isnan(values)
        x = self.model.encoding.axes[own.domain].from_numbers(rows.domains[seen, own.domain])
        return drawing.positions(x), values[seen], rows.subjects[seen]

    def _on_link(self, r: int) -> Array:
        """A response's values on the scale of its curves."""
        rows, family = self._design.rows, self.model.structure.families[r]
        values = rows.responses[:, r].copy()
        if family is not None:
            seen = ~np.isnan(values)
            values[seen] = family.on_link(Seen.bare(values[seen], self._population.shape(r)))
        return values - self.model.encoding.offsets_of(rows)[:, r]

    def _scales(self, block: int) -> tuple[str, ...]:
        """Those that a block can be drawn on. The parts of an additive model add up on the link."""
        family = self.model.encoding.families[self.model.structure.blocks[block].response]
        return _SCALES.get(family, ())[self.driver == "additive" :]

    def _scale(self, block: int, scale: str | None) -> str | None:
        """The scale to draw a block on; None where there is no choice."""
        if not (scales := self._scales(block)):
            if scale is not None:
                raise PfdaError(NO_SCALE)
            return None
        check_choice("scale", scale or scales[0], scales)
        return scale or scales[0]

    def _draw_thresholds(self, ax: Axes, block: int) -> None:
        """Rule off an ordinal response's categories, and name them."""
        r = self.model.structure.blocks[block].response
        family, names = self.model.structure.families[r], self.model.encoding.levels[r] or ()
        if type(family) is Ordinal and self.driver != "additive":
            shape = self._population.shape(r)
            for cut in family.thresholds(shape):
                ax.axhline(cut, color="0.6", linewidth=0.7, linestyle=":", zorder=0)
            centres = family.on_link(Seen.bare(np.arange(len(names)), shape))
            ax.secondary_yaxis("right").set_ticks(centres, list(map(drawing.plain, names)))

    def _draw_proportions(self, ax: Axes, block: int, scale: str) -> None:
        """Observed proportions in bins of about equal counts; as probits, undoing the averaging."""
        rows, y = self._design.rows, self._observed(block)[1]
        t = rows.domains[
            ~np.isnan(rows.responses[:, self.model.structure.blocks[block].response]), 0
        ]
        edges = np.quantile(t, np.linspace(0, 1, min(len(t) // 20 + 2, 21)))
        bins = np.unique(np.searchsorted(edges[:-1], t, side="right"), return_inverse=True)[1]
        counts, ones = np.bincount(bins), np.bincount(bins, y)
        centres, heights = np.bincount(bins, t) / counts, ones / counts
        if scale == "probit":
            heights = ndtri((ones + 0.5) / (counts + 1)) * np.sqrt(
                1 + self._population.variance(block, centres)
            )
        x = drawing.positions(self.model.encoding.axes[0].from_numbers(centres))
        ax.plot(x, heights, "o", color="0.4", markersize=4, label="observed proportion")

    def _level_label(self, block: int, scale: str | None = None) -> str:
        r, encoding = self.model.structure.blocks[block].response, self.model.encoding
        label = encoding.response_names[r]
        family, levels = self.model.structure.families[r], encoding.levels[r]
        if family is not None and family.discrete:
            label = f"{scale or family.link} of {label}"
        if levels and encoding.families[r] == "binomial":
            label += f" = {levels[1]}"
        if self.driver == "additive":
            label += f", part due to {self.model.block_names[block]}"
        return label
