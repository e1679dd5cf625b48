"""A variable between a patient's visits, from a Gaussian process (Cheng, 2016, equation 7.4)."""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.observations import interleaved
from pfda_py.scalar.effects.process import Groups, Kernel, condition, fit_kernel

_MOST_ROWS = 1_500
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Interpolator:
    """Interpolates a variable by a common line in time plus a Gaussian process for each patient.

    Attributes
    ----------
    origin, unit : the mean and standard deviation by which times are standardised.
    level, slope : the line's intercept and slope in standardised time.
    kernel : the covariance of the standardised residuals. None if every patient's values lie
        parallel to the line, as those of a baseline covariate or of time itself do.
    """

    origin: float
    unit: float
    level: float
    slope: float
    kernel: Kernel | None

    @classmethod
    def learn(cls, codes: Array, times: Array, values: Array) -> "Interpolator":
        origin, unit, size = float(times.mean()), float(times.std()) or 1.0, float(values.std())
        u, counts = (times - origin) / unit, np.bincount(codes)
        du, dz = (x - (np.bincount(codes, x) / np.maximum(counts, 1))[codes] for x in (u, values))
        slope = float(du @ dz) / max(float(du @ du), 1e-300)
        rest = values - values.mean() - slope * u
        if np.abs(dz - slope * du).max() <= _ROUNDING * size:
            return cls(origin, unit, float(values.mean()), slope, None)
        order = interleaved(np.argsort(np.bincount(codes, rest), kind="stable"))
        rows = np.isin(codes, order[: np.searchsorted(counts[order].cumsum(), _MOST_ROWS) + 1])
        groups, ones = Groups(u[rows, None], codes[rows]), np.ones((rows.sum(), 1))
        standard = rest[rows] / rest.std()
        kernel = fit_kernel(groups, ones, standard, np.zeros((1, 1)), lambda: None)[0]
        return cls(origin, unit, float(values.mean()), slope, kernel)

    def __call__(self, seen: Groups, values: Array, wanted: Groups) -> Array:
        """Interpolate the `values` of the `seen` visits at the `wanted` patients and times.

        An observed time gets its observed value. Every wanted patient must have been seen.
        """
        u, v = ((each.inputs - self.origin) / self.unit for each in (seen, wanted))
        rest = values - self.level - self.slope * u[:, 0]
        if self.kernel is None:
            means = np.bincount(seen.codes, rest) / np.maximum(np.bincount(seen.codes), 1)
            found = means[wanted.codes]
        else:
            found = condition(
                self.kernel, Groups(u, seen.codes), rest[:, None], Groups(v, wanted.codes)
            )[0][:, 0]
        latest = seen.latest(wanted.codes, wanted.inputs[:, 0] + _ROUNDING * self.unit)
        exact = (latest >= 0) & (np.abs(u[latest] - v)[:, 0] < 2 * _ROUNDING)
        return np.where(exact, values[latest], self.level + self.slope * v[:, 0] + found)
