"""From a formula and the caller's data to the arrays that a driver fits."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from pfda_py.arrays import Array
from pfda_py.checks import by_name
from pfda_py.design.columns.axis import Axis
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels, warn_of_lookalikes
from pfda_py.design.columns.numbers import as_quantity
from pfda_py.design.columns.response import Response
from pfda_py.design.columns.table import listed, read_table
from pfda_py.design.columns.variable import Inputs, Variable, checked_context, complete
from pfda_py.design.covariates.averages import with_parts
from pfda_py.design.covariates.matrix import Covariates, learn_covariates
from pfda_py.design.covariates.overlap import without_overlap
from pfda_py.design.covariates.timing import Domain
from pfda_py.design.curves.checks.intercepts import check_intercepts
from pfda_py.design.curves.checks.mistakes import (
    check_rows,
    check_spread,
    warn_of_clock_changes,
    warn_of_copied_baselines,
    warn_of_missed_spellings,
    warn_of_split_subjects,
)
from pfda_py.design.curves.checks.offsets import check_offsets
from pfda_py.design.curves.checks.restarts import warn_of_restarts
from pfda_py.design.curves.encoding import Encoding, Rows, read_domain
from pfda_py.design.curves.extras import check_censoring, within
from pfda_py.design.curves.families import read_families, read_links, read_outcome
from pfda_py.design.curves.shapes import Shapes
from pfda_py.design.curves.source import Source, States
from pfda_py.design.curves.weights import Weighting, by_subject, weight_sums
from pfda_py.design.drivers import IMPLIED_FAMILIES, check_driver, settle_driver
from pfda_py.errors import DataError, PfdaError, check_choice
from pfda_py.formula import ModelFormula
from pfda_py.wide import Matrix, dense


@dataclass(frozen=True)
class Design:
    """Data that are ready to fit.

    Attributes
    ----------
    encoding : Encoding
        How they were read.
    rows : Rows
        The usable rows.
    driver : str
        The driver, inferred or validated.
    frame : pandas.DataFrame
        A private copy of the columns that the formula uses: all rows, with a RangeIndex.
    dropped_rows, lost_subjects : int
        The rows left out for missing values, and the subjects left with no row.
    multipliers : ndarray, shape (subjects, q)
        Each subject's average covariates, without their shapes over a domain.
    """

    encoding: Encoding
    rows: Rows
    driver: str
    frame: pd.DataFrame
    dropped_rows: int
    lost_subjects: int
    multipliers: Array

    @property
    def mean_multipliers(self) -> Array:
        """The average of `multipliers` over the rows, by any sampling weights.

        The average subject belongs to no level of a random intercept.
        """
        counts = np.bincount(self.rows.subjects, self.rows.row_weights)
        return counts @ self.multipliers / counts.sum() * ~self.encoding.covariates.random

    @property
    def centred_covariates(self) -> Matrix:
        """The covariates less what the average subject's mean curve holds of them."""
        rows = self.rows
        return Shapes(self.encoding).centred(rows.covariates, rows.domains, self.mean_multipliers)

    @property
    def covariate_inputs(self) -> tuple[list[Inputs], Array]:
        """Each factor's columns, and the mask of the fitted rows in them."""
        table = read_table(self.frame, [*self.encoding.predictor_columns])
        keep = np.bincount(self.rows.positions, minlength=len(self.frame)) > 0
        return self.encoding.covariates.inputs(table), keep

    @property
    def first_multipliers(self) -> Array:
        """As `multipliers`, at each subject's first visit, which no later dropout can change."""
        if not self.multipliers.size:
            return self.multipliers
        subjects, times = self.rows.subjects, self.rows.domains[:, 0]
        first = np.full(len(self.rows.ids), np.inf)
        np.minimum.at(first, subjects, times)
        inputs, keep = (
            self.covariate_inputs if self.encoding.covariates.is_timed else ([], subjects)
        )
        return _multipliers(inputs, keep, self.encoding, self.rows, times == first[subjects])

    def recoded(self, covariates: Covariates) -> "Design":
        """The same rows, with another coding of the same factors."""
        encoding = replace(self.encoding, covariates=covariates, covariate_names=covariates.names)
        encoding = replace(encoding, covariate_terms=covariates.terms)
        inputs, keep = self.covariate_inputs
        rows = replace(self.rows, covariates=covariates.encode(inputs, keep, encoding.context))
        multipliers = _multipliers(inputs, keep, encoding, rows)
        return replace(self, encoding=encoding, rows=rows, multipliers=multipliers)


