"""How a fit read its data, kept so that new data are read in the same way."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import Axis
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels
from pfda_py.design.columns.numbers import check_finite
from pfda_py.design.columns.response import code_response, response_inputs
from pfda_py.design.columns.table import Column, Table, read_table
from pfda_py.design.columns.variable import Inputs, Variable, complete
from pfda_py.design.covariates.averages import with_parts
from pfda_py.design.covariates.matrix import Covariates
from pfda_py.design.curves.extras import Extras, within
from pfda_py.design.curves.families import LINKS, LOG_LINKED, read_values
from pfda_py.design.curves.weights import Weighting, by_subject, read_weights
from pfda_py.formula import ModelFormula
from pfda_py.wide import Matrix, dense


@dataclass(frozen=True)
class Rows:
    """The usable rows of a frame, in the caller's order.

    Attributes
    ----------
    responses : ndarray, shape (n, R)
        NaN where one response of several is missing; categories are coded from 0.
        Shape (n, 0) when responses were not read.
    domains : ndarray, shape (n, D)
        Dates and durations are in days.
    covariates : ndarray, shape (n, q)
        Coded as if there were an intercept, but without one. Not centred. Sparse if it is wide.
    subjects : ndarray, shape (n,)
        Positions in `ids`; -1 for a row of new data that names no subject.
    ids : pandas.Index
        The ids that have usable rows, sorted.
    positions : ndarray, shape (n,)
        Each row's position in the caller's frame.
    index : pandas.Index
        The caller's whole index, dropped rows included.
    offsets : ndarray, shape (n,), or None
        The sum of the formula's ``offset()`` terms.
    limits : ndarray, shape (n, R, 2), or None
        Lower and upper limits, if any response is censored; infinite where there is none. The
        upper one of a share is its number of trials.
    clusters : Labels or None
        With two levels, each row's outer unit; -1 for a row of new data that names none.
    weights : ndarray, shape (subjects,), or None
        The sampling weights of fitted subjects, scaled as `Weighting` says.
    membership : ndarray, shape (n, m), or None
        The covariates of latent classes' shares, or the dummies of the column in `spread`.
    """

    responses: Array
    domains: Array
    covariates: Matrix
    subjects: Array
    ids: "pd.Index[Any]"
    positions: Array
    index: "pd.Index[Any]"
    offsets: Array | None = None
    limits: Array | None = None
    clusters: Labels | None = None
    weights: Array | None = None
    membership: Array | None = None

    @property
    def spread_codes(self) -> Array:
        """Each subject's level of `spread`; 0 without one."""
        codes = np.zeros(len(self.ids), dtype=np.intp)
        if self.membership is not None:
            codes[self.subjects] = level_codes(self.membership)
        return codes

    @property
    def row_weights(self) -> Array | None:
        """Each row's sampling weight, if there are any."""
        return None if self.weights is None else self.weights[self.subjects]

    @property
    def homes(self) -> Array:
        """With two levels, each subject's cluster as a code. They never fall."""
        assert self.clusters is not None
        homes, named = np.empty(len(self.ids), dtype=np.intp), self.subjects >= 0
        homes[self.subjects[named]] = self.clusters.codes[named]
        return homes


