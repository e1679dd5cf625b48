"""Each subject's entry, event time, cause and covariates, checked against its visits."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import kind_of
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels, find_labels
from pfda_py.design.columns.numbers import as_quantity, check_finite
from pfda_py.design.columns.table import Column, Table, listed, read_table
from pfda_py.design.columns.variable import Variable, complete
from pfda_py.design.curves.build import Design
from pfda_py.design.curves.checks.mistakes import warn_of_missed_spellings
from pfda_py.design.curves.encoding import Encoding, Rows
from pfda_py.design.curves.status import read_causes, warn_of_status
from pfda_py.design.curves.weights import by_subject, read_weights
from pfda_py.errors import DataError, warn
from pfda_py.formula import Expression

# Weeks are 7 days, so follow-up in a smaller unit than the visits' looks over this much longer.
_OTHER_UNIT = 5.0


@dataclass(frozen=True)
class FollowUp:
    """A row for each subject: the fitted ones in their order, then those without a visit.

    Attributes
    ----------
    ids, multipliers, weights : who they are, their covariates, and any sampling weights.
    entries, times : when each came under observation, or minus infinity; and when that ended.
    causes, names : what ended it, as 0 for censoring or from 1 for each of these names.
    """

    ids: "pd.Index[Any]"
    multipliers: Array
    weights: Array | None
    entries: Array
    times: Array
    causes: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> "FollowUp":
        encoding, table = design.encoding, read_table(design.frame, list(design.frame.columns))
        subjects, multipliers = baseline_covariates(encoding, table)
        kept, weights = ~np.isnan(multipliers).any(axis=1), None
        if (weighting := encoding.weighting) is not None:
            usable = np.append(kept, False)[subjects.codes]
            by_row = read_weights(table, weighting.column, encoding.formula, usable)
            weights = by_subject(by_row, subjects) * weighting.scale
            kept &= weights > 0
        entries, times, causes, names = read_outcomes(encoding, table, subjects)
        known = ~np.isnan(entries + times + causes)
        fitted = find_labels(subjects.values, design.rows.ids)
        if not known[fitted].all():
            raise DataError(
                "The event's time or status is missing for "
                f"{_who(subjects, fitted[~known[fitted]])}. Give the last time at which they were "
                "known to be free of it, as censored."
            )
        order = np.append(fitted, np.setdiff1d(np.flatnonzero(kept & known), fitted))
        own = None if weights is None else weights[order]
        seen, codes = np.unique(np.append(0, causes[order]), return_inverse=True)
        names = tuple(names[int(cause) - 1] for cause in seen[1:])
        return cls(
            subjects.values[order],
            multipliers[order],
            own,
            entries[order],
            times[order],
            codes[1:],
            names,
        )

    def all_rows(self, design: Design) -> Rows:
        """The fitted rows, but with the places and owners of all these subjects' rows."""
        table = read_table(design.frame, list(design.frame.columns))
        subjects = baseline_covariates(design.encoding, table)[0]
        owners = np.full(len(subjects.values) + 1, -1)
        owners[find_labels(subjects.values, self.ids)] = np.arange(len(self.ids))
        positions = np.flatnonzero(owners[subjects.codes] >= 0)
        codes = owners[subjects.codes[positions]]
        return replace(design.rows, subjects=codes, ids=self.ids, positions=positions)

    def check(self, design: Design) -> None:
        """Refuse times that contradict each other or the visits."""
        rows, event = design.rows, design.encoding.formula.event
        assert event is not None
        domain, time = design.encoding.domain_names[0], event.time.name
        visits, everyone = rows.domains[:, 0], Labels(rows.subjects, self.ids)
        table, context = (
            read_table(design.frame, list(design.frame.columns)),
            design.encoding.context,
        )
        status = Variable.bind(event.status, table, context).as_stored(table)
        inputs = status.inputs(table)
        warn_of_missed_spellings(status, inputs)
        warn_of_status(status.compute_column(inputs, complete(inputs), context)[0], event.status)
        if not self.names:
            raise DataError(f"There are no events: {event.status.name!r} censors every subject.")
        if (early := self.times <= self.entries).any():
            raise DataError(f"{time!r} is not after the entry for {_who(everyone, early)}.")
        late = np.unique(rows.subjects[visits > self.times[rows.subjects] + 1e-6 * np.ptp(visits)])
        units = f"Are {time!r} and {domain!r} in the same units, from the same origin?"
        if len(late):
            advice = units if 2 * len(late) > len(rows.ids) else "Correct or drop those rows."
            raise DataError(f"There are visits after {time!r} for {_who(everyone, late)}. {advice}")
        firsts = pd.Series(visits).groupby(rows.subjects).min().to_numpy() - visits.min()
        if (
            event.entry is None
            and np.mean(2 * firsts > self.times[: len(firsts)] - visits.min()) > 0.5
        ):
            warn(
                "Most subjects are first seen late in their follow-up, which counts from "
                f"{domain} = {visits.min():.3g}. If they could not have entered after an event, "
                f"write Surv(entry, {event.time.typed}, {event.status.typed})."
            )
        beyond = self.times - visits.min() > _OTHER_UNIT * np.ptp(visits)
        if beyond.mean() > 0.1:
            raise DataError(
                f"{time!r} is over {_OTHER_UNIT:g} times as late as anyone's last visit for "
                f"{_who(everyone, beyond)}. {units} If so, censor the follow-up nearer the visits."
            )
        share = np.mean(self.times[self.causes > 0] > visits.max() + np.ptp(visits) / 4)
        if share > 0.25:
            warn(
                f"{share:.0%} of the events lie well after the last visit, where the curves are "
                f"extrapolated. {units}"
            )


