"""What one partition of the subjects must tell, for a model to be set up without the others."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.numbers import as_quantity, is_text
from pfda_py.design.columns.table import take
from pfda_py.design.columns.variable import Context, Inputs, Variable, complete
from pfda_py.design.curves.source import Source
from pfda_py.formula.categories import MAX_LEVELS, Categories

Lesson = tuple[Variable, Inputs]


def lessons(source: Source, keep: Array, stride: int) -> dict[str, Lesson]:
    """Each variable that learns, with every `stride`-th of the usable rows that it learns from."""
    found = {}
    for part in (source.responses, source.domains, source.factors):
        for variable, inputs in zip(part.variables, part.inputs, strict=True):
            if variable.learns and set(inputs) == set(variable.columns):
                rows = keep & complete(inputs)
                columns = {n: take(c, rows).iloc[::stride] for n, c in inputs.items()}
                found[variable.name] = variable, columns
    return found


def learn(context: Context, *partitions: dict[str, Lesson]) -> dict[str, dict[str, Any]]:
    """The states of the transforms, from the `lessons` of all partitions."""
    states, given = {}, [each for each in partitions if each]
    for name, (variable, inputs) in given[0].items() if given else ():
        columns = {n: pd.concat([p[name][1][n] for p in given], ignore_index=True) for n in inputs}
        if len(rows := complete(columns)):
            states[name] = variable.compute(columns, rows, context)[1].state
    return states


def witnesses(source: Source, keep: Array) -> Array:
    """The mask of a few usable rows that show every range, level and cell of an interaction.

    Each cell is shown with each response at its lowest, above that, and missing.
    """
    shown, codes, outcomes = np.zeros(len(keep), dtype=bool), dict[Any, Array](), []
    for variable, rows, column in _values(source, keep):
        ranks, levels = pd.factorize(column, sort=not is_text(column))
        shown[rows[[ranks.argmin(), ranks.argmax()]]] = True
        own = np.full(len(keep), -1)
        own[rows] = np.minimum(ranks, MAX_LEVELS)
        if len(levels) <= MAX_LEVELS or is_text(column):
            codes[variable.expression] = own
        if any(variable is each for each in source.responses.variables):
            outcomes.append(np.minimum(own, 1))
    formula = source.formula
    cells = [[each] for each in (*formula.response_expressions, *formula.domain_expressions)]
    for cell in (*cells, *(term.factors for term in formula.covariates)):
        if keys := [codes[each] for each in cell if each in codes]:
            first = ~pd.DataFrame(dict(enumerate([*keys, *outcomes])))[keep].duplicated()
            shown[np.flatnonzero(keep)[first]] = True
    return shown


def _values(source: Source, keep: Array) -> Iterator[tuple[Variable, Array, "pd.Series[Any]"]]:
    """Each variable's usable rows and values; of a basis, those of its inputs."""
    for part in (source.responses, source.domains, source.factors):
        for variable, inputs in zip(part.variables, part.inputs, strict=True):
            if not (rows := keep & complete(inputs)).any():
                continue
            value = variable.as_stored(source.table).compute(inputs, rows, source.context)[0]
            value = value.values if isinstance(value, Categories) else value
            columns = [value] if value.ndim == 1 else [take(c, rows) for c in inputs.values()]
            for column in columns:
                values = as_quantity(column, variable.name) if part is source.domains else column
                yield variable, np.flatnonzero(rows), values
