"""The influence of rows and subjects on a curve fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr

from pfda_py.arrays import Array
from pfda_py.curves.checks.left_out import left_out, of_sample
from pfda_py.curves.core.errors.sizes import likeliest_df
from pfda_py.curves.core.inference.leverage import cooks_distances
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.sites import normal_scores
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.view import FitView
from pfda_py.results.prediction import NormalPrediction


@dataclass(frozen=True, repr=False)
class CurveInfluence:
    """The result of ``fit.get_influence()``."""

    _fit: FitView

    def summary_frame(self) -> pd.DataFrame:
        """A row for each fitted row, under the caller's index.

        Returns
        -------
        DataFrame
            student_resid: the residual from what the subject's other rows predict, in standard
            deviations. pvalue: its two-sided chance, not adjusted for the number of rows.
            weight: the row's weight in the fit, which is 0 if it was set aside, and
            otherwise 1 without robust errors.
            With several responses, each of these has a column for each.
        """
        residuals, weights = self._rows[:2]
        columns = {
            "student_resid": residuals,
            "pvalue": 2 * ndtr(-np.abs(residuals)),
            "weight": weights,
        }
        index = self._fit.fitted_index
        return pd.concat(
            {name: self._fit.by_row(each, index) for name, each in columns.items()}, axis=1
        )

    def subjects(self) -> pd.DataFrame:
        """A row for each subject.

        Returns
        -------
        DataFrame
            nobs. distance: the Mahalanobis distance of its continuous values from the mean, for
            errors of the typical size. pvalue: the chance of that distance, given how much subjects
            differ in the size of their deviations. noise: the root mean square
            of its student_resid. cooks_d: how far the means and coefficients would move without
            it, as the average square of that move in standard errors. With two levels, distance is
            from the subject's cluster, and cooks_d is that of the whole cluster.
        """
        rows, residuals = self._fit.design.rows, self._rows[0]
        counts = np.bincount(rows.subjects, (~np.isnan(residuals)).sum(axis=1))
        squares, df = self._distances()
        columns = {
            "nobs": counts.astype(int),
            "distance": np.sqrt(squares),
            "pvalue": np.where(df > 0, self._chances(squares, df), np.nan),
            "noise": np.sqrt(np.bincount(rows.subjects, np.nansum(residuals**2, axis=1)) / counts),
            "cooks_d": self._cooks(),
        }
        return pd.DataFrame(columns, rows.ids)

    def _chances(self, squares: Array, df: Array) -> Array:
        """By F if subjects' rows are multivariate t, and by chi-square if their sizes are equal."""
        size_df = likeliest_df(squares, df, self._fit.observations.weights)
        df = np.maximum(df, 1)
        if np.isinf(size_df):
            return chdtrc(df, squares)
        return fdtrc(df, size_df, squares / df * size_df / (size_df - 2))

    def _randomised(self, rng: np.random.Generator) -> Array:
        residuals, _, below, above = self._rows
        return np.where(
            np.isnan(below), residuals, normal_scores(below, above, rng.random(below.shape))
        )

    @cached_property
    def _rows(self) -> Array:
        fit, rows = self._fit, self._fit.observations
        found, whole = np.empty((4, *rows.responses.shape)), fit.estimate.fit
        if not fit.model.encoding.spread_levels:
            found = left_out(fit.model.structure, rows, whole, refit=not fit.model.named)
        else:
            for part, own, places in fit.sample().strata(whole.parameters):
                found[:, np.isin(rows.subjects, places)] = of_sample(part, own)
        placed = np.empty(found.shape)
        placed[:, np.argsort(fit.design.rows.subjects, kind="stable")] = found
        return self._with_set_aside(placed)

    def _with_set_aside(self, found: Array) -> Array:
        """A value that was set aside has no weight, and its residual is its error of prediction."""
        fit, rows = self._fit, self._fit.design.rows
        aside = np.isnan(found[0]) & ~np.isnan(rows.responses)
        moments = fit.subjects.predict(rows, uncertain=True) if aside.any() else np.empty(0)
        for r in np.flatnonzero(aside.any(axis=0)).tolist():
            own = aside[:, r]
            prediction = prediction_of(fit.model, fit.estimate, r, moments[:, own, r].T, rows.ids)
            assert isinstance(prediction, NormalPrediction)
            errors = rows.responses[own, r] - prediction.predicted_mean
            found[0, own, r], found[1, own, r] = errors / prediction.se_obs, 0.0
        return found

    def _distances(self) -> Array:
        """Squared distances and their degrees of freedom. A family's rows count by scores."""
        fit, found = self._fit, np.empty((2, len(self._fit.design.rows.ids)))
        if not fit.model.encoding.spread_levels:
            sample = Sample(fit.model.structure, fit.observations)
            return self._distances_in(sample, fit.estimate.fit.parameters)
        for part, own, places in fit.sample().strata(fit.estimate.fit.parameters):
            found[:, places] = self._distances_in(part, own)
        return found

    @staticmethod
    def _distances_in(sample: Sample, parameters: Parameters) -> Array:
        found = []
        for chunk in sample.chunks:
            given = chunk.condition(parameters, 1e-4)
            scores, inner = given.scores, slice(given.scores.n_shared, None)
            squares = np.square(scores.mean[inner]).sum(axis=0)
            df = (1 - np.einsum("jjn->jn", scores.covariance)[inner]).sum(axis=0)
            for r in np.flatnonzero(sample.structure.gaussian).tolist():
                own, left, _ = chunk.residuals(given, r).by_subject(r)
                squares, df = squares + own, df + left
            found.append([squares, df])
        return np.hstack(found)

    def _cooks(self) -> Array:
        fit, sample = self._fit.working[1], self._fit.sample()
        distances, nesting = cooks_distances(sample, fit), sample.observations.nesting
        return nesting.spread(distances) if nesting else distances
