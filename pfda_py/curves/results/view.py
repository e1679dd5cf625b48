"""The view of a curve fit that every topic of the results reads."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.inference.model_based import ModelBased
from pfda_py.curves.core.inference.smearing import Smearing
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.groups.contrasts import Inference
from pfda_py.curves.results.groups.patterns import Patterns
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.scoring.nested import NestedSubjects, homes_of
from pfda_py.curves.results.scoring.subjects import Subjects
from pfda_py.curves.spread.sample import Stratified
from pfda_py.design import Design, Rows
from pfda_py.design.columns.ids import read_ids, wanted_ids
from pfda_py.design.columns.labels import locate_labels
from pfda_py.design.columns.table import as_frame, listed, read_table
from pfda_py.design.curves.encoding import level_codes
from pfda_py.design.curves.settings import Averages
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.results.bands import warn_outside
from pfda_py.results.base import ByResponse, by_coefficient
from pfda_py.results.saving import present
from pfda_py.storage.legacy.sandwich import floored, uncorrected


@dataclass(frozen=True, eq=False)
class FitView:
    """A fit, with what several topics derive from it, computed when it is first needed.

    Attributes
    ----------
    model, estimate : what was fitted, and what was found.
    data : the fitted rows, unless the fit was saved without them or they lie elsewhere.
    elsewhere, fetch : in that last case, the error that a use of them gets, and a call that gives
        a fair share of them.
    """

    model: CurveModel
    estimate: Estimate
    data: Design | None
    elsewhere: str | None = None
    fetch: Callable[[], Design | None] | None = None

    @property
    def design(self) -> Design:
        if self.elsewhere:
            raise PfdaError(self.elsewhere)
        return present(self.data)

    @cached_property
    def population(self) -> Population:
        return Population(self.model, self.estimate.fit.parameters)

    @property
    def params(self) -> "pd.Series[float]":
        extra = self.estimate.extended.coefficients if self.estimate.extended else np.empty(0)
        return by_coefficient(self.model, np.append(self.population.coefficients, extra))

    @cached_property
    def tested(self) -> tuple[Array, Inference]:
        """What takes some of the parameters to `params`, and the covariance of those."""
        rows = np.pad(
            self.population.coefficient_units, ((0, 0), (self.model.structure.n_curve, 0))
        )
        if (extended := self.estimate.extended) is None:
            return rows, self.inference
        between = np.empty((0, len(extended.robust) - rows.shape[1] - extended.units.shape[1]))
        return block_diag(rows, between, extended.units), extended.inference or uncorrected(
            floored(extended.robust, extended.covariance, extended.units), self.estimate.n_subjects
        )

    @cached_property
    def pooled(self) -> "FitView":
        """With classes, the fit of one class for all. Residuals and response scales are its."""
        if self.estimate.pooled is None:
            return self
        return FitView(
            replace(self.model, classes=None, extra_names=()), self.estimate.pooled, self.data
        )

    def under(self, place: int) -> "FitView":
        """With the parameters of one class or level of `spread`, as if they were everyone's."""
        estimate, own = self.estimate, self.estimate.predictors[place]
        estimate = replace(
            estimate,
            fit=replace(estimate.fit, parameters=own.parameters),
            covariance=own.covariance,
            smearings=own.smearings or (None,) * own.structure.n_responses,
            pooled=None,
        )
        return replace(self, estimate=estimate)

    def at_level(self, level: Any) -> "FitView":
        """`under` the level of `spread` or the class that the caller names, if any."""
        if level is None:
            return self
        if not self.model.has_kinds:
            raise PfdaError("level needs a fit with spread= or classes=.")
        return self.under(self.level_place(level))

    def level_place(self, level: Any) -> int:
        count = len(self.estimate.predictors)
        levels = self.model.encoding.spread_levels or tuple(range(1, count + 1))
        if pd.api.types.is_list_like(level) or level not in levels:
            name = self.model.encoding.formula.spread or "level"
            raise PfdaError(f"{name} is one of {list(levels)}, not {level!r}.")
        return levels.index(level)

    @cached_property
    def spread_codes(self) -> Array:
        """Each fitted subject's level of `spread`; 0 without one."""
        rows = self.design.rows
        return (
            rows.spread_codes if self.model.encoding.spread_levels else np.zeros(len(rows.ids), int)
        )

    def sample(self) -> Sample:
        """The fitted subjects under the model that gave the fixed effects."""
        structure, fit = self.working
        if self.model.encoding.spread_levels:
            variances = [each.parameters for each in self.estimate.predictors]
            return Stratified(structure, self.observations, variances)
        return Sample(structure, self.observations).weighed(fit.parameters)

    def refuse_extensions(self, what: str) -> None:
        if self.model.encoding.spread_levels:
            raise PfdaError(f"{what} is not built for a model with spread=.")
        if self.estimate.extended is not None:
            raise PfdaError(
                f"{what} is not built for a model with "
                f"{'an event' if self.model.event else 'classes'}."
            )

    @cached_property
    def inference(self) -> Inference:
        size = self.model.structure.n_fixed
        return self.estimate.inference or ModelBased.none(self.estimate.covariance[:size, :size])

    @property
    def working(self) -> tuple[Structure, Fit]:
        """The model that gave the fixed effects. Only in format 5 was it another than the fit's."""
        own = self.estimate.working
        return (own.structure, own.fit) if own else (self.model.structure, self.estimate.fit)

    @cached_property
    def factor_changes(self) -> Array:
        """Changes of the loadings whose outer products sum to their covariance."""
        return self.population.changes(self.estimate)

    @cached_property
    def averages(self) -> Averages:
        return self.model.averages or Averages.of(self.design)

    @cached_property
    def patterns(self) -> Patterns | None:
        """The observed covariates, if any subjects can be had."""
        design = self.fetch() if self.fetch else self.data
        return None if design is None else Patterns.of(design)

    @cached_property
    def smearings(self) -> tuple[Smearing | None, ...]:
        """For each response on a log scale, what takes its mean to its own units."""
        model, (structure, fit) = self.model, self.working
        if self.estimate.smearings or not model.has_logs:
            return self.estimate.smearings
        if (design := self.fetch() if self.fetch else self.data) is None:
            warn(
                "This fit was saved without its subjects, so a log is undone as if it were normal."
            )
            return (None,) * structure.n_responses
        sample = Sample(structure, model.fitted_observations(design)).weighed(fit.parameters)
        return model.smearings(sample, fit, self.estimate.covariance, self.inference.covariance)

    def query(self, at: Any, of: str | None, *options: Any) -> Query:
        """The checked arguments of a curve method: see `Query.read`."""
        return Query.read(self.population, at, of, *options)

    @cached_property
    def observations(self) -> Observations:
        if self.model.structure.is_completed:
            return self.model.fitted_observations(self.design)
        return self.model.observations(self.design.rows)

    @cached_property
    def subjects(self) -> Subjects:
        """The fitted ones."""
        return self.subjects_of(self.design.rows, self.observations)

    @property
    def nobody(self) -> Subjects:
        """No subjects, to whom everyone is new."""
        structure = self.model.structure
        widths = structure.n_responses, len(self.model.bases), structure.n_covariates
        responses, domains, covariates = (np.empty((0, width)) for width in widths)
        extras = None if structure.gaussian.all() else np.empty((0, widths[0], 3))
        rows = Observations(responses, domains, covariates, np.zeros(1, dtype=np.intp), extras)
        if (scaling := self.model.membership_scaling) is not None:
            rows = replace(rows, baseline=np.empty((0, len(scaling.scales))))
        predictors = self.estimate.predictors_of(self.model)
        nobody = Subjects(self.population, predictors, rows, pd.Index([]))
        return NestedSubjects.of(nobody, nobody.ids) if structure.n_levels > 1 else nobody

    @cached_property
    def scores(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The fitted subjects' posterior means and standard deviations."""
        return self.subjects.scores()

    @cached_property
    def fitted(self) -> Array:
        """The expected values (rows, responses) of the fitted rows."""
        return self.expected(self.nobody if self.model.named else self.subjects, self.design.rows)

    @property
    def fitted_index(self) -> "pd.Index[Any]":
        rows = self.design.rows
        return rows.index[rows.positions] if len(rows.positions) < len(rows.index) else rows.index

    def subjects_of(self, rows: Rows, observations: Observations | None = None) -> Subjects:
        observations = observations or self.model.observations(rows)
        predictors = self.estimate.predictors_of(self.model)
        subjects = Subjects(self.population, predictors, observations, rows.ids)
        return NestedSubjects.of(subjects, homes_of(rows)) if rows.clusters else subjects

    def scored(self, given: Any, rows: Rows, known: Subjects | None = None) -> Subjects:
        """The subjects that predict `rows`: those in `given`, and the others that are `known`."""
        known = known or (self.nobody if self.data is None else self.subjects)
        if given is None:
            self._warn_of_other_levels(known, rows)
            return known
        seen = self.encode(given, responses=True)
        ours, theirs = (
            each.clusters.values if each.clusters else each.ids for each in (seen, rows)
        )
        if len(ours) and len(rows.subjects) and not ours.isin(theirs).any():
            warn(f"given= is not used: no {ours.name} in it is among the rows to predict.")
        names = self.model.encoding.formula.subject_columns
        subjects = known.updated(seen, read_ids(read_table(given, list(names)), names).values)
        self._warn_of_other_levels(subjects, seen, rows)
        return subjects

    def _warn_of_other_levels(self, subjects: Subjects, *tables: Rows) -> None:
        """A subject has one level of `spread`, whatever other rows say."""
        name, baseline = self.model.encoding.formula.spread, subjects.observations.baseline
        if name is None or baseline is None:
            return
        for rows in tables:
            places, codes = subjects.places(rows), level_codes(np.asarray(rows.membership))
            places, codes = places[places >= 0], codes[places >= 0]
            if len(moved := np.unique(places[level_codes(baseline[places]) != codes])):
                warn(
                    f"{name!r} changes within {subjects.ids.name} {listed(subjects.ids[moved])}, "
                    "but a subject keeps the spread of the rows that gave its curve. For a new "
                    "subject in that level, give a new id."
                )
                return

    def units(self, of: str | None) -> tuple[Subjects, Array]:
        """Those of the level that `of` names, by default the subjects, with their multipliers."""
        subjects, multipliers = self.subjects, self.design.multipliers
        if self.model.find_level(of) != 0 or not isinstance(subjects, NestedSubjects):
            return subjects, multipliers
        nesting = Nesting(np.bincount(subjects.homes))
        return subjects.outer_level, nesting.total(multipliers) / nesting.sizes[:, None]

    def find_subjects(self, subjects: Any, of: str | None = None) -> Array:
        """The places among the `units` of the ids that the caller names; of all for None."""
        ids, formula = self.units(of)[0].ids, self.model.encoding.formula
        if subjects is None:
            return np.arange(len(ids))
        outer = self.model.find_level(of) == 0
        wanted = wanted_ids(subjects, formula.n_outer if outer else len(formula.subject_columns))
        which = locate_labels(ids, wanted)
        if (which < 0).any():
            raise DataError(
                f"{ids.name} {wanted[which < 0].tolist()[0]!r} was not in the fit, whose ids are "
                f"like {ids[:3].tolist()}. For a new subject use get_prediction(new, given=...)."
            )
        return which

    def levels_of(self, subjects: Subjects, rows: Rows) -> tuple[Array, Array]:
        """Each row's level on its link scale, and for a discrete response the scores' variance."""
        means, variances = subjects.predict(rows, uncertain=False)
        scaling = self.model.response_scaling
        return means * scaling.scales + scaling.centres, variances

    def expected(self, subjects: Subjects, rows: Rows) -> Array:
        return self.over_classes(subjects, rows, FitView.expectations)

    def over_classes(
        self, subjects: Subjects, rows: Rows, function: Callable[["FitView", Array, Array], Array]
    ) -> Array:
        """A `function` of `levels_of` that has a row for each row, averaged over any kinds."""
        if not self.model.has_kinds:
            return function(self, *self.levels_of(subjects, rows))
        alone = (replace(subjects, predictors=(each,)) for each in subjects.predictors)
        found = [function(self.under(c), *self.levels_of(own, rows)) for c, own in enumerate(alone)]
        return np.einsum("cn,cnm->nm", subjects.class_chances(rows), found)

    def expectations(self, levels: Array, variances: Array) -> Array:
        """The responses' expected values, for levels with these means and variances."""
        means = np.empty(levels.shape)
        for r, likelihood in enumerate(self.model.structure.likelihoods):
            outcomes = Outcomes.bare(levels[:, r], self.population.shape(r))
            means[:, r] = likelihood.expected(outcomes, levels[:, r], variances[:, r])
        return means

    def encode(self, data: Any, *, responses: bool, known: tuple[Any, ...] = ()) -> Rows:
        """Read new data, with a warning for points beyond the fitted range."""
        encoding = self.model.encoding
        rows = encoding.encode(data, responses=responses, known=known)
        for each in zip(rows.domains.T, encoding.axes, self.model.bases, strict=True):
            warn_outside(each[0], each[1], each[2].domain)
        spans = self.model.averages.spans if self.model.averages and not responses else {}
        for name, column in read_table(data, list(spans)).columns.items() if spans else ():
            for value, own in (
                pd.Series(rows.positions).groupby(column.to_numpy()[rows.positions]).indices.items()
            ):
                for r, d in np.ndindex(spans[name].shape[1:3]):
                    self.averages.warn_if_unseen(encoding, name, value, r, d, rows.domains[own, d])
        return rows

    def new_rows(self, new: Any, given: Any = None) -> Rows:
        """The rows to predict: the fitted ones if `new` is None."""
        if new is None:
            return self.design.rows
        return self.encode(new, responses=False, known=self.histories(given))

    def with_subject(self, data: Any) -> pd.DataFrame:
        """Rows that name no subject, as those of one."""
        frame, names = as_frame(data), self.model.encoding.formula.subject_columns
        return frame.assign(**{name: 0 for name in names if name not in frame})

    def histories(self, given: Any) -> tuple[Any, ...]:
        """The frames that give subjects their curves, and so also their averages of a covariate."""
        return tuple(each for each in (given, self.data and self.data.frame) if each is not None)

    def spread(self, values: Array, rows: Rows, new: Any) -> tuple[Array, "pd.Index[Any]"]:
        """Put values of the usable rows among all the rows of `new`, with NaN for the others."""
        if new is None:
            return values, self.fitted_index
        spread = np.full((len(rows.index), values.shape[1]), np.nan)
        spread[rows.positions] = values
        return spread, rows.index

    def by_row(self, values: Array, index: "pd.Index[Any] | None" = None) -> ByResponse:
        """Values (rows, responses) with their labels, by default those of the fitted rows."""
        names = list(self.model.encoding.response_names)
        frame = pd.DataFrame(
            values, self.fitted_index if index is None else index, names, copy=True
        )
        return frame if len(names) > 1 else frame[names[0]]
