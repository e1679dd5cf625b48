"""What a chart cannot be combined with or fitted to, and the signs that it does not fit."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, stdtrit

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.curves.charts.likelihood import Problem
from pfda_py.curves.checks.layout import named
from pfda_py.design import Design
from pfda_py.design.columns.transforms import transform_of
from pfda_py.errors import DataError, PfdaError

# Straight lines for L, M and S have six coefficients, and each needs two rows.
_FEWEST_ROWS = 12
# The chance of each false alarm, and the size of a z-score whose centile is the 3rd or the 97th.
_ALARM, _OUTER = 0.002, 1.881


def check_call(design: Design, arguments: Arguments, repeated: bool) -> None:
    """Refuse each argument, and each part of the formula, that a chart does not have."""
    encoding = design.encoding
    for name in ("knots", "basis", "penalties", "df", "method"):
        if getattr(arguments, name) is not None:
            raise PfdaError(f"family='lms' tunes itself, so leave out {name}.")
    for name in () if repeated else ("k", "errors"):
        if getattr(arguments, name) is not None:
            raise PfdaError(
                f"{name} describes repeated visits, which these data lack. Leave it out."
            )
    for what, asked in {
        "Several responses": encoding.families[1:],
        "Two domains": encoding.axes[1:],
        "Two levels": encoding.formula.n_outer,
        "An event": encoding.formula.event,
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


def check_scatter(design: Design, problem: Problem) -> None:
    """Refuse a response that has no spread at a much visited time, where S would fall to zero."""
    times, codes, counts = np.unique(
        design.rows.domains[:, 0], return_inverse=True, return_counts=True
    )
    gaps = problem.logs - (np.bincount(codes, problem.logs) / counts)[codes]
    if (flat := (counts >= 5) & (np.bincount(codes, np.abs(gaps)) < 1e-10 * counts)).any():
        name, axis = design.encoding.response_names[0], design.encoding.axes[0]
        raise DataError(
            f"{name!r} is the same for everyone at {axis.name} = {axis.show(times[flat][0])}, so "
            "it has no centiles there. Drop those rows."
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
