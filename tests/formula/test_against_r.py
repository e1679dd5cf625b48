"""Generated expressions and terms against R's model matrices: see benchmarks/r_formulas.py."""

import json

import numpy as np
from r_formulas import RECORD, ROWS, frame

from pfda_py.design.columns.table import read_table
from pfda_py.design.columns.variable import Variable
from pfda_py.design.covariates.matrix import learn_covariates
from pfda_py.errors import PfdaError, collected_warnings
from pfda_py.formula import parse_formula

DATA, IN_R = frame(), json.loads(RECORD.read_text())
PLACES = np.arange(1, ROWS + 1)
WEIGHTS = np.array([np.sin(PLACES), np.cos(np.sqrt(2) * PLACES)])
TABLE = read_table(DATA, list(DATA))


def matrix_of(formula):
    variables = [Variable.bind(each, TABLE, {}) for each in formula.factors]
    inputs = [each.inputs(TABLE) for each in variables]
    return learn_covariates(formula.covariates, variables, inputs, np.ones(ROWS, bool), {})[1]


def outcome(text, columns, fitted):
    with collected_warnings() as said:
        formula = parse_formula(f"y ~ {text}", scalar=True)
        try:
            matrix = matrix_of(formula)
        except PfdaError as error:
            return f"refused: {error}"
    found, whole = (WEIGHTS @ matrix).T, np.column_stack([np.ones(ROWS), matrix])
    ours = WEIGHTS @ whole @ np.linalg.lstsq(whole, DATA.y, rcond=None)[0]
    agrees = len(found) == len(columns) and np.allclose(ours, fitted, 1e-6, 1e-6)
    # The cells of an interaction may come in another order or coding; their names say which.
    crossed = "interaction" in text or len(formula.factors) > 1
    if agrees and (crossed or np.allclose(found, columns, 1e-6, 1e-6)):
        # Nesting may give R's fitted values from other coefficients.
        return "agrees" if all(each.startswith("%in%") for each in said) else f"needless: {said}"
    return "warned" if any(" R " in message for message in said) else "differs in silence"


def test_terms_mean_what_they_do_in_r_or_say_that_they_do_not():
    outcomes = {text: outcome(text, *values) for text, values in IN_R.items()}
    assert "as.integer(grade)" in outcomes.pop("as.numeric(grade)")
    assert {text: said for text, said in outcomes.items() if said not in ("agrees", "warned")} == {}
    assert list(outcomes.values()).count("agrees") > 350
    kept = ("as.numeric", "relevel", "contr.treatment", "flag", "I(w > 3)", "%in% g")
    for text in (text for text, said in outcomes.items() if said == "warned"):
        assert any(each in text for each in kept)
        assert not text.startswith("I(") or text.startswith("I(w > 3) ")
