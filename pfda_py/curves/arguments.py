"""The gateway's `k`, `penalties`, `df` and `method` arguments, read into a request."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import TransformedBasis
from pfda_py.basis.diagonal import Diagonal
from pfda_py.call import Arguments
from pfda_py.checks import whole_number
from pfda_py.control import LARS, STOCHASTIC, Control
from pfda_py.curves.core.errors.model import PARTS
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.drivers import driver_named
from pfda_py.curves.drivers.multivariate import Multivariate
from pfda_py.curves.model import CurveModel
from pfda_py.curves.tuning.errors import possible_parts
from pfda_py.curves.tuning.request import Request
from pfda_py.curves.tuning.search import most_components
from pfda_py.design import Design
from pfda_py.design.curves.shapes import Shapes
from pfda_py.errors import PfdaError, check_choice, warn

_AUTO_SERIAL = {"auto", "serial"}


def make_request(
    arguments: Arguments, model: CurveModel, sample: Sample, settings: Settings
) -> Request:
    """Check the arguments and put them on the standardised scale."""
    method, control = method_of(arguments), arguments.control
    units, df = model.penalty_units(method), None
    if arguments.penalties is None and arguments.df is not None:
        df = _table("df", arguments.df, units.shape)
        penalties = _from_df(df, model, sample, method)
    else:
        penalties = _table("penalties", arguments.penalties, units.shape) * units
    if method == "marginal":
        penalties[:, 0] = np.where(np.isnan(penalties[:, 0]), _at_visits(model), penalties[:, 0])
    start = _start(control, np.isnan(penalties)) * units
    score = control.cv_score or driver_named(model.driver).cv_score
    share = _share(arguments.k, model)
    counts = _counts(None if share else arguments.k, model, sample)
    errors = _errors(arguments, model, penalties)
    settings = replace(settings, bounds_mean_penalty=method == "marginal")
    reconstruct = score == "reconstruction"
    return Request(
        method,
        counts,
        penalties,
        start,
        control,
        settings,
        reconstruct,
        errors=errors,
        df=df,
        share=share,
    )


def _at_visits(model: CurveModel) -> list[float]:
    """A negligible penalty for each mean that stands in for a factor of visits; otherwise NaN.

    A penalty of zero would also switch other defaults off.
    """
    visits, tiny = Shapes(model.encoding).free_visits, np.sqrt(np.finfo(float).eps)
    return [
        tiny / b.roughness.max()
        if isinstance(model.bases[b.domain], TransformedBasis) and b.size == visits(b.domain) > 2
        else np.nan
        for b in model.structure.blocks
    ]


def _errors(arguments: Arguments, model: CurveModel, penalties: Array) -> tuple[str, ...] | None:
    """The parts of the error model, or None for the default."""
    named, classic = _named_errors(arguments), method_of(arguments) == "classic"
    possible = possible_parts(model.structure)
    drawn = model.structure.discrete.any() and arguments.control.changed(*STOCHASTIC)
    if not named:
        return () if classic or drawn or not penalties[:, 1:].all() else None
    if named == ("independent",):
        return ()
    if classic or drawn:
        route = "method='classic'" if classic else "The stochastic approximation"
        raise PfdaError(f"{route} fits independent errors only. Leave it out, or leave out errors.")
    if named == ("auto",) or (set(named) == _AUTO_SERIAL and "serial" in possible):
        return None
    if not possible:
        raise PfdaError(
            f"errors={arguments.errors!r} is not built for the {model.driver} driver with a "
            "discrete or censored response. Leave it out."
        )
    for part in (part for part in named if part not in (*possible, "auto")):
        others, nested = " or ".join(map(repr, possible)), model.structure.n_levels > 1
        raise PfdaError(
            f"errors={part!r} is not built for the {model.driver} driver"
            f"{' with two levels' * nested}, which takes {others}. Leave it out."
        )
    return tuple(part for part in PARTS if part in named)


def is_robust(arguments: Arguments) -> bool:
    """Whether the fit down-weights wild values."""
    return "robust" in _named_errors(arguments)


def _named_errors(arguments: Arguments) -> tuple[str, ...]:
    given = arguments.errors
    if given is None:
        return ()
    named = tuple(given) if isinstance(given, tuple | list | set | frozenset) else (given,)
    for name in named:
        check_choice("errors", name, ("auto", "independent", *PARTS))
    if len(named) > 1 and not (set(named) <= set(PARTS) or set(named) == _AUTO_SERIAL):
        raise PfdaError(f"errors={given!r}: 'auto' and 'independent' each stand alone.")
    return named or ("independent",)


def for_estimators(arguments: Arguments, design: Design) -> Arguments:
    """Refuse the estimators of Redd (2010) to the models that they do not know."""
    families = design.encoding.families
    novel = bool(
        design.rows.clusters
        or design.encoding.extras.limits
        or "logit" in design.encoding.links
        or set(families) - {"gaussian", "binomial"}
    )
    if arguments.control.changed(*STOCHASTIC) and (novel or families.count("binomial") > 1):
        raise PfdaError(
            "The stochastic approximation fits one binary probit, alone or beside Gaussian ones, "
            "on one level. Leave out the binary controls."
        )
    if novel and arguments.method == "classic":
        raise PfdaError(
            "method='classic' fits Gaussian responses and binary probits, on one level only. Leave "
            "it out."
        )
    return replace(arguments, method=arguments.method or "marginal") if novel else arguments


def warn_of_unused(arguments: Arguments, design: Design) -> None:
    """Name each argument and control that has no effect on this call."""
    control = arguments.control
    if arguments.penalties is not None and arguments.df is not None:
        warn("Both penalties and df were given: df is not used.")
    scopes: list[tuple[str, object, Sequence[str]]] = [
        ("method='classic'", method_of(arguments) == "classic", ["optim_method"]),
        ("penalty_method='CV'", control.penalty_method == "CV", ["nfolds", "cv_score"]),
        ("the multivariate driver", driver_named(design.driver).controls, Multivariate.controls),
        ("covariance=", arguments.covariance, ["ddf", "reml"]),
        ("models with components", not arguments.covariance, ["penalty_method", "nknots"]),
        ("a scalar response", False, ["groups"]),
        ("selection among curves and scalars", False, ["representation"]),
        ("selection among curves and scalars", False, list(LARS)),
        ("a binary response", "binomial" in design.encoding.families, list(STOCHASTIC)),
        (
            "cross-validation, annealing and the stochastic approximation",
            control.penalty_method == "CV"
            or control.optim_method == "SANN"
            or control.changed(*STOCHASTIC),
            ["seed"],
        ),
    ]
    for scope, applies, names in scopes:
        for name in [] if applies else control.changed(*names):
            warn(f"{name} is not used: it applies to {scope}.")


def check_smooths(arguments: Arguments, design: Design) -> None:
    """Refuse smooth terms to the estimators that cannot tune them."""
    drawn = "binomial" in design.encoding.families and arguments.control.changed(*STOCHASTIC)
    for term in design.encoding.covariates.smooths:
        if drawn or method_of(arguments) == "classic":
            cure = "leave out the binary controls" if drawn else "add method='marginal'"
            raise PfdaError(f"{term} is tuned by the default estimator alone: {cure}.")


def method_of(arguments: Arguments) -> str:
    """The estimator that the call names or implies."""
    if arguments.method is not None:
        check_choice("method", arguments.method, ("marginal", "classic"))
        return arguments.method
    if _named_errors(arguments) not in ((), ("independent",)):
        return "marginal"
    given = (arguments.penalties, arguments.df, arguments.control.penalty_method)
    return "marginal" if all(value is None for value in given) else "classic"


def is_penalised(arguments: Arguments) -> bool:
    """Whether no penalty is given as zero."""
    cells = np.array(arguments.penalties, dtype=object).ravel()
    return not any(isinstance(cell, Real) and cell == 0 for cell in cells)


def _share(k: Any, model: CurveModel) -> float | None:
    """The share of the variance that `k` asks for, if it lies between 0 and 1."""
    if not (isinstance(k, float | np.floating) and 0 < k < 1):
        return None
    if model.structure.n_sets > 1:
        raise PfdaError(
            f"k={k:g} asks for a share of one covariance, but this model has components for each "
            f"of {list(model.set_names)}. Give their numbers, or leave out k."
        )
    return float(k)


def _counts(k: Any, model: CurveModel, sample: Sample) -> tuple[int | None, ...]:
    """One k for each score set. With two levels, a pair is (outer, inner) for every response."""
    limits, prior = most_components(sample), model.structure.prior
    given = list(k) if hasattr(k, "__len__") and not isinstance(k, str) else [k] * len(limits)
    if len(given) == prior.n_levels > 1:
        given = [given[each.level] for each in prior.sets]
    if len(given) != len(limits):
        forms = {1: "one number", 2: "a number or a pair"}
        form = forms.get(len(limits), f"a number, or one for each of {list(model.set_names)},")
        raise PfdaError(f"k must be {form} for the {model.driver} driver, not {k!r}.")
    counts = tuple(
        None if pd.isna(n) is True else whole_number("k", n, fewest)
        for n, fewest in zip(given, prior.fewest, strict=True)
    )
    owners = sample.counted.owners(model.structure)
    for count, limit, rank, n in zip(counts, limits, sample.ranks, owners, strict=True):
        if count is not None and count > limit:
            raise PfdaError(
                f"k={count} is too large: {rank} basis functions that the visits determine and "
                f"{n} {'subjects' if n == sample.n_subjects else 'clusters'} allow at most "
                f"{limit} components."
            )
    return counts


def _table(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Read penalties or df as a row a block, with NaN where they are open."""
    blocks, width = shape
    form = "(mean, components)" + " or (mean, outer, inner)" * (width == 3)
    if blocks > 1:
        form += f", all {blocks} means and then all components, or a {blocks} x {width} array"
    try:
        cells = np.array(value, dtype=object)
        table = np.where(pd.isna(cells), np.nan, cells).astype(float)
    except (TypeError, ValueError):
        raise PfdaError(f"{name} must be numbers or None, as {form}; got {value!r}.") from None
    if table.shape == (2,):
        table = table[np.minimum(np.arange(width), 1)]
    elif table.shape == (width * blocks,):
        table = table.reshape(width, blocks).T
    if table.shape not in ((), (width,), shape):
        raise PfdaError(f"{name} must be {form}; got {value!r}.")
    if (table < 0).any() or np.isinf(table).any():
        raise PfdaError(f"{name} must be finite and not negative; got {value!r}.")
    return np.broadcast_to(table, shape).copy()


