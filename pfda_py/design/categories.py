"""The categories of the whole data, which a part of the data may lack."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import is_text
from pfda_py.design.columns.response import Levels
from pfda_py.design.columns.table import Table
from pfda_py.design.columns.variable import Context, Variable, checked_context, complete
from pfda_py.design.curves.build import build_design
from pfda_py.design.curves.source import Source
from pfda_py.design.scalar.source import ScalarSource
from pfda_py.formula import ModelFormula, Term
from pfda_py.formula.categories import Categories

_OF_DESIGN = ("driver", "missing", "context", "family", "weights", "link", "period")


@dataclass(frozen=True)
class CategoryUse:
    """Which rows have which categories.

    Attributes
    ----------
    usable : the mask of the rows that a fit to all the data would use.
    needed : by term, each row's level or cell, or -1. A fit must see one in order to predict it.
    grades : the columns that are ordinal responses, of which a fit may lack some categories.
    levels : the categories of each response of a curve model, or None for numbers.
    """

    usable: Array
    needed: dict[str, Array]
    grades: tuple[str, ...] = ()
    levels: tuple[Levels | None, ...] = ()

    @classmethod
    def of_curves(
        cls, formula: ModelFormula, frame: pd.DataFrame, options: Mapping[str, Any]
    ) -> "CategoryUse":
        """`options` are those of `pfda`."""
        design = build_design(formula, frame, **{n: options[n] for n in _OF_DESIGN if n in options})
        encoding, rows, context = design.encoding, design.rows, design.encoding.context
        usable = np.bincount(rows.positions, minlength=len(frame)) > 0
        source = Source.read(formula, frame, context, {})
        factors = [v for v in source.factors.variables if v.name not in encoding.domain_names]
        codes = dict(_codes(factors, source.table, usable, context))
        needed, grades = _cells(source.formula.covariates, codes), []
        for variable, levels, values in zip(
            encoding.response_variables, encoding.levels, rows.responses.T, strict=True
        ):
            if len(levels or ()) > 2 and (column := variable.expression.column) in frame:
                grades.append(str(column))
            elif levels:
                needed[variable.name] = np.full(len(frame), -1)
                needed[variable.name][usable] = np.nan_to_num(values, nan=-1)
        return cls(usable, needed, tuple(grades), encoding.levels)

    @classmethod
    def of_scalars(
        cls, formula: ModelFormula, frame: pd.DataFrame, context: Any, groups: str | None
    ) -> "CategoryUse":
        """`groups` is the control of that name."""
        context = checked_context(context)
        source = ScalarSource.read(formula, frame, context, groups)
        usable = np.append(source.usable_subjects("drop"), False)[source.subjects.codes]
        # A fit leaves out the numbers of `.` that are constant, so it needs none of their values.
        variables = [
            variable
            for j, variable in enumerate(source.factors)
            if j < len(formula.factors) or any(map(is_text, variable.inputs(source.table).values()))
        ]
        codes = dict(_codes(variables, source.table, usable, context))
        return cls(usable, _cells(source.terms, codes))

    def as_seen(self, frame: pd.DataFrame, fitted: Array) -> pd.DataFrame:
        """The frame, with the grades that no usable row of the mask `fitted` has as missing."""
        columns = {}
        for name in self.grades:
            column = frame[name].where(frame[name].isin(frame[name][fitted & self.usable]))
            declared = isinstance(column.dtype, pd.CategoricalDtype)
            columns[name] = column.cat.remove_unused_categories() if declared else column
        return frame.assign(**columns) if columns else frame


def _codes(
    variables: Iterable[Variable], table: Table, usable: Array, context: Context
) -> Iterator[tuple[str, Array]]:
    """Each row's level, for the variables that are categories or have just two values."""
    for variable in variables:
        inputs = variable.inputs(table)
        if not (rows := usable & complete(inputs)).any():
            continue
        value = variable.compute(inputs, rows, context)[0]
        column = value.values if (declared := isinstance(value, Categories)) else value
        if column.ndim == 1 and (declared or is_text(column) or column.nunique() == 2):
            codes = np.full(len(rows), -1)
            codes[rows] = read_labels(column, variable.name).codes
            yield variable.name, codes


def _cells(terms: Iterable[Term], codes: dict[str, Array]) -> dict[str, Array]:
    """The `codes`, and the joint codes of those that meet in an interaction."""
    cells = dict(codes)
    for term in terms:
        if len(names := [each.name for each in term.factors if each.name in codes]) > 1:
            columns = np.column_stack([codes[name] for name in names])
            joint = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
            cells[":".join(names)] = np.where((columns < 0).any(axis=1), -1, joint)
    return cells
