"""Checks of where the rows fall, and of rows that say the same. Each yields its remarks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.observations import Observations
from pfda_py.design import Design
from pfda_py.design.columns.table import listed
from pfda_py.wide import fingerprints

_MOST_FAR_ROWS, _FAR_STRETCH = 5, 3.0
_LEAST_COPIED, _FEW_VALUES = 0.02, 10


def named(design: Design, rows: Array) -> str:
    """Some fitted rows, by the caller's index."""
    return f"row{'s' * (len(rows) > 1)} {listed(design.rows.index[design.rows.positions[rows]])}"


def far_times(design: Design) -> Iterator[str]:
    """A few rows, beyond a wide gap, that stretch a domain several-fold."""
    for axis, points in zip(design.encoding.axes, design.rows.domains.T, strict=True):
        few = int(np.clip(len(points) // 50, 1, max(_MOST_FAR_ROWS, len(points) // 1000)))
        low, high = np.partition(points, [few, -few - 1])[[few, -few - 1]]
        reach = (_FAR_STRETCH - 1) * (high - low)
        far = np.flatnonzero((points < low - reach) | (points > high + reach))
        if len(far) and high > low:
            rest = np.delete(points, far)
            first, last, example = axis.from_numbers(
                np.array([rest.min(), rest.max(), points[far[0]]])
            )
            yield (
                f"{axis.name!r} is far out in {named(design, far)}: {_shown(example)}, while "
                f"all others lie from {_shown(first)} to {_shown(last)}. That stretches the domain "
                f"{np.ptp(points) / np.ptp(rest):.0f}-fold and reshapes the components. "
                "Correct or drop it."
            )


def _shown(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def copied_rows(design: Design, part: Observations, noiseless: bool) -> Iterator[str]:
    """More exact copies than rounding explains, or any that have left the fit `noiseless`.

    `part` is a fair sample, in domain order.
    """
    tied = (np.diff(part.subjects) == 0) & (np.diff(part.domains, axis=0) == 0).all(axis=1)
    tied &= (np.diff(fingerprints(part.covariates), axis=0) == 0).all(axis=1)
    gaps = np.abs(np.diff(np.nan_to_num(part.responses), axis=0))[tied].sum(axis=1)
    copies, distinct = np.count_nonzero(gaps == 0), np.unique(np.nan_to_num(part.responses[:, 0]))
    # By chance, a tie is about half as common as a difference of one unit of rounding.
    close = np.count_nonzero((gaps > 0) & (gaps < 1.5 * np.diff(distinct).min(initial=np.inf)))
    by_chance = (100 if len(distinct) <= _FEW_VALUES else 3) * float(close) + 5
    if copies < (1 if noiseless else max(_LEAST_COPIED * len(part.domains), by_chance)):
        return
    rows = design.rows
    table = pd.DataFrame(
        np.column_stack(
            [rows.subjects, rows.domains, rows.responses, fingerprints(rows.covariates)]
        )
    )
    repeats = np.flatnonzero(table.duplicated())
    yield (
        f"{len(repeats):,} rows are exact copies of others: {named(design, repeats)}. They "
        "make the errors look too small."
        + " If they are real repeats, give errors='independent'." * noiseless
        + f" If a merge made them, fit data.drop_duplicates({list(design.frame.columns)})."
    )


def has_repeats(subjects: Array, domains: Array) -> bool:
    """Whether enough subjects were seen at two times to tell their curves from the errors."""
    first = np.unique(subjects, return_index=True)[1]
    moved = (domains != domains[first[subjects]]).any(axis=1)
    return bool(np.count_nonzero(np.bincount(subjects, moved)) >= max(2, len(first) / 100))


def inseparable(design: Design, part: Observations) -> Iterator[str]:
    """Too few subjects with two visits, or a first visit that is the same for all."""
    encoding, starts = design.encoding, part.offsets[:-1]
    if not has_repeats(part.subjects, part.domains):
        domain, subject = encoding.domain_names[0], encoding.subject_name
        yield (
            f"Almost every {subject!r} is seen at one value of {domain!r}, so curves and errors "
            "cannot be told apart. For centiles from one row a subject, give family='lms'. Or are "
            "the time and the subject swapped? The time comes first, as in y ~ time %|% id."
        )
        return
    for r, (name, values) in enumerate(zip(encoding.response_names, part.responses.T, strict=True)):
        if encoding.families[r] != "gaussian" or encoding.extras.is_censored(r):
            continue
        first = values[starts][~np.isnan(values[starts])]
        if (
            len(first) >= 5
            and not np.ptp(first)
            and len(np.unique(values[~np.isnan(values)])) > _FEW_VALUES
        ):
            yield (
                f"{name!r} is the same at every subject's first visit, as a change from "
                "baseline is. Those rows have no error, and distort its variance. Drop them, or "
                "fit the raw values."
            )
