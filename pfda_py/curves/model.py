"""A curve model, and its estimate, as the results need them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.sparse import csr_array

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.control import Control
from pfda_py.curves.classes.model import ClassModel
from pfda_py.curves.core.errors.sizes import estimate_size_df
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.inference.leverage import Bread
from pfda_py.curves.core.inference.log_link import link_smearing
from pfda_py.curves.core.inference.model_based import ModelBased
from pfda_py.curves.core.inference.sandwich import Sandwich
from pfda_py.curves.core.inference.smearing import Smearing, smearing
from pfda_py.curves.core.levels.nesting import Nesting
from pfda_py.curves.core.observations import Observations, Schedule
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.core.weights import Weights
from pfda_py.curves.events.model import EventModel
from pfda_py.curves.extended import Extended
from pfda_py.curves.trials.model import NamedCovariance
from pfda_py.curves.tuning.search import Trial
from pfda_py.design import Design, Encoding, Rows
from pfda_py.design.columns.transforms import Transform, transform_of
from pfda_py.design.covariates.matrix import Covariates
from pfda_py.design.covariates.rank import deviations, unit_triangle
from pfda_py.design.curves.settings import Averages
from pfda_py.design.curves.shapes import Shapes, study_times
from pfda_py.errors import PfdaError, check_choice
from pfda_py.storage.legacy.companion import Companion
from pfda_py.storage.legacy.spliced import SetAside, Working
from pfda_py.wide import Matrix, dense, rare_columns, shifted


@dataclass(frozen=True)
class Scaling:
    """The `centres` and `scales` that take columns to the standardised scale of the core."""

    centres: Array
    scales: Array

    @classmethod
    def of(
        cls, columns: Array, exempt: Array | bool = False, weights: Array | None = None
    ) -> "Scaling":
        """Means and standard deviations, by the rows' `weights`, of all but `exempt` columns."""
        centres, scales = np.empty((2, columns.shape[1]))
        for j, column in enumerate(columns.T):
            seen = ~np.isnan(column)
            values, own = column[seen], None if weights is None else weights[seen]
            centres[j] = np.average(values, weights=own)
            scales[j] = np.sqrt(np.average((values - centres[j]) ** 2, weights=own))
        return cls(np.where(exempt, 0.0, centres), np.where(exempt | (scales == 0), 1.0, scales))

    def __call__(self, columns: Array) -> Array:
        return (columns - self.centres) / self.scales


@dataclass(frozen=True)
class Whitening:
    """Takes covariates to uncorrelated columns of variance 1, each from those up to its own.

    Neither the core's ridge nor its precision then depends on their origins, even in interactions.

    Attributes
    ----------
    centres, matrix : what is subtracted from a row, and what then multiplies it.
    whole : the rare columns of a sparse matrix are only scaled; this would whiten them too.
    """

    centres: Array
    matrix: Array
    whole: Array | None = None

    @classmethod
    def of(cls, columns: Matrix) -> "Whitening":
        if 0 in columns.shape:
            return cls(np.empty(0), np.empty((0, 0)))
        triangle = unit_triangle(columns)
        triangle *= np.sign(triangle.diagonal())[:, None]
        return cls(columns.mean(axis=0), np.linalg.inv(triangle) / deviations(columns)[:, None])

    @classmethod
    def with_smooths(cls, columns: Matrix, covariates: Covariates) -> "Whitening":
        """Bends of smooth terms are only scaled, so that their roughness is a sum of squares."""
        plain, rare = covariates.unpenalised, rare_columns(columns)
        if plain.all() and not rare.any():
            return cls.of(columns)
        whole = np.zeros((len(plain), len(plain)))
        whole[np.ix_(plain, plain)] = cls.of(columns[:, plain]).matrix
        for own, roughness in covariates.smooths.values():
            root = np.linalg.inv(np.linalg.cholesky(roughness)).T
            size = np.sqrt((columns[:, own] @ root).var(axis=0).sum() or 1.0)
            whole[np.ix_(own, own)] = root / size
        if not rare.any():
            return cls(columns.mean(axis=0), whole)
        matrix, common, lone = whole * ~plain, plain & ~rare, plain & rare
        matrix[np.ix_(common, common)] = cls.of(dense(columns[:, common])).matrix
        matrix[lone, lone] = 1 / deviations(columns[:, lone])
        return cls(columns.mean(axis=0) * ~rare, matrix, whole)

    def __call__(self, columns: Matrix) -> Matrix:
        if self.whole is None:
            return (dense(columns) - self.centres) @ self.matrix
        return shifted(columns, self.centres) @ self._sparse

    @cached_property
    def _sparse(self) -> Matrix:
        return csr_array(self.matrix)


