"""The checks that every fit gets. They speak only of what changes the answer, or would have."""

from collections.abc import Iterator

import numpy as np

from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.diagnostics.layout import copied_rows, far_times, inseparable
from pfda_py.curves.diagnostics.left_out import left_out
from pfda_py.curves.diagnostics.responses import Finding, wild_values
from pfda_py.design import Design
from pfda_py.errors import warn

# The tail of a count is known only to about 8 standard deviations.
_WILD, _WILD_COUNT = 12.0, 6.0
_OVERDISPERSED, _DISPERSION_ROWS = 1.1, 4_000
# Wild values matter if they would raise the error variance by this share.
_MATTERS = 0.05
_EXTREME_ROWS = 50
# The families whose variance is fixed by their mean, each with its name and what to do instead.
_RIGID = {
    "poisson": ("Poisson", "Give family='negative_binomial'"),
    "zero_inflated_poisson": ("Poisson", "Give family='zero_inflated_negative_binomial'"),
    "binomial": ("binomial", "Fit the share of successes as a continuous response"),
}
_CHECK = " check it, and see fit.get_influence()."


def alarms(design: Design, sample: Sample, fit: Fit, kept: list[Finding]) -> list[str]:
    """Warn of each fault that is found, and return the remarks for the summary.

    `kept` are the findings whose wild rows are in the fit.
    """
    part = sample.checked_rows
    # These faults spoil the residuals, which then cannot show a wild value.
    notes = [*copied_rows(design, part), *inseparable(design, part)]
    notes = notes or list(_overdispersion(design, sample, fit))
    notes = notes or [*_wild_measurements(design, sample, kept), *_wild_counts(design, sample, fit)]
    notes = [*far_times(design), *notes]
    for note in notes:
        warn(note)
    return notes


def _overdispersion(design: Design, sample: Sample, fit: Fit) -> Iterator[str]:
    encoding = design.encoding
    if not any(
        f in _RIGID and not v for f, v in zip(encoding.families, encoding.levels, strict=True)
    ):
        return
    rows = sample.checked_rows.subsample(_DISPERSION_ROWS, 10)
    residuals = left_out(sample.structure, rows, fit)[0].T
    for r, (name, z) in enumerate(zip(encoding.response_names, residuals, strict=True)):
        family = encoding.families[r]
        squares = np.minimum(z[~np.isnan(z)] ** 2, 16.0)
        if (
            family in _RIGID
            and encoding.levels[r] is None
            and squares.sum() > _OVERDISPERSED * len(squares) + 4 * len(squares) ** 0.5
        ):
            yield (
                f"{name!r} varies more from visit to visit than {_RIGID[family][0]} counts do: the "
                f"variance of its residuals is {squares.mean():.1f}, not 1. Intervals are too "
                f"narrow, and components may be noise. {_RIGID[family][1]}."
            )


def _wild_measurements(design: Design, sample: Sample, findings: list[Finding]) -> Iterator[str]:
    for each in (each for each in findings if len(each.outliers.rows)):
        robust = sample.structure.is_robust
        yield (
            wild_values(design, each.response, each.outliers.rows, each.outliers.sizes[0])
            + (" Robust errors have all but ignored it;" if robust else " It distorts the fit;")
            + _CHECK
        )


def _wild_counts(design: Design, sample: Sample, fit: Fit) -> Iterator[str]:
    """Of counts and censored responses, whose residuals need the fitted family."""
    structure, observations = sample.structure, sample.observations
    numbers = [levels is None for levels in design.encoding.levels]
    measured = np.flatnonzero(~structure.gaussian & numbers).tolist()
    if not measured or fit.parameters.variances.min() < 1e-7:
        return
    whole = sample.checked_rows.n_subjects == observations.n_subjects
    units = (
        None
        if whole
        else observations.extreme_units(min(_EXTREME_ROWS, sample.checked_rows.n_units))
    )
    checked = observations if units is None else observations.take(units)
    residuals = left_out(structure, checked, fit)[0]
    for r in measured:
        sizes = np.nan_to_num(np.abs(residuals[:, r]))
        wild = np.flatnonzero(sizes > (_WILD_COUNT if structure.discrete[r] else _WILD))
        # A wild row makes its neighbours look wild, so only each subject's worst is named.
        wild = wild[np.argsort(-sizes[wild], kind="stable")]
        wild = wild[np.sort(np.unique(checked.subjects[wild], return_index=True)[1])]
        if np.square(sizes[wild]).sum() > _MATTERS * len(observations.domains):
            rows = np.argsort(design.rows.subjects, kind="stable")
            rows = rows if units is None else rows[np.isin(observations.units, units)]
            yield (
                wild_values(design, r, rows[wild], sizes[wild[0]])
                + " It distorts the fit;"
                + _CHECK
            )
