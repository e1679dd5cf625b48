"""From a formula of scalars with ``gp()`` or ``ar1()`` to its result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pfda_py.call import Arguments
from pfda_py.curves.core.fit import Settings
from pfda_py.design.columns.variable import checked_context, function_names
from pfda_py.design.scalar.build import read_scalar_design
from pfda_py.formula import ModelFormula
from pfda_py.formula.visits import without_lags
from pfda_py.scalar.arguments import refuse_unused, require_gaussian
from pfda_py.scalar.families import GAUSSIAN
from pfda_py.scalar.model import Fitted, prepare
from pfda_py.scalar.regression import regress
from pfda_py.scalar.visits.autoregression import fit_ar1
from pfda_py.scalar.visits.interpolation import Lag, with_lags
from pfda_py.scalar.visits.result import AutoregressionResults, MixedResults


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
    require_gaussian(design, arguments.family, "For others, fit a curve: y ~ t %|% id.")
    model, matrix, notes = prepare(design, arguments, GAUSSIAN, Settings())
    fitted, width, lost = Fitted.of(design.cases, matrix), matrix.shape[1], design.lost_subjects
    visits = fitted, tuple(lag.read(data).dropna().infer_objects() for lag in lags)
    if driver == "ar1":
        estimate, process = fit_ar1(model, fitted, lost, notes)
        return AutoregressionResults(model, estimate, process, lags, visits)
    estimate = regress(fitted, np.arange(width), np.zeros(width), lost, tuple(notes))
    return MixedResults(model, estimate, lags, visits)
