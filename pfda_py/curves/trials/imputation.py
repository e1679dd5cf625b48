"""The missing visits, under assumptions about those who left (Carpenter, Roger and Kenward, 2013).

Each strategy gives a subject a mean curve. Its missing values are that mean, plus what its own
departures from that mean predict.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import finite_vector, random_generator, whole_number
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.model import Predictor
from pfda_py.curves.results.groups.means import reference_among
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.scoring.subjects import Subjects, row_design
from pfda_py.curves.results.simulation import draw_responses
from pfda_py.curves.results.view import FitView
from pfda_py.curves.trials.moves import Moves
from pfda_py.curves.trials.visits import arms_of, visits_of
from pfda_py.design import Rows
from pfda_py.design.columns.table import listed
from pfda_py.errors import DataError, PfdaError, check_choice, warn
from pfda_py.results.bands import check_size

STRATEGIES = ("at_random", "jump_to_reference", "copy_reference", "copy_increments")


@dataclass(frozen=True)
class Gaps:
    """The values that a `fit` lacks at some `times`, with the arms `by` and their `reference`.

    Subjects that have covariates but no response at all are completed too. Each fitted row stands
    for the time in `row_times`: its own, or that of its visit if the times are the visits'.
    """

    fit: FitView
    times: Array
    row_times: Array
    by: str | None
    reference: Any

    @classmethod
    def of(cls, fit: FitView, at: Any, by: str | None, reference: Any) -> "Gaps":
        structure = fit.model.structure
        fit.refuse_extensions("Imputation")
        if structure.blocks[1:] or structure.n_levels > 1 or not structure.gaussian.all():
            raise PfdaError("Imputation needs one Gaussian response, one domain and one level.")
        if at is None:
            times, places = visits_of(fit, "Give at=.")
            row_times = times[places]
        else:
            times, row_times = fit.query(at, None).points, fit.design.rows.domains[:, 0]
        axis = fit.model.encoding.axes[0]
        if not len(times):
            raise PfdaError("at must hold at least one time.")
        if axis.visits and not np.isin(times, axis.visits).all():
            raise PfdaError(
                "A named covariance knows nothing between its visits, so at must be among "
                f"{', '.join(map(axis.show, axis.visits))}."
            )
        check_size(f"{len(times):,} visits of all subjects", len(times) * fit.estimate.n_subjects)
        if by is not None:
            levels = list(fit.averages.levels(fit.model.encoding, by))
            reference = reference_among(levels, by, reference)
        elif reference is not None:
            raise PfdaError("reference is a level of the arm: give by= too.")
        gaps = cls(fit, np.unique(times), row_times, by, reference)
        gaps._warn_of_unfitted()
        return gaps

    def _warn_of_unfitted(self) -> None:
        """A value that was seen counts as missing if the fit had to drop its row."""
        design, encoding = self.fit.design, self.fit.model.encoding
        needed = [*encoding.response_variables[0].columns, *encoding.domain_variables[0].columns]
        seen = design.frame[needed].notna().all(axis=1).to_numpy(copy=True)
        seen[design.rows.positions] = False
        ids = self._ids(design.frame[seen])
        if len(ids := ids[ids.isin(self._ids(self.everyones_frame))]):
            warn(
                f"{len(ids)} value(s) that were seen, of {design.rows.ids.name} "
                f"{listed([':'.join(map(str, each)) for each in ids.unique()])}, count as missing, "
                "because the fit dropped their rows. Fill in their covariates, and fit again."
            )

    def _ids(self, frame: pd.DataFrame) -> pd.MultiIndex:
        columns = self.fit.model.encoding.formula.subject_columns
        return pd.MultiIndex.from_frame(frame[list(columns)])

    @cached_property
    def _timed(self) -> list[str]:
        """The columns of the time, of a visit's label, and of whatever else the time determines."""
        encoding = self.fit.model.encoding
        timed = [f.variable for f in encoding.covariates.factors if f.schedule is not None]
        variables = (encoding.domain_variables[0], *timed)
        return sorted({name for variable in variables for name in variable.columns})

    @cached_property
    def _data(self) -> pd.DataFrame:
        """The frame without the visits that have no response, such as a change's baseline.

        A subject that has no other row keeps one, which is moved to a visit of the fit.
        """
        design, encoding = self.fit.design, self.fit.model.encoding
        frame, fitted = design.frame, design.rows.positions
        factors = [f for f in encoding.covariates.factors if f.schedule is not None]
        labels = [f.variable for f in factors if f.levels is not None]
        labels += encoding.domain_variables[:1] * bool(encoding.axes[0].visits)
        stray = np.zeros(len(frame), bool)
        for name in {name for variable in labels for name in variable.columns}:
            stray |= ~frame[name].isin(frame[name].iloc[fitted]).to_numpy()
        ids = self._ids(frame)
        alone = ~ids.isin(ids[~stray]) & ~ids.duplicated()
        kept = np.flatnonzero(~stray | alone)
        sources = np.where(stray, fitted[0], np.arange(len(frame)))[kept]
        return frame.iloc[kept].assign(**{n: frame[n].array.take(sources) for n in self._timed})

    @cached_property
    def everyone(self) -> Rows:
        """All rows that have a subject, a time and covariates."""
        frame, encoding = self._data, self.fit.model.encoding
        try:
            rows = encoding.encode(frame, responses=False)
        except DataError as error:
            raise DataError(
                f"Some rows without a response cannot be completed. {error} Drop those rows, or "
                "merge their level with another, and fit again."
            ) from None
        kept = rows.subjects >= 0
        if encoding.weighting is not None:
            kept &= np.isin(rows.subjects, rows.ids.get_indexer(self.fit.design.rows.ids))
        positions = rows.positions[kept]
        return replace(encoding.encode(frame.iloc[positions], responses=False), positions=positions)

    @cached_property
    def everyones_frame(self) -> pd.DataFrame:
        return self._data.iloc[self.everyone.positions]

    @cached_property
    def owners(self) -> Array:
        """The place of each fitted subject among `everyone`'s."""
        return self.everyone.ids.get_indexer(self.fit.design.rows.ids)

    @cached_property
    def arms(self) -> Array:
        """Each subject's place among the levels."""
        rows = self.everyone
        return arms_of(self.fit, self.by, self.everyones_frame, rows.subjects, rows.ids)

    @cached_property
    def observed(self) -> Array:
        """(subjects, times), NaN where missing. Several rows at one time are averaged."""
        rows, shape = self.fit.design.rows, (len(self.everyone.ids), len(self.times))
        places = self.times.searchsorted(self.row_times).clip(max=shape[1] - 1)
        own = self.times[places] == self.row_times
        cells = (self.owners[rows.subjects] * shape[1] + places)[own]
        sums, counts = (
            np.bincount(cells, y, np.prod(shape)) for y in (rows.responses[own, 0], None)
        )
        return (sums / np.where(counts > 0, counts, np.nan)).reshape(shape)

    @cached_property
    def cells(self) -> tuple[Array, ...]:
        """The subject of each missing value, and its place among the `times`."""
        return np.nonzero(np.isnan(self.observed))

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row for each missing value. Covariates that change keep their latest value."""
        (subjects, places), rows = self.cells, self.everyone
        encoding, frame = self.fit.model.encoding, self.everyones_frame
        order = np.lexsort((rows.domains[:, 0], rows.subjects))
        keys = (rows.subjects + 1j * rows.domains[:, 0])[order]
        latest = keys.searchsorted(subjects + 1j * self.times[places], "right") - 1
        sources = order[np.maximum(latest, rows.subjects[order].searchsorted(subjects))]
        found = frame.iloc[sources].reset_index(drop=True)
        # A visit's label, and whatever else the time determines, come from any row at that time.
        nearest = np.array([np.abs(rows.domains[:, 0] - t).argmin() for t in self.times])
        domain = encoding.domain_variables[0]
        for name in self._timed:
            found[name] = frame[name].array.take(nearest[places])
        if not np.array_equal(rows.domains[nearest, 0], self.times):
            if (column := domain.expression.column) is None:
                raise PfdaError(
                    f"No row has {domain.name} at exactly those times, and it cannot be undone. "
                    "Make it a column of the data, and fit again."
                )
            found[column] = encoding.axes[0].from_numbers(self.times)[places]
        return found

    @cached_property
    def _last_rows(self) -> Array:
        """Each missing value's subject's last fitted row, or -1."""
        rows, last = self.fit.design.rows, np.full(len(self.everyone.ids), -1)
        order = np.argsort(rows.domains[:, 0], kind="stable")
        last[self.owners[rows.subjects[order]]] = order
        return last[self.cells[0]]

    @cached_property
    def departed(self) -> Array:
        """The mask of the missing values that follow a dropout, outside any reference level.

        A subject has left if it has missed a visit: if it was last seen earlier by more than half
        the usual wait before the visits near that time.
        """
        rows = self.fit.design.rows
        order = np.lexsort((rows.domains[:, 0], rows.subjects))
        seen, follows = rows.domains[order, 0], np.diff(rows.subjects[order]) == 0
        ends, waits = seen[1:][follows], np.diff(seen)[follows]
        near = max(len(rows.ids) // 4, 1)
        usual = [np.median(waits[np.argsort(np.abs(ends - t))[:near]]) for t in self.times]
        # Where the time is itself a visit, no allowance is needed.
        is_visit = np.count_nonzero(~np.isnan(self.observed), axis=0) >= near
        is_visit |= np.isin(self.times, self.fit.model.encoding.axes[0].visits)
        latest = self.times - np.where(is_visit, 0.0, usual) / 2
        left = np.append(self.row_times, -np.inf)[self._last_rows] < latest[self.cells[1]]
        return left if self.by is None else left & (self.arms[self.cells[0]] != self.reference_arm)

    @property
    def reference_arm(self) -> int:
        return self.fit.averages.groups[str(self.by)].index(self.reference)

    def _encoded(self, frame: pd.DataFrame, *, responses: bool, as_reference: bool = False) -> Rows:
        frame = frame.assign(**{str(self.by): self.reference}) if as_reference else frame
        return self.fit.model.encoding.encode(frame, responses=responses)

    @cached_property
    def _rows(self) -> Rows:
        return self._encoded(self.frame, responses=False)

    @cached_property
    def _as_reference(self) -> tuple[Rows, Observations, Array, Array]:
        """The missing and the fitted rows, had everyone been in the reference level.

        Then what that adds to the design: at each missing value, and at its subject's last visit.
        """
        fit, own = self.fit, self.fit.design.rows
        fitted = fit.design.frame.iloc[own.positions]
        missing = self._encoded(self.frame, responses=False, as_reference=True)
        seen = self._encoded(fitted, responses=True, as_reference=True)

        def change(first: Rows, second: Rows, which: Array | slice) -> Array:
            a, b = (
                row_design(fit.population, each.domains[which], each.covariates[which])[:, 0]
                for each in (first, second)
            )
            return (a - b) * fit.model.response_scaling.scales[0]

        at_last = change(seen, own, self._last_rows) * (self._last_rows >= 0)[:, None]
        return (
            missing,
            fit.model.observations(seen),
            change(missing, self._rows, slice(None)),
            at_last,
        )

    def _predicted(self, parameters: Parameters, given: Observations, rows: Rows) -> Array:
        model = self.fit.model
        alone = Predictor(1.0, model.structure, parameters, self.fit.estimate.covariance, 1.0)
        subjects = Subjects(
            Population(model, parameters), (alone,), given, self.fit.design.rows.ids
        )
        return self.fit.levels_of(subjects, rows)[0][:, 0]

    def means(self, parameters: Parameters, strategies: tuple[str, ...]) -> Array:
        """The conditional means (strategies, missing values)."""
        at_random = self._predicted(parameters, self.fit.observations, self._rows)

        def of(strategy: str) -> Array:
            if strategy == "at_random":
                return at_random
            rows, given, jump, at_last = self._as_reference
            if strategy == "copy_reference":
                return self._predicted(parameters, given, rows)
            return at_random + (jump - at_last * (strategy == "copy_increments")) @ parameters.fixed

        return np.array([np.where(self.departed, of(each), at_random) for each in strategies])

    def noise(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """A draw about the `means`: the error of predicting subjects that are drawn anew."""
        fit, count = self.fit, len(self.fit.design.rows.subjects)
        drawn = draw_responses(Population(fit.model, parameters), self._whole, rng)
        given = fit.model.observations(replace(fit.design.rows, responses=drawn[:count]))
        return drawn[count:, 0] - self._predicted(parameters, given, self._rows)

    @cached_property
    def joined(self) -> pd.DataFrame:
        """The fitted rows, followed by the missing ones."""
        fitted = self.fit.design.frame.iloc[self.fit.design.rows.positions]
        return pd.concat([fitted, self.frame], ignore_index=True)

    @cached_property
    def _whole(self) -> Rows:
        return self._encoded(self.joined, responses=False)

    def completed(self, values: Array) -> pd.DataFrame:
        """The long frame with these missing values, in the order of subjects and times."""
        encoding, observed = self.fit.model.encoding, self.fit.design.rows.responses[:, 0]
        stale = set(encoding.response_variables[0].columns) - encoding.predictor_columns
        name, frame = encoding.response_names[0], self.joined
        frame = frame.drop(columns=list(stale - {name}), errors="ignore")
        frame[name] = np.append(observed, values)
        frame["imputed"] = np.arange(len(frame)) >= len(observed)
        order = np.lexsort((self._whole.domains[:, 0], self._whole.subjects))
        return frame.iloc[order].reset_index(drop=True)


def impute(
    fit: FitView,
    strategy: str,
    by: str | None,
    reference: Any,
    at: Any,
    delta: float,
    draws: int | None,
    seed: Any,
) -> pd.DataFrame | list[pd.DataFrame]:
    check_choice("strategy", strategy, STRATEGIES)
    if by is None and strategy != "at_random":
        raise PfdaError(f"{strategy!r} needs the arm: give by=, and its reference=.")
    if len(deltas := finite_vector("delta", delta)) != 1:
        raise PfdaError("impute takes one delta. dropout_sensitivity takes several.")
    if draws is None and seed is not None:
        raise PfdaError("Conditional means are not random: give draws= too, or leave out seed.")
    if "imputed" in fit.design.frame:
        raise PfdaError("The formula uses a column named 'imputed'. Rename it, and fit again.")
    gaps = Gaps.of(fit, at, by, reference)
    shifts = deltas[0] * gaps.departed
    if draws is None:
        return gaps.completed(gaps.means(fit.estimate.fit.parameters, (strategy,))[0] + shifts)
    count, rng, moves = whole_number("draws", draws, 1), random_generator(seed), Moves.of(fit)
    return [
        gaps.completed(gaps.means(each, (strategy,))[0] + shifts + gaps.noise(each, rng))
        for each in (moves.draw(rng) for _ in range(count))
    ]
