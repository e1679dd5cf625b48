"""Predictions of a generalised linear model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.results.bands import normal_critical
from pfda_py.results.prediction import Prediction
from pfda_py.scalar.families import Family


@dataclass(frozen=True)
class FamilyPrediction(Prediction):
    """Predictions of a generalised linear model.

    The variance of a new observation includes the square of `se_mean`.

    Attributes
    ----------
    family : the family and its link.
    predictor, predictor_se : the linear predictor and its standard error.
    scale, df : the dispersion and its degrees of freedom.
    """

    family: Family
    predictor: Array
    predictor_se: Array
    scale: float
    df: float

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        sides = normal_critical(alpha) * np.array([-1, 1])
        if obs and self.family.name != "binomial":
            return self._observation().ppf([alpha / 2, 1 - alpha / 2])
        ends = self.predictor[:, None] + self.predictor_se[:, None] * sides
        if hasattr(self.family.glm.link, "power") and self.family.link_name != "Identity":
            ends = np.where(self.predictor[:, None] > 0, np.maximum(ends, 0.0), ends)
        return np.sort(self.family.mean(ends), axis=1)

    def _observation(self) -> Any:
        """A distribution of the family's shape, with the mean and variance of a new observation."""
        from scipy import stats

        mean = self.predicted_mean[:, None]
        variance = self.scale * self.family.glm.variance(mean) + self.se_mean[:, None] ** 2
        if self.family.name == "poisson":
            return stats.nbinom(mean**2 / self.se_mean[:, None] ** 2, mean / variance)
        if self.family.name == "gamma":
            return stats.gamma(mean**2 / variance, scale=variance / mean)
        if self.family.name == "inverse_gaussian":
            return stats.invgauss(variance / mean**2, scale=mean**3 / variance)
        return stats.t(self.df, mean, np.sqrt(np.maximum(variance, 1e-300)))
