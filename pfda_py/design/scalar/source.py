"""The caller's data for a scalar response: read, with ``.`` spelt out, but not yet transformed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import read_labels
from pfda_py.design.columns.numbers import as_quantity, is_text, mostly_numbers, tidy
from pfda_py.design.columns.table import (
    Column,
    Table,
    column_names,
    locate,
    read_table,
    take,
)
from pfda_py.design.columns.variable import Context, Variable
from pfda_py.design.scalar.encoding import Scalars
from pfda_py.design.scalar.predictors import CurveVariable
from pfda_py.design.scalar.subjects import Subjects, comparable
from pfda_py.errors import DataError
from pfda_py.formula import Block, Curve, Dot, Expression, ModelFormula, Term


@dataclass(frozen=True)
class ScalarSource:
    """The variables of a formula, tied to the caller's columns.

    Attributes
    ----------
    components : list of Curve or Block
        In the order of the formula, with the curves of ``.`` in its place.
    factors : list of Variable
        Those of the formula's covariates, and then the scalars of ``.``.
    constants : list of str
        The columns that ``.`` leaves out.
    formula, table, subjects : the formula, the columns that it reads, and each row's subject.
    response : the response's variable, or None if the formula has none.
    curves : the variables of each curve.
    scalars : the columns that are constant within a subject, with a row a subject.
    """

    formula: ModelFormula
    table: Table
    subjects: Subjects
    components: list[Curve | Block]
    response: Variable | None
    factors: list[Variable]
    curves: list[CurveVariable]
    scalars: Scalars
    constants: list[str]

    @classmethod
    def read(
        cls, formula: ModelFormula, data: Any, context: Context, groups: str | None
    ) -> "ScalarSource":
        """Read the columns, and refuse a scalar that varies within a subject."""
        table, rest = _read_table(formula, data, context, groups)
        subjects = Subjects.read(table, formula.subject_columns)
        curves, others, constants = _sort_columns(rest, table, subjects)
        components = list(_spell_out(formula, curves))

        def bind(expressions: Sequence[Expression]) -> list[Variable]:
            return [Variable.bind(expression, table, context) for expression in expressions]

        response = next(iter(bind(formula.response_expressions)), None)
        factors = bind([*formula.factors, *_columns(formula, others)])
        sets = [bind(block.members) for block in components if isinstance(block, Block)]
        sets.append(bind(formula.gp.inputs if formula.gp else ()))
        labels = [formula.gp.by.name if formula.gp else None, groups]
        inputs = (factor.inputs(table) for factor in factors)
        scalars = Scalars.read(table, subjects, response, inputs, sets, labels)
        pairs = [
            bind([curve.value, curve.domain or formula.domain_expressions[0]])
            for curve in components
            if isinstance(curve, Curve)
        ]
        bound = [CurveVariable(value, domain) for value, domain in pairs]
        return cls(
            formula, table, subjects, components, response, factors, bound, scalars, constants
        )

    @property
    def terms(self) -> list[Term]:
        """The covariate terms, main effects first."""
        added = [Term((v.expression,)) for v in self.factors[len(self.formula.factors) :]]
        return sorted([*self.formula.covariates, *added], key=lambda term: len(term.factors))

    @property
    def context_names(self) -> list[str]:
        """The names that come from `context`."""
        variables = [*filter(None, [self.response]), *self.factors]
        variables += [part for curve in self.curves for part in (curve.value, curve.domain)]
        variables += [variable for members in self.scalars.sets for variable, _ in members]
        return [name for variable in variables for name in variable.context_names]

    def usable_subjects(self, missing: str) -> Array:
        """Return the mask of the subjects that have every scalar."""
        keep = self.scalars.usable(len(self.subjects.ids))
        if missing == "raise" and (gaps := self._gaps()):
            raise DataError(f"Values are missing: {gaps}. Fill them, or pass missing='drop'.")
        if not keep.any():
            raise DataError(f"No subject is complete. Values are missing: {self._gaps()}.")
        return keep

    def without_constants(self, keep: Array) -> "ScalarSource":
        """Leave out the scalars of ``.`` that vary only among the dropped subjects."""
        if keep.all():
            return self
        factors, inputs, constants = [], [], list(self.constants)
        named = len(self.formula.factors)
        for i, (factor, columns) in enumerate(zip(self.factors, self.scalars.factors, strict=True)):
            if i >= named and all(_is_constant(take(c, keep), n) for n, c in columns.items()):
                constants.append(factor.name)
            else:
                factors.append(factor)
                inputs.append(columns)
        scalars = replace(self.scalars, factors=inputs)
        return replace(self, factors=factors, scalars=scalars, constants=constants)

    def _gaps(self) -> str:
        ids, unnamed = self.subjects.ids, self.subjects.codes < 0
        words = ("row", "at index") if self.formula.subject is None else ("subject", str(ids.name))
        gaps = [f"{n!r} in {locate(mask, ids, *words)}" for n, mask in self.scalars.gaps().items()]
        if unnamed.any():
            gaps.insert(0, f"{ids.name!r} in {locate(unnamed, self.table.index)}")
        return "; ".join(gaps[:10]) + (f"; {len(gaps) - 10:,} more columns" * (len(gaps) > 10))


def _read_table(
    formula: ModelFormula, data: Any, context: Context, groups: str | None
) -> tuple[Table, list[str]]:
    """Return the table, and the names of the columns that ``.`` stands for."""
    used = [name for expression in formula.expressions for name in expression.syntax.names]
    used += [] if groups is None else [groups]
    removed = () if formula.dot is None else formula.dot.removed
    taken = {*used, *removed}
    rest = [name for name in column_names(data) if name not in taken] if formula.dot else []
    table = read_table(data, [*used, *rest])
    table.require_rows()
    for domain in formula.domain_expressions:
        table.require(Variable.bind(domain, table, context).columns)
    table.require(removed)
    return table, rest


def _columns(formula: ModelFormula, names: list[str]) -> list[Expression]:
    dot = formula.dot
    return [] if dot is None else [Expression.of_column(name, dot.place) for name in names]


def _spell_out(formula: ModelFormula, curves: list[str]) -> Iterator[Curve | Block]:
    for component in formula.components:
        if isinstance(component, Dot):
            yield from map(Curve, _columns(formula, curves))
        else:
            yield component


def _sort_columns(
    names: Sequence[str], table: Table, subjects: Subjects
) -> tuple[list[str], list[str], list[str]]:
    """Return the names of the curves, of the scalars, and of the columns that are constant."""
    curves: list[str] = []
    scalars: list[str] = []
    constants: list[str] = []
    for name in names:
        column = tidy(table[name], name)
        rows, clash = subjects.compare(column, name)
        if clash is not None and _spells_numbers(column, name):
            numbers = as_quantity(column, name)
            column = column if subjects.compare(numbers, name)[1] is None else numbers
        if clash is None:
            (constants if _is_constant(column.take(rows), name) else scalars).append(name)
        elif is_text(column) or column.dtype.kind == "M":
            shown = name if name.isidentifier() else f"`{name}`"
            advice = f"Only numbers can be a curve: remove it from `.` by writing . - {shown}."
            raise subjects.clash_error(column, name, clash, advice)
        else:
            curves.append(name)
    return curves, scalars, constants


def _spells_numbers(column: Column, name: str) -> bool:
    if not is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return bool(mostly_numbers(read_labels(column, name).values.tolist()))


def _is_constant(column: Column, name: str) -> bool:
    """Tell whether a tidied column has fewer than two distinct values."""
    values, present = comparable(column, name)
    values = values[present]
    return bool((values == values[:1]).all())
