"""Predictions of the families' responses, from a normal level on the link scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Bounded, Outcomes
from pfda_py.curves.core.families.counts import CountFamily, LogFamily
from pfda_py.curves.core.families.quadrature import hermite
from pfda_py.curves.core.terms.sites import normal_scores
from pfda_py.design.columns.transforms import Transform
from pfda_py.results.bands import normal_critical
from pfda_py.results.prediction import COLUMNS, Prediction

_NODES = 24


@dataclass(frozen=True)
class CountPrediction(Prediction):
    """Predictions of a count, whose intervals end at whole numbers, or of a gamma response.

    Its log mean is normal about `level`, with this `variance`, and it has a `family` and `shape`.
    """

    level: Array
    variance: Array
    family: LogFamily
    shape: Array

    @classmethod
    def of(
        cls,
        mean: Array,
        of_scores: Array,
        variance: Array,
        index: "pd.Index[Any]",
        family: LogFamily,
        shape: Array,
    ) -> "CountPrediction":
        expected = family.expected(Outcomes.bare(mean, shape), mean, of_scores)
        return cls(expected, expected * np.sqrt(variance), index, mean, variance, family, shape)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        margin = normal_critical(alpha) * np.sqrt(self.variance)
        if obs:
            return np.column_stack([self.quantile(alpha / 2), self.quantile(1 - alpha / 2)])
        lower, upper = (
            self.family.expected(Outcomes.bare(end, self.shape), end, 0 * end)
            for end in (self.level - margin, self.level + margin)
        )
        return np.column_stack(
            [np.minimum(lower, self.predicted_mean), np.maximum(upper, self.predicted_mean)]
        )

    def quantile(self, share: float) -> Array:
        """The least value with this chance of it or less."""
        if isinstance(self.family, CountFamily):
            return self._whole_quantile(share)
        rows, found = np.flatnonzero(~np.isnan(self.level)), self.level.copy()
        for step in 100 / 2 ** np.arange(30):
            found[rows] += np.where(self._reaches(rows, np.exp(found[rows]), share), -step, step)
        return np.exp(found)

    def _whole_quantile(self, share: float) -> Array:
        low, high = np.full(len(self.level), -1.0), np.floor(np.exp(np.minimum(self.level, 34.0)))
        rows = np.flatnonzero(~np.isnan(high))
        while len(rows := rows[~self._reaches(rows, high[rows], share) & (high[rows] < 1e15)]):
            low[rows], high[rows] = high[rows], 2 * high[rows] + 2
        while len(rows := np.flatnonzero(high - low > np.maximum(1, 1e-6 * high))):
            middle = (low[rows] + high[rows]) // 2
            enough = self._reaches(rows, middle, share)
            high[rows[enough]], low[rows[~enough]] = middle[enough], middle[~enough]
        return high

    def logpdf(self, observed: Any) -> Array:
        values = np.broadcast_to(np.asarray(observed, dtype=float), self.level.shape)
        rows, found = ~np.isnan(values + self.level), np.full(len(values), np.nan)
        seen = Outcomes.bare(values[rows], self.shape)
        found[rows] = self.family.log_chance(seen, self.level[rows], self.variance[rows])
        return found

    def zscores(self, observed: Array) -> Array:
        """The standard normal values with the mid p values of these new observations."""
        tails = self.family.tails(Outcomes.bare(observed, self.shape), self.level, self.variance)
        return normal_scores(*tails, 0.5)

    def _reaches(self, rows: Array, counts: Array, share: float) -> Array:
        seen = Outcomes.bare(counts, self.shape)
        return self.family.cumulative(seen, self.level[rows], self.variance[rows]) >= share


@dataclass(frozen=True)
class OrdinalPrediction(Prediction):
    """Predictions of ordered `categories`: `predicted_mean` and `se_mean` have a column for each.

    The level is normal about `level`, with this `variance`, and is cut at the `thresholds`.
    `family` and `shape` give the chances.
    """

    level: Array
    variance: Array
    thresholds: Array
    categories: tuple[object, ...]
    family: Bounded
    shape: Array

    @classmethod
    def of(
        cls,
        mean: Array,
        of_scores: Array,
        variance: Array,
        index: "pd.Index[Any]",
        family: Bounded,
        shape: Array,
        categories: tuple[object, ...],
    ) -> "OrdinalPrediction":
        sums = np.zeros((2, len(mean), len(categories)))
        for node, weight in zip(*hermite(_NODES), strict=True):
            chances = family.chances(shape, mean + node * np.sqrt(variance))
            sums += weight * np.array([chances, chances**2])
        se = np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0.0))
        return cls(
            family.chances(shape, mean, of_scores),
            se,
            index,
            mean,
            variance,
            family.thresholds(shape),
            categories,
            family,
            shape,
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Intervals (rows, categories, 2) of the chances, or (rows, 2) of the category's code."""
        margin, cuts = normal_critical(alpha) * np.sqrt(self.variance), self.thresholds
        if obs:
            below = self._chances(self.level, self.variance).cumsum(axis=1)[:, :-1, None]
            codes = (below < [alpha / 2, 1 - alpha / 2]).sum(axis=1)
            return np.where(np.isnan(self.level)[:, None], np.nan, codes)
        ends = self.level - margin, self.level + margin
        found = [self.predicted_mean, *(self._chances(end) for end in ends)]
        # A middle category is likeliest at its centre.
        found += [self._chances(np.clip(peak, *ends)) for peak in (cuts[1:] + cuts[:-1]) / 2]
        return np.stack([np.min(found, axis=0), np.max(found, axis=0)], axis=2)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """As for other responses, with a second level of columns for the categories."""
        values = self.predicted_mean, self.se_mean, *np.moveaxis(self.conf_int(False, alpha), 2, 0)
        names = pd.MultiIndex.from_product([COLUMNS[:4], pd.Index(self.categories, dtype=object)])
        frame = pd.DataFrame(np.hstack(values), self.row_labels, names)
        for name, codes in zip(COLUMNS[4:], self.conf_int(True, alpha).T, strict=True):
            frame[name, ""] = as_categories(codes, self.categories)
        return frame

    def logpdf(self, observed: Any) -> Array:
        codes = pd.Index(self.categories).get_indexer(pd.Index(np.asarray(observed)))
        chances = self._chances(self.level, self.variance)
        return np.where(codes < 0, np.nan, np.log(chances[np.arange(len(codes)), codes]))

    def _chances(self, mean: Array, variance: Array | float = 0.0) -> Array:
        return self.family.chances(self.shape, mean, variance)


