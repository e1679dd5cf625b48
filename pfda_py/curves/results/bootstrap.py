"""Bands from refits on resampled subjects, or on whole clusters of them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.components import leading, orthogonal
from pfda_py.curves.core.fitting.robust import fit_robust
from pfda_py.curves.core.inference.leverage import least_squares
from pfda_py.curves.core.levels.span import with_common_span
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.model import CurveModel, Estimate, settings_of
from pfda_py.curves.results.groups.settings import ZERO
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.query import Query
from pfda_py.curves.trials.fitting import as_parameters, profile_of
from pfda_py.curves.tuning.request import refit
from pfda_py.errors import PfdaError, warn_of_convergence
from pfda_py.results.bands import band_frame, check_alpha
from pfda_py.running import Progress, parallel_map
from pfda_py.wide import Matrix, dense

_MOST_DRAWS = 1_000
_WEIGHING_ROUNDS = 4


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of ``fit.bootstrap(n)``: refits with the fit's `k` and penalties.

    Pointwise bands are percentile intervals. Simultaneous bands are symmetric about the fit, and
    hold a share 1 - alpha of the refitted curves at all the points asked for. A resample that
    cannot estimate every coefficient, as when it lacks a rare level, is drawn again.
    """

    _fitted: Population
    _refits: tuple[Population, ...]

    def __len__(self) -> int:
        return len(self._refits)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self)} refits: {self._fitted.model.formula}>"

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, a row a refit."""
        values = np.array([refit.coefficients for refit in self._refits])
        return pd.DataFrame(values, columns=self._fitted.model.exog_names)

    @property
    def variances(self) -> pd.DataFrame:
        """The component variances, a row a refit."""
        values = [refit.deviations**2 for refit in self._refits]
        return pd.DataFrame(values, columns=self._fitted.labels)

    @property
    def bse(self) -> "pd.Series[float]":
        """Standard errors of the coefficients."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals of the coefficients, in columns 0 and 1."""
        bounds = np.quantile(self.params, [check_alpha(alpha) / 2, 1 - alpha / 2], axis=0)
        return pd.DataFrame(bounds.T, self.params.columns)

    def mean_curve(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
        covariates: str = ZERO,
    ) -> pd.DataFrame:
        """As `CurveResults.mean_curve`, with bootstrap bands."""
        query = Query.read(self._fitted, at, of, deriv, alpha, simultaneous)
        design, offset = query.design(query.reference(covariates))
        curves = [design @ each.parameters.fixed + offset for each in self._all]
        return band_frame(_bands(np.array(curves), query), query.index)

    def component_curves(
        self,
        at: Any = None,
        *,
        of: str | None = None,
        deriv: int = 0,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """As `CurveResults.component_curves`, with bootstrap bands."""
        query = Query.read(self._fitted, at, of, deriv, alpha, simultaneous)
        basis = query.basis()
        fitted = self._fitted.components
        signed = [
            e.components * np.where((e.components * fitted).sum(0) < 0, -1, 1) for e in self._all
        ]
        curves = [(basis @ each[query.rows, query.columns]).T for each in signed]
        return band_frame(_bands(np.array(curves), query), query.labels, query.index)

    @property
    def _all(self) -> tuple[Population, ...]:
        return (self._fitted, *self._refits)


def _bands(curves: Array, query: Query) -> Array:
    """Band columns from the fitted curves followed by each refit's."""
    estimate, draws = curves[0], curves[1:]
    se = draws.std(axis=0, ddof=1)
    if query.simultaneous:
        largest = (np.abs(draws - estimate) / np.maximum(se, 1e-300)).max(axis=-1)
        margin = np.quantile(largest, 1 - query.alpha, axis=0)[..., None] * se
        lower, upper = estimate - margin, estimate + margin
    else:
        lower, upper = np.quantile(draws, [query.alpha / 2, 1 - query.alpha / 2], axis=0)
    return np.stack([estimate, se, lower, upper], axis=-1)


def resample(
    fitted: Population,
    estimate: Estimate,
    observations: Observations,
    seeds: list[np.random.Generator],
    n_jobs: int,
    progress: bool | None,
) -> Bootstrap:
    """Refit once for each random generator."""
    ordered = observations.take(observations.mixed_order())
    task = partial(_replicate, fitted.model, estimate, ordered)
    refits, failures = [], 0
    with Progress(progress, "Bootstrap", len(seeds)) as tick:
        for structure, parameters, converged in parallel_map(task, seeds, n_jobs):
            refits.append(Population(replace(fitted.model, structure=structure), parameters))
            failures += not converged
            tick()
    if failures:
        warn_of_convergence(f"{failures} of {len(seeds)} refits did not converge.")
    return Bootstrap(fitted, tuple(refits))


def _replicate(
    model: CurveModel, estimate: Estimate, observations: Observations, rng: np.random.Generator
) -> tuple[Structure, Parameters, bool]:
    structure, original = model.structure, estimate.fit
    sample = Sample(structure, _draw(observations, rng))
    settings = settings_of(estimate.control).loosened(1e-4)
    if model.named is not None:
        profile = profile_of(model, sample.observations, settings)[0]
        return structure, as_parameters(model, profile), True
    if structure.errors:
        fit = fit_robust(sample, original, settings, _WEIGHING_ROUNDS)[0]
    elif isinstance(model.shown, tuple):
        fewer = leading(structure, original.parameters, model.shown)
        fit = refit(sample, estimate.method, fewer, original.penalties, settings)
        fit = with_common_span(sample, fit)
    else:
        fit = refit(sample, estimate.method, original.parameters, original.penalties, settings)
    if structure.is_completed:
        fit = least_squares(sample, fit)[0]
    parameters = orthogonal(structure, fit.parameters)
    if (working := estimate.working) is not None:
        start, lines = working.fit, sample.derived(working.structure)
        mean = refit(lines, estimate.method, start.parameters, start.penalties, settings)
        parameters = replace(parameters, fixed=mean.parameters.fixed)
    return sample.structure, parameters, fit.converged


def _draw(observations: Observations, rng: np.random.Generator) -> Observations:
    """A resample of the units that determines as many effects as the whole sample does.

    That need not be all of them: a smooth term may have more columns than there are visits.
    """
    n, ranks = observations.n_units, _ranks(observations)
    for _ in range(_MOST_DRAWS):
        rows = observations.take(rng.integers(n, size=n))
        if (_ranks(rows) >= ranks).all():
            return rows
    raise PfdaError(
        f"None of {_MOST_DRAWS} resamples of the subjects could estimate every coefficient. "
        "Merge the levels of a covariate that only one or two subjects have."
    )


def _ranks(rows: Observations) -> Array:
    return np.array([_rank(rows.covariates[~np.isnan(y)]) for y in rows.responses.T])


def _rank(covariates: Matrix) -> int:
    design = np.column_stack([np.ones(covariates.shape[0]), dense(covariates)])
    return int((np.linalg.eigvalsh(design.T @ design) > 1e-9 * len(design)).sum())
