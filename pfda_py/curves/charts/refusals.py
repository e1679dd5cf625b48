"""What a chart cannot be combined with or fitted to, and the signs that it does not fit."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, stdtrit

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.curves.charts.likelihood import Point
from pfda_py.curves.checks.layout import named
from pfda_py.design import Design
from pfda_py.design.columns.transforms import transform_of
from pfda_py.errors import DataError, PfdaError

# Straight lines for L, M and S have six coefficients, and each needs two rows.
_FEWEST_ROWS = 12
# A measurement has more distinct values than a short scale, and varies in its first five digits.
_FEWEST_VALUES, _LEAST_SPREAD = 6, 1e-5
# The chance of each false alarm, and the size of a z-score whose centile is the 3rd or the 97th.
_ALARM, _OUTER = 0.002, 1.881


def check_call(design: Design, arguments: Arguments, repeated: bool) -> None:
    """Refuse each argument, and each part of the formula, that a chart does not have."""
    encoding = design.encoding
    for name in ("knots", "basis", "penalties", "df", "method"):
        if getattr(arguments, name) is not None:
            raise PfdaError(f"family='lms' tunes itself, so leave out {name}.")
    for name in () if repeated else ("k", "errors", "control"):
        if getattr(arguments, name) != getattr(Arguments(), name):
            raise PfdaError(f"Under family='lms', {name} needs repeated visits. Leave it out.")
    for what, asked in {
        "Several responses": encoding.families[1:],
        "Two domains": encoding.axes[1:],
        "Two levels": encoding.formula.n_outer,
        "An event": encoding.formula.event,
        "(1 | group)": encoding.covariates.intercepts,
        "offset()": encoding.extras.offsets,
        "A log or a root of the response": transform_of(encoding.response_variables[0].expression),
        "classes=": arguments.classes,
        "covariance=": arguments.covariance,
        "period=": encoding.axes[0].period,
        "weights=": encoding.weighting,
    }.items():
        if asked:
            raise PfdaError(f"{what} cannot be combined with family='lms'.")
    least = _FEWEST_ROWS * max(len(encoding.spread_levels), 1)
    least += encoding.covariates.unpenalised.sum()
    if (count := len(design.rows.subjects)) < least:
        raise DataError(f"This chart needs at least {least} rows, but there are {count}.")
    if (count := len(np.unique(design.rows.responses))) < _FEWEST_VALUES:
        name = encoding.response_names[0]
        raise DataError(f"{name!r} has only {count} distinct values. Give family='ordinal'.")


def check_scatter(design: Design, point: Point) -> None:
    """Refuse a fit whose S has fallen to nothing, where the likelihood has no maximum."""
    if not (logs := point.levels[1]).min() > np.log(_LEAST_SPREAD):
        name, axis = design.encoding.response_names[0], design.encoding.axes[0]
        raise DataError(
            f"{name!r} has no spread near {axis.name} = "
            f"{axis.show(design.rows.domains[logs.argmin(), 0])}, so it has no centiles there. If "
            "all share a starting value or a limit of detection, drop those times."
        )


def misfits(design: Design, z: Array) -> Iterator[str]:
    """Rows that are too far out for chance, and outer centiles that miss by a third or more."""
    name, subjects = design.encoding.response_names[0], design.rows.subjects
    if len(wild := np.flatnonzero(2 * len(z) * ndtr(-np.abs(z)) < _ALARM)):
        yield (
            f"{name!r} is far outside the chart in {named(design, wild)}, with a z-score of up to "
            f"{np.abs(z).max():.1f} in size. Such values widen and skew the centiles. Check them."
        )
    expected, count = ndtr(-_OUTER), len(design.rows.ids)
    for side, beyond in {"below the 3rd": z < -_OUTER, "above the 97th": z > _OUTER}.items():
        sums = np.bincount(subjects, beyond - expected)
        # A subject's rows may all lie on one side, so the variance is at least that of one each.
        variance = max(sums.var() * count, expected * np.square(np.bincount(subjects)).sum())
        margin = -stdtrit(count - 1, _ALARM / 2) * np.sqrt(variance)
        if abs(sums.sum()) > max(margin, expected * len(z) / 3):
            yield (
                f"{beyond.mean():.1%} of {name!r} lie {side} centile: no Box-Cox power makes it "
                "normal. See plot_diagnostics(), and look for groups or a limit of detection."
            )