def read_outcomes(
    encoding: Encoding, table: Table, subjects: Labels
) -> tuple[Array, Array, Array, tuple[str, ...]]:
    """Each subject's entry, time and cause, NaN where no row has one; and the causes' names."""
    event, axis = encoding.formula.event, encoding.axes[0]
    assert event is not None

    def read(expression: Expression, is_time: bool) -> tuple[Column, Array]:
        variable = Variable.bind(expression, table, encoding.context).as_stored(table)
        inputs = variable.inputs(table, quantity=is_time)
        rows = complete(inputs) & (subjects.codes >= 0)
        return variable.compute_column(inputs, rows, encoding.context)[0], rows

    def time_of(expression: Expression) -> Array:
        column, rows = read(expression, True)
        if rows.any() and (kind := kind_of(as_quantity(column, expression.name))) != axis.kind:
            raise DataError(
                f"{expression.name!r} holds {kind}s, but {axis.name!r} holds {axis.kind}s. Give "
                "both in one form. pd.to_timedelta(column, unit='D') turns days into durations, "
                "and a date less the starting date is a duration."
            )
        check_finite(values := axis.read(column), expression.name, column.index)
        return _one_each(values[:, None], rows, subjects, [expression.name])[:, 0]

    status, rows = read(event.status, False)
    codes, names = read_causes(status, event.status)
    entries = (
        np.full(len(subjects.values), -np.inf) if event.entry is None else time_of(event.entry)
    )
    times = time_of(event.time)
    causes = _one_each(codes[:, None], rows, subjects, [event.status.name])[:, 0]
    return entries, times, causes, names


def baseline_covariates(encoding: Encoding, table: Table) -> tuple[Labels, Array]:
    """Each row's subject, and each subject's multipliers: NaN if no row has them all."""
    covariates, subjects = encoding.covariates, read_ids(table, encoding.formula.subject_columns)
    used = {i for piece in covariates.pieces for i in piece.factors if i not in piece.timed}
    factors = {i: covariates.factors[i] for i in used}
    inputs = {i: f.variable.inputs(table, quantity=f.levels is None) for i, f in factors.items()}
    rows = np.logical_and.reduce([subjects.codes >= 0, *map(complete, inputs.values())])
    values = {
        i: f.read(f.variable.compute(inputs[i], rows, encoding.context)[0])
        for i, f in factors.items()
    }
    matrix = covariates.matrix(values, rows.sum(), lambda piece, i: i not in piece.timed)
    return subjects, _one_each(matrix, rows, subjects, encoding.covariate_terms)


def _one_each(values: Array, rows: Array, subjects: Labels, names: Iterable[str]) -> Array:
    """From the `rows` of a mask, which must agree within each subject."""
    codes, found = subjects.codes[rows], np.full((len(subjects.values), values.shape[1]), np.nan)
    found[codes] = values
    for name, differs in zip(names, ~np.isclose(values, found[codes], 1e-9, 1e-12).T, strict=True):
        if differs.any():
            raise DataError(
                f"{name!r} changes within {_who(subjects, np.unique(codes[differs]))}. In a model "
                "with an event, its time, its status and the covariates have one value a subject. "
                "A measurement that changes can be a second response."
            )
    return found


def _who(subjects: Labels, which: Array) -> str:
    return f"{subjects.values.name} {listed(subjects.values[which])}"
