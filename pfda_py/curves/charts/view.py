"""The two views of a chart: that of its log median, and that of its z-scores' curves."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.charts.likelihood import standardised
from pfda_py.curves.charts.model import (
    Chart,
    Tracking,
    as_zscores,
    design_of_zscores,
    median_design,
    shape_design,
    spread_codes,
)
from pfda_py.curves.results.view import FitView
from pfda_py.design import Rows
from pfda_py.errors import PfdaError


@dataclass(frozen=True, eq=False)
class ChartView(FitView):
    """The fit of the log median, with the rest of the `chart`."""

    chart: Chart = field(kw_only=True)

    def levels_at(self, log_medians: Array, points: Array, codes: Array | int) -> Array:
        """Log M, log S and L at points of the domain, in these levels of `spread`."""
        shapes = self.chart.coefficients @ shape_design(self.model, points, codes).T
        return np.vstack([log_medians, shapes])

    def row_levels(self, rows: Rows) -> Array:
        logs = median_design(self.model, rows) @ self.estimate.fit.parameters.fixed
        logs += self.model.response_scaling.centres[0]
        return self.levels_at(logs, rows.domains[:, 0], spread_codes(rows))

    def z(self, rows: Rows) -> Array:
        """The rows' z-scores on the chart."""
        return standardised(np.log(rows.responses[:, 0]), self.row_levels(rows))

    def check_repeated(self) -> Tracking:
        """The model of the z-scores, which only a fit to repeated visits has."""
        if (tracking := self.chart.tracking) is None:
            raise PfdaError(
                "A subject's own curve needs a fit to repeated visits, but this chart was fitted "
                "to one visit a subject."
            )
        return tracking

    @cached_property
    def curves(self) -> "CurvesView":
        """The fit of the z-scores."""
        tracking = self.check_repeated()
        design = self.data and design_of_zscores(self.data, self.row_levels(self.data.rows))
        return CurvesView(tracking.model, tracking.estimate, design, source=self)


@dataclass(frozen=True, eq=False)
class CurvesView(FitView):
    """A curve model that reads new data as their z-scores on the chart of its `source`."""

    source: ChartView = field(kw_only=True)

    def encode(self, data: Any, *, responses: bool, known: tuple[Any, ...] = ()) -> Rows:
        rows = self.source.encode(data, responses=responses, known=known)
        return as_zscores(rows, self.source.row_levels(rows))