def build_design(
    formula: ModelFormula,
    data: Any,
    *,
    driver: str | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    family: Any = None,
    states: States | None = None,
    tick: Callable[[], None] = lambda: None,
    weights: str | Weighting | None = None,
    period: Any = None,
    link: Any = None,
) -> Design:
    """Read and check the data for a formula.

    Parameters
    ----------
    formula : ModelFormula
    data : DataFrame, polars frame or dict of columns
        A row for each observation, in any order. It is never changed.
    driver : str, optional
        Inferred from the formula and the responses if left out.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.
    context : mapping, optional
        Further functions and constants for the formula.
    family : optional
        As `pfda` takes it.
    states : mapping, optional
        By variable, what its transforms have learnt from more rows than these.
    tick : callable, optional
        Called after each stage.
    weights : str or Weighting, optional
        The column of sampling weights, or their scaling as learnt from more rows than these.
    period, link : optional
        As `pfda` takes them.

    Returns
    -------
    Design

    Examples
    --------
    >>> from pfda_py.formula import parse_formula
    >>> data = {"y": [1.5, 2.0, None, 0.5], "t": [0, 1, 0, 1], "id": list("aabb")}
    >>> design = build_design(parse_formula("y ~ t %|% id"), data)
    >>> design.driver, design.dropped_rows
    ('single.continuous', 1)
    """
    check_choice("missing", missing, ("drop", "raise"))
    check_driver(driver, formula)
    if formula.is_scalar or formula.subject is None:
        raise PfdaError(f"{formula.text!r} has a scalar response: use build_scalar_design.")
    subject = formula.subject
    column = weights.column if isinstance(weights, Weighting) else weights
    source = Source.read(formula, data, checked_context(context), states or {}, column)
    formula, (keep, whole, by_row) = source.formula, source.fitted_rows(missing)
    families = [
        name or IMPLIED_FAMILIES.get(driver) for name in read_families(family, formula.responses)
    ]
    if not whole.any():
        raise DataError(f"No row is complete. Values are missing: {source.gaps()}.")
    if isinstance(weights, str):
        weights = Weighting.of(weights, weight_sums(by_row[whole], source.subjects.codes[whole]))
    subjects = source.subjects.take(keep)
    warn_of_lookalikes(subjects.values, subject, "ids")
    tick()

    extras = source.extras.learnt(source.table, keep, source.context)
    offsets = extras.read_offsets(source.table, keep, source.context)
    limits = extras.read_limits(source.table, keep, source.context, required=True)
    ordered = not (driver or "").endswith("continuous")
    variables, responses, present = _learn_responses(source, keep, families, limits, ordered)
    driver, responses = settle_driver(driver, formula, responses)
    domain_variables, axes, domains = _learn_domains(
        source, keep, by_name("period", period, formula.domains)
    )
    timings = [
        Domain(variable, points, subjects.codes, axis.period, axis.labels)
        for variable, points, axis in zip(domain_variables, domains.T, axes, strict=True)
    ]
    observed = dict(zip(formula.responses, present, strict=True))
    covariates, covariate_matrix = learn_covariates(
        formula.covariates,
        source.factors.variables,
        source.factors.inputs,
        keep,
        source.context,
        domains=timings,
        trim=partial(without_overlap, domains=timings, observed=observed),
    )
    membership, members = _learn_membership(source, keep, subjects)
    tick()
    encoding = Encoding(
        formula=formula,
        response_names=formula.responses,
        domain_names=formula.domains,
        covariate_names=covariates.names,
        subject_name=subject,
        covariate_terms=covariates.terms,
        levels=tuple(response.levels for response in responses),
        axes=axes,
        response_variables=variables,
        domain_variables=domain_variables,
        covariates=covariates,
        context=source.context,
        families=tuple(response.family for response in responses),
        extras=extras,
        weighting=weights,
        links=read_links(link, family, formula.responses, [each.family for each in responses]),
        membership=membership,
    )
    matrices = _response_matrix(responses, present), domains, covariate_matrix
    index = source.table.index.copy()
    clusters = read_ids(source.table, formula.outer_columns).take(keep) if formula.n_outer else None
    rows = Rows(
        *matrices,
        subjects.codes,
        subjects.values,
        np.flatnonzero(keep),
        index,
        offsets,
        limits,
        clusters,
        None if weights is None else by_subject(by_row[keep] * weights.scale, subjects),
        members,
    )
    check_rows(rows, encoding)
    check_intercepts(rows, encoding)
    tick()
    warn_of_split_subjects(rows, source.table, formula)
    warn_of_copied_baselines(rows, encoding)
    check_offsets(rows, encoding, source.table, keep)
    for part in (source.responses, source.factors):
        for variable, inputs in zip(part.variables, part.inputs, strict=True):
            warn_of_missed_spellings(variable, inputs)
    for variable, axis in zip(domain_variables, axes, strict=True):
        warn_of_clock_changes(source.table[variable.columns[0]], axis)
    warn_of_restarts(rows, source.factors.inputs, formula)
    complete_ids = rows.ids if whole is keep else source.subjects.take(whole).values
    dropped, lost = int((~whole).sum()), len(source.subjects.values) - len(complete_ids)
    multipliers = _multipliers(source.factors.inputs, keep, encoding, rows)
    return Design(encoding, rows, driver, source.table.to_frame(), dropped, lost, multipliers)


