"""The columns that a curve formula reads, before anything is learnt from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels
from pfda_py.design.columns.response import response_inputs
from pfda_py.design.columns.table import Table, locate, read_table
from pfda_py.design.columns.variable import Context, Inputs, Variable, function_names
from pfda_py.design.columns.visits import names_visits
from pfda_py.design.covariates.averages import with_part_columns, with_parts
from pfda_py.design.covariates.cells import with_visits_apart
from pfda_py.design.curves.checks.mistakes import check_crossed_groups
from pfda_py.design.curves.encoding import usable
from pfda_py.design.curves.extras import Extras
from pfda_py.design.curves.weights import read_weights
from pfda_py.errors import DataError
from pfda_py.formula import ModelFormula
from pfda_py.formula.extras import ExtraTerms, with_smooths, without_extras

States = Mapping[str, dict[str, Any]]


@dataclass(frozen=True)
class _Part:
    """The `variables` that have one part in the formula, and the `inputs` that each reads."""

    variables: list[Variable]
    inputs: list[Inputs]


def _has_labels(domain: Variable, table: Table) -> bool:
    name = domain.expression.column
    return name is not None and names_visits(table[name], name)


@dataclass(frozen=True)
class Source:
    """The caller's columns, read but not yet transformed or cut to the usable rows.

    Attributes
    ----------
    formula, table, context : the formula, and the columns and functions that it uses.
    responses, domains, factors, members : the variables of each kind; the last, of membership.
    subjects : each row's id.
    extras, offsets : the offsets and limits, and the columns that the offsets read.
    weights : the column of any sampling weights.
    marks : for a censored response that has text, the rows that it puts beyond a limit.
    """

    formula: ModelFormula
    table: Table
    context: Context
    responses: _Part
    domains: _Part
    factors: _Part
    members: _Part
    subjects: Labels
    extras: Extras
    offsets: list[Inputs]
    weights: str | None
    marks: dict[int, Array]

    @classmethod
    def read(
        cls,
        formula: ModelFormula,
        data: Any,
        context: Context,
        states: States,
        weights: str | None = None,
    ) -> "Source":
        """Transforms start from any `states` that their variables have learnt elsewhere."""
        formula, terms, table = used_columns(formula, data, context, weights)
        check_crossed_groups(formula, table)
        parts = (
            formula.response_expressions,
            formula.domain_expressions,
            formula.factors,
            formula.membership_factors,
        )
        bound = [[Variable.bind(member, table, context) for member in part] for part in parts]
        bound = [[replace(v, state=states.get(v.name, {})) for v in part] for part in bound]
        table.require_rows()
        responses, domains, factors, members = bound
        times = {variable.name for variable in domains if not _has_labels(variable, table)}
        extras = Extras.bind(terms, table, context)
        table, marks = extras.decoded(table, responses)
        bound.append([*extras.offsets, *extras.limit_variables])
        if formula.event:
            bound.append([Variable.bind(e, table, context) for e in formula.event.expressions])
        return cls(
            formula,
            table,
            {name: context[name] for part in bound for v in part for name in v.context_names},
            _Part(responses, [response_inputs(v.as_stored(table), table) for v in responses]),
            _Part(domains, [v.inputs(table, quantity=v.name in times) for v in domains]),
            _Part(factors, [v.inputs(table, quantity=v.name in times) for v in factors]),
            _Part(members, [variable.inputs(table) for variable in members]),
            read_ids(table, formula.subject_columns),
            extras,
            extras.inputs(table),
            weights,
            marks,
        )

    def fitted_rows(self, missing: str) -> tuple[Array, Array, Array]:
        """The mask of the rows to fit, that of the complete ones, and each row's weight."""
        if missing == "raise" and (gaps := self.gaps()):
            raise DataError(f"Values are missing: {gaps}. Fill them, or pass missing='drop'.")
        whole = usable(self._required, self.responses.inputs) & (self.subjects.codes >= 0)
        if self.weights is None:
            return whole, whole, whole
        weights = read_weights(self.table, self.weights, self.formula, whole)
        return weights > 0, whole, weights

    @property
    def _required(self) -> list[Inputs]:
        return [*self.domains.inputs, *self.factors.inputs, *self.members.inputs, *self.offsets]

    def gaps(self) -> str:
        everything = [*self.responses.inputs, *self._required]
        masks = [(name, c.isna().to_numpy()) for inputs in everything for name, c in inputs.items()]
        masks.append((str(self.subjects.values.name), self.subjects.codes < 0))
        gaps = {name: locate(mask, self.table.index) for name, mask in masks if mask.any()}
        return "; ".join(f"{name!r} in {rows}" for name, rows in gaps.items())


def used_columns(
    formula: ModelFormula, data: Any, context: Context, weights: str | None = None
) -> tuple[ModelFormula, ExtraTerms, Table]:
    """The formula with its special terms read, its offsets and limits, and their columns."""
    taken = function_names(context)
    formula, terms = without_extras(formula, taken)
    formula = formula if "s" in taken else with_smooths(formula)
    formula = with_part_columns(formula, taken)
    parts = formula.response_expressions, formula.domain_expressions, formula.factors
    event = formula.event.expressions if formula.event else ()
    others = terms.expressions, formula.membership_factors, event
    names = [n for part in (*parts, *others) for each in part for n in each.syntax.names]
    names += [each.name for each in event]
    names += [] if weights is None else [weights]
    table = read_table(data, [*names, *formula.subject_columns, *formula.responses])
    table = with_parts(table, formula, data)
    return formula if "interaction" in taken else with_visits_apart(formula, table), terms, table
