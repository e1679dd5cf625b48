"""Wild values and skewness of the continuous responses: finding them, and what is said of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.diagnostics.layout import named
from pfda_py.curves.diagnostics.outliers import Outliers, find_outliers
from pfda_py.curves.model import SetAside
from pfda_py.design import Design
from pfda_py.design.columns.table import listed

_MISSING_CODE = re.compile(r"-?(99+|88+|77+|9+[78])(\.9+)?|-9|-1")
# Outliers are isolated if they are at most this share of the rows, or at most two. More of them may
# be real, as hospital stays are among costs.
_ISOLATED_SHARE, _ISOLATED_ROWS = 0.01, 2


@dataclass(frozen=True)
class Finding:
    """The `outliers` among the `n_rows` of a `response`, with rows counted as in the design."""

    response: int
    outliers: Outliers
    n_rows: int

    @property
    def isolated(self) -> Array:
        """The rows that the default fit sets aside."""
        few = self.outliers.n_apart <= max(_ISOLATED_SHARE * self.n_rows, _ISOLATED_ROWS)
        return self.outliers.rows[: self.outliers.n_apart * few]

    def without_isolated(self) -> "Finding":
        """What is left to say once those rows are set aside."""
        rows, sizes = (
            self.outliers.rows[len(self.isolated) :],
            self.outliers.sizes[len(self.isolated) :],
        )
        return replace(self, outliers=replace(self.outliers, rows=rows, sizes=sizes))


def inspect_responses(design: Design, bases: list[Basis]) -> list[Finding]:
    """Search each Gaussian response that is not censored."""
    encoding, rows, findings = design.encoding, design.rows, []
    values, covariates = rows.responses - encoding.offsets_of(rows), design.centred_covariates
    for r, family in enumerate(encoding.families):
        if family != "gaussian" or encoding.extras.is_censored(r):
            continue
        seen = np.flatnonzero(~np.isnan(values[:, r]))
        seen = seen[np.argsort(rows.subjects[seen], kind="stable")]
        columns = values[:, r, None], rows.domains, covariates, rows.subjects
        if len(seen) < len(values) or (np.diff(seen) < 0).any():
            columns = (
                values[seen, r, None],
                rows.domains[seen],
                covariates[seen],
                rows.subjects[seen],
            )
        grouped = Observations.group(*columns, len(rows.ids))
        outliers = find_outliers(grouped, bases)
        findings.append(Finding(r, replace(outliers, rows=seen[outliers.rows]), len(seen)))
    return findings


def set_aside(design: Design, findings: list[Finding]) -> SetAside | None:
    """The isolated wild values, if there are any."""
    cells = [(row, each.response) for each in findings for row in each.isolated]
    if not cells:
        return None
    rows, (places, responses) = design.rows, np.transpose(cells)
    ids, values = rows.ids[rows.subjects[places]], rows.responses[places, responses]
    return SetAside(ids, rows.domains[places], responses, values)


def wild_values(design: Design, response: int, rows: Array, size: float) -> str:
    """The first sentences of a warning of wild rows, of which the worst has this `size`."""
    values = [float(f"{value:.6g}") for value in design.rows.responses[rows, response]]
    codes = [value for value in values if _MISSING_CODE.fullmatch(f"{value:g}")]
    return (
        f"{design.encoding.response_names[response]!r} is wild in {named(design, rows)}: "
        f"{listed(values)}, up to {size:.0f} standard deviations from the subject's other visits."
        + (f" {codes[0]:g} may be a code for missing: if so, replace it with NaN." if codes else "")
    )


def skewed_responses(design: Design, findings: list[Finding], takes_robust: bool) -> Iterator[str]:
    """Remark on each highly skewed response, with what else the model could be fitted with."""
    for each in (each for each in findings if each.outliers.is_skewed):
        r, skewness = each.response, each.outliers.skewness
        name = design.encoding.response_names[r]
        typed = design.encoding.formula.response_expressions[r].typed
        least = np.nanmin(design.rows.responses[:, r])
        others = [f"np.{'log' if least > 0 else 'log1p'}({typed})"] * bool(skewness > 0 <= least)
        others += ["errors='robust'"] * takes_robust
        yield (
            f"{name} is skewed to the {'right' if skewness > 0 else 'left'} (skewness "
            f"{skewness:.1f}). The fit describes its average, tail included, and intervals for "
            "single values are symmetric."
            + (f" For the typical subject, fit {' or '.join(others)}." if others else "")
        )