@dataclass(frozen=True)
class CurveModel:
    """What was fitted: ``fit.model``.

    Attributes
    ----------
    driver, encoding : the model's name, and how its data were read.
    bases, structure : each domain's basis, and the model as the core sees it.
    response_scaling, covariate_scaling : what takes the data to the core's standardised scale.
    mean_multipliers : the average covariates, without their shapes over a domain.
    shown : the number of components that are reported, or of each level's, unless all are.
    averages : what curves by group need to know of the fitted rows.
    companion : a smoother model for subjects' curves, in fits that were saved in format 4.
    set_aside : the wild values that were not fitted, in fits that were saved in format 5.
    event, classes : the form of any hazard, or what is known of any latent classes.
    membership_scaling : what standardises the covariates of the classes' shares.
    extra_names : the coefficients that those add to `params`.
    named : the covariance over visits, if the caller named one.
    """

    driver: str
    encoding: Encoding
    bases: tuple[Basis, ...]
    structure: Structure
    response_scaling: Scaling
    covariate_scaling: Whitening
    mean_multipliers: Array
    shown: int | tuple[int, ...] | None = None
    averages: Averages | None = None
    companion: Companion | None = None
    set_aside: SetAside | None = None
    event: EventModel | None = None
    classes: ClassModel | None = None
    membership_scaling: Scaling | None = None
    extra_names: tuple[str, ...] = ()
    named: NamedCovariance | None = None

    @property
    def formula(self) -> str:
        return self.encoding.formula.text

    @property
    def endog_names(self) -> str | list[str]:
        """The response's name, or a list if there are several."""
        names = self.encoding.response_names
        return names[0] if len(names) == 1 else list(names)

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients, each after its response's if there are several."""
        responses = self.encoding.response_names
        names = list(compress(self.encoding.covariate_names, self.listed))
        if len(responses) == 1:
            return [*names, *self.extra_names]
        return [
            *(f"{response}:{name}" for response in responses for name in names),
            *self.extra_names,
        ]

    @property
    def listed(self) -> Array:
        """The mask of the covariate columns in `params`: those of no smooth term."""
        smooths = self.encoding.covariates.smooths
        return np.array([term not in smooths for term in self.encoding.covariate_terms], dtype=bool)

    @property
    def has_kinds(self) -> bool:
        """Whether its predictors are kinds of subjects: latent classes, or levels of `spread`."""
        return self.classes is not None or bool(self.encoding.spread_levels)

    @property
    def has_spreads(self) -> bool:
        """Whether those differ in their variances."""
        return bool(self.classes.n_spreads if self.classes else self.encoding.spread_levels)

    @property
    def has_two_domains(self) -> bool:
        return len(self.bases) > 1

    @property
    def block_names(self) -> tuple[str, ...]:
        """What `of=` calls each block."""
        encoding = self.encoding
        return encoding.domain_names if len(encoding.axes) > 1 else encoding.response_names

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.encoding)

    @cached_property
    def transforms(self) -> tuple[Transform | None, ...]:
        """For each response, any log or root that the formula puts round a continuous one."""
        pairs = zip(self.encoding.response_variables, self.structure.discrete, strict=True)
        return tuple(
            None if discrete or own.context_names else transform_of(own.expression)
            for own, discrete in pairs
        )

    def log_unit(self, r: int) -> float | None:
        """What takes a response's standardised level to a natural log, if it is on a log scale."""
        if (transform := self.transforms[r]) is None:
            return 1.0 if self.structure.likelihoods[r].link == "log" else None
        return transform.log_base and transform.log_base * self.response_scaling.scales[r]

    @property
    def has_logs(self) -> bool:
        """Whether a response on a log scale has a mean curve over one domain."""
        return len(self.bases) == 1 and any(map(self.log_unit, range(len(self.transforms))))

    def smearings(
        self, sample: Sample, fit: Fit, covariance: Array, robust: Array, bread: Bread | None = None
    ) -> tuple[Smearing | None, ...]:
        """Those of the responses on a log scale, under the `fit` that gives the mean.

        `covariance` is that of its parameters, and `robust` the one of its fixed effects. A
        stratum needs the `bread` of the whole sample.
        """

        def of_response(r: int) -> Smearing | None:
            if not (unit := self.log_unit(r)):
                return None
            if self.structure.discrete[r]:
                return link_smearing(sample, fit, r, covariance, robust)
            return smearing(sample, fit, r, unit, bread)

        return tuple(map(of_response, range(len(self.transforms)))) if self.has_logs else ()

    @cached_property
    def block_scales(self) -> Array:
        """For each block, the size in the user's units of a standardised curve of unit norm."""
        scales = self.response_scaling.scales
        return np.array([scales[b.response] * np.sqrt(b.length) for b in self.structure.blocks])

    def penalty_units(self, method: str) -> Array:
        """What multiplies the user's penalties, a row a block, to give the core's."""
        units = np.outer(self.block_scales**2, np.ones(self.structure.n_penalties))
        return np.where([False, True], 1.0, units) if method == "classic" else units

    @cached_property
    def set_names(self) -> tuple[str, ...]:
        """What labels the components of each score set: its level, its block, or both."""
        prior, levels = self.structure.prior, self.encoding.formula.level_names
        return tuple(
            ":".join(
                [*levels[each.level : each.level + 1]]
                + [self.block_names[each.blocks[0]]] * prior.is_correlated
            )
            for each in prior.sets
        )

    @cached_property
    def curve_names(self) -> dict[str, tuple[int, int | None]]:
        """What `of=` calls each kind of curve, with its block and any level."""
        levels, blocks = self.encoding.formula.level_names, self.block_names
        if not levels:
            return {name: (b, None) for b, name in enumerate(blocks)}
        return {
            f"{level_name}:{name}" if blocks[1:] else level_name: (b, level)
            for b, name in enumerate(blocks)
            for level, level_name in enumerate(levels)
        }

    def find_level(self, of: str | None) -> int | None:
        """The level that `of` names, if any: 0 for the outer one."""
        return self.curve_names[of][1] if isinstance(of, str) and of in self.curve_names else None

    def find_block(self, of: str | None) -> int:
        """The block that `of` names."""
        if len(self.structure.blocks) == 1 and of in self.encoding.domain_names:
            return 0
        if of is None or of in self.block_names:
            return find(of, self.block_names)
        check_choice("of", of, tuple(self.curve_names))
        return self.curve_names[of][0]

    def find_response(self, of: str | None) -> int:
        """The response that `of` names."""
        return find(of, self.encoding.response_names)

    def standard_covariates(self, covariates: Matrix, domains: Array) -> Matrix:
        """Rows of covariates as the core takes them."""
        return self.covariate_scaling(
            self.shapes.centred(covariates, domains, self.mean_multipliers)
        )

    def observations(self, rows: Rows) -> Observations:
        """Standardise rows with responses and group them by subject."""
        rows = rows if self.set_aside is None else self.set_aside(rows)
        values = (
            rows.responses
            if rows.offsets is None
            else rows.responses - self.encoding.offsets_of(rows)
        )
        grouped = Observations.group(
            np.where(self.structure.discrete, rows.responses, self.response_scaling(values)),
            rows.domains,
            self.standard_covariates(rows.covariates, rows.domains),
            rows.subjects,
            len(rows.ids),
            None if self.structure.gaussian.all() else self.extras(rows),
        )
        return replace(
            grouped,
            nesting=Nesting(np.bincount(rows.homes)) if rows.clusters else None,
            weights=Weights(rows.weights),
            baseline=self._membership(rows),
        )

    def fitted_observations(self, design: Design) -> Observations:
        """The `observations` of a design, with what completes its subjects' curves."""
        rows = self.observations(design.rows)
        if self.encoding.formula.event is not None:
            return rows
        scaling, times = self.covariate_scaling, study_times(design.rows)
        shapes = self.shapes.at(0, times) + (self.shapes.crossed < 0)
        known = self.shapes.determined(design.rows, design.multipliers, design.first_multipliers)
        return replace(
            rows,
            multipliers=design.first_multipliers - self.shapes.held(self.mean_multipliers),
            schedule=Schedule(times, shapes, scaling.centres, scaling.matrix, known),
        )

    def _membership(self, rows: Rows) -> Array | None:
        if rows.membership is None or self.membership_scaling is None:
            return None
        return self.membership_scaling(
            rows.membership[np.unique(rows.subjects, return_index=True)[1]]
        )

    def extras(self, rows: Rows) -> Array:
        """What families read of each row (rows, responses, 3): see `Outcomes`."""
        scaling = self.response_scaling
        shift = (self.encoding.offsets_of(rows) + scaling.centres)[..., None]
        limits = np.array([-np.inf, np.inf]) if rows.limits is None else rows.limits
        standard = (limits - shift * ~self.structure.discrete[:, None]) / scaling.scales[:, None]
        return np.concatenate([shift, standard], axis=2)


