"""The gateway."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from pfda_py.call import Arguments
from pfda_py.control import Control, as_control
from pfda_py.design import SCALAR_DRIVERS, ScalarDesign, build_design, build_scalar_design
from pfda_py.design.columns.table import is_dask
from pfda_py.design.columns.variable import checked_context, function_names
from pfda_py.design.curves.charts import with_subjects
from pfda_py.design.curves.weights import check_weights_argument
from pfda_py.errors import PfdaError
from pfda_py.formula import ModelFormula, parse_formula
from pfda_py.formula.visits import mentions_ar1, without_ar1
from pfda_py.running import Progress
from pfda_py.wide import within_memory

if TYPE_CHECKING:
    from pfda_py.motion.registration import Registration
    from pfda_py.results.base import ByResponse
    from pfda_py.results.prediction import Prediction
    from pfda_py.scalar.fcca.result import FccaResults
    from pfda_py.scalar.gfera.result import GferaResults
    from pfda_py.scalar.selection.result import GroupLassoResults
    from pfda_py.surfaces.result import SurfaceResults

    # The class of a result depends on a formula's text or a file's content, which an editor cannot
    # read. A union would reject every method that one member lacks, so these offer those of all.
    class InferredResults(SurfaceResults, GferaResults, GroupLassoResults):  # type: ignore[misc]
        """What `pfda` returns."""

        def predict(self, new: Any = None, **options: Any) -> ByResponse: ...
        def get_prediction(self, new: Any = None, **options: Any) -> Prediction: ...

    class LoadedResults(InferredResults, FccaResults, Registration):  # type: ignore[misc, override]
        """What `load` returns."""


def pfda(
    formula: str,
    data: Any,
    knots: Any = None,
    penalties: Any = None,
    df: Any = None,
    k: Any = None,
    control: Control | Mapping[str, Any] | None = None,
    driver: str | None = None,
    *,
    method: str | None = None,
    basis: Any = None,
    family: Any = None,
    errors: str | Sequence[str] | None = None,
    link: Any = None,
    weights: str | None = None,
    period: Any = None,
    classes: int | str | None = None,
    membership: str | None = None,
    covariance: str | None = None,
    ddf: str | None = None,
    reml: bool | None = None,
    spread: str | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> "InferredResults":
    """Fit a model for curves observed at a few irregular points a subject.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ t %|% id + age"``: response, domain, subject and covariates.
        ``y %&% Surv(time, status)`` on the left joins an event time to the curves.
        ``curve(x)`` on the right is a predictor curve, of a scalar or of a response that varies.
    data : pandas, polars or Dask frame, or dict of columns
        A row for each visit, in any order. It is never changed.
    knots : int or sequence, optional
        A count, or break points with both ends. For two domains a pair, or a dict by name.
        By default the marginal method chooses them, and the classic one takes 11 quantiles.
    penalties, df : sequence, optional
        Smoothness as ``(mean, components)``; for two blocks ``(mean1, mean2, components1,
        components2)`` or an array with a row a block. None or NaN is chosen from the data.
        For gfera, a penalty for all curves or one for each.
        For group.lasso, ``(sparsity, roughness)``.
    k : int, float or sequence, optional
        The number of components of each score set, the outer level's first. None is chosen from
        the data. A share, such as 0.99, reports enough components of that fit to hold it.
    control : Control or dict, optional
        See `pfda_control`.
    driver : str, optional
        Inferred from the formula and the responses if left out. Name "correlated" to give each of
        three or more responses its own components, or "flars" to select among curves and scalars.
    method : {"marginal", "classic"}, optional
        By default "classic", the estimator of Redd (2010), if `penalties`, `df` or a
        `penalty_method` is given, and otherwise "marginal".
    basis : {"bspline", "gaussian", "fourier"} or Basis, optional
        B-splines by default. For the other two, a count in `knots` is the number of functions.
    family : str or statsmodels family, optional
        In curve models "gaussian", "binomial", "ordinal", "gamma", "poisson", "negative_binomial",
        or either of the last two after "zero_inflated_"; for several responses a tuple, or a dict
        by name. By default two values are binomial, and an ordered categorical is ordinal. The
        gfera driver takes statsmodels' exponential families. "lms" fits a reference chart to a
        positive response; with one row a subject its formula may be just ``"y ~ age + sex"``.
    link : {"probit", "logit"}, optional
        For binomial and ordinal responses of a curve model. By default the probit, or the link of
        a statsmodels family.
    errors : str or tuple of str, optional
        "auto", "independent", or any of "serial", "varying" and "robust". By default "auto": a
        serial process and noise of changing size, with coefficients that are plain averages on
        complete data. It is "independent" under the classic method, or with no component penalty.
    weights : str, optional
        For a curve model, a column of sampling weights: constant within a subject, or with two
        levels within a cluster. Their scale does not matter, and a zero drops the subject.
    period : number or duration, optional
        For a curve model, the length of a domain that is a circle, such as 24 for hours or "24h"
        for clock times. For two domains a pair, or a dict by name.
    classes : int or "auto", optional
        The number of latent classes of a curve model, each with its own mean curve.
    membership : str, optional
        Covariates on which the classes' shares depend, such as ``"sex + age"``.
    covariance : str, optional
        "unstructured", "toeplitz", "ar1", "heterogeneous_ar1" or "compound_symmetry" over
        scheduled visits, in place of components: the mixed model for repeated measures (MMRM).
    ddf, reml : optional
        The controls of these names, which apply to `covariance`.
    spread : str, optional
        A column that is constant within subjects. Each of its levels has its own variances, its own
        dispersion and share of zeros, or its own `covariance`. With `classes`, give "classes".
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.
    context : mapping, optional
        Further functions and constants for the formula.
    progress : bool, optional
        By default a bar appears once a fit has run for two seconds.

    Returns
    -------
    CurveResults, GferaResults, SelectionResults, GroupLassoResults, MixedResults or
    AutoregressionResults

    Examples
    --------
    >>> from pfda_py import datasets
    >>> fit = pfda("np.log(bili) ~ day %|% id + age + sex", datasets.load("pbcseq"))
    >>> fit.driver, fit.n_subjects, fit.converged
    ('single.continuous', 312, True)
    >>> list(fit.params.index)
    ['age', 'sex[T.m]']
    """
    given: dict[str, Any] = {n: v for n, v in {"ddf": ddf, "reml": reml}.items() if v is not None}
    arguments = Arguments(
        knots,
        penalties,
        df,
        k,
        replace(as_control(control), **given),
        method,
        basis,
        family,
        progress,
        errors,
        classes,
        covariance,
        spread,
    )
    formula, data = with_subjects(formula, data, family)
    parsed, serial = read_formula(formula, driver, context)
    visits = "ar1" if serial else "mixed"
    if serial and driver not in (None, visits):
        raise PfdaError(f"ar1() has a driver of its own. Leave out driver={driver!r}.")
    plain = parsed.gp and not parsed.components and driver in (None, visits)
    name = visits if plain else driver or "gfera"
    if parsed.is_scalar and is_dask(data):
        raise PfdaError(f"The {name} driver cannot run on a Dask frame. Pass data.compute().")
    check_weights_argument(weights)
    on_curves = _is_on_curves(parsed, data, driver)
    of_curves = {"weights": weights, "period": period, "link": link}
    of_models = {"classes": classes, "covariance": covariance, "spread": spread}
    for option, value in (of_curves | of_models).items():
        if parsed.is_scalar and not on_curves and value is not None:
            raise PfdaError(f"The {name} driver does not take {option}: only curve models do.")
    parsed = with_groups(parsed, classes, membership, spread)
    others: dict[str, Any] = {"classes=": classes, "covariance=": covariance, "spread=": spread}
    others |= {"weights=": weights, "an event": parsed.event, "a Dask frame": is_dask(data) or None}
    others["several responses"] = parsed.responses[1:] or None
    _refuse_beside_intercepts(parsed, others)
    with within_memory():
        if plain:
            return _fit_visits(parsed, data, visits, arguments, missing, context)
        options: dict[str, Any] = {"driver": driver, "missing": missing, "context": context}
        if on_curves:
            from pfda_py.surfaces.driver import fit_on_curves

            return fit_on_curves(parsed, data, arguments, options | of_curves, _fit_curves)
        if not parsed.is_scalar:
            return _fit_curves(parsed, data, arguments, options | of_curves)
        groups = arguments.control.groups
        return _fit_scalar(build_scalar_design(parsed, data, groups=groups, **options), arguments)


def load(path: str | PathLike[str], *, context: Mapping[str, Any] | None = None) -> "LoadedResults":
    """Open a fit written by its ``save`` method. No code in the file is run.

    Parameters
    ----------
    path : str or path
    context : mapping, optional
        The functions and constants that the formula took from `pfda`'s ``context``. They are not
        saved, and are needed only to read new data.

    Examples
    --------
    >>> from pfda_py import datasets, load, pfda
    >>> fit = pfda("albumin ~ day %|% id", datasets.load("pbcseq"), k=1)
    >>> path = getfixture("tmp_path") / "albumin.pfda"
    >>> fit.save(path)
    >>> load(path).aic == fit.aic
    True
    """
    from pfda_py.storage import archive

    return archive.load(path, context=context)


def read_formula(text: str, driver: str | None, context: Any) -> tuple[ModelFormula, bool]:
    """The formula as the gateway reads it, and whether it is an autoregression."""
    taken = function_names(checked_context(context))
    scalar = (isinstance(driver, str) and driver in SCALAR_DRIVERS) or mentions_ar1(text, taken)
    return without_ar1(parse_formula(text, scalar=scalar), taken)


def with_groups(formula: ModelFormula, classes: Any, membership: Any, spread: Any) -> ModelFormula:
    """The formula with the columns that these arguments name."""
    if classes is None:
        if membership is not None:
            raise PfdaError("membership describes latent classes. Give classes= too.")
        return formula if spread is None else formula.with_spread(spread)
    if spread not in (None, "classes"):
        raise PfdaError(f"Beside latent classes, spread must be 'classes', not {spread!r}.")
    return formula if membership is None else formula.with_membership(membership)


def _refuse_beside_intercepts(formula: ModelFormula, others: dict[str, Any]) -> None:
    """Refuse a random intercept if any of the `others` is given."""
    for term in (each for each in formula.covariates if each.random):
        for name in (name for name, value in others.items() if value is not None):
            raise PfdaError(
                f"{term.name} is not built for {name}. Leave it out, or write "
                f"+ C({term.factors[0].typed}) for a fixed effect of each level."
            )


def _fit_curves(
    formula: ModelFormula, data: Any, arguments: Arguments, options: dict[str, Any]
) -> Any:
    from pfda_py.curves.charts.fitting import fit_chart
    from pfda_py.curves.charts.result import ChartResults
    from pfda_py.curves.results.result import CurveResults
    from pfda_py.curves.splines import with_detail
    from pfda_py.curves.steps import fit_curves

    with Progress(arguments.progress, "Fitting") as tick:
        tick()
        if is_dask(data):
            from pfda_py.curves.remote.driver import fit_remote

            return fit_remote(formula, data, arguments, tick, **options)
        design = build_design(formula, data, family=arguments.family, tick=tick, **options)
        if "lms" in design.encoding.families:
            return ChartResults(*fit_chart(design, arguments, tick), design)
        design = with_detail(design)
        return CurveResults(*fit_curves(design, arguments, tick), design)


def _is_on_curves(formula: ModelFormula, data: Any, driver: str | None) -> bool:
    if not formula.components:
        return False
    from pfda_py.surfaces.driver import is_on_curves

    return is_on_curves(formula, data, driver)


def _fit_visits(*parts: Any) -> Any:
    from pfda_py.scalar.visits.driver import fit_visits

    return fit_visits(*parts)


def _fit_scalar(design: ScalarDesign, arguments: Arguments) -> Any:
    from pfda_py.scalar.gfera.driver import fit_gfera
    from pfda_py.scalar.selection.flars.driver import fit_flars
    from pfda_py.scalar.selection.group_lasso.driver import fit_group_lasso

    drivers = {"gfera": fit_gfera, "flars": fit_flars, "group.lasso": fit_group_lasso}
    return drivers[design.driver](design, arguments)
