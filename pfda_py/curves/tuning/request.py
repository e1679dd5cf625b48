"""What is asked of the search, and the criteria by which it compares fits."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.control import Control
from pfda_py.criteria import information_criterion
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.classic import fit_classic
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.errors import PfdaError
from pfda_py.running import parallel_map

MOST_COMPONENTS = 20
# Fitting time grows with the cube of the number of loadings.
MOST_LOADINGS = 1_000
SEARCH_TOLERANCE, SEARCH_LEEWAY = 1e-3, 5.0
_FOLD_ITERATIONS = 100
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 0.01, 60


@dataclass(frozen=True)
class Request:
    """The method, and the values that the user has fixed, on the standardised scale.

    Attributes
    ----------
    method, control, settings : the estimator, the caller's controls, and how each fit runs.
    k : for each score set, a number or None to choose it.
    penalties : as in `Fit`, NaN where open.
    start : starting values for open penalties; NaN where none is given.
    reconstruct : whether cross-validation scores fitted curves instead of the likelihood.
    most_components : where the search for k stops at the latest.
    errors : the parts of the error model, or None for the default.
    df : the degrees of freedom that the penalties were asked for by, if they were.
    share : that of the variance which the reported components must hold, if one was asked for.
    """

    method: str
    k: tuple[int | None, ...]
    penalties: Array
    start: Array
    control: Control
    settings: Settings
    reconstruct: bool = False
    most_components: int = MOST_COMPONENTS
    errors: tuple[str, ...] | None = ()
    df: Array | None = None
    share: float | None = None

    @property
    def free(self) -> Array:
        return np.isnan(self.penalties)

    @property
    def criterion(self) -> str:
        return self.control.penalty_method or ("TIC" if self.errors is None else "AIC")

    @property
    def is_classic(self) -> bool:
        return self.method == "classic"

    @property
    def opened(self) -> "Request":
        """The same, with every penalty open that is not zero."""
        return replace(self, penalties=np.where(self.penalties == 0, 0.0, np.nan))

    @property
    def rough_settings(self) -> Settings:
        """For fits that are only compared, or are refined later."""
        rough = self.settings.loosened(_ROUGH_TOLERANCE).capped(_ROUGH_ITERATIONS)
        return replace(rough, leeway=SEARCH_LEEWAY)

    def is_exact(self, fit: Fit) -> bool:
        """Whether a response is fitted without error. The likelihood then has no maximum."""
        return bool(fit.parameters.variances.min() < 2 * self.settings.minimum_variance)

    def alone(self, block: int, sets: list[int]) -> "Request":
        """The part that concerns one block with its own score sets."""
        k = tuple(self.k[s] for s in sets)
        return replace(self, k=k, penalties=self.penalties[[block]], start=self.start[[block]])


def refit(
    sample: Sample, method: str, start: Parameters, penalties: Array, settings: Settings
) -> Fit:
    """Fit with k and the penalties fixed, at the sample's present weights."""
    estimator = fit_classic if method == "classic" else fit_marginal
    return estimator(sample, start, penalties, settings)


def assign_folds(order: Array, control: Control) -> list[Array]:
    """Split subjects, given in an order that depends on the data alone, into folds."""
    if control.nfolds > len(order):
        raise PfdaError(
            f"nfolds={control.nfolds} is more than the {len(order)} subjects or clusters."
        )
    if control.seed is not None:
        order = np.random.default_rng(control.seed).permutation(order)
    return np.array_split(order, control.nfolds)


class Criterion:
    """Scores fits by the requested criterion; lower is better.

    Cross-validation gives -2 times the log likelihood of the subjects left out or, for the score
    of Kayano and Konishi (2009), n log(S / n) with S the squared error of their fitted curves.
    """

    def __init__(self, sample: Sample, request: Request) -> None:
        self.sample, self.request = sample, request
        self.splits: list[tuple[Sample, Sample]] = []
        if request.criterion == "CV":
            everyone = sample.observations.mixed_order()
            for fold in assign_folds(everyone, request.control):
                others = everyone[~np.isin(everyone, fold)]
                self.splits.append((sample.take(others), sample.take(fold)))

    def charged(self, llf: float, edf: float, excess: float = 0.0) -> float:
        """AIC, BIC, or Takeuchi's criterion: AIC with the `excess` of a `Fit`."""
        name = self.request.criterion
        name, edf = ("AIC", edf + excess) if name == "TIC" else (name, edf)
        return information_criterion(name, llf, edf, self.sample.n_rows)

    def __call__(self, fit: Fit) -> float:
        request = self.request
        if not self.splits:
            return self.charged(fit.llf, fit.edf, fit.excess)
        settings = request.settings.loosened(SEARCH_TOLERANCE).capped(_FOLD_ITERATIONS)

        def loss(split: tuple[Sample, Sample]) -> float:
            kept = split[0].weighed(fit.parameters)
            trained = refit(kept, request.method, fit.parameters, fit.penalties, settings)
            split[1].weighed(trained.parameters)
            if request.reconstruct:
                return split[1].residual_squares(trained.parameters)
            return -2 * split[1].llf(trained.parameters)

        total, n = sum(parallel_map(loss, self.splits, request.control.n_jobs)), self.sample.n_rows
        return float(n * np.log(total / n)) if request.reconstruct else total
