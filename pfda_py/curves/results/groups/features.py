"""The part of a curve result that sums curves up: features, centiles and z scores."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import finite_vector
from pfda_py.curves.results.families.predictions import CountPrediction
from pfda_py.curves.results.groups.hypotheses import CurveTests
from pfda_py.curves.results.groups.means import Covariates
from pfda_py.curves.results.groups.shapes import FEATURES, Features, features_of, weights_of
from pfda_py.curves.results.query import Query
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.errors import PfdaError
from pfda_py.results.bands import band_frame
from pfda_py.results.prediction import NormalPrediction

LEVELS = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
_GRID = 401


class CurveFeatures(CurveTests):
    """Numbers that sum a curve up, and reference curves for single observations."""

    def features(
        self,
        *,
        by: str | None = None,
        subjects: Any = None,
        between: Any = None,
        deriv: int = 0,
        of: str | None = None,
        alpha: float = 0.05,
        covariates: Covariates = "mean",
    ) -> pd.DataFrame:
        """Area, average, maximum, minimum and the times of the last two, with intervals.

        Parameters
        ----------
        by : str, optional
            A column. Gives each group's features, and then each less the reference's: "B - A".
        subjects : id or list of ids, optional
            Gives these subjects' features instead.
        between : pair, optional
            The stretch of the domain; by default all of it.
        deriv, of, alpha, covariates
            As in `mean_curve`. With ``deriv=1`` the maximum is the peak velocity.

        Returns
        -------
        DataFrame
            Indexed by feature, or by (group or subject, feature): estimate, se, lower, upper.
        """
        query = Query.read(self._population, between, of, deriv, alpha)
        if between is not None and (len(query.points) != 2 or query.points[0] >= query.points[1]):
            raise PfdaError(f"between must be (start, end) with start < end, not {between!r}.")
        if by is not None and subjects is not None:
            raise PfdaError("Give by for groups or subjects for subjects, not both.")
        grid, names = (
            np.linspace(query.points[0], query.points[-1], _GRID),
            pd.Index(FEATURES, name="feature"),
        )
        if subjects is not None:
            which = self._find_subjects(subjects, of)
            tables = np.array(list(self._of_subjects(query, grid, which, of)))
            return _dated(band_frame(tables, self._units(of)[0].ids[which], names), query, 0)
        groups = (
            {None: self._setting(query, covariates)}
            if by is None
            else self._groups(query, covariates, by)
        )
        levels = self._levels(query)
        curves, rows = map(
            np.array, zip(*(levels.linearised(grid, each) for each in groups.values()), strict=True)
        )
        areas = weights_of(grid) @ rows
        dfs = np.minimum(self._inference.dfs(np.vstack([areas, areas[1:] - areas[0]])), 1e6)
        found: list[Features] = features_of(grid, curves, rows, levels.covariance, float(dfs.min()))
        found += [each - found[0] for each in found[1:]]
        tables = np.array([each.table(alpha, df) for each, df in zip(found, dfs, strict=True)])
        if by is None:
            return _dated(band_frame(tables, names), query, 0)
        reference, *others = groups
        labels = pd.Index(
            [*groups, *(f"{level} - {reference}" for level in others)], dtype=object, name=by
        )
        return _dated(band_frame(tables, labels, names), query, len(others))

    def _of_subjects(
        self, query: Query, grid: Array, which: Array, of: str | None
    ) -> Iterator[Array]:
        query.warn_of_frozen_terms()
        units, multipliers = self._units(of)
        df = max(len(units.ids) - 1, 1)
        for batch in units.batches(which, uncertain=True):
            covariates = multipliers[which[batch.subjects]]
            for own, coefficients, covariance in zip(
                covariates, *batch.smooth(query.block), strict=True
            ):
                rows, offset = self._population.design(query.block, grid, query.deriv, own[None])
                curve = rows @ coefficients + offset
                yield features_of(grid, curve[None], rows[None], covariance, df)[0].table(
                    query.alpha, df
                )

    def centiles(
        self,
        at: Any = None,
        levels: Sequence[float] = LEVELS,
        *,
        of: str | None = None,
        covariates: Covariates = "mean",
        by: str | None = None,
    ) -> pd.DataFrame:
        """Reference curves for one observation of a new subject, a column for each of `levels`.

        `levels` are probabilities, or percentages if any is 1 or more. See `mean_curve`.
        """
        if self.driver == "additive":
            raise PfdaError(
                "Centiles need one domain. zscores(new) places rows of an additive fit."
            )
        given = finite_vector("levels", levels)
        shares = given / 100 if given.max(initial=0) >= 1 else given
        if not len(shares) or shares.min() <= 0 or shares.max() >= 1:
            raise PfdaError(f"levels must lie between 0 and 1, or 0 and 100, not {levels!r}.")
        query, columns = Query.read(self._population, at, of), np.atleast_1d(levels).tolist()

        def curves(setting: Array) -> pd.DataFrame:
            prediction = self._reference(query, setting)
            ends = [
                prediction.conf_int(True, min(2 * p, 2 - 2 * p, 1 - 1e-12))[:, int(p > 0.5)]
                for p in shares
            ]
            return pd.DataFrame(np.transpose(ends), query.index, columns)

        if by is None:
            return curves(self._setting(query, covariates))
        groups: Mapping[Any, Array] = self._groups(query, covariates, by)
        return pd.concat({level: curves(each) for level, each in groups.items()}, names=[by])

    def zscores(self, new: Any, given: Any = None, *, of: str | None = None) -> "pd.Series[float]":
        """Where the responses in `new` stand on the reference curves, as standard normal scores.

        Every subject counts as new. One with rows in `given` is judged against what those predict.
        """
        r, rows = self.model.find_response(of), self._encode(new, responses=True)
        moments = self._scored(given, rows, self._nobody).predict(rows, uncertain=True)[:, :, r].T
        scores = self._continuous(r, moments, rows.index[rows.positions]).zscores(
            rows.responses[:, r]
        )
        values, index = self._spread(scores[:, None], rows, new)
        return pd.Series(values[:, 0], index, name="z")

    def _reference(self, query: Query, setting: Array) -> NormalPrediction | CountPrediction:
        """The distribution of a new subject's observation at each of the query's points."""
        model, structure = self.model, self.model.structure
        r = structure.blocks[query.block].response
        design = np.zeros((len(query.points), structure.n_responses, structure.n_fixed))
        design[:, r] = query.design(setting[None])[0] / model.response_scaling.scales[r]
        (batch,) = self._nobody.batches(np.array([-1]), uncertain=True)
        moments = batch.moments(np.zeros(len(design), dtype=np.intp), query.points, design)
        return self._continuous(r, moments[:, :, r].T, query.index)

    def _continuous(
        self, r: int, moments: Array, index: "pd.Index[Any]"
    ) -> NormalPrediction | CountPrediction:
        prediction = prediction_of(self.model, self._estimate, r, moments, index)
        if not isinstance(prediction, NormalPrediction | CountPrediction):
            raise PfdaError(
                "Centiles and z scores need a continuous response or a count. See predict()."
            )
        return prediction


def _dated(table: pd.DataFrame, query: Query, differences: int) -> pd.DataFrame:
    """Times in the domain's own type. Their errors, and the last groups' differences, stay days."""
    model = query.population.model
    axis = model.encoding.axes[model.structure.blocks[query.block].domain]
    if not axis.unit:
        return table
    places = np.arange(len(table) - len(FEATURES) * differences)
    rows, dated = places[places % len(FEATURES) >= 4], table.astype(object)
    for column in (0, 2, 3):
        dated.iloc[rows, column] = list(axis.from_numbers(table.to_numpy()[rows, column]))
    return dated
