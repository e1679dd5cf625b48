"""What the results with a scalar response share: predictions, influence and coefficient curves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr

from pfda_py.arrays import Array
from pfda_py.checks import whole_number
from pfda_py.design import Cases
from pfda_py.design.columns.table import listed
from pfda_py.errors import PfdaError, check_choice, warn
from pfda_py.results import drawing
from pfda_py.results.bands import (
    TUBE_POINTS,
    band_columns,
    band_frame,
    read_points,
    standard_errors,
)
from pfda_py.results.base import Results
from pfda_py.results.drawing import Axes, Figure, draw_normal, draw_spread, name_largest
from pfda_py.results.prediction import Prediction
from pfda_py.results.saving import present
from pfda_py.results.summary import Summary
from pfda_py.scalar.effect import carry_over
from pfda_py.scalar.families import Family
from pfda_py.scalar.inference.significance import COLUMNS, term_tests
from pfda_py.scalar.model import Fitted, LinearEstimate, ScalarModel
from pfda_py.scalar.prediction import FamilyPrediction

if TYPE_CHECKING:
    from statsmodels.stats.contrast import WaldTestResults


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
        if self._fitted.trials is not None:
            variances = variances / self._fitted.trials
        slopes = glm.link.deriv(self._means)
        errors = standard_errors(self._fitted.matrix, estimate.covariance) / slopes
        leverage = np.minimum(errors**2 / variances, 1 - 1e-9)
        df = max(estimate.nobs - estimate.edf, 2.0)
        standard = (self._fitted.response - self._means) / np.sqrt(variances * (1 - leverage))
        student = standard
        if self._family.has_scale:
            student = standard * np.sqrt((df - 1) / np.maximum(df - standard**2, 1e-9))
        columns = {
            "student_resid": student,
            "pvalue": 2 * stdtr(df - 1, -np.abs(student)),
            "hat_diag": leverage,
            "cooks_d": standard**2 * leverage / (1 - leverage) / estimate.edf,
        }
        return pd.DataFrame(columns, self._fitted.ids)

    subjects = summary_frame


class ScalarResults(Results):
    """A regression of one value a subject on curves and scalars."""

    model: ScalarModel

    def __init__(self, model: ScalarModel, estimate: LinearEstimate, fitted: Fitted | None) -> None:
        self.model, self._estimate, self._data = model, estimate, fitted

    @property
    def llf(self) -> float:
        """The log likelihood, as statsmodels' GLM computes it."""
        return self._estimate.llf

    @property
    def edf(self) -> float:
        """The effective number of coefficients. As in statsmodels, the scale is not counted."""
        return self._estimate.edf

    @property
    def nobs(self) -> int:
        """The number of subjects fitted."""
        return self._estimate.nobs

    n_subjects = nobs

    @property
    def scale(self) -> float:
        """Pearson's statistic over `df_resid`; 1 for the binomial and Poisson families."""
        return self._estimate.scale

    @property
    def deviance(self) -> float:
        """The deviance; for the Gaussian family, the residual sum of squares."""
        return self._estimate.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of an intercept alone."""
        return self._estimate.null_deviance

    @property
    def rsquared(self) -> float:
        """The share of `null_deviance` that the fixed effects explain."""
        return 1 - self.deviance / self.null_deviance

    @property
    def converged(self) -> bool:
        """Whether the final fit, and any model that completed a curve, met the tolerance."""
        return self._estimate.converged and all(c.converged for c in self.model.completions)

    @property
    def family(self) -> Any:
        """The statsmodels family."""
        return self.model.family.glm

    @property
    def fittedvalues(self) -> "pd.Series[float]":
        """The expected response of each fitted subject."""
        return self.predict()

    @property
    def resid(self) -> "pd.Series[float]":
        """The responses less `fittedvalues`."""
        return -self.fittedvalues + self._fitted.response

    @property
    def random_effect(self) -> "pd.Series[float]":
        """The kernel of `gp()`, in the data's units; empty without one."""
        if (effect := self._estimate.effect) is None:
            return pd.Series(dtype=float)
        kernel, values = effect.kernel, {"variance": effect.kernel.variance}
        for j, name in enumerate(self.model.encoding.gp_names):
            unit = effect.scaling.scales[j]
            values[f"length scale of {name}"] = unit / np.sqrt(kernel.rates[j])
            values[f"variance of slope on {name}"] = kernel.slopes[j] / unit**2
        return pd.Series(values, name="estimate")

    def predict(
        self, new: Any = None, *, given: Any = None, unseen: str = "zero"
    ) -> "pd.Series[float]":
        """The expected response of each subject in the long frame `new`; NaN if it lacks a scalar.

        Curves with gaps or few points are completed as in the fit. With `gp()`, a group seen in
        the fit keeps its random effect and a new one gets none. Groups in `given`, a long frame
        with responses, get theirs from those visits instead. With ``unseen="average"`` a new group
        gets the average of the fitted groups' effects at its inputs (type II of Cheng, 2016).
        """
        predictor, _, _, ids = self._predictor(new, given, unseen, uncertain=False)
        return pd.Series(self.model.family.mean(predictor), ids, name=self.model.endog_names)

    def get_prediction(
        self, new: Any = None, *, given: Any = None, unseen: str = "zero"
    ) -> Prediction:
        """Like `predict`, with intervals: call ``summary_frame()`` on it."""
        predictor, matrix, variance, ids = self._predictor(new, given, unseen, uncertain=True)
        se = np.sqrt(standard_errors(matrix, self._estimate.covariance) ** 2 + variance)
        family, df = self.model.family, max(self.df_resid, 1.0)
        mean = family.mean(predictor)
        se_mean = se / np.abs(family.glm.link.deriv(mean))
        return FamilyPrediction(mean, se_mean, ids, family, predictor, se, self.scale, df)

    def wald_test_terms(self, *, scalar: bool = True) -> "WaldTestResults":
        """An F test of each term given the others, in ``.table``. `scalar` is statsmodels'.

        A curve is tested on 1, 4, 16, ... principal components, up to as many as the data allow.
        The row is that of the smallest p value, times the number of those tests. After a
        selection, each term on the path is tested given all the others, selected or not.
        """
        from statsmodels.stats.contrast import WaldTestResults

        if not scalar:
            raise PfdaError("The table holds plain numbers. Leave out scalar=False.")
        if not (terms := list(self.model.term_columns)):
            raise PfdaError("There is nothing to test: the formula has no covariates.")
        if self._omits_candidates:
            warn(
                "These terms were selected on the same data, so their tests overstate the "
                "evidence. For tests that hold, fit all the candidates with driver='gfera'."
            )
        fitted = self._fitted_terms
        rows = dict(zip(fitted, self._term_tests(fitted) if fitted else (), strict=True))
        cells = [rows[name] if name in rows else self._wald_test(name) for name in terms]
        table = pd.DataFrame(np.array(cells), terms, COLUMNS).astype({"df_constraint": int})
        if untested := list(table.index[table.pvalue.isna()]):
            warn(f"Beside the other terms, the data leave no room to test {listed(untested)}.")
        return WaldTestResults(None, "F", None, table=table)

    def get_influence(self) -> ScalarInfluence:
        """Each subject's left-out residual, leverage and Cook's distance."""
        return ScalarInfluence(
            self.model.family, self._estimate, self._fitted, self.fittedvalues.to_numpy()
        )

    def plot_diagnostics(self) -> Figure:
        """A normal plot of the left-out residuals, their spread, and each subject's influence."""
        table, panels = self.get_influence().summary_frame(), drawing.panels(3)
        residuals, fitted = table.student_resid.to_numpy(), self.fittedvalues.dropna().to_numpy()
        draw_normal(panels[0], residuals, table.index)
        draw_spread(panels[1], fitted, pd.Index(fitted, name="fitted value"), residuals)
        x, y = table.hat_diag.to_numpy(), table.cooks_d.to_numpy()
        drawing.draw_points(panels[2], x, y, "C0")
        name_largest(panels[2], x, y, y, table.index)
        return drawing.finish(panels[2], "Subjects", "leverage", "Cook's distance")

    def coefficient_curve(
        self,
        of: str | None = None,
        at: Any = None,
        *,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The function whose integral against the curve `of` enters the linear predictor.

        After a selection its band is conditional on that, and it is 0 for a curve that is not
        selected. The other arguments, and the columns, are those of `CurveResults.mean_curve`.
        """
        name, estimate = self.model.find_curve(of), self._estimate
        if name not in self._terms:
            zeros = np.zeros((self.model.curves[name][0].size,) * 2)
            return self._curve(name, zeros[0], zeros, at, deriv, alpha, False)
        own = self.model.columns[name]
        parts = estimate.coefficients[own], estimate.covariance[own, own]
        return self._curve(name, *parts, at, deriv, alpha, simultaneous)

    def plot_fitted(self, *, ax: Axes | None = None) -> Figure:
        """Observed responses against fitted ones."""
        ax, fitted = drawing.axes(ax), self.fittedvalues.to_numpy()
        drawing.draw_points(ax, fitted, self._fitted.response, "C0")
        ax.axline((np.nanmean(fitted),) * 2, slope=1, color="0.5", linewidth=0.7)
        return drawing.finish(ax, "Observed and fitted", "fitted", self.model.endog_names)

    def _held_out(self, new: Any, given: Any, **options: Any) -> pd.DataFrame:
        """What cross-validation compares, for each subject of `new` that has a response."""
        cases = self._observed(new)
        predicted = self.predict(new, given=given, **options).to_numpy()[cases.positions]
        columns = {"response": self.model.endog_names, "observed": cases.response}
        return pd.DataFrame(columns | {"predicted": predicted}, cases.ids)

    def _observed(self, new: Any) -> Cases:
        return self.model.reader([])[0].read(new, responses=True)

    @property
    def _fitted(self) -> Fitted:
        return present(self._data)

    @property
    def _terms(self) -> list[str]:
        """The terms that a prediction reads from new data."""
        return list(self.model.term_columns)

    @property
    def _omits_candidates(self) -> bool:
        """Whether the response has had a say in which terms the model has columns for."""
        return self.model.kept is not None

    @property
    def _fitted_terms(self) -> list[str]:
        """The terms whose weights or presence follow the response, which spoils Wald's test."""
        return list(self.model.columns)

    def _term_tests(self, names: list[str]) -> Array:
        return term_tests(self.model, self._fitted, self._estimate.effect, names)

    def _wald_test(self, name: str) -> Array:
        own, estimate = self.model.term_columns[name], self._estimate
        covariance, count = estimate.covariance[np.ix_(own, own)], len(own)
        errors = np.sqrt(covariance.diagonal())
        z = estimate.coefficients[own] / errors
        square = z @ np.linalg.pinv(covariance / np.outer(errors, errors), hermitian=True) @ z
        df = self.df_resid if self.use_t else np.inf
        chance = fdtrc(count, df, square / count) if self.use_t else chdtrc(count, square)
        return np.array([square / count, chance, count, df])

    def _curve(
        self,
        name: str,
        coefficients: Array,
        covariance: Array,
        at: Any,
        deriv: int,
        alpha: float,
        simultaneous: bool,
    ) -> pd.DataFrame:
        (block, axis), deriv = self.model.curves[name], whole_number("deriv", deriv, 0)
        points = read_points(at, axis, block.basis.domain)
        tube = np.linspace(*block.basis.domain, TUBE_POINTS)
        fine = block.basis(tube, deriv) if simultaneous else None
        columns = band_columns(block.basis(points, deriv), coefficients, covariance, alpha, fine)
        return band_frame(columns, axis.from_numbers(points))

    def _draw_curve(self, band: pd.DataFrame, title: str, label: str, ax: Axes | None) -> Figure:
        ax = drawing.axes(ax)
        drawing.draw_zero(ax)
        drawing.draw_band(ax, band)
        return drawing.finish(ax, title, band.index, label)

    def _samples(
        self, data: Any, terms: list[str], *, responses: bool, uncertain: bool = False
    ) -> tuple[Fitted, Callable[[Array], Array], "pd.Index[Any]", Array]:
        """Read `terms` from `data`, or take the fitted subjects if it is None.

        Returns the usable subjects, a function that pads their values with NaN for the others, the
        ids of all, and the variance due to sparse curves, which is 0 unless `uncertain`.
        """
        if data is None:
            return self._fitted, lambda values: values, self._fitted.ids, np.zeros(self.nobs)
        reader, places = self.model.reader(terms)
        cases = reader.read(data, responses=responses)
        matrix = np.zeros((len(cases.ids), len(self.model.centres)))
        variance = np.zeros(len(cases.ids))
        matrix[:, places] = reader.matrix(cases)
        if uncertain and len(cases.ids):
            variance = reader.completion_variance(cases, self._estimate.coefficients[places])

        def spread(values: Array) -> Array:
            whole = np.full((len(cases.all_ids), *values.shape[1:]), np.nan)
            whole[cases.positions] = values
            return whole

        return Fitted.of(cases, matrix), spread, cases.all_ids, variance

    def _predictor(
        self, new: Any, given: Any, unseen: str, *, uncertain: bool
    ) -> tuple[Array, Array, Array, "pd.Index[Any]"]:
        """The linear predictor, its derivatives by the coefficients, other variance, and ids."""
        effect, terms = self._estimate.effect, self._terms
        wanted, spread, ids, variance = self._samples(
            new, terms, responses=False, uncertain=uncertain
        )
        check_choice("unseen", unseen, ("zero", "average"))
        if effect is None and (given is not None or unseen != "zero"):
            name = "unseen" if given is None else "given"
            raise PfdaError(f"{name}= informs a random effect, but the formula has no gp().")
        matrix, level = wanted.matrix, np.zeros(len(wanted.matrix))
        if effect is not None:
            typical = self._fitted if unseen == "average" else None
            carried, left = carry_over(effect, self._sources(given), wanted, typical)
            matrix, level, variance = matrix - carried[:, :-1], carried[:, -1], variance + left
        predictor = self._within_range(matrix @ self._estimate.coefficients + level, wanted.ids)
        return spread(predictor), spread(matrix), spread(variance), ids

    def _sources(self, given: Any) -> list[Fitted]:
        """The visits that inform a prediction: first those `given`, and then the fitted ones."""
        sources = [] if given is None else [self._samples(given, self._terms, responses=True)[0]]
        return sources if self._data is None else [*sources, self._data]

    def _within_range(self, predictor: Array, ids: "pd.Index[Any]") -> Array:
        """NaN, with a warning, where the link gives a mean that the family cannot have."""
        family = self.model.family
        outside = ~family.allows(family.mean(predictor))
        if outside.any():
            warn(
                f"The {family.link_name} link gives no valid {family.name} mean for "
                f"{outside.sum()} subject(s), such as {listed(ids[outside], 1)}, so they are "
                f"predicted as NaN. The {'Logit' if family.name == 'binomial' else 'Log'} link "
                "always gives one."
            )
        return np.where(outside, np.nan, predictor)

    def _effect_table(self) -> pd.DataFrame:
        heading = f"Random effect by {self.model.encoding.gp_by}"
        return self.random_effect.to_frame().rename_axis(heading)

    @property
    def _unit(self) -> str:
        return "Row" if self.model.encoding.subject_name is None else "Subject"

    def _summary(
        self, title: str, facts: dict[str, object], tables: list[pd.DataFrame], notes: list[str]
    ) -> Summary:
        """A driver's own facts, tables and notes, with those that every regression has."""
        estimate, notes = self._estimate, notes + self.model.encoding.notes
        statistics = {
            "Log-Likelihood": f"{self.llf:.2f}",
            "AIC": f"{self.aic:.2f}",
            "BIC": f"{self.bic:.2f}",
            "Effective Df": f"{self.edf:.1f}",
            "Scale": self.scale,
            "Converged": "Yes" if self.converged else "No",
        }
        if estimate.effect is not None:
            notes.append("The share explained counts the fixed effects alone.")
        if lost := estimate.lost_subjects:
            notes.append(f"{lost} {self._unit.lower()}(s) with missing values were dropped.")
        facts = {"Driver": self.driver, **facts, **statistics}
        return Summary(title, self.model.formula, facts, tables, [*notes, *estimate.notes])
