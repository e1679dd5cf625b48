"""From a formula of scalars with ``gp()`` or ``ar1()`` to its result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfda_py.call import Arguments
from pfda_py.curves.core.fit import Settings
from pfda_py.design.columns.variable import checked_context, function_names
from pfda_py.design.scalar.build import read_scalar_design
from pfda_py.errors import DataError, PfdaError
from pfda_py.formula import ModelFormula
from pfda_py.formula.visits import without_lags
from pfda_py.scalar.arguments import refuse_unused
from pfda_py.scalar.families import Family
from pfda_py.scalar.model import Fitted, prepare
from pfda_py.scalar.regression import regress
from pfda_py.scalar.visits.autoregression import fit_ar1
from pfda_py.scalar.visits.lags import Lag, with_lags
from pfda_py.scalar.visits.result import AutoregressionResults, MixedResults

_LINEAR = Family("gaussian", "Identity")


def fit_visits(
    formula: ModelFormula,
    data: Any,
    driver: str,
    arguments: Arguments,
    missing: str,
    context: Mapping[str, Any] | None,
) -> MixedResults:
    """Fit a model with a row a visit, by the "mixed" or the "ar1" `driver`."""
    refuse_unused(arguments, driver, ("family",), ())
    context = checked_context(context)
    formula, terms = without_lags(formula, function_names(context))
    lags = tuple(Lag.learn(term, data, context) for term in terms)
    design = read_scalar_design(formula, with_lags(lags, data), driver, missing, context, None)
    if design.encoding.levels is not None and arguments.family is None:
        raise DataError(
            f"{design.encoding.response_name!r} is binary. Fit it as a curve, y ~ t %|% id, or as "
            "the numbers 0 and 1 with family='gaussian'."
        )
    if Family.read(arguments.family, binary=False) != _LINEAR:
        raise PfdaError(f"The {driver} driver is Gaussian. For other families, write y ~ t %|% id.")
    model, matrix, notes = prepare(design, arguments, _LINEAR, Settings())
    fitted, width = Fitted.of(design.cases, matrix), matrix.shape[1]
    visits = fitted, tuple(lag.read(data).dropna().infer_objects() for lag in lags)
    if driver == "ar1":
        return AutoregressionResults(
            model, *fit_ar1(model, fitted, design.lost_subjects, notes), lags, visits
        )
    estimate = regress(
        fitted, np.arange(width), np.zeros(width), design.lost_subjects, tuple(notes)
    )
    return MixedResults(model, estimate, lags, visits)
