"""The checks that every fit gets. They speak only of what changes the answer, or would have."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pfda_py.curves.checks.layout import copied_rows, far_times, inseparable
from pfda_py.curves.checks.left_out import left_out
from pfda_py.curves.checks.outliers import unusual_values
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.sample import Sample, Stratum
from pfda_py.design import Design
from pfda_py.errors import warn

# Beyond this share of the errors, a process leaves no noise to speak of.
_NOISELESS = 0.99
_OVERDISPERSED, _DISPERSION_ROWS = 1.1, 4_000
# The families whose variance is fixed by their mean, each with its name and what to do instead.
_RIGID = {
    "poisson": ("Poisson", "Give family='negative_binomial'"),
    "zero_inflated_poisson": ("Poisson", "Give family='zero_inflated_negative_binomial'"),
    "binomial": ("binomial", "Fit the share of successes as a continuous response"),
}


def alarms(
    design: Design, sample: Sample, fit: Fit, takes_robust: bool, strata: Sequence[Stratum]
) -> list[str]:
    """Warn of each fault that is found, and return the remarks for the summary.

    Each of the `strata` is judged by its own variances.
    """
    part = sample.checked_rows
    # These faults spoil the residuals, which then cannot show a wild value.
    shares = (m.share(fit.parameters.shape) for m in sample.structure.processes.values())
    notes = [
        *copied_rows(design, part, max(shares, default=0.0) > _NOISELESS),
        *inseparable(design, part),
    ]
    loose, wild, skewed = list[str](), list[str](), list[str]()
    for own, parameters, places in strata:
        within = replace(fit, parameters=parameters)
        loose += [] if notes or loose else _overdispersion(design, own, within)
        found = unusual_values(design, own, within, takes_robust, places if strata[1:] else None)
        wild, skewed = wild + found[0], skewed or found[1]
    notes = [*far_times(design), *(notes or loose or wild)]
    for note in notes:
        warn(note)
    return notes + skewed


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
