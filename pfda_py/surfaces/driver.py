"""From a formula with ``curve()`` and a response that varies to a fitted curve model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.curves.model import settings_of
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import locate_labels
from pfda_py.design.columns.table import listed, read_table
from pfda_py.design.scalar.build import read_scalar_design
from pfda_py.design.scalar.subjects import comparable
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.formula import Curve, Expression, ModelFormula, Term
from pfda_py.scalar.splines import choose_bases
from pfda_py.surfaces.result import SurfaceResults
from pfda_py.surfaces.scores import Observed, PrincipalScores, with_scores

# Intervals hold with five subjects for each coefficient (Vittinghoff and McCulloch, 2007).
SUBJECTS_A_SCORE = 5
# A response that changes in fewer of the subjects is a scalar with mistakes, which are reported,
# unless a curve driver is named.
_LEAST_VARYING = 0.1


def is_on_curves(formula: ModelFormula, data: Any, driver: str | None) -> bool:
    """Whether there is a ``curve()`` term, and the response changes along subjects' domains."""
    has_curve = any(isinstance(term, Curve) for term in formula.components)
    if not has_curve or formula.gp or not (driver is None or str(driver).startswith("single")):
        return False
    ids, domain = formula.subject_columns, formula.domain_expressions[0].syntax.names
    response = formula.response_expressions[0].syntax.names
    table = read_table(data, [*ids, *domain, *response])
    if not (times := [name for name in domain if name in table.columns]) or not len(table.index):
        return False
    subjects = read_ids(table, ids).codes
    for name in filter(table.columns.__contains__, response):
        values, present = comparable(table[name], name)
        present = present & (subjects >= 0)
        codes = pd.Series(pd.factorize(values[present])[0])
        if codes.groupby(subjects[present]).nunique().le(1).all():
            continue
        # An outcome of each of a subject's visits has the same average at every point.
        keys = [subjects[present], *(table[time].to_numpy()[present] for time in times)]
        by_subject = codes.groupby(keys).mean().groupby(level=0)
        varying = (by_subject.nunique() > 1).sum()
        if driver or varying > max(_LEAST_VARYING * (by_subject.size() > 1).sum(), 1):
            return True
    return False


def without_curves(formula: ModelFormula) -> ModelFormula:
    """The curve model of the response and the other terms."""
    return replace(formula, components=(), is_scalar=False)


def fit_on_curves(
    formula: ModelFormula,
    data: Any,
    arguments: Arguments,
    options: dict[str, Any],
    fit_curves: Callable[..., Any],
) -> Any:
    """Score the predictors, and let `fit_curves` give each score a smooth coefficient."""
    _check_supported(formula, arguments)
    _check_distinct(formula, data)
    alone = replace(formula, response_expressions=(), covariates=(), membership=(), spread=None)
    design = read_scalar_design(alone, data, "gfera", "drop", options["context"], None)
    encoding, cases = design.encoding, design.cases
    observed = tuple(Observed(cases.ids, curve) for curve in cases.curves)
    most = _most_scores(formula, data, observed)
    settings, choices = (
        settings_of(arguments.control),
        choose_bases(design, Arguments(), adapt=True),
    )
    predictors = tuple(
        PrincipalScores.learn(encoding.restricted([name]), choice, curve.values, settings, most)
        for name, choice, curve in zip(encoding.curve_names, choices, cases.curves, strict=True)
    )
    frame, lacking = with_scores(data, predictors, [[each] for each in observed])
    for name, ids in lacking.items():
        fault = f"The curve {name!r} has no value for {ids.name} {listed(ids)}"
        if options["missing"] == "raise":
            raise DataError(f"{fault}. Give it some, or pass missing='drop'.")
        warn(f"{fault}. Such subjects are left out.")
    terms = (*formula.covariates, *_score_terms(formula, predictors))
    fit = fit_curves(replace(without_curves(formula), covariates=terms), frame, arguments, options)
    model, estimate, rows = fit._parts
    return SurfaceResults(model, estimate, rows, predictors, observed)


def _most_scores(formula: ModelFormula, data: Any, observed: tuple[Observed, ...]) -> int:
    """How many scores of each predictor the subjects with a response and every predictor bear."""
    ids, response = formula.subject_columns, formula.response_expressions[0].syntax.names
    table = read_table(data, [*ids, *response])
    subjects = read_ids(table, ids)
    present = [comparable(table[name], name)[1] for name in response if name in table.columns]
    usable = np.unique(subjects.codes[np.any(present, axis=0) & (subjects.codes >= 0)])
    for each in observed:
        usable = np.intersect1d(
            usable, locate_labels(subjects.values, each.ids)[each.curve.subjects]
        )
    if len(usable) < SUBJECTS_A_SCORE:
        raise DataError(
            f"Only {len(usable)} subject(s) have values of {formula.responses[0]!r} and of every "
            f"predictor curve. A surface needs at least {SUBJECTS_A_SCORE}."
        )
    return max(len(usable) // (SUBJECTS_A_SCORE * len(observed)), 1)


def _score_terms(formula: ModelFormula, predictors: tuple[PrincipalScores, ...]) -> list[Term]:
    """What ``s(t, by=score)`` stands for, under the name of each score."""
    domain, terms = formula.domain_expressions[0], []
    for name in (name for predictor in predictors for name in predictor.columns):
        score = Expression.of_column(name, domain.place)
        terms += [Term((score,), name), Term((score, domain), name, smooth=True)]
    return terms


def _check_supported(formula: ModelFormula, arguments: Arguments) -> None:
    others = {
        "block() or `.`": not all(isinstance(term, Curve) for term in formula.components),
        "two levels": formula.n_outer > 0,
        "classes": arguments.classes is not None,
        "covariance": arguments.covariance is not None,
        "method='classic'": arguments.method == "classic",
    }
    for what in filter(others.__getitem__, others):
        raise PfdaError(
            f"{formula.responses[0]!r} changes within subjects, so this is a regression of curves "
            f"on curves. That cannot be combined with {what}."
        )


def _check_distinct(formula: ModelFormula, data: Any) -> None:
    """Refuse a predictor that is computed from the response alone, or from a copy of it."""
    response = formula.response_expressions[0].syntax.names
    for value in (term.value for term in formula.components if isinstance(term, Curve)):
        columns = read_table(data, [*response, *value.syntax.names]).columns
        values = {name: comparable(column, name) for name, column in columns.items()}
        own = [values[name] for name in response if name in values]
        read = [values[name] for name in value.syntax.names if name in values]
        if read and all(any(_is_copy(*column, *other) for other in own) for column in read):
            raise value.place.error(
                "This curve is the response, or the response on another scale, and cannot "
                "predict itself."
            )


def _is_copy(values: Array, present: Array, others: Array, others_present: Array) -> bool:
    """Whether most values have another in their row, and both sort alike or in reverse."""
    both = present & others_present
    if 2 * both.sum() <= present.sum():
        return False
    ranks, other_ranks = (pd.factorize(each[both], sort=True)[0] for each in (values, others))
    same = (ranks == other_ranks).all() or (ranks == other_ranks.max() - other_ranks).all()
    return bool(same and ranks.any())