def reread(
    encoding: Encoding, driver: str, frame: pd.DataFrame, fitted: bool = True
) -> Design | None:
    """The design of some of a fit's subjects, or None if no row is usable."""
    rows = encoding.encode(frame, responses=True, fitted=fitted) if len(frame) else None
    if rows is None or not len(rows.ids):
        return None
    table = read_table(frame, [*map(str, frame.columns), *encoding.predictor_columns])
    table = with_parts(table, encoding.formula, frame)
    keep = np.bincount(rows.positions, minlength=len(frame)) > 0
    multipliers = _multipliers(encoding.covariates.inputs(table), keep, encoding, rows)
    return Design(encoding, rows, driver, table.to_frame(), int((~keep).sum()), 0, multipliers)


def _multipliers(
    inputs: list[Inputs], keep: Array, encoding: Encoding, rows: Rows, among: Array | None = None
) -> Array:
    """Averaged over each subject's rows, or over those in the mask `among`."""
    matrix, covariates = rows.covariates, encoding.covariates
    if covariates.is_timed:
        values = covariates.read(inputs, keep, encoding.context)
        matrix = covariates.compact(
            values, len(rows.subjects), lambda piece, i: i not in piece.timed
        )
    if not matrix.shape[1]:
        return np.empty((len(rows.ids), 0))
    used = np.ones(len(rows.subjects)) if among is None else among * 1.0
    counts, places = np.bincount(rows.subjects, used), np.arange(len(used) + 1)
    sums = dense(csc_array((used, rows.subjects, places)) @ matrix)
    sums /= counts[:, None]
    return sums


def _learn_membership(
    source: Source, keep: Array, subjects: Labels
) -> tuple[Covariates | None, Array | None]:
    if not (terms := source.formula.membership):
        return None, None
    coding, matrix = learn_covariates(
        terms, source.members.variables, source.members.inputs, keep, source.context
    )
    matrix = dense(matrix)
    own = matrix[np.unique(subjects.codes, return_index=True)[1]]
    if source.formula.spread is not None:
        check_spread(source.formula.spread, coding.factors[0].levels, matrix, subjects)
    for term, differs in zip(coding.terms, ~np.isclose(matrix, own[subjects.codes]).T, strict=True):
        if differs.any():
            raise DataError(
                f"{term!r} changes within {subjects.values.name} "
                f"{listed(subjects.values[np.unique(subjects.codes[differs])])}, but a subject "
                "has one class. Give membership its value at the first visit."
            )
    if (
        np.linalg.matrix_rank((own - own.mean(axis=0)) / (np.ptp(own, axis=0) + 1e-300), 1e-8)
        < own.shape[1]
    ):
        raise DataError("A covariate of membership is constant, or follows from the others.")
    return coding, matrix


def _learn_responses(
    source: Source, keep: Array, families: list[str | None], limits: Array | None, ordered: bool
) -> tuple[tuple[Variable, ...], list[Response], list[Array]]:
    """Return the variables, their values, and for each the mask of the kept rows that have it."""
    variables, responses, present = [], [], []
    for r, (variable, family) in enumerate(zip(source.responses.variables, families, strict=True)):
        inputs = source.responses.inputs[r]
        rows = keep & complete(inputs)
        if not rows.any():
            raise DataError(f"The response {variable.name!r} is missing in every usable row.")
        stored = variable.as_stored(source.table)
        column, learnt = stored.compute_column(inputs, rows, source.context)
        # A stored column teaches a transform nothing, so only one that learns nothing is kept.
        variables.append(learnt if stored is variable or variable.learns else variable)
        if limits is not None and source.extras.is_censored(r):
            if family not in (None, "gaussian"):
                raise PfdaError(f"censored() is for a continuous response, not family={family!r}.")
            family = "gaussian"
            column = within(column, variable.name, limits[:, r], rows, keep, source.marks.get(r))
            check_censoring(column, variable.name, limits[rows[keep], r])
        if source.extras.has_trials(r):
            if family not in (None, "binomial"):
                raise PfdaError(f"cbind() gives binomial counts, not family={family!r}.")
            shares = read_outcome(column, variable.name, "gaussian", ordered=False)
            responses.append(replace(shares, declared="binomial"))
        else:
            responses.append(read_outcome(column, variable.name, family, ordered=ordered))
        present.append(rows[keep])
    return tuple(variables), responses, present


def _response_matrix(responses: Iterable[Response], present: list[Array]) -> Array:
    matrix = np.full((len(present[0]), len(present)), np.nan)
    for column, response, rows in zip(matrix.T, responses, present, strict=True):
        column[rows] = response.values
    return matrix


def _learn_domains(
    source: Source, keep: Array, periods: list[Any]
) -> tuple[tuple[Variable, ...], tuple[Axis, ...], Array]:
    variables, axes, columns = [], [], []
    for variable, inputs, period in zip(
        source.domains.variables, source.domains.inputs, periods, strict=True
    ):
        column, learnt = variable.compute_column(inputs, keep, source.context)
        column = column if variable.expression.column else as_quantity(column, variable.name)
        variables.append(learnt)
        axes.append(Axis.of(column, variable.name).around(column, period))
        columns.append(read_domain(column, axes[-1]))
    return tuple(variables), tuple(axes), np.column_stack(columns)