def find(of: str | None, names: tuple[str, ...]) -> int:
    """The place of `of` among `names`; it may be left out if there is only one."""
    if of is None and len(names) > 1:
        choices = " or ".join(f"of={name!r}" for name in names[:6])
        raise PfdaError(f"Say which you mean: {choices}{' or another' * (len(names) > 6)}.")
    if of is None:
        return 0
    check_choice("of", of, names)
    return names.index(of)


@dataclass(frozen=True)
class Predictor:
    """A model of subjects' departures from the mean curve.

    Attributes
    ----------
    weight : its share in each subject's curve.
    structure, parameters : the model.
    covariance : that of the parameters, in white coordinates.
    inflation : the small-sample factor on the variance of a new observation.
    companion : in formats 4 and 5, a smoother model that its curves are averaged with.
    size_df : for each response, how alike subjects are in size (see `sizes`); None if all are.
    logits : if it is a latent class, the coefficients of its log odds. Each subject's weight is
        then its probability of the class. A level of `spread` is a class that is certain.
    smearings : those of a level of `spread`, as in `Estimate`.
    """

    weight: float
    structure: Structure
    parameters: Parameters
    covariance: Array
    inflation: float
    companion: Companion | None = None
    size_df: Array | None = None
    logits: Array | None = None
    smearings: tuple[Smearing | None, ...] = ()

    def with_sizes(self, sample: Sample) -> "Predictor":
        """With a size of errors for each subject, as far as the `sample` shows one."""
        some = sample.subsample
        if some is not sample or self.structure.is_robust:
            some = some.derived(self.structure).weighed(self.parameters)
        df = estimate_size_df(some, self.parameters)
        return replace(self, size_df=df) if np.isfinite(df).any() else self


