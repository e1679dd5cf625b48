"""The numbers of trials behind a response ``cbind(successes, failures)``."""

from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.columns.numbers import read_numbers
from pfda_py.design.columns.variable import Context, Inputs, Variable
from pfda_py.formula import Expression
from pfda_py.formula.extras import successes_and_failures


def read_trials(
    response: Variable | None, inputs: Inputs, keep: Array, context: Context
) -> tuple[Array, Array | None]:
    """The mask `keep` less the subjects without a trial, and the others' trials, if any."""
    if response is None or "cbind" in response.context_names or not keep.any():
        return keep, None
    if (parts := successes_and_failures(response.expression)) is None:
        return keep, None
    # The share itself refuses what cannot be counts.
    response.compute_column(inputs, keep, context)
    total = Expression(" + ".join(f"({part.code})" for part in parts), response.expression.place)
    column, _ = replace(response, expression=total).compute_column(inputs, keep, context)
    trials = np.zeros(len(keep))
    trials[keep] = read_numbers(column, response.name)
    return trials > 0, trials[trials > 0]
