"""The results of the mixed and ar1 drivers."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Index
from pfda_py.errors import check_choice, warn
from pfda_py.results.bands import check_alpha, standard_errors
from pfda_py.results.base import intervals
from pfda_py.results.prediction import NormalPrediction, Prediction
from pfda_py.results.summary import Summary
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel
from pfda_py.scalar.regression import RegressionResults
from pfda_py.scalar.result import ScalarInfluence
from pfda_py.scalar.visits.autoregression import Autoregression
from pfda_py.scalar.visits.interpolation import Lag, with_lags

Visits = tuple[Fitted, tuple[pd.DataFrame, ...]]


class MixedResults(RegressionResults):
    """Scalars and a Gaussian process for each patient, on a row a visit.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> fit = pfda("albumin ~ age + gp(day, by=id)", datasets.load("pbcseq").query("id < 40"))
    >>> fit.driver, list(fit.params.index)
    ('mixed', ['Intercept', 'age'])
    """

    def __init__(
        self,
        model: ScalarModel,
        estimate: LinearEstimate,
        lags: tuple[Lag, ...],
        visits: Visits | None,
    ) -> None:
        super().__init__(model, estimate, visits and visits[0])
        self._lags, self._visits = lags, visits

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._estimate, self._lags, self._visits

    def _lagged(self, new: Any, given: Any) -> tuple[Any, Any]:
        fitted = () if self._visits is None else self._visits[1]
        return with_lags(self._lags, new, given, fitted), with_lags(self._lags, given, new, fitted)

    def _predictor(
        self, new: Any, given: Any, unseen: str, *, uncertain: bool
    ) -> tuple[Array, Array, Array, Index]:
        return super()._predictor(*self._lagged(new, given), unseen, uncertain=uncertain)

    def _observed(self, new: Any) -> Any:
        return super()._observed(self._lagged(new, None)[0])


class AutoregressionResults(MixedResults):
    """An autoregression over unequal gaps. ``params["ar1"]`` is its coefficient.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> fit = pfda("albumin ~ age + ar1(day, by=id)", datasets.load("pbcseq").query("id < 9"))
    >>> fit.driver, list(fit.params.index)
    ('ar1', ['Intercept', 'age', 'ar1'])
    """

    use_t = True

    def __init__(
        self,
        model: ScalarModel,
        estimate: LinearEstimate,
        process: Autoregression,
        lags: tuple[Lag, ...],
        visits: Visits | None,
    ) -> None:
        super().__init__(model, estimate, lags, visits)
        self._process = process
        self.model.exog_names.append("ar1")

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values, by t."""
        return self._by_coefficient(2 * stdtr(self.df_resid, -np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of `params`, in columns 0 and 1."""
        return intervals(self.params, stdtrit(self.df_resid, 1 - check_alpha(alpha) / 2) * self.bse)

    def predict(  # type: ignore[override]
        self, new: Any = None, *, given: Any = None, recursive: bool = False
    ) -> "pd.Series[float]":
        """Forecast each row of `new` from its patient's latest earlier visit; NaN if there is none.

        Visits are the fitted ones or, for the patients in `given`, those. Responses in `new` are
        ignored: for one-step forecasts of a new patient, pass ``given=new``. If `recursive`, each
        forecast builds on the one before, from the patient's first visit on.
        """
        forecast = self._forecast(new, given, recursive)
        return pd.Series(forecast.predicted_mean, forecast.row_labels, name=self.model.endog_names)

    def get_prediction(  # type: ignore[override]
        self, new: Any = None, *, given: Any = None, recursive: bool = False
    ) -> Prediction:
        """Like `predict`, with intervals that take the interpolated covariates as known."""
        return self._forecast(new, given, recursive)

    def get_influence(self) -> ScalarInfluence:
        """Each later visit's left-out residual, leverage and Cook's distance."""
        rows, mean, slopes, variances = self._moments([self._fitted], self._fitted, False)
        sizes, fitted = np.sqrt(variances), self._fitted
        white = Fitted(fitted.ids[rows], fitted.response[rows] / sizes, slopes / sizes[:, None])
        unbiased = replace(self._estimate, scale=self.scale * self.nobs / self.df_resid)
        return ScalarInfluence(self.model.family, unbiased, white, mean / sizes)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""
        (time,), by = self.model.encoding.gp_names, self.model.encoding.gp_by
        facts = {"No. Transitions": self.nobs, "R-squared": f"{self.rsquared:.3f}"}
        table = self._coefficient_table(alpha).rename(columns={"z": "t", "P>|z|": "P>|t|"})
        note = (
            f"Coefficients and the scale are for one unit of {time}, given each {by}'s first visit."
        )
        return self._summary("Autoregression", facts, [table], [note])

    def _test(self, name: str, r_matrix: Any, options: dict[str, Any]) -> Any:
        """By t or F, as `pvalues` are, unless the caller says otherwise."""
        key = "use_t" if name == "t_test" else "use_f"
        return super()._test(name, r_matrix, options | {key: options.get(key) in (None, True)})

    def _forecast(self, new: Any, given: Any, recursive: bool) -> NormalPrediction:
        check_choice("recursive", recursive, (False, True))
        new, given = self._lagged(new, given)
        wanted, spread, ids, _ = self._samples(new, self._terms, responses=False)
        sources = self._sources(given) or [self._fitted]
        rows, mean, slopes, variances = self._moments(sources, wanted, recursive)
        if len(wanted.ids) and not len(rows):
            warn("No row has an earlier visit to be forecast from. Pass such visits in given=.")
        values = np.full((len(wanted.ids), 3), np.nan)
        se = standard_errors(slopes, self._estimate.covariance)
        noise = variances * self.scale * self.nobs / self.df_resid
        values[rows] = np.column_stack([mean, se, np.sqrt(se**2 + noise)])
        mean, se, se_obs = spread(values).T
        return NormalPrediction(mean, se, ids, se_obs, self.df_resid)

    def _moments(self, sources: list[Fitted], wanted: Fitted, recursive: bool) -> tuple[Array, ...]:
        """The rows that can be forecast, their means with slopes, and variances over `scale`."""
        rows, steps = self._process.transitions(self.model, sources, wanted, recursive=recursive)
        gamma, alpha = self._estimate.coefficients[:-1], self._estimate.coefficients[-1]
        design, carried, variances = steps.at(alpha)
        mean = self._process.centre + design @ gamma + carried
        return rows, mean, steps.slopes(gamma, alpha)[0], variances

    @property
    def _parts(self) -> tuple[Any, ...]:
        return self.model, self._estimate, self._process, self._lags, self._visits

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        estimate, centre = self._estimate, self._process.centre
        slopes = np.eye(len(estimate.coefficients))
        slopes[0] -= np.append(self.model.origin, centre)
        values = slopes @ estimate.coefficients
        values[0] += centre
        return values, slopes @ estimate.covariance @ slopes.T
