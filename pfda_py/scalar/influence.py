"""The leverage and influence of each subject in a model with a scalar response."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pfda_py.arrays import Array
from pfda_py.results.bands import standard_errors
from pfda_py.scalar.families import Family
from pfda_py.scalar.model import Fitted, LinearEstimate


@dataclass(frozen=True, repr=False)
class ScalarInfluence:
    """The result of ``fit.get_influence()``. It takes the penalties and any selection as given.

    Attributes
    ----------
    _family, _estimate : the family and the fit.
    _fitted, _means : the fitted subjects, and their expected responses.
    """

    _family: Family
    _estimate: LinearEstimate
    _fitted: Fitted
    _means: Array

    def summary_frame(self) -> pd.DataFrame:
        """By subject: student_resid (with it left out), pvalue, hat_diag and cooks_d."""
        estimate, glm = self._estimate, self._family.glm
        variances = np.maximum(estimate.scale * glm.variance(self._means), 1e-300)
        errors = standard_errors(self._fitted.matrix, estimate.covariance) / glm.link.deriv(
            self._means
        )
        leverage, df = (
            np.minimum(errors**2 / variances, 1 - 1e-9),
            max(estimate.nobs - estimate.edf, 2.0),
        )
        standard = (self._fitted.response - self._means) / np.sqrt(variances * (1 - leverage))
        student = standard
        if self._family.name not in ("binomial", "poisson"):
            student = standard * np.sqrt((df - 1) / np.maximum(df - standard**2, 1e-9))
        columns = {
            "student_resid": student,
            "pvalue": 2 * stdtr(df - 1, -np.abs(student)),
            "hat_diag": leverage,
            "cooks_d": standard**2 * leverage / (1 - leverage) / estimate.edf,
        }
        return pd.DataFrame(columns, self._fitted.ids)

    subjects = summary_frame
