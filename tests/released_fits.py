"""Fits that a release made: default ones, which must still open, and calls that fix the model.

Run this file with a release importable, and its name as the argument, to record that release.
Never rewrite the record of a released one.
"""

import json
import sys
import warnings
from pathlib import Path

import simulated
from saved_cases import as_lists, of_the_model, of_the_subjects, strangers
from schedules import with_errors

from pfda_py import pfda

FOLDER = Path(__file__).parent / "released"
FIXED = {"k": 2, "knots": 5, "penalties": (0.1, 0.1), "method": "marginal"}


def _case(case, extra="", **options):
    return case.formula + extra, case.data, {"family": case.family} | options


def _serial(formula, **options):
    data = with_errors("serial", 30, 1).eval("t = t / 10")
    return formula, data.assign(w=1 + data.id % 3, arm=data.id % 2), options


DEFAULTS = {
    "groups": lambda: _serial("y ~ t %|% id + s(t, by=arm)", weights="w", knots=4),
    "logs": lambda: _serial("np.log(y + 20) ~ t %|% id + dose", knots=4),
    "paired": lambda: _case(simulated.paired(30), k=1, knots=4),
    "nested": lambda: _case(simulated.nested(30), k=1, knots=4),
}
FIXED_CALLS = {
    **{
        "-".join(errors): lambda errors=errors: _serial(
            "y ~ t %|% id + dose", errors=errors, **FIXED
        )
        for errors in [("independent",), ("serial",), ("varying",), ("serial", "varying")]
    },
    "classic": lambda: _serial("y ~ t %|% id + dose", k=2, df=(5, 5)),
    "paired": lambda: _case(simulated.paired(60), errors="independent", **FIXED),
    "nested": lambda: _case(simulated.nested(60), errors="independent", **FIXED),
    "binary": lambda: _case(simulated.binary(100), **FIXED),
    "counts": lambda: _case(simulated.poisson(60), **FIXED),
}


def fitted(case):
    formula, data, options = case()
    with warnings.catch_warnings(action="ignore"):
        return pfda(formula, data, **options), data


def numbers_of(fit, data):
    return as_lists(of_the_model(fit, strangers(data)) | of_the_subjects(fit))


if __name__ == "__main__":
    (folder := FOLDER / sys.argv[1]).mkdir()
    for name, case in DEFAULTS.items():
        fit, data = fitted(case)
        fit.save(folder / f"{name}.pfda")
        record = {"new": strangers(data).to_dict("list"), "numbers": numbers_of(fit, data)}
        (folder / f"{name}.json").write_text(json.dumps(record))
    calls = {name: numbers_of(*fitted(case)) for name, case in FIXED_CALLS.items()}
    (folder / "fixed_calls.json").write_text(json.dumps(calls))