def _from_df(df: Array, model: CurveModel, sample: Sample, method: str) -> Array:
    """Invert trace((B'B + penalty K)^-1 B'B): in the user's units for classic, as R does."""
    penalties, units = np.full(df.shape, np.nan), model.penalty_units(method)
    for b, kind in zip(*np.nonzero(~np.isnan(df)), strict=True):
        block = model.structure.blocks[b]
        penalties[b, kind] = _penalty_for(df[b, kind], sample.gram(b), block.roughness)
        if method == "classic":
            penalties[b, kind] *= units[b, kind] / block.length
    return penalties


def _penalty_for(df: float, gram: Array, roughness: Array) -> float:
    values, vectors = np.linalg.eigh(gram)
    design = (vectors * np.sqrt(values * (values > 1e-13 * values.max()))).T
    problem = Diagonal.of(design, np.diag(np.sqrt(roughness)))
    if 1 <= df < (least := np.count_nonzero(problem.roughness == 0)):
        warn(f"df={df:g} gives a straight line, which has {least}: no penalty removes a slope.")
        df = float(least)
    return problem.penalty_for(df)


def _start(control: Control, free: Array) -> Array:
    start = np.full(free.shape, np.nan)
    if control.optim_start is not None:
        values, count = np.asarray(control.optim_start), int(free.sum())
        if count == 0 or len(values) not in (1, count):
            raise PfdaError(f"optim_start has {len(values)} values for {count} open penalties.")
        start.T[free.T] = values
    return start
