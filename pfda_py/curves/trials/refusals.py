"""The layouts of visits that a named covariance cannot be fitted to."""

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.trials.forms import FORMS
from pfda_py.design import Design
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError


def check_visits(design: Design, visits: Array, name: str) -> None:
    """Refuse them with the subject or the visit that is at fault."""
    rows, axis = design.rows, design.encoding.axes[0]
    places, n = visits.searchsorted(rows.domains[:, 0]), len(rows.ids)

    def visit(place: int) -> str:
        return f"{axis.name} = {axis.show(visits[place])}"

    cells, counts = np.unique(rows.subjects * len(visits) + places, return_counts=True)
    if counts.max() > 1:
        subject, place = divmod(cells[counts.argmax()], len(visits))
        raise DataError(
            f"{rows.ids.name} {listed(rows.ids[[subject]])} has {counts.max()} rows at "
            f"{visit(place)}, but covariance= takes one row a visit. Keep the one that the "
            "protocol names, or average them."
        )
    if (counts := np.bincount(places)).min() < 2:
        raise DataError(
            f"Only one subject was seen at {visit(int(counts.argmin()))}, one of {len(visits)} "
            "distinct times. covariance= needs scheduled visits: use the visit's label or planned "
            "time as the domain, or leave out covariance= and keep the actual times."
        )
    seen = np.zeros((n, len(visits)))
    seen[rows.subjects, places] = 1.0
    values = rows.responses[:, 0]
    for place in (j for j in range(len(visits)) if not np.ptp(values[places == j])):
        raise DataError(
            f"{design.encoding.response_names[0]!r} is the same for everyone at {visit(place)}, "
            "as a change from baseline is at the baseline. Drop that visit's rows."
        )
    codes, encoding = rows.spread_codes, design.encoding
    for code, level in enumerate(encoding.spread_levels):
        if (counts := seen[codes == code].sum(axis=0)).min() < 2:
            raise DataError(
                f"Fewer than two subjects with {encoding.formula.spread} = {level} were seen at "
                f"{visit(int(counts.argmin()))}, so their variance is unknown. Leave out spread=."
            )
    together = seen.T @ seen
    if name == "unstructured" and len(visits) >= n:
        raise DataError(
            f"{n} subjects cannot support an unstructured covariance of {len(visits)} visits, "
            f"which needs more subjects than visits. {_simpler(name)}"
        )
    for first, second in zip(*np.nonzero(np.triu(together == 0)), strict=True):
        if name == "unstructured" or (name == "toeplitz" and not together.trace(second - first)):
            raise DataError(
                f"No subject was seen at both {visit(first)} and {visit(second)}, so their "
                f"covariance is unknown. {_simpler(name)}"
            )


def failure(name: str) -> DataError:
    return DataError(
        f"The {name} covariance could not be fitted: its likelihood has no maximum at a positive "
        f"definite matrix, or the data do not determine one. {_simpler(name)}"
    )


def _simpler(name: str) -> str:
    if not (others := FORMS[name].simpler):
        return "Leave out covariance=."
    return (
        f"The next simpler structure is {' or '.join(f'covariance={each!r}' for each in others)}."
    )
