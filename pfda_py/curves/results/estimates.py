"""The part of a curve result that describes the population: statistics, means and components."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.curves.bases import by_name
from pfda_py.curves.core.components import sizes
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.inference.clusters import Clustered
from pfda_py.curves.core.inference.correction import Correction
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.model import CurveModel, Estimate
from pfda_py.curves.results.families.tables import own_parameters
from pfda_py.curves.results.groups.contrasts import Inference
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.query import Query
from pfda_py.curves.tuning.search import Trial
from pfda_py.errors import PfdaError
from pfda_py.results.bands import band_frame, check_size, normal_critical
from pfda_py.results.base import Results


class CurveEstimates(Results):
    """What a curve model says of the population. It needs no subject's data."""

    model: CurveModel

    def __init__(self, model: CurveModel, estimate: Estimate) -> None:
        self.model, self._estimate = model, estimate
        self._population = Population(model, estimate.fit.parameters)

    @property
    def method(self) -> str:
        """The estimator: "marginal" or "classic"."""
        return self._estimate.method

    @property
    def k(self) -> int | tuple[int, ...]:
        """The number of components, or a pair for two score sets, such as (outer, inner)."""
        return _one_or_all(self._population.shown.k)

    @property
    def errors(self) -> str | tuple[str, ...]:
        """The error model that was used, as `pfda` takes it.

        It holds "auto" if the default did more than fit that model, as when it averaged curves.
        """
        parts, estimate = self.model.structure.error_parts, self._estimate
        if "varying" not in parts and (
            estimate.working or estimate.predictors or self.model.set_aside
        ):
            parts = ("auto", *parts)
        return parts if len(parts) > 1 else (*parts, "independent")[0]

    @property
    def family(self) -> str | tuple[str, ...]:
        """The response's family, or each one's, as `pfda` takes it."""
        families = self.model.encoding.families
        return families[0] if len(families) == 1 else families

    @property
    def family_params(self) -> pd.DataFrame:
        """Ordinal thresholds and negative binomial dispersions: estimate, se, lower and upper.

        The first threshold is 0, as the mean curve holds the constant. A negative binomial count
        has the variance ``mean + dispersion * mean**2``.
        """
        return own_parameters(self._population, self._estimate.covariance, 0.05)

    @property
    def penalties(self) -> tuple[float, ...]:
        """The penalties of the means and then of the components, as `pfda` takes them."""
        return self._user_penalties(self._estimate.fit.penalties)

    @property
    def n_subjects(self) -> int:
        """The number of subjects fitted."""
        return self._estimate.n_subjects

    @property
    def nobs(self) -> int:
        """The number of observed response values that were fitted."""
        return int(self._estimate.counts.sum())

    @property
    def llf(self) -> float:
        """The log likelihood, with every constant and without the penalties."""
        return float(self._estimate.fit.llf - self._log_scales.sum())

    @property
    def edf(self) -> float:
        """The effective number of parameters, which AIC and BIC charge for."""
        return float(self._estimate.fit.edf)

    @property
    def converged(self) -> bool:
        """Whether the final fit met the convergence tolerance."""
        return self._estimate.fit.converged

    @property
    def scale(self) -> float | Any:
        """The error variance; a Series by response if there are several.

        It is that of the noise, averaged over times and subjects, without a serial part or a tail.
        """
        variances = self._population.noise_variances
        if len(variances) == 1:
            return float(variances[0])
        return pd.Series(variances, list(self.model.encoding.response_names), name="scale")

    @property
    def variances(self) -> "pd.Series[float]":
        """The variance of each component's scores."""
        return pd.Series(self._population.deviations**2, self._population.labels, name="variance")

    @property
    def explained_variance_ratio(self) -> "pd.Series[float]":
        """Each component's share of the variance of its score set.

        A serial process counts towards that variance, so the shares then sum to less than 1.
        """
        return pd.Series(self._population.shares, self._population.labels, name="share", copy=True)

    @property
    def levels(self) -> pd.DataFrame:
        """With two levels, each one's units and components, and the variance that it adds.

        That is an average over the domain. Shares count a continuous response's errors too.
        """
        if not self.model.structure.nested:
            raise PfdaError("The model has one level. Name two as in y ~ t %|% school/child.")
        population, length = self._population, self.model.structure.blocks[0].length
        variances = np.array(
            [(population.deviations[own] ** 2).sum() / length for own in population.shown.columns]
        )
        noise = 0.0 if self.model.structure.discrete[0] else self.scale
        columns = {
            "units": [self._estimate.n_clusters, self.n_subjects],
            "components": self.k,
            "variance": variances,
            "share": variances / (variances.sum() + noise),
        }
        return pd.DataFrame(columns, pd.Index(self.model.set_names, name="Level"))

    @property
    def selection(self) -> pd.DataFrame:
        """The candidates compared, a row each, with their criterion: lower is better.

        Of a pair, a k of 0 marks a response that was left out while the other's k was chosen.
        Where a serial process was tried, `serial` marks those candidates, and `rank` is the number
        of free curves beside it.
        """
        return pd.DataFrame(map(self._selection_row, self._estimate.trials))

    @property
    def basis(self) -> Basis | tuple[Basis, ...]:
        """The basis that was used, or a pair for two domains, as `pfda` takes it."""
        return self.model.bases[0] if len(self.model.bases) == 1 else self.model.bases

    @property
    def score_correlation(self) -> pd.DataFrame:
        """Correlations between the scores of the first set (rows) and the second (columns)."""
        (first, second), labels = self._two_sets(), self._population.labels
        correlation = self._estimate.fit.parameters.correlation[first, second]
        return pd.DataFrame(correlation, labels[first], labels[second], copy=True)

    def score_correlation_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The score correlations, a row a pair, with intervals from Fisher's transformation."""
        correlation = self.score_correlation
        changes = self._population.score_changes(self._factor_changes)[1][self._two_sets()]
        estimate, se = correlation.to_numpy(), np.linalg.norm(changes, axis=2)
        centre, margin = np.arctanh(estimate), normal_critical(alpha) * se / (1 - estimate**2)
        columns = np.stack([estimate, se, np.tanh(centre - margin), np.tanh(centre + margin)], 2)
        return band_frame(columns, correlation.index, correlation.columns)

    @property
    def response_shares(self) -> pd.DataFrame:
        """Each response's share (rows) of each component (columns), as the fit weighs them."""
        squares = self._population.shown.loadings**2
        shares = np.array([squares[own].sum(axis=0) for own in self.model.structure.response_rows])
        names = list(self.model.encoding.response_names)
        return pd.DataFrame(
            shares / sizes(self._population.shown) ** 2, names, self._population.labels
        )

    def component_curves(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The components with bands, indexed by (component, domain). See `mean_curve`.

        Each has unit integral of its square, and its value of largest size is positive. A band
        means little for a component whose variance is close to another's.
        """
        query = Query.read(self._population, at, of, deriv, alpha, simultaneous)
        own = query.rows, query.columns
        changes = self._population.component_changes(self._factor_changes)[own].transpose(1, 0, 2)
        covariance = changes @ changes.transpose(0, 2, 1)
        columns = query.shape_bands(self._population.components[own].T, covariance)
        return band_frame(columns, query.labels, query.index)

    def covariance(self, at: Any = None, *, of: str | None = None) -> pd.DataFrame:
        """The covariance of the subjects' curves between points `at`, without the error."""
        query = Query.read(self._population, at, of)
        _check_square(query, query)
        surface = self._population.surface(
            query.block, query.block, query.points, query.points, query.level
        )
        return pd.DataFrame(surface, query.index, query.index)

    def cross_correlation(self, at: Any = None, *, of: Any = None) -> pd.DataFrame:
        """The correlation of one block's curve (rows) with another's (columns), without errors.

        `of` names the two, and is needed only among three or more responses. For two domains
        `at` is a pair of sequences, or a dict by name.
        """
        names, domains = self.model.block_names, self.model.encoding.domain_names
        pair = names if of is None else of
        if isinstance(pair, str) or len(pair) != 2:
            raise PfdaError(f"A cross-correlation needs two curves, as of=(a, b), among {names}.")
        points = dict(zip(names, by_name("at", at, domains), strict=True)) if domains[1:] else {}
        a, b = (
            Query.read(self._population, points.get(name) if points else at, name) for name in pair
        )
        _check_square(a, b)
        surface = self._population.surface
        deviations = [np.sqrt(self._population.variance(q.block, q.points)) for q in (a, b)]
        correlation = surface(a.block, b.block, a.points, b.points) / np.outer(*deviations)
        return pd.DataFrame(correlation, a.index, b.index)

    def _two_sets(self) -> tuple[slice, ...]:
        if self.model.structure.nested:
            raise PfdaError("The scores of two levels are uncorrelated. See fit.levels.")
        if self.model.structure.n_sets == 1:
            raise PfdaError(f"The {self.driver} driver has one set of scores, all uncorrelated.")
        return self._estimate.fit.parameters.columns

    def _selection_row(self, trial: Trial) -> dict[str, object]:
        fitted = np.array(trial.k) > 0 if self.driver.startswith("dual") else slice(None)
        shift = self._log_scales[fitted].sum()
        compared = any(each.rank for each in self._estimate.trials)
        return trial.basis | {
            "k": _one_or_all(trial.k),
            **({"serial": bool(trial.rank), "rank": trial.rank or trial.k[0]} if compared else {}),
            "penalties": self._user_penalties(trial.penalties),
            "llf": trial.llf - shift,
            "edf": trial.edf,
            "criterion": trial.criterion + 2 * shift,
            "chosen": trial.chosen,
        }

    @property
    def _coefficients(self) -> tuple[Array, Array]:
        structure, units = self.model.structure, self._population.coefficient_units
        own = slice(structure.n_curve, structure.n_fixed)
        penalised = self._estimate.fit.penalties[:, 1:].any()
        corrected = penalised or isinstance(self._inference, Clustered)
        covariance = self._inference.covariance if corrected else self._estimate.covariance
        return self._population.coefficients, units @ covariance[own, own] @ units.T

    @cached_property
    def _inference(self) -> Inference:
        size = self.model.structure.n_fixed
        return self._estimate.inference or Correction.none(self._estimate.covariance[:size, :size])

    @property
    def _working(self) -> tuple[Structure, Fit]:
        """The model whose covariance weighs the rows of the mean and the coefficients."""
        working = self._estimate.working
        return (
            (working.structure, working.fit)
            if working
            else (self.model.structure, self._estimate.fit)
        )

    @cached_property
    def _factor_changes(self) -> Array:
        return self._population.changes(self._estimate)

    @property
    def _log_scales(self) -> Array:
        measured = self._estimate.counts - self._estimate.censored
        return measured * np.log(self.model.response_scaling.scales)

    def _user_penalties(self, penalties: Array) -> tuple[float, ...]:
        return tuple((penalties / self.model.penalty_units(self.method)).T.ravel().tolist())


def _check_square(first: Query, second: Query) -> None:
    rows, columns = len(first.points), len(second.points)
    check_size(f"{rows:,} by {columns:,} points", rows * columns)


def _one_or_all(k: tuple[int, ...]) -> int | tuple[int, ...]:
    return k[0] if len(k) == 1 else k