def certain_logits(level: int, count: int) -> Array:
    """`Predictor.logits` for (1, the dummies of `count` levels), which no likelihood outweighs."""
    return 1e100 * (np.eye(count)[level] if level else np.append(1.0, -np.ones(count - 1)))


@dataclass(frozen=True)
class Estimate:
    """A finished fit on the standardised scale, with its components principal.

    Attributes
    ----------
    method, control, fit : the estimator, its controls, and what it found.
    trials : the candidates that were compared.
    n_subjects, dropped_rows, lost_subjects : as in `Design`.
    covariance : of the parameters, in white coordinates.
    inflation : the small-sample factor on the variance of a new observation.
    counts, censored : the number of observed values of each response, and of those at a limit.
    measured : each response's total weight of values that are not at a limit.
    smearings : for each response on a log scale, what takes its mean to its own units. They
        are left until they are needed, unless the subjects will not be at hand.
    notes : remarks for the summary.
    n_clusters : the number of outer units, with two levels.
    inference : the covariance of the fixed effects that tests and bands use, with its precision.
    working : the model that gave the fixed effects, if the components' own did not.
    predictors : the models whose average gives subjects' curves; none if the fit itself does.
    component_covariance : beside a process, that of the reported components' loadings.
    extended : with an event or classes, the whole fit. The other fields describe the curves.
    pooled : with classes, the estimate of one class for all.
    """

    method: str
    control: Control
    fit: Fit
    covariance: Array
    inflation: float
    trials: tuple[Trial, ...]
    counts: Array
    n_subjects: int
    dropped_rows: int
    lost_subjects: int
    notes: tuple[str, ...]
    inference: Sandwich | ModelBased | None = None
    censored: Array | int = 0
    n_clusters: int | None = None
    working: Working | None = None
    predictors: tuple[Predictor, ...] = ()
    component_covariance: Array | None = None
    measured: Array | None = None
    smearings: tuple[Smearing | None, ...] = ()
    extended: Extended | None = None
    pooled: "Estimate | None" = None

    def predictors_of(self, model: CurveModel) -> tuple[Predictor, ...]:
        """The `predictors` or, if there are none, the fitted model as the only one."""
        parts = self.fit.parameters, self.covariance, self.inflation, model.companion
        return self.predictors or (Predictor(1.0, model.structure, *parts),)


def settings_of(control: Control) -> Settings:
    """The controls that the core's loops read."""
    return Settings(control.convergence_tolerance, control.max_iterations, control.minimum_variance)
