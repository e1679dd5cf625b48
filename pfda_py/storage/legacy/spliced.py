"""The parts from which the default of formats 4 and 5 was put together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.structure import Structure
from pfda_py.design import Rows
from pfda_py.design.columns.labels import locate_labels


@dataclass(frozen=True)
class SetAside:
    """Wild values that a fit of format 5 left out, and that count as missing when met again.

    Attributes
    ----------
    ids, domains : each value's subject, and its point of each domain. A fit that was saved
        without its subjects has no ids, and knows a value by its point alone.
    responses, values : which response it is, and the value itself.
    """

    ids: "pd.Index[Any] | None"
    domains: Array
    responses: Array
    values: Array

    def __call__(self, rows: Rows) -> Rows:
        """The rows with NaN for these values."""
        responses = rows.responses.copy()
        subjects = None if self.ids is None else locate_labels(rows.ids, self.ids)
        for j, (r, value) in enumerate(zip(self.responses, self.values, strict=True)):
            same = np.flatnonzero(np.abs(responses[:, r] - value) <= 1e-9 * abs(value))
            same = same[(rows.domains[same] == self.domains[j]).all(axis=1)]
            responses[same if subjects is None else same[rows.subjects[same] == subjects[j]], r] = (
                np.nan
            )
        return replace(rows, responses=responses)


@dataclass(frozen=True)
class Working:
    """The `structure` and `fit` of a simpler model, which gave the mean of a fit of format 5."""

    structure: Structure
    fit: Fit


def spliced_notes(model: Any, estimate: Any) -> Iterator[str]:
    """What the summary says of an older `CurveModel` and its `Estimate`."""
    for r, errors in model.structure.errors.items():
        if errors.dispersion:
            yield (
                f"This fit counts subjects with small errors of {model.encoding.response_names[r]} "
                "more, which biases the mean of a skewed response. Fit it again to get the average."
            )
    if (working := estimate.working) is not None:
        simple = "lines" if working.structure.degree else "levels"
        yield (
            f"The mean curve and the coefficients weigh the rows by a simpler model, of random "
            f"{simple}{' and a serial process' * working.structure.serial}. The likelihood is that "
            "of the components' model."
        )
    if model.companion is not None:
        yield "Subjects' curves are averaged with those of a simpler, smoother model."
    elif (last := estimate.predictors_of(model)[-1]).companion is not None:
        yield (
            f"Subjects' curves are averaged: {1 - last.weight:.0%} from the components' model, "
            f"and {last.weight:.0%} from a random line with a rough and a smooth process."
        )