@dataclass(frozen=True)
class Encoding:
    """Everything needed to turn new data into `Rows`.

    Apart from `context`, it holds only scalars, tuples, dicts with text keys, NumPy arrays,
    pandas indexes and frozen dataclasses of those, so it can be saved without pickle.

    Attributes
    ----------
    formula : ModelFormula
    response_names, domain_names, covariate_names : tuple of str
        As a user would read them, such as ``np.log(bili)`` or ``sex[T.m]``.
    subject_name : str
    covariate_terms : tuple of str
        The term that each covariate column came from.
    levels : tuple
        For each response, its categories in order, or None if it holds numbers.
    axes : tuple of Axis
        One for each domain.
    response_variables, domain_variables : tuple of Variable
    covariates : Covariates
    context : mapping
        The names from the caller's `context` that the formula uses.
    families : tuple of str
        Each response's, by name. By default binomial if it has levels, and else Gaussian.
    extras : Extras
        The offsets and limits.
    weighting : Weighting or None
        The sampling weights of the fit.
    links : tuple of str
        Each response's. By default its family's first.
    membership : Covariates or None
        Those of latent classes' shares.
    """

    formula: ModelFormula
    response_names: tuple[str, ...]
    domain_names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    subject_name: str
    covariate_terms: tuple[str, ...]
    levels: tuple[tuple[object, ...] | None, ...]
    axes: tuple[Axis, ...]
    response_variables: tuple[Variable, ...]
    domain_variables: tuple[Variable, ...]
    covariates: Covariates
    context: Mapping[str, Any]
    families: tuple[str, ...] = ()
    extras: Extras = Extras()  # noqa: RUF009
    weighting: Weighting | None = None
    links: tuple[str, ...] = ()
    membership: Covariates | None = None

    def __post_init__(self) -> None:
        implied = tuple("binomial" if levels else "gaussian" for levels in self.levels)
        object.__setattr__(self, "families", self.families or implied)
        object.__setattr__(self, "links", self.links or tuple(LINKS[f][0] for f in self.families))

    def offsets_of(self, rows: Rows) -> Array:
        """(rows, responses): the offset goes to those with a log link, or else to all."""
        counts = np.isin(self.families, LOG_LINKED)
        if rows.offsets is None:
            return np.broadcast_to(0.0, (len(rows.domains), len(counts)))
        return np.outer(rows.offsets, counts if counts.any() else ~counts)

    @property
    def spread_levels(self) -> tuple[Any, ...]:
        """Those of the column that `spread` names; none without one."""
        if self.formula.spread is None or self.membership is None:
            return ()
        levels = self.membership.factors[0].levels
        return () if levels is None else tuple(levels.tolist())

    @property
    def spread_only(self) -> str | None:
        """The column that `spread` names, if no covariate reads it."""
        read = any(self.formula.spread in f.variable.columns for f in self.covariates.factors)
        return None if read else self.formula.spread

    @property
    def predictor_columns(self) -> set[str]:
        """The columns that a prediction reads."""
        variables = self._variables(responses=False)
        return {*self.formula.subject_columns, *(name for v in variables for name in v.columns)}

    def encode(
        self, data: Any, *, responses: bool, fitted: bool = False, known: Sequence[Any] = ()
    ) -> Rows:
        """Read new data as the fitted data were read.

        Parameters
        ----------
        data : DataFrame, polars frame or dict of columns
            Rows that lack a needed value are left out, even if none remains.
        responses : bool
            Whether to read responses. Without them the subject is optional too, and a row that
            names none gets the code -1.
        fitted : bool
            Whether these are rows of the fit itself, which have its sampling weights.
        known : sequence of DataFrame
            Rows whose subjects keep their averages, for ``within()`` and ``between()``.

        Returns
        -------
        Rows
        """
        table = with_parts(self._read(data, responses=responses), self.formula, data, known)
        variables = [v.as_stored(table) for v in self.response_variables if responses]
        table, marks = self.extras.decoded(self._with_responses(table, variables), variables)
        observed = [response_inputs(variable, table) for variable in variables]
        by_domain = zip(self.domain_variables, self.axes, strict=True)
        domains = [variable.inputs(table, quantity=not axis.labels) for variable, axis in by_domain]
        covariates = self.covariates.inputs(table)
        subjects = self._subjects(table, required=responses)
        members = self.membership.inputs(table) if self.membership else []
        keep = usable([*domains, *covariates, *members, *self.extras.inputs(table)], observed)
        if responses:
            keep &= subjects.codes >= 0
        weights, weighting = None, self.weighting if fitted else None
        if weighting is not None:
            weights = read_weights(table, weighting.column, self.formula, keep) * weighting.scale
            keep &= weights > 0
        offsets = self.extras.read_offsets(table, keep, self.context)
        limits = self.extras.read_limits(table, keep, self.context, required=responses)
        subjects, outer = subjects.take(keep), self.formula.outer_columns
        return Rows(
            self._responses(variables, observed, keep, limits, marks),
            self._domains(domains, keep),
            self.covariates.encode(covariates, keep, self.context),
            subjects.codes,
            subjects.values,
            np.flatnonzero(keep),
            table.index,
            offsets,
            limits,
            _ids(table, outer, set(outer) <= set(table.columns)).take(keep) if outer else None,
            None if weights is None else by_subject(weights[keep], subjects),
            dense(self.membership.encode(members, keep, self.context)) if self.membership else None,
        )

    def multipliers(self, frame: pd.DataFrame) -> Matrix:
        """The covariates of complete rows, without their shapes over a domain."""
        covariates, table = self.covariates, read_table(frame, list(frame.columns))
        read = covariates.read(covariates.inputs(table), np.ones(len(frame), bool), self.context)
        return covariates.compact(read, len(frame), lambda piece, i: i not in piece.timed)

    def _variables(self, *, responses: bool) -> list[Variable]:
        parts = filter(None, (self.covariates, self.membership))
        factors = [factor.variable for part in parts for factor in part.factors]
        return [
            *(self.response_variables if responses else ()),
            *self.domain_variables,
            *factors,
            *self.extras.offsets,
        ]

    def _read(self, data: Any, *, responses: bool) -> Table:
        variables = self._variables(responses=responses)
        for variable in variables:
            variable.check(self.context)
        variables += self.extras.limit_variables
        names = [*self.formula.subject_columns, *(name for v in variables for name in v.columns)]
        names += [self.weighting.column] if self.weighting and responses else []
        return read_table(data, names + list(self.response_names) * responses)

    def _with_responses(self, table: Table, variables: list[Variable]) -> Table:
        """Where some of several responses are there, the others count as missing."""
        if not any(set(variable.columns) <= set(table.columns) for variable in variables):
            return table
        empty = pd.Series(np.nan, table.index)
        absent = {
            name: empty
            for v in variables
            for name in v.columns
            if name not in self.predictor_columns
        }
        return replace(table, columns=absent | table.columns)

    def _subjects(self, table: Table, *, required: bool) -> Labels:
        names = self.formula.subject_columns
        given = {name for name in names if name in table.columns}
        # A site that is there as a covariate does not mean that the rows name their subjects.
        others = {name for v in self._variables(responses=False) for name in v.columns}
        named = len(given) == len(names) or given - others - set(self.formula.outer_columns)
        return _ids(table, names, required or bool(named))

    def _responses(
        self,
        variables: list[Variable],
        observed: list[Inputs],
        keep: Array,
        limits: Array | None,
        marks: dict[int, Array],
    ) -> Array:
        matrix = np.full((np.count_nonzero(keep), len(observed)), np.nan)
        for i, inputs in enumerate(observed):
            variable, rows = variables[i], keep & complete(inputs)
            if rows.any():
                column, _ = variable.compute_column(inputs, rows, self.context)
                if limits is not None and self.extras.is_censored(i):
                    column = within(column, variable.name, limits[:, i], rows, keep, marks.get(i))
                matrix[rows[keep], i] = (
                    read_values(column, variable.name, self.families[i])
                    if self.levels[i] is None
                    else code_response(column, variable.name, self.levels[i])
                )
        return matrix

    def _domains(self, domains: list[Inputs], keep: Array) -> Array:
        matrix = np.empty((np.count_nonzero(keep), len(domains)))
        for d, variable in enumerate(self.domain_variables if keep.any() else ()):
            column, _ = variable.compute_column(domains[d], keep, self.context)
            matrix[:, d] = read_domain(column, self.axes[d])
        return matrix


def _ids(table: Table, names: tuple[str, ...], given: bool) -> Labels:
    """The ids in these columns or, unless they are `given`, none for any row."""
    if given:
        return read_ids(table, names)
    return Labels(np.full(len(table.index), -1, np.intp), pd.Index([], name=":".join(names)))


def level_codes(dummies: Array) -> Array:
    """The place among its levels of the column that `spread` names, from `Rows.membership`."""
    return np.rint(dummies @ np.arange(1, dummies.shape[1] + 1)).astype(np.intp)


def usable(required: Iterable[Inputs], responses: Sequence[Inputs]) -> Array:
    """Return the mask of rows with every required input and, if there are any, some response."""
    masks = list(map(complete, required))
    if responses:
        masks.append(np.logical_or.reduce(list(map(complete, responses))))
    return np.asarray(np.logical_and.reduce(masks))


def read_domain(column: Column, axis: Axis) -> Array:
    """Return a domain column with no missing values as finite numbers."""
    values = axis.read(column)
    check_finite(values, axis.name, column.index)
    return values
