"""Each subject's entry, event time, cause and covariates, checked against its visits."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.events.spells import Spells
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
    ids, spells, weights : who they are, their covariates, and any sampling weights.
    changing : the columns of the data whose values change within a subject.
    entries, times : when each came under observation, or minus infinity; and when that ended.
    causes, names : what ended it, as 0 for censoring or from 1 for each of these names.
    """

    ids: "pd.Index[Any]"
    spells: Spells
    changing: tuple[str, ...]
    weights: Array | None
    entries: Array
    times: Array
    causes: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> "FollowUp":
        encoding, table = design.encoding, read_table(design.frame, list(design.frame.columns))
        subjects = read_ids(table, encoding.formula.subject_columns)
        entries, times, causes, names = read_outcomes(encoding, table, subjects)
        spells, changing = read_spells(encoding, table, subjects, times)
        kept, weights = spells.is_known, None
        if (weighting := encoding.weighting) is not None:
            usable = np.append(kept, False)[subjects.codes]
            by_row = read_weights(table, weighting.column, encoding.formula, usable)
            weights = by_subject(by_row, subjects) * weighting.scale
            kept &= weights > 0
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
            spells.take(order),
            changing,
            own,
            entries[order],
            times[order],
            codes[1:],
            names,
        )

    @property
    def is_staggered(self) -> bool:
        """Whether the mean wait from the first entry is longer than anyone's follow-up.

        The chance of living to an entry then rests on how a curve's values are related over a
        span that no subject shows, as is usual when time is age.
        """
        if not np.isfinite(first := self.entries.min()):
            return False
        wait = np.average(self.entries - first, weights=self.weights)
        return bool(wait > np.max(self.times - self.entries))

    def all_rows(self, design: Design) -> Rows:
        """The fitted rows, but with the places and owners of all these subjects' rows."""
        table = read_table(design.frame, list(design.frame.columns))
        subjects = read_ids(table, design.encoding.formula.subject_columns)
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
        if self.changing and "area" in event.on:
            raise DataError(
                f"on='area' cannot be combined with {listed(self.changing)}, which changes during "
                "follow-up. Let the hazard follow the value or the slope."
            )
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
        return _one_each(values, rows, subjects, expression.name)

    status, rows = read(event.status, False)
    codes, names = read_causes(status, event.status)
    entries = (
        np.full(len(subjects.values), -np.inf) if event.entry is None else time_of(event.entry)
    )
    times = time_of(event.time)
    causes = _one_each(codes, rows, subjects, event.status.name)
    return entries, times, causes, names


def read_dates(encoding: Encoding, table: Table) -> Array:
    """Each row's value of the domain, or minus infinity if it has none."""
    variable, axis = encoding.domain_variables[0], encoding.axes[0]
    inputs = variable.inputs(table, quantity=not axis.labels)
    rows, dates = complete(inputs), np.full(len(table.index), -np.inf)
    if rows.any():
        dates[rows] = axis.read(variable.compute_column(inputs, rows, encoding.context)[0])
    return dates


def read_spells(
    encoding: Encoding,
    table: Table,
    subjects: Labels,
    ends: Array | float = np.inf,
    changeable: Collection[str] | None = None,
) -> tuple[Spells, tuple[str, ...]]:
    """The subjects' covariates until their `ends`, and the columns that change.

    Each keeps its last recorded value, and has its first before that. A subject without any value
    has NaN. If the columns that are `changeable` are given, no others may change.
    """
    covariates, codes, n = encoding.covariates, subjects.codes, len(subjects.values)
    dates = read_dates(encoding, table)
    order = np.lexsort((dates, codes))[np.count_nonzero(codes < 0) :]
    is_late = dates >= np.append(np.broadcast_to(ends, n), np.inf)[codes]
    is_start = np.diff(codes[order], prepend=-1) > 0
    changing: list[str] = []
    values, known = {}, np.ones(len(order), bool)
    for i in sorted({i for p in covariates.pieces for i in p.factors if i not in p.timed}):
        factor = covariates.factors[i]
        inputs = factor.variable.inputs(table, quantity=factor.levels is None)
        rows = complete(inputs) & (codes >= 0)
        recorded = factor.read(factor.variable.compute(inputs, rows, encoding.context)[0])
        places, own = np.cumsum(rows) - 1, order[rows[order]]
        before, after = own[:-1], own[1:]
        same = np.isclose(recorded[places[before]], recorded[places[after]], 1e-9, 1e-12)
        changes = ~same.all(axis=tuple(range(1, same.ndim))) & (codes[before] == codes[after])
        changes &= ~is_late[after]
        if changes.any():
            columns, who = factor.variable.columns, np.unique(codes[after[changes]])
            if changeable is not None and not set(columns) <= set(changeable):
                raise DataError(
                    f"{listed(columns)} changes within {_who(subjects, who)}, but had one value a "
                    "subject in the fitted data."
                )
            undated = changes & ((dates[before] == dates[after]) | (dates[before] == -np.inf))
            if undated.any():
                raise DataError(
                    f"{listed(columns)} changes within "
                    f"{_who(subjects, np.unique(codes[after[undated]]))}, at a missing or repeated "
                    f"value of {encoding.domain_names[0]!r}. Give each change its own time."
                )
            changing += columns
            is_start |= np.isin(order, after[changes])
        grouped = pd.Series(np.where(rows, places, np.nan)[order]).groupby(codes[order])
        latest = grouped.ffill().fillna(grouped.transform("first")).to_numpy()
        values[i], known = (recorded, latest), known & ~np.isnan(latest)
    chosen, owners = is_start & known, codes[order[is_start]]
    multipliers = np.full((len(owners), len(encoding.covariate_names)), np.nan)
    multipliers[known[is_start]] = covariates.matrix(
        {i: recorded[latest[chosen].astype(int)] for i, (recorded, latest) in values.items()},
        chosen.sum(),
        lambda piece, i: i not in piece.timed,
    )
    starts = np.where(np.diff(owners, prepend=-1) > 0, -np.inf, dates[order[is_start]])
    return Spells(owners, starts, multipliers), tuple(dict.fromkeys(changing))


def _one_each(values: Array, rows: Array, subjects: Labels, name: str) -> Array:
    """From the `rows` of a mask, which must agree within each subject."""
    codes, found = subjects.codes[rows], np.full(len(subjects.values), np.nan)
    found[codes] = values
    if (differs := ~np.isclose(values, found[codes], 1e-9, 1e-12)).any():
        raise DataError(
            f"{name!r} changes within {_who(subjects, np.unique(codes[differs]))}. An event's "
            "entry, time and status have one value a subject, even if covariates change."
        )
    return found


def _who(subjects: Labels, which: Array) -> str:
    return f"{subjects.values.name} {listed(subjects.values[which])}"
