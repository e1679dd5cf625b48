"""The part of a curve result that describes subjects: scores, curves and predictions."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import random_generator, whole_number
from pfda_py.curves.core.families.base import Seen
from pfda_py.curves.core.families.ordinal import Ordinal
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.bootstrap import Bootstrap, resample
from pfda_py.curves.results.estimates import CurveEstimates
from pfda_py.curves.results.families.predictions import category_chances
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.scoring.nested import NestedSubjects, homes_of
from pfda_py.curves.results.scoring.subjects import Subjects
from pfda_py.curves.results.simulation import as_observed, draw_responses
from pfda_py.curves.tuning.averaging import Predictor
from pfda_py.design import Design, Rows
from pfda_py.design.columns.ids import read_ids, wanted_ids
from pfda_py.design.columns.labels import locate_labels
from pfda_py.design.columns.table import as_frame, read_table
from pfda_py.errors import DataError, warn
from pfda_py.hints import ByResponse
from pfda_py.results.bands import DEFAULT_POINTS, band_frame, check_size, warn_outside
from pfda_py.results.prediction import Prediction
from pfda_py.results.saving import present


class CurvePredictions(CurveEstimates):
    """What a curve model says of subjects, fitted or new."""

    def __init__(self, model: CurveModel, estimate: Estimate, design: Design | None) -> None:
        super().__init__(model, estimate)
        self._data = design

    @property
    def scores(self) -> pd.DataFrame:
        """The posterior means of the scores: subjects by components."""
        return self._scores[0].copy()

    @property
    def scores_se(self) -> pd.DataFrame:
        """The posterior standard deviations of the scores, given the estimated components."""
        return self._scores[1].copy()

    @property
    def fittedvalues(self) -> ByResponse:
        """What `predict` gives for the rows that were fitted."""
        if "ordinal" in self.model.encoding.families:
            return self.predict()
        return self._by_row(self._fitted, self._fitted_index)

    @property
    def resid(self) -> ByResponse:
        """The responses less their expectations; ordered categories count as 0, 1, 2, ..."""
        return self._by_row(self._design.rows.responses - self._fitted, self._fitted_index)

    def subject_curves(
        self,
        subjects: Any = None,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Subjects' own curves with bands, indexed by (subject, domain). See `mean_curve`.

        `subjects` is an id or a list of ids; by default everyone. Under ``%|% site:pid`` an id is
        ``"A:7"`` or ``("A", 7)``. Each curve is at the subject's average covariates.
        Bands allow for the uncertainty of scores, mean and components. With two levels, `of` may
        name the outer one, whose ids and curves are then meant.
        """
        query = Query.read(self._population, at, of, deriv, alpha, simultaneous)
        (units, multipliers), which = self._units(of), self._find_subjects(subjects, of)
        if (count := len(query.points)) > DEFAULT_POINTS:
            check_size(f"{len(which):,} subjects at {count:,} points", 4 * len(which) * count)
        query.warn_of_frozen_terms()
        covariates = multipliers[which, None]
        columns = np.empty((len(which), len(query.points), 4))
        for batch in units.batches(which, uncertain=True, points=count):
            columns[batch.subjects] = batch.bands(query, covariates[batch.subjects])
        return band_frame(columns, units.ids[which], query.index)

    def predict(self, new: Any = None, *, given: Any = None) -> ByResponse:
        """Predict the response at each row of `new`.

        Parameters
        ----------
        new : frame, optional
            The domain, covariates and subject of each row; by default the fitted rows. A subject
            seen in the fit keeps its scores; any other, or a row without one, gets the population
            curve, or with two levels its cluster's, if that was seen. Responses in `new` are
            ignored, and a row with a missing value gets NaN.
        given : frame, optional
            Rows with responses. Their subjects are scored from these rows instead.

        Returns
        -------
        Series, or a DataFrame with a column a response
            Expected values; of a censored response, before it is censored. An ordinal response has
            a column of probabilities for each category, named like ``y[mild]`` beside others.
        """
        rows, encoding = self._new_rows(new), self.model.encoding
        levels, variances = self._levels_of(self._scored(given, rows), rows)
        means = self._by_row(*self._spread(self._expectations(levels, variances), rows, new))
        if "ordinal" not in encoding.families:
            return means
        parts, several = [], len(encoding.families) > 1
        for r, (name, family) in enumerate(
            zip(encoding.response_names, self.model.structure.families, strict=True)
        ):
            if type(family) is not Ordinal:
                parts.append(means[name])
                continue
            cuts = family.thresholds(self._population.shape(r))
            chances = category_chances(cuts, levels[:, r], variances[:, r])
            columns = [f"{name}[{each}]" if several else each for each in encoding.levels[r] or ()]
            parts.append(pd.DataFrame(*self._spread(chances, rows, new), columns))
        return pd.concat(parts, axis=1)

    def get_prediction(
        self, new: Any = None, *, given: Any = None, of: str | None = None
    ) -> Prediction:
        """Like `predict` for the response `of`, with intervals: call ``summary_frame()`` on it.

        For a subject with no data the intervals include the variation between subjects. For the
        mean of a group, use ``mean_curve(by=...)``.
        """
        r, rows = self.model.find_response(of), self._new_rows(new)
        moments = self._scored(given, rows).predict(rows, uncertain=True)[:, :, r].T
        spread, index = self._spread(moments, rows, new)
        return prediction_of(self.model, self._estimate, r, spread, index)

    def transform(self, new: Any) -> pd.DataFrame:
        """The scores of the subjects in `new`, a long frame with responses, without refitting."""
        return self._subjects_of(self._encode(new, responses=True)).scores()[0]

    def simulate(self, new: Any = None, *, seed: Any = None) -> pd.DataFrame:
        """Draw responses at the rows of `new` (by default the fitted rows), with fresh scores.

        Returns the rows with a column for each response, named as in the formula: a transformed
        response such as ``np.log(bili)`` is drawn on that scale, and replaces ``bili``. The same
        formula fits the result.
        """
        rows, encoding = self._new_rows(new), self.model.encoding
        values = draw_responses(self._population, rows, random_generator(seed))
        values, index = self._spread(values, rows, new)
        limits = {name for v in encoding.extras.limit_variables for name in v.columns}
        kept = encoding.predictor_columns | limits
        if new is None:
            values[np.isnan(rows.responses)] = np.nan
            frame = self._design.frame.iloc[rows.positions].set_axis(index)
            frame = frame[[name for name in frame if name in kept]]
        else:
            sources = {name for v in encoding.response_variables for name in v.columns}
            stale = sources - kept - set(encoding.response_names)
            frame = as_frame(new).drop(columns=list(stale), errors="ignore")
        columns = map(as_observed, values.T, encoding.levels, encoding.families)
        return frame.assign(**dict(zip(encoding.response_names, columns, strict=True)))

    def bootstrap(
        self, n: int, *, seed: Any = None, n_jobs: int | None = None, progress: bool | None = None
    ) -> Bootstrap:
        """Refit on `n` resamples of the subjects or clusters, by default on the fit's `n_jobs`."""
        seeds = random_generator(seed).spawn(whole_number("n", n, 2))
        control = self._estimate.control
        workers = control.n_jobs if n_jobs is None else replace(control, n_jobs=n_jobs).n_jobs
        return resample(
            self._population, self._estimate, self._observations, seeds, workers, progress
        )

    def _held_out(self, new: Any, given: Any) -> pd.DataFrame:
        """What cross-validation compares, for each observed value of `new`."""
        rows = self._encode(new, responses=True)
        predicted, names = (
            self._expected(self._scored(given, rows), rows),
            self.model.encoding.response_names,
        )
        if rows.limits is not None:
            predicted = np.clip(predicted, rows.limits[..., 0], rows.limits[..., 1])
        seen, which = np.nonzero(~np.isnan(rows.responses))
        columns = {"observed": rows.responses[seen, which], "predicted": predicted[seen, which]}
        return pd.DataFrame(
            {"response": np.array(names)[which]} | columns, rows.index[rows.positions[seen]]
        )

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._estimate, self._data

    @property
    def _anonymous_parts(self) -> tuple[Any, ...]:
        wild = self.model.set_aside
        return replace(self.model, set_aside=wild and replace(wild, ids=None)), self._estimate, None

    @property
    def _design(self) -> Design:
        return present(self._data)

    @property
    def _predictors(self) -> tuple[Predictor, ...]:
        return self._estimate.predictors_of(self.model)

    @cached_property
    def _observations(self) -> Observations:
        return self.model.observations(self._design.rows)

    @cached_property
    def _subjects(self) -> Subjects:
        return self._subjects_of(self._design.rows, self._observations)

    def _units(self, of: str | None) -> tuple[Subjects, Array]:
        """Those of the level that `of` names, by default the subjects, with their multipliers."""
        subjects, multipliers = self._subjects, self._design.multipliers
        if self.model.find_level(of) != 0 or not isinstance(subjects, NestedSubjects):
            return subjects, multipliers
        nesting = Nesting(np.bincount(subjects.homes))
        return subjects.outer_level, nesting.total(multipliers) / nesting.sizes[:, None]

    @cached_property
    def _scores(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self._subjects.scores()

    @cached_property
    def _fitted(self) -> Array:
        return self._expected(self._subjects, self._design.rows)

    @property
    def _fitted_index(self) -> "pd.Index[Any]":
        rows = self._design.rows
        return rows.index[rows.positions] if self._design.dropped_rows else rows.index

    def _subjects_of(self, rows: Rows, observations: Observations | None = None) -> Subjects:
        observations = observations or self.model.observations(rows)
        subjects = Subjects(self._population, self._predictors, observations, rows.ids)
        return NestedSubjects.of(subjects, homes_of(rows)) if rows.clusters else subjects

    def _scored(self, given: Any, rows: Rows, known: Subjects | None = None) -> Subjects:
        known = known or (self._nobody if self._data is None else self._subjects)
        if given is None:
            return known
        seen = self._encode(given, responses=True)
        ours, theirs = (
            each.clusters.values if each.clusters else each.ids for each in (seen, rows)
        )
        if len(ours) and len(rows.subjects) and not ours.isin(theirs).any():
            warn(f"given= is not used: no {ours.name} in it is among the rows to predict.")
        names = self.model.encoding.formula.subject_columns
        return known.updated(seen, read_ids(read_table(given, list(names)), names).values)

    @property
    def _nobody(self) -> Subjects:
        structure = self.model.structure
        widths = structure.n_responses, len(self.model.bases), structure.n_covariates
        responses, domains, covariates = (np.empty((0, width)) for width in widths)
        extras = None if structure.gaussian.all() else np.empty((0, widths[0], 3))
        observations = Observations(
            responses, domains, covariates, np.zeros(1, dtype=np.intp), extras
        )
        nobody = Subjects(self._population, self._predictors, observations, pd.Index([]))
        return NestedSubjects.of(nobody, nobody.ids) if structure.nested else nobody

    def _expected(self, subjects: Subjects, rows: Rows) -> Array:
        return self._expectations(*self._levels_of(subjects, rows))

    def _levels_of(self, subjects: Subjects, rows: Rows) -> tuple[Array, Array]:
        """Each row's level on its link scale, and for a discrete response the scores' variance."""
        means, variances = subjects.predict(rows, uncertain=False)
        scaling = self.model.response_scaling
        return means * scaling.scales + scaling.centres, variances

    def _expectations(self, levels: Array, variances: Array) -> Array:
        means = levels.copy()
        for r, family in enumerate(self.model.structure.families):
            if family is not None:
                seen = Seen.bare(levels[:, r], self._population.shape(r))
                means[:, r] = family.expected(seen, levels[:, r], variances[:, r])
        return means

    def _new_rows(self, new: Any) -> Rows:
        return self._design.rows if new is None else self._encode(new, responses=False)

    def _encode(self, data: Any, *, responses: bool) -> Rows:
        encoding = self.model.encoding
        rows = encoding.encode(data, responses=responses)
        for points, axis, basis in zip(
            rows.domains.T, encoding.axes, self.model.bases, strict=True
        ):
            warn_outside(points, axis, basis.domain)
        return rows

    def _find_subjects(self, subjects: Any, of: str | None = None) -> Array:
        ids, formula = self._units(of)[0].ids, self.model.encoding.formula
        if subjects is None:
            return np.arange(len(ids))
        columns = (
            formula.outer_columns if self.model.find_level(of) == 0 else formula.subject_columns
        )
        wanted = wanted_ids(subjects, len(columns))
        which = locate_labels(ids, wanted)
        if (which < 0).any():
            raise DataError(
                f"{ids.name} {wanted[which < 0].tolist()[0]!r} was not in the fit, whose ids are "
                f"like {ids[:3].tolist()}. For a new subject use get_prediction(new, given=...)."
            )
        return which

    def _spread(self, values: Array, rows: Rows, new: Any) -> tuple[Array, "pd.Index[Any]"]:
        """Put values of the usable rows among all the rows of `new`, with NaN for the others."""
        if new is None:
            return values, self._fitted_index
        spread = np.full((len(rows.index), values.shape[1]), np.nan)
        spread[rows.positions] = values
        return spread, rows.index

    def _by_row(self, values: Array, index: "pd.Index[Any]") -> ByResponse:
        names = list(self.model.encoding.response_names)
        frame = pd.DataFrame(values, index, names, copy=True)
        return frame if len(names) > 1 else frame[names[0]]
