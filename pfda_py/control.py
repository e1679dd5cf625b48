"""Fitting controls."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from pfda_py.checks import MAX_KNOTS, positive_number, random_generator, whole_number
from pfda_py.errors import PfdaError, check_choice, suggest

STOCHASTIC = ("binary_k0", "binary_kr", "binary_burnin")
LARS = ("stop", "normalization", "entry", "max_steps", "drop_threshold", "keep")
Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Control:
    """Settings of the fitting algorithms. Make one with `pfda_control`.

    The controls are grouped by the models that read them.

    **Every model**

    - `convergence_tolerance` : float.
      A fit has converged when its standardised parameters are estimated to be this close to
      the solution.
    - `max_iterations` : int.
      The most iterations of one fit.
    - `nknots` : int.
      The number of knots, ends included, where `knots` is left out.
    - `n_jobs` : int.
      The number of joblib workers; -1 uses every core. Results do not depend on it.

    **Tuning, in every model that tunes by a criterion or by folds**

    - `penalty_method` : {"AIC", "BIC", "CV"}, optional.
      The criterion for `k` and, under the classic method, for penalties. AIC if left out.
      Giving it makes "classic" the default method.
    - `nfolds` : int.
      The number of groups of subjects in cross-validation.
    - `seed` : int, optional.
      Seeds the stochastic methods, and shuffles the folds. Fits repeat without it too.

    **Curve models**

    - `minimum_variance` : float.
      The floor of error variances and of classic component variances, as a share of the
      response's variance.
    - `basis_sizes` : sequence of int, optional.
      Counts of knots, or of Gaussian or Fourier functions, to choose among by the criterion.
      A Gaussian basis is searched over 4 to 40 functions unless `knots` gives its size.
    - `nu` : float or sequence of float, optional.
      The width parameter of a Gaussian basis, or values to choose among; by default 5 to 50.
    - `center` : bool.
      Whether a continuous response's average is taken off before the fit. That changes the model
      only if the basis holds no constant, as a Gaussian one does not.
    - `cv_score` : {"likelihood", "reconstruction"}, optional.
      What cross-validation measures of the subjects left out: their log likelihood or, the
      default of the multivariate driver, the squared error of their fitted curves.

    **Curve models under the classic method**

    - `optim_method` : {"Nelder-Mead", "Powell", "BFGS", "L-BFGS-B", "CG", "Brent", "SANN"}.
      The optimiser of the classic method's penalties. Nelder-Mead if left out. With several open,
      Brent's search runs along each of Powell's directions. "SANN" is simulated annealing,
      whose steps are drawn from `seed`.
    - `optim_start` : float or sequence of float, optional.
      Starting values for the penalties that are left open, in the order of `penalties`.

    **Curve models with a binary response**

    - `binary_k0`, `binary_kr`, `binary_burnin` : int, optional.
      Giving any fits a binary response by stochastic approximation: the draws an iteration
      during the burn-in (100) and after it (10), and its length in iterations (100).

    **A named covariance**

    - `ddf` : {"kenward_roger", "satterthwaite"}, optional.
      The degrees of freedom. The first, in its linear form, also widens the standard errors, and
      is the default under REML.
    - `reml` : bool.
      Whether the likelihood is the restricted one.

    **The multivariate driver**

    - `standardize` : bool.
      Whether the multivariate driver weighs each response by its standard deviation.
    - `error_variance` : {"separate", "common"}.
      Whether the multivariate driver fits an error variance for each response, or one.

    **Models with a scalar response**

    - `groups` : str, optional.
      With a scalar response, a column whose groups of subjects stay together in the folds.

    **flars, group.lasso and fcca**

    - `representation` : {"basis", "points", "quadrature"}.
      How a selection holds a coefficient curve: in a basis, as its values at the observed
      points, or as its values at Gauss-Legendre nodes.

    **flars and group.lasso**

    - `keep` : str or sequence of str, optional.
      Terms that are in the model at every step, without shrinkage.

    **flars**

    - `stop` : {"EBIC", "Cp", "AIC", "BIC", "distance", "AD", "CV"}.
      The rule that chooses the step of flars: the extended BIC, Mallows's Cp, AIC, BIC, a drop
      in the step's length, angle times distance, or cross-validation. group.lasso takes "EBIC"
      and "CV".
    - `normalization` : {"norm", "trace", "rank", "identity"}.
      What flars divides a candidate's squared correlation by: a size of its hat matrix, or 1.
    - `entry` : {"direction", "variables"}, optional.
      A candidate enters flars once it is as correlated with the residual as the direction of
      travel (the default with curves), or as the variables in the model (ordinary LARS).
    - `max_steps` : int, optional.
      The most steps of flars. By default 20, or 10 beyond the least EBIC if that is more.
    - `drop_threshold` : float, optional.
      flars drops a term whose effect has a variance that is past its peak and below this share
      of the response's. By default nothing is dropped.
    """

    penalty_method: str | None = None
    minimum_variance: float = 1e-8
    convergence_tolerance: float = 1e-5
    max_iterations: int = 10_000
    nfolds: int = 10
    nknots: int = 11
    optim_method: str | None = None
    optim_start: float | Sequence[float] | None = None
    binary_k0: int | None = None
    binary_kr: int | None = None
    binary_burnin: int | None = None
    seed: int | None = None
    n_jobs: int = 1
    basis_sizes: int | Sequence[int] | None = None
    nu: float | Sequence[float] | None = None
    standardize: bool = True
    error_variance: str = "separate"
    cv_score: str | None = None
    groups: str | None = None
    representation: str = "basis"
    stop: str = "EBIC"
    normalization: str = "norm"
    entry: str | None = None
    max_steps: int | None = None
    drop_threshold: float | None = None
    keep: str | Sequence[str] | None = None
    center: bool = True
    ddf: str | None = None
    reml: bool = True

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _CHECKS[field.name](field.name, value))
        if self.n_jobs == 0:
            raise PfdaError("n_jobs=0 leaves no worker. Use 1, more, or -1 for every core.")

    def changed(self, *names: str) -> list[str]:
        """Those of `names` that differ from their defaults."""
        return [name for name in names if getattr(self, name) != getattr(Control, name)]


def _one_of(*choices: object) -> Check:
    def check(name: str, value: Any) -> Any:
        if isinstance(value, str):
            value = {c.lower(): c for c in choices if isinstance(c, str)}.get(value.lower(), value)
        check_choice(name, value, choices)
        return value

    return check


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise PfdaError(f"{name} must be the name of a column, not {type(value).__name__}.")
    return value


def _names(name: str, value: Any) -> tuple[str, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(_text(name, each) for each in (value if several else [value]))


def _share(name: str, value: Any) -> float:
    if (share := positive_number(name, value)) >= 1:
        raise PfdaError(f"{name} is a share, so it must be below 1, not {value!r}.")
    return share


def _seed(name: str, value: Any) -> int:
    """A whole number; a generator gives one, so that the control can be saved."""
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return int(random_generator(value).integers(2**31))
    return whole_number(name, value, 0)


def _several(check: Check) -> Check:
    def each(name: str, value: Any) -> tuple[Any, ...]:
        values = tuple(check(name, v) for v in (value if hasattr(value, "__len__") else [value]))
        if not values:
            raise PfdaError(f"{name} is empty. Give at least one value, or leave it out.")
        return values

    return each


_CHECKS: dict[str, Check] = {
    "penalty_method": _one_of("AIC", "BIC", "CV"),
    "ddf": _one_of("kenward_roger", "satterthwaite"),
    "reml": _one_of(True, False),
    "minimum_variance": positive_number,
    "convergence_tolerance": positive_number,
    "max_iterations": partial(whole_number, least=1),
    "nfolds": partial(whole_number, least=2),
    "nknots": partial(whole_number, least=2, most=MAX_KNOTS),
    "optim_method": _one_of("Nelder-Mead", "Powell", "BFGS", "L-BFGS-B", "CG", "Brent", "SANN"),
    "optim_start": _several(positive_number),
    "binary_k0": partial(whole_number, least=1),
    "binary_kr": partial(whole_number, least=1),
    "binary_burnin": partial(whole_number, least=0),
    "seed": _seed,
    "n_jobs": partial(whole_number, least=-64),
    "basis_sizes": _several(partial(whole_number, least=2, most=MAX_KNOTS)),
    "nu": _several(positive_number),
    "standardize": _one_of(True, False),
    "error_variance": _one_of("separate", "common"),
    "groups": _text,
    "representation": _one_of("basis", "points", "quadrature"),
    "stop": _one_of("EBIC", "Cp", "AIC", "BIC", "distance", "AD", "CV"),
    "normalization": _one_of("norm", "trace", "rank", "identity"),
    "entry": _one_of("direction", "variables"),
    "max_steps": partial(whole_number, least=1),
    "drop_threshold": _share,
    "keep": _names,
    "center": _one_of(True, False),
    "cv_score": _one_of("likelihood", "reconstruction"),
}


def pfda_control(**settings: Any) -> Control:
    """Make a `Control`. R's dotted names are accepted too.

    Examples
    --------
    >>> pfda_control(penalty_method="CV", nfolds=5).nfolds
    5
    >>> pfda_control(**{"max.iterations": 50}).max_iterations
    50
    """
    names = [field.name for field in fields(Control)]
    known: dict[str, Any] = {}
    for key, value in settings.items():
        name = key.replace(".", "_")
        if name not in names:
            raise PfdaError(f"There is no control named {key!r}.{suggest(name, names)}")
        if name in known:
            raise PfdaError(f"The control {name!r} is given twice.")
        known[name] = value
    return Control(**known)


pfdaControl = pfda_control


def as_control(control: Control | Mapping[str, Any] | None) -> Control:
    """Read the gateway's `control` argument."""
    if isinstance(control, Control):
        return control
    if control is None or isinstance(control, Mapping):
        return pfda_control(**{str(key): value for key, value in (control or {}).items()})
    raise PfdaError(f"control must come from pfda_control() or be a dict, not {control!r}.")
