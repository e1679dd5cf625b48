"""From a formula with a scalar response and the caller's data to the arrays that are fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import Axis
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import warn_of_lookalikes
from pfda_py.design.columns.response import Response, read_response
from pfda_py.design.columns.table import listed
from pfda_py.design.columns.variable import Context, checked_context
from pfda_py.design.covariates.matrix import MAX_COLUMNS, learn_covariates
from pfda_py.design.covariates.rank import check_covariates, check_varying
from pfda_py.design.drivers import VISIT_DRIVERS, check_driver
from pfda_py.design.scalar.encoding import Cases, ScalarEncoding
from pfda_py.design.scalar.predictors import check_curve, read_curves
from pfda_py.design.scalar.source import ScalarSource
from pfda_py.design.scalar.trials import read_trials
from pfda_py.errors import DataError, PfdaError, check_choice, warn
from pfda_py.formula import Block, ModelFormula, parse_formula
from pfda_py.formula.expression import quoted


@dataclass(frozen=True)
class ScalarDesign:
    """Data with a scalar response that are ready to fit.

    Attributes
    ----------
    encoding : ScalarEncoding
        How they were read.
    cases : Cases
        The usable subjects.
    driver : str
    groups : ndarray, shape (N,), or None
        Codes from 0 of the groups that cross-validation keeps together.
    dropped_rows, lost_subjects : int
        The rows that belong to no usable subject, and the subjects that lack a scalar.
    clusters : ndarray, shape (N,), or None
        With ``%|% id/visit``, each visit's `id` as a code from 0.
    """

    encoding: ScalarEncoding
    cases: Cases
    driver: str
    groups: Array | None
    dropped_rows: int
    lost_subjects: int
    clusters: Array | None = None

    def as_binary(self) -> "ScalarDesign":
        """Code a response of two numbers, such as 1 and 2, as 0 and 1. Proportions stay."""
        y = self.cases.response
        if y is None or 0 <= y.min() <= y.max() <= 1:
            return self
        coded = Response(self.encoding.response_name, y, None, numeric=True).as_binary()
        encoding = replace(self.encoding, levels=coded.levels)
        return replace(self, encoding=encoding, cases=replace(self.cases, response=coded.values))


def build_scalar_design(
    formula: ModelFormula,
    data: Any,
    *,
    driver: str | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    groups: str | None = None,
) -> ScalarDesign:
    """Read and check the data for a formula with a scalar response.

    Parameters
    ----------
    formula : ModelFormula
    data : DataFrame, polars frame or dict of columns
        A row for each point of a subject's curves, in any order. It is never changed.
    driver : {"gfera", "flars", "group.lasso"}, optional
        By default "gfera".
    missing : {"drop", "raise"}
        What to do with a subject that lacks a scalar. A curve may always have gaps.
    context : mapping, optional
        Further functions and constants for the formula.
    groups : str, optional
        A column, constant within a subject, whose groups cross-validation keeps together.

    Returns
    -------
    ScalarDesign

    Examples
    --------
    >>> data = {"y": [1.5, None, 2, 2], "x": [3, 1, 4, None], "t": [0, 1] * 2, "id": list("aabb")}
    >>> design = build_scalar_design(parse_formula("y ~ curve(x) + t %|% id"), data)
    >>> design.cases.response, design.cases.curves[0].values
    (array([1.5, 2. ]), array([3., 1., 4.]))
    """
    formula = formula if formula.is_scalar else parse_formula(formula.text, scalar=True)
    check_driver(driver, formula)
    return read_scalar_design(formula, data, driver or "gfera", missing, context, groups)


def read_scalar_design(
    formula: ModelFormula,
    data: Any,
    driver: str,
    missing: str,
    context: Mapping[str, Any] | None,
    groups: str | None,
) -> ScalarDesign:
    """`build_scalar_design` for a settled driver, which may also be "fcca", "mixed" or "ar1"."""
    check_choice("missing", missing, ("drop", "raise"))
    if not isinstance(groups, str | None):
        raise PfdaError(f"groups must be the name of a column, not {type(groups).__name__}.")
    _check_levels(formula, driver)
    context = checked_context(context)
    source = ScalarSource.read(formula, data, context, groups)
    keep = source.usable_subjects(missing)
    keep, trials = read_trials(source.response, source.scalars.response, keep, context)
    if not keep.any():
        raise DataError("No subject has a trial: the successes and the failures are all zero.")
    _check_subjects(source, keep)
    source = source.without_constants(keep)
    if source.constants:
        warn(
            f"`.` leaves out columns that are constant or empty: {listed(source.constants)}. "
            "To silence this, remove each by writing . - name."
        )
    _check_terms(source, driver)
    codes = source.subjects.recode(keep)
    context = {name: context[name] for name in source.context_names}
    encoding, cases = _learn(source, keep, codes, context, driver)
    cases = replace(cases, trials=trials)
    if driver != "gfera":
        warn_of_unused_trials(cases, encoding)
    _check_names(encoding)
    _check_cases(cases, encoding, driver)
    dropped, lost = int(np.count_nonzero(codes < 0)), len(keep) - len(cases.ids)
    clusters = _clusters(source, keep)
    folds = clusters if groups is None else _groups(source, groups, keep)
    return ScalarDesign(encoding, cases, driver, folds, dropped, lost, clusters)


def warn_of_unused_trials(cases: Cases, encoding: ScalarEncoding) -> None:
    """For a fit that takes the shares of ``cbind()`` as measurements."""
    if cases.trials is not None and np.ptp(cases.trials):
        warn(
            f"This fit takes {encoding.response_name!r} as plain shares, and so weighs a few "
            "trials like many. The gfera driver counts them, under the binomial family."
        )


def _learn(
    source: ScalarSource, keep: Array, codes: Array, context: Context, driver: str
) -> tuple[ScalarEncoding, Cases]:
    formula, scalars = source.formula, source.scalars
    response, response_variable = None, None
    if source.response is not None:
        column, response_variable = source.response.compute_column(scalars.response, keep, context)
        response = read_response(column, response_variable.name)
    limit = MAX_COLUMNS + (0 if driver in ("gfera", *VISIT_DRIVERS) else len(source.factors))
    covariates, matrix = learn_covariates(
        source.terms, source.factors, scalars.factors, keep, context, limit
    )
    *blocks, (gp_inputs, gp_variables) = scalars.matrices(keep, context)
    curves, curve_variables = read_curves(source.curves, source.table, codes, context)
    encoding = ScalarEncoding(
        formula=formula,
        response_name=response.name if response else "",
        levels=response.levels if response else None,
        subject_name=formula.subject,
        covariate_names=covariates.names,
        covariate_terms=covariates.terms,
        curve_names=tuple(curve.value.name for curve in curve_variables),
        block_names=tuple(block.name for block in source.components if isinstance(block, Block)),
        block_columns=tuple(tuple(v.name for v in members) for _, members in blocks),
        axes=tuple(curve.axis or Axis(curve.domain.name) for curve in curve_variables),
        components=tuple(component.name for component in source.components),
        gp_names=tuple(variable.name for variable in gp_variables),
        gp_by=formula.gp.by.name if formula.gp else None,
        response_variable=response_variable,
        covariates=covariates,
        curve_variables=curve_variables,
        block_variables=tuple(members for _, members in blocks),
        gp_variables=gp_variables,
        context=context,
    )
    values = np.array(response.values) if response else None
    sets = [*(block for block, _ in blocks), gp_inputs]
    cases = scalars.cases(source.subjects, keep, values, matrix, curves, sets, encoding.gp_by)
    return encoding, cases


def _check_subjects(source: ScalarSource, keep: Array) -> None:
    ids = source.subjects.ids[keep]
    if len(ids) == 1:
        raise DataError(f"There is only one usable subject: {listed(ids)}. A fit needs more.")
    if source.formula.subject is not None:
        warn_of_lookalikes(ids, source.formula.subject, "ids")
    for name, labels in source.scalars.labels.items():
        if name != source.formula.subject:
            warn_of_lookalikes(labels.take(keep).values, name, "labels")


def _check_terms(source: ScalarSource, driver: str) -> None:
    found = " No column of `.` varies within a subject." if source.formula.dot else ""
    if driver == "gfera" and not source.components:
        raise PfdaError(
            "driver='gfera' needs a curve or a block, as in y ~ curve(x) + t %|% id or "
            f"y ~ block(a, b).{found} To select among scalars, name driver='flars'."
        )
    if driver == "fcca" and not (source.components[source.formula.n_left :] or source.factors):
        raise PfdaError(
            f"There is nothing to correlate with to the right of ~ in {source.formula.text!r}. "
            "Add curves or scalars, as in curve(x) ~ curve(z) + t %|% id."
        )
    if not source.components and not source.factors and driver not in VISIT_DRIVERS:
        raise PfdaError(
            f"driver={driver!r} has no candidates to select from in {source.formula.text!r}. "
            "Add curves or scalars, as in y ~ curve(x) + a + t %|% id."
        )


def _check_names(encoding: ScalarEncoding) -> None:
    """Results are looked up by name, so two terms cannot share one."""
    taken = {"Intercept": "the intercept"}
    for name in (*encoding.components, *dict.fromkeys(encoding.covariate_terms)):
        if name in taken:
            raise DataError(
                f"{name!r} names both {taken[name]} and another term. Leave one out, "
                f"rename the column, or write I({quoted(name)})."
            )
        taken[name] = "a curve"


def _check_cases(cases: Cases, encoding: ScalarEncoding, driver: str) -> None:
    for parts in zip(cases.curves, encoding.curve_variables, encoding.axes, strict=True):
        check_curve(*parts)
    for matrix, columns, name in zip(
        cases.blocks, encoding.block_columns, encoding.block_names, strict=True
    ):
        check_varying(matrix, columns, [name] * len(columns))
    if cases.gp_inputs is not None:
        check_varying(cases.gp_inputs, encoding.gp_names, ["gp()"] * len(encoding.gp_names))
    n_subjects, width = cases.covariates.shape
    if driver in ("gfera", *VISIT_DRIVERS) and width >= n_subjects:
        raise DataError(
            f"The covariates make {width:,} columns, too many for {n_subjects:,} subjects. "
            "Leave some out, put them in a block(), or select among them with driver='flars'."
        )
    check = check_covariates if driver in ("gfera", *VISIT_DRIVERS) else check_varying
    check(cases.covariates, encoding.covariate_names, encoding.covariate_terms)


def _check_levels(formula: ModelFormula, driver: str) -> None:
    if not formula.n_outer or (driver == "gfera" and formula.gp is None):
        return
    outer, inner = formula.level_names
    advice = f"Write %|% {outer}:{inner}"
    if formula.gp is not None:
        raise PfdaError(f"gp() already allows for the visits of one patient. {advice}.")
    raise PfdaError(
        f"Only the gfera driver has errors that are robust to {outer!r}. {advice} for the {driver} "
        "driver, but that alone counts the visits as independent: "
        + (f"add gp({inner}, by={outer}), or at least keep" if driver == "flars" else "keep")
        + f" them in one fold with the control groups={outer!r}."
    )


def _clusters(source: ScalarSource, keep: Array) -> Array | None:
    if not (names := source.formula.outer_columns):
        return None
    codes = read_ids(source.table, names).codes[source.subjects.rows[keep]]
    if not np.ptp(codes):
        raise DataError(f"{':'.join(names)!r} has one value, but robust errors need several.")
    return np.unique(codes, return_inverse=True)[1]


def _groups(source: ScalarSource, name: str | None, keep: Array) -> Array | None:
    if name is None:
        return None
    labels = source.scalars.labels[name].take(keep)
    if len(labels.values) == 1:
        raise DataError(
            f"{name!r} has only one group: {listed(labels.values)}. "
            "Cross-validation by group needs at least two."
        )
    return labels.codes
