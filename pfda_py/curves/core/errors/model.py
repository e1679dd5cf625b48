"""One response's error model. Row j of subject i has the error

    size(t_j) * size_i * (process_i(t_j) + noise_j / sqrt(weight_j))

where the process and the noise share the response's variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.process import Process
from pfda_py.curves.core.families.base import Likelihood

PARTS = ("serial", "varying", "robust")
# Some noise must stay: two equal values at one time would otherwise make the likelihood infinite.
MOST_SHARE = 1 - 1e-6
TAIL_FACTORS = 9.0 ** np.arange(12)
# Precisions of the weak priors on the process' share, and on the trend.
_SHARE_RIDGE = 0.1
_TREND_RIDGE = (2.0, 2.0)
_MOST_TREND = 16.0
_RANKS = np.linspace(-0.98, 0.98, 50)


@dataclass(frozen=True)
class ErrorModel(Likelihood):
    """The errors of a Gaussian response. Without any part, they are independent and alike.

    Attributes
    ----------
    typical_range : that of an exponentially correlated process, or None for no process. Its shape
        is the logit of its share of the variance, and the log of its range over this one.
    time_ranks : (2, m), times and their ranks from -1 to 1, or None for a constant variance. The
        shape is the coefficients of the log variance on a line and a parabola in that rank.
    dispersion : the variance between subjects of the log variance. Only fits saved in formats 2 to
        4 have one: it weighs subjects by their responses, which biases a skewed mean.
    tail : the chance that a row's noise is inflated, and that of each further `TAIL_FACTORS`.
    pooling : the share of a subject's variance that is taken from a common level, and that level.
        It stands for the error of the parameters, which could otherwise fit one subject exactly.
    visits : the average number of rows a subject.
    range_ridge : the precision of the prior on the log range.
    """

    typical_range: float | None = None
    time_ranks: Array | None = None
    dispersion: float = 0.0
    tail: tuple[float, float] | None = None
    pooling: tuple[float, float] = (0.0, 0.0)
    visits: float = 1.0
    range_ridge: float = 0.3

    @property
    def parts(self) -> tuple[str, ...]:
        present = (
            self.serial,
            self.time_ranks is not None or self.dispersion > 0,
            self.tail is not None,
        )
        return tuple(name for name, there in zip(PARTS, present, strict=True) if there)

    @property
    def serial(self) -> bool:
        return self.typical_range is not None

    @property
    def ridge(self) -> tuple[float, ...]:
        """An entry for each number of the shape."""
        return (_SHARE_RIDGE, self.range_ridge) * self.serial + _TREND_RIDGE * (
            self.time_ranks is not None
        )

    @property
    def bounds(self) -> Array:
        """(2, shape). Within them the trend is never clipped, so its gradient stays right."""
        most = _MOST_TREND / (3**0.5 + 5**0.5)
        return np.outer(
            [-1, 1], [np.inf] * 2 * self.serial + [most] * 2 * (self.time_ranks is not None)
        )

    @property
    def n_hyperparameters(self) -> int:
        return (self.dispersion > 0) + 2 * (self.tail is not None)

    def share(self, shape: Array) -> float:
        """The process' share of the variance."""
        return float(MOST_SHARE * expit(shape[0])) if self.serial else 0.0

    def range(self, shape: Array) -> float:
        """The distance at which the process' correlation has fallen to 1 / e."""
        return float(self.typical_range * np.exp(shape[1])) if self.typical_range else 1.0

    def trend_terms(self, times: Array) -> Array:
        """The functions (0 or 2, times) in which the log variance is linear."""
        if self.time_ranks is None:
            return np.empty((0, len(times)))
        ranks = np.interp(times, *self.time_ranks)
        return np.array([3**0.5 * ranks, 5**0.5 * (3 * ranks**2 - 1) / 2])

    def trend(self, shape: Array, times: Array) -> Array:
        """The factor on the variance at these times."""
        return np.exp(self.log_trend(shape, self.trend_terms(times)))

    def log_trend(self, shape: Array, terms: Array) -> Array:
        return (shape[2 * self.serial :] @ terms).clip(-_MOST_TREND, _MOST_TREND)

    def process_covariance(self, shape: Array, first: Array, second: Array) -> Array:
        """Of the process between two sets of times, for a variance and a subject's size of 1."""
        sizes = np.sqrt(np.outer(self.trend(shape, first), self.trend(shape, second)))
        gaps = np.abs(first[:, None] - second)
        return self.share(shape) * sizes * np.exp(-gaps / self.range(shape))

    def noise(self, shape: Array, times: Array) -> Array:
        """The noise's variance over the response's, apart from the tail."""
        return (1 - self.share(shape)) * self.trend(shape, times) * self.mean_size

    def completed(self, shape: Array, times: Array, visits: Array, curves: Array) -> Array:
        """At a variance of 1: noise * curves + process @ (visits * curves), a curve a row."""
        lags = np.diff(times, prepend=-np.inf) / self.range(shape)
        process = Process(lags, self.share(shape), np.zeros(len(times)))
        sizes = np.sqrt(self.trend(shape, times))
        return self.noise(shape, times) * curves + sizes * process.times(curves * visits * sizes)

    def typical_noise(self, shape: Array) -> float:
        """The average of `noise` over the rows."""
        times = (
            np.zeros(1) if self.time_ranks is None else np.interp(_RANKS, *self.time_ranks[::-1])
        )
        return float(self.noise(shape, times).mean())

    @property
    def mean_size(self) -> float:
        """The average over subjects of their factor on the variance."""
        return float(np.exp(self.dispersion / 2))

    @property
    def tail_chances(self) -> Array:
        """The chance of each of the first `TAIL_FACTORS`."""
        if self.tail is None:
            return np.ones(1)
        chance, decay = self.tail
        steps = decay ** np.arange(len(TAIL_FACTORS) - 1)
        return np.append(1 - chance, chance * steps / steps.sum())


def time_ranks_of(times: Array) -> Array:
    """Some of the times, with their mid-ranks from -1 to 1."""
    ordered = np.sort(times)
    points = np.unique(ordered[np.linspace(0, len(ordered) - 1, 21).round().astype(np.intp)])
    ranks = (ordered.searchsorted(points) + ordered.searchsorted(points, "right")) / len(ordered)
    return np.array([points, ranks - 1])
