"""The checks that every fit gets. They speak only of what changes the answer, or would have."""

import re
from collections.abc import Iterator

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.diagnostics.layout import copied_rows, far_times, inseparable, named
from pfda_py.curves.diagnostics.left_out import left_out
from pfda_py.design import Design
from pfda_py.design.columns.table import listed
from pfda_py.errors import warn

# The tail of a count is known only to about 8 standard deviations.
_WILD, _WILD_COUNT = 12.0, 6.0
_OVERDISPERSED, _DISPERSION_ROWS = 1.1, 4_000
# Wild values matter if they would raise the error variance by this share.
_MATTERS = 0.05
_EXTREME_ROWS = 50
_MISSING_CODE = re.compile(r"-?(99+|88+|77+|9+[78])(\.9+)?|-9|-1")


def alarms(design: Design, sample: Sample, fit: Fit, tail_tried: bool) -> list[str]:
    """Warn of each fault that is found, and return the remarks for the summary."""
    part = sample.glimpse
    # These faults spoil the residuals, which then cannot show a wild value.
    notes = [*copied_rows(design, part), *inseparable(design, part)]
    notes = notes or list(_overdispersion(design, sample, fit))
    notes = [*far_times(design), *(notes or _wild_values(design, sample, fit, tail_tried))]
    for note in notes:
        warn(note)
    return notes


def _overdispersion(design: Design, sample: Sample, fit: Fit) -> Iterator[str]:
    encoding = design.encoding
    if "poisson" not in encoding.families:
        return
    rows = sample.glimpse.glimpse(_DISPERSION_ROWS, 10)
    residuals = left_out(sample.structure, rows, fit, refit=False)[0].T
    for name, family, z in zip(encoding.response_names, encoding.families, residuals, strict=True):
        squares = np.minimum(z[~np.isnan(z)] ** 2, 16.0)
        if (
            family == "poisson"
            and squares.sum() > _OVERDISPERSED * len(squares) + 4 * len(squares) ** 0.5
        ):
            yield (
                f"{name!r} varies more from visit to visit than Poisson counts do: the variance of "
                f"its residuals is {squares.mean():.1f}, not 1. Intervals are too narrow, and "
                "components may be noise. Give family='negative_binomial'."
            )


def _wild_values(design: Design, sample: Sample, fit: Fit, tail_tried: bool) -> Iterator[str]:
    structure, observations = sample.structure, sample.observations
    measured = [r for r, levels in enumerate(design.encoding.levels) if levels is None]
    if not measured or fit.parameters.variances.min() < 1e-7:
        return
    subjects = _suspects(sample)
    checked = observations if subjects is None else observations.take(subjects)
    if not checked.n_subjects:
        return
    residuals = left_out(structure, checked, fit, refit=subjects is None and not tail_tried)[0]
    for r in measured:
        sizes = np.nan_to_num(np.abs(residuals[:, r]))
        wild = _worst_of_each(
            np.flatnonzero(sizes > (_WILD_COUNT if structure.discrete[r] else _WILD)),
            sizes,
            checked.subjects,
            structure.errors and structure.errors[r].tail,
        )
        if np.square(sizes[wild]).sum() > _MATTERS * len(observations.domains):
            rows = np.argsort(design.rows.subjects, kind="stable")
            rows = rows if subjects is None else rows[np.isin(observations.units, subjects)]
            yield _describe(design, sample, r, rows[wild], sizes[wild[0]])


def _worst_of_each(rows: Array, sizes: Array, subjects: Array, weighed: object) -> Array:
    """The worst first. Unless wild rows are `weighed` down, they make their neighbours look so."""
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    return rows if weighed else rows[np.sort(np.unique(subjects[rows], return_index=True)[1])]


def _suspects(sample: Sample) -> Array | None:
    """In a large sample without weights, the subjects whose values are extreme enough to matter."""
    rows = sample.observations
    if sample.glimpse.n_subjects == rows.n_subjects or any(m.tail for m in sample.structure.errors):
        return None
    return rows.extreme_units(min(_EXTREME_ROWS, sample.glimpse.n_units))


def _describe(design: Design, sample: Sample, r: int, rows: Array, size: float) -> str:
    values = [float(f"{value:.6g}") for value in design.rows.responses[rows, r]]
    codes = [value for value in values if _MISSING_CODE.fullmatch(f"{value:g}")]
    absorbed = sample.structure.errors and sample.structure.errors[r].tail
    return (
        f"{design.encoding.response_names[r]!r} is wild in {named(design, rows)}: "
        f"{listed(values)}, up to {size:.0f} standard deviations from the subject's other visits. "
        + (f"{codes[0]:g} may be a code for missing: if so, replace it with NaN. " if codes else "")
        + ("Robust errors have all but ignored it; " if absorbed else "It distorts the fit; ")
        + "check it, and see fit.get_influence()."
    )
