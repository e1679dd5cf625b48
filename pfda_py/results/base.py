"""What every result offers, under statsmodels' names."""

from abc import abstractmethod
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pfda_py.arrays import Array
from pfda_py.criteria import information_criterion
from pfda_py.errors import PfdaError
from pfda_py.results.bands import normal_critical
from pfda_py.results.saving import Saveable
from pfda_py.results.summary import Summary

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

ByResponse: TypeAlias = "pd.Series[float] | Any"
"""A Series, or a DataFrame with a column a response if there are several."""


class Results(Saveable):
    """Coefficients, tests and fit statistics."""

    model: Any
    use_t = False
    k_constant = 1

    @property
    @abstractmethod
    def _coefficients(self) -> tuple[Array, Array]:
        """The scalar coefficients in the user's units, and their covariance."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log likelihood, with every constant and without the penalties."""

    @property
    @abstractmethod
    def edf(self) -> float:
        """The effective number of parameters, which AIC and BIC charge for."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The number of observed response values that were fitted."""

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """Tables that describe the fit, with intervals at level 1 - `alpha`."""

    @property
    def driver(self) -> str:
        """The name of the model."""
        return self.model.driver

    @property
    def df_model(self) -> float:
        """`edf` without the constant, which statsmodels does not count."""
        return self.edf - 1

    @property
    def df_resid(self) -> float:
        """`nobs` less `edf`."""
        return self.nobs - self.edf

    @property
    def aic(self) -> float:
        """``-2 * llf + 2 * edf``."""
        return information_criterion("AIC", self.llf, self.edf, self.nobs)

    @property
    def bic(self) -> float:
        """``-2 * llf + log(nobs) * edf``."""
        return information_criterion("BIC", self.llf, self.edf, self.nobs)

    @property
    def params(self) -> "pd.Series[float]":
        """The scalar coefficients."""
        return self._by_coefficient(self._coefficients[0])

    @property
    def bse(self) -> "pd.Series[float]":
        """The standard errors of `params`."""
        return self._by_coefficient(np.sqrt(self._coefficients[1].diagonal()))

    @property
    def tvalues(self) -> "pd.Series[float]":
        """``params / bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values."""
        return self._by_coefficient(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        names = self.params.index
        return pd.DataFrame(self._coefficients[1], names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of `params`, in columns 0 and 1."""
        return intervals(self.params, normal_critical(alpha) * self.bse)

    def t_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """Test linear hypotheses one by one, such as ``"age = 0"``, as statsmodels does."""
        return self._test("t_test", r_matrix, options)

    def wald_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """Test linear hypotheses jointly, as statsmodels does."""
        return self._test("wald_test", r_matrix, {"scalar": True} | options)

    def f_test(self, r_matrix: Any, **options: Any) -> "ContrastResults":
        """`wald_test` by F."""
        return self.wald_test(r_matrix, **options | {"use_f": True})

    def _test(self, name: str, r_matrix: Any, options: dict[str, Any]) -> Any:
        if not len(self.params):
            raise PfdaError("There is nothing to test: the formula has no covariates.")
        test = getattr(self._statsmodels, name)
        try:
            return test(r_matrix, **options)
        except TypeError:
            raise
        except Exception as error:  # patsy and formulaic raise classes of their own
            names = self.model.exog_names
            raise PfdaError(f"The hypothesis does not suit {names}: {error}") from error

    @cached_property
    def _statsmodels(self) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        names, (values, covariance) = self.model.exog_names, self._coefficients
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        results = LikelihoodModelResults(SimpleNamespace(data=data), values, covariance)
        results.df_resid, results.use_t = self.df_resid, False
        return results

    def _by_coefficient(self, values: Array) -> "pd.Series[float]":
        return by_coefficient(self.model, values)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        bounds = self.conf_int(alpha)
        columns = [self.params, self.bse, self.tvalues, self.pvalues, bounds[0], bounds[1]]
        names = ["coef", "std err", "z", "P>|z|", *interval_headings(alpha)]
        return pd.DataFrame(dict(zip(names, columns, strict=True)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.driver}: {self.model.formula}>"


def by_coefficient(model: Any, values: Array) -> "pd.Series[float]":
    """The values under the names of a model's coefficients."""
    return pd.Series(values, pd.Index(model.exog_names, dtype=str), float, copy=True)


def intervals(params: "pd.Series[float]", margin: Any) -> pd.DataFrame:
    """The ends of symmetric intervals, in columns 0 and 1."""
    bounds = pd.DataFrame({0: params - margin, 1: params + margin})
    # statsmodels' summary_col fails on an empty table of floats.
    return bounds if len(bounds) else bounds.astype(object)


def interval_headings(alpha: float) -> list[str]:
    """Column headings of an interval, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