@dataclass(frozen=True)
class SharePrediction(Prediction):
    """Predictions of the chance of a success. Both kinds of interval are for that chance.

    They are the second column of those for two `categories`.
    """

    categories: OrdinalPrediction

    @classmethod
    def of(cls, both: OrdinalPrediction) -> "SharePrediction":
        return cls(both.predicted_mean[:, 1], both.se_mean[:, 1], both.row_labels, both)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        return self.categories.conf_int(False, alpha)[:, 1]

    def logpdf(self, observed: Any) -> Array:
        """The log of the predicted probability of one trial's outcome, coded 0 or 1."""
        return self.categories.logpdf(observed)


@dataclass(frozen=True)
class UndonePrediction(Prediction):
    """Predictions in a response's own units, from those that are `fitted` to its `transform`.

    `expectation` takes a known level to the expected value.
    """

    fitted: Prediction
    transform: Transform
    expectation: Callable[[Array], Array]

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        ends = self.fitted.conf_int(obs, alpha)
        if obs:
            return self.transform.undone(ends)
        lower, upper = map(self.expectation, ends.T)
        return np.column_stack(
            [np.minimum(lower, self.predicted_mean), np.maximum(upper, self.predicted_mean)]
        )


def as_categories(codes: Array, categories: Sequence[object]) -> pd.Categorical:
    """From codes, which are NaN where missing."""
    whole = np.nan_to_num(codes, nan=-1).astype(np.intp)
    return pd.Categorical.from_codes(whole, pd.Index(list(categories)), ordered=True)
