"""Predictions of counts and of ordered categories, from a normal level on the link scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pfda_py.arrays import Array
from pfda_py.curves.core.families.base import Outcomes
from pfda_py.curves.core.families.counts import CountFamily, hermite
from pfda_py.curves.core.terms.sites import normal_scores
from pfda_py.results.bands import normal_critical
from pfda_py.results.prediction import COLUMNS, Prediction

_NODES = 24


@dataclass(frozen=True)
class CountPrediction(Prediction):
    """Predictions of a count. The ends of its intervals are whole numbers.

    Its log mean is normal about `level`, with this `variance`, and it has a `family` and `shape`.
    """

    level: Array
    variance: Array
    family: CountFamily
    shape: Array

    @classmethod
    def of(
        cls,
        mean: Array,
        of_scores: Array,
        variance: Array,
        index: "pd.Index[Any]",
        family: CountFamily,
        shape: Array,
    ) -> "CountPrediction":
        expected = family.expected(Outcomes.bare(mean, shape), mean, of_scores)
        return cls(expected, expected * np.sqrt(variance), index, mean, variance, family, shape)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        margin = normal_critical(alpha) * np.sqrt(self.variance)
        if obs:
            return np.column_stack([self.quantile(alpha / 2), self.quantile(1 - alpha / 2)])
        upper = np.maximum(np.exp(np.minimum(self.level + margin, 700.0)), self.predicted_mean)
        return np.column_stack([np.exp(self.level - margin), upper])

    def quantile(self, share: float) -> Array:
        """The least count with this chance of it or less."""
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
        seen = Outcomes.bare(np.asarray(observed, dtype=float), self.shape)
        return self.family.log_chance(seen, self.level, self.variance)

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
    """

    level: Array
    variance: Array
    thresholds: Array
    categories: tuple[object, ...]

    @classmethod
    def of(
        cls,
        mean: Array,
        of_scores: Array,
        variance: Array,
        index: "pd.Index[Any]",
        thresholds: Array,
        categories: tuple[object, ...],
    ) -> "OrdinalPrediction":
        sums = np.zeros((2, len(mean), len(categories)))
        for node, weight in zip(*hermite(_NODES), strict=True):
            chances = category_chances(thresholds, mean + node * np.sqrt(variance))
            sums += weight * np.array([chances, chances**2])
        se = np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0.0))
        return cls(
            category_chances(thresholds, mean, of_scores),
            se,
            index,
            mean,
            variance,
            thresholds,
            categories,
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Intervals (rows, categories, 2) of the chances, or (rows, 2) of the category's code."""
        margin, cuts = normal_critical(alpha) * np.sqrt(self.variance), self.thresholds
        if obs:
            margin = normal_critical(alpha) * np.sqrt(1 + self.variance)
            codes = np.searchsorted(cuts, self.level[:, None] + np.outer(margin, [-1, 1]))
            return np.where(np.isnan(self.level)[:, None], np.nan, codes)
        ends = self.level - margin, self.level + margin
        found = [self.predicted_mean, *(category_chances(cuts, end) for end in ends)]
        # A middle category is likeliest at its centre.
        found += [
            category_chances(cuts, np.clip(peak, *ends)) for peak in (cuts[1:] + cuts[:-1]) / 2
        ]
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
        chances = category_chances(self.thresholds, self.level, self.variance)
        return np.where(codes < 0, np.nan, np.log(chances[np.arange(len(codes)), codes]))


def category_chances(thresholds: Array, mean: Array, variance: Array | float = 0.0) -> Array:
    """(rows, categories), when the level has this mean and variance."""
    z = (np.r_[-np.inf, thresholds, np.inf] - mean[:, None]) / np.sqrt(
        1 + np.reshape(variance, (-1, 1))
    )
    low, high = z[:, :-1], z[:, 1:]
    return np.maximum(ndtr(np.minimum(high, -low)) - ndtr(np.minimum(low, -high)), 1e-300)


def as_categories(codes: Array, categories: Sequence[object]) -> pd.Categorical:
    """From codes, which are NaN where missing."""
    whole = np.nan_to_num(codes, nan=-1).astype(np.intp)
    return pd.Categorical.from_codes(whole, pd.Index(list(categories)), ordered=True)
