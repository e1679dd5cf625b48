"""Predictions with intervals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaln, log_ndtr, logsumexp, ndtr, ndtri, owens_t, stdtr, stdtrit

from pfda_py.arrays import Array
from pfda_py.errors import PfdaError
from pfda_py.results.bands import normal_critical

COLUMNS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]


@dataclass(frozen=True)
class Prediction(ABC):
    """The result of ``fit.get_prediction()``.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        Each expected response, and its standard error.
    row_labels : pandas.Index
    """

    predicted_mean: Array
    se_mean: Array
    row_labels: "pd.Index[Any]"

    @abstractmethod
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Intervals (rows, 2) for the expected response, or if `obs` for a new observation."""

    def logpdf(self, observed: Any) -> Array:
        """The log of the predicted density, or probability, of each row's new observation."""
        raise PfdaError("This prediction has no distribution for a new observation.")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with both kinds of interval, a row for each prediction."""
        intervals = self.conf_int(False, alpha), self.conf_int(True, alpha)
        values = np.column_stack([self.predicted_mean, self.se_mean, *intervals])
        return pd.DataFrame(values, self.row_labels, COLUMNS)


@dataclass(frozen=True)
class NormalPrediction(Prediction):
    """Predictions of a continuous response.

    A new observation has a t distribution on `df` degrees of freedom, with scale `se_obs`.
    """

    se_obs: Array
    df: float | Array

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        margin = normal_critical(alpha) * self.se_mean
        if obs:
            margin = stdtrit(self.df, 1 - alpha / 2) * self.se_obs
        return np.column_stack([self.predicted_mean - margin, self.predicted_mean + margin])

    def logpdf(self, observed: Any) -> Array:
        return _log_t(
            np.asarray(observed, dtype=float) - self.predicted_mean, self.se_obs**2, self.df
        )

    def zscores(self, observed: Array) -> Array:
        """The normal quantiles of new observations' centiles in their predictive distributions."""
        errors = observed - self.predicted_mean
        return -np.sign(errors) * ndtri(np.maximum(self._beyond(np.abs(errors)), 1e-300))

    def _beyond(self, margins: Array) -> Array:
        """The probability that each new observation exceeds its mean by more than `margins`."""
        return stdtr(self.df, -margins / self.se_obs)


@dataclass(frozen=True)
class Probabilities(Prediction):
    """Predictions of a binary response. Both kinds of interval are for the probability.

    `probit` and `probit_se` are the mean and standard deviation of the linear predictor.
    """

    probit: Array
    probit_se: Array

    @classmethod
    def of(
        cls, mean: Array, of_scores: Array, variance: Array, index: "pd.Index[Any]"
    ) -> "Probabilities":
        """Build from the linear predictor's mean, its variance due to the scores, and its total."""
        z = mean / np.sqrt(1 + variance)
        spread = ndtr(z) * ndtr(-z) - 2 * owens_t(z, 1 / np.sqrt(1 + 2 * variance))
        se = np.sqrt(np.maximum(spread, 0.0))
        return cls(probability(mean, of_scores), se, index, mean, np.sqrt(variance))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        margin = normal_critical(alpha) * self.probit_se
        lower = np.minimum(probability(self.probit - margin), self.predicted_mean)
        upper = np.maximum(probability(self.probit + margin), self.predicted_mean)
        return np.column_stack([lower, upper])

    def logpdf(self, observed: Any) -> Array:
        """The log of the predicted probability of each outcome, coded 0 or 1."""
        signs = 2 * np.asarray(observed, dtype=float) - 1
        return log_ndtr(signs * self.probit / np.sqrt(1 + self.probit_se**2))


def _log_t(errors: Array, squared_scales: Array, df: float | Array) -> Array:
    spreads = np.minimum(df, 1e9) * squared_scales
    kernel = (np.minimum(df, 1e9) + 1) * np.log1p(errors**2 / spreads) + np.log(spreads)
    return -kernel / 2 - betaln(0.5, np.minimum(df, 1e9) / 2)


def probability(mean: Any, variance: Any = 0.0) -> Any:
    """The chance of a 1 when the probit has this mean and variance; never exactly 0 or 1."""
    return np.clip(ndtr(mean / np.sqrt(1 + variance)), 1e-15, 1 - 1e-15)


@dataclass(frozen=True)
class MixedPrediction(NormalPrediction):
    """Predictions with an uncertain error variance: a new observation is a mixture of t's.

    Attributes
    ----------
    variances : (rows, m), the squared scale of each t distribution.
    chances : (m,), the mixing probabilities.
    """

    variances: Array
    chances: Array

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        if not obs:
            return super().conf_int(obs, alpha)
        deviations = np.sqrt(self.variances) * stdtrit(self._dfs, 1 - alpha / 2) + 1e-300
        low, high = np.log(deviations.min(axis=1) / 2), np.log(deviations.max(axis=1) * 2)
        for _ in range(26):
            middle = (low + high) / 2
            short = 2 * self._beyond(np.exp(middle)) > alpha
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return self.predicted_mean[:, None] + np.outer(np.exp(high), [-1, 1])

    def logpdf(self, observed: Any) -> Array:
        errors = np.asarray(observed, dtype=float) - self.predicted_mean
        return logsumexp(_log_t(errors[:, None], self.variances, self._dfs), axis=1, b=self.chances)

    @property
    def _dfs(self) -> Array:
        return np.reshape(self.df, (-1, 1))

    def _beyond(self, margins: Array) -> Array:
        # Wallace's (1959) normal approximation to t is many times faster than the exact tail.
        squares, df = margins[:, None] ** 2 / self.variances, self._dfs
        return (
            ndtr(-np.sqrt(df * np.log1p(squares / df)) * (8 * df + 1) / (8 * df + 3)) @ self.chances
        )
