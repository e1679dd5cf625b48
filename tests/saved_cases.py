"""A small fit of each driver, and what it must still say after it is saved and opened.

Run this file to write the fixtures of a new format version. Never rewrite those of a released one.
"""

import json
import warnings
from pathlib import Path

import cohorts
import numpy as np
import simulated
from schedules import with_errors

from pfda_py import fcca, pfda
from pfda_py.storage.archive import VERSION

FOLDER = Path(__file__).parent / "saved"
GRID = [0.1, 0.5, 0.9]


def _with_site(data):
    return data.assign(site=np.array(["north", "south", "west"])[data.id % 3])


def _curves(driver, extra="", **options):
    case = (simulated.SCENARIOS | simulated.FAMILIES | {"nested": simulated.nested})[driver](30)
    data = _with_site(case.data)
    plain = {"k": 1, "knots": 4, "errors": "independent", "family": case.family}
    return pfda(case.formula + extra, data, **plain | options), data


def _default():
    """With a wild value. Format 5 set it aside, and mixed three models."""
    data = with_errors("serial", 30, 2).eval("t = t / 10")
    data.loc[100, "y"] += 100
    with warnings.catch_warnings(action="ignore"):
        return pfda("y ~ t %|% id + dose", data, knots=4), data


def _extended(formula, data, **options):
    with warnings.catch_warnings(action="ignore"):
        return pfda(formula, data, k=1, knots=3, **options), data


def _scalar(function, formula, **options):
    data = simulated.hwang(48).draw("gaussian", np.random.default_rng(0))
    data = _with_site(data[data.index % 5 == 0])
    data = data.assign(
        a=np.sin(data.id), b=np.cos(data.id), weeks=data.id // 8, patient=data.id % 8
    )
    return function(formula, data, knots=4, **options), data


def _refit(fit, data):
    return fit.refit(), data


def _visits(formula):
    data = simulated.weekly(10).query("week % 3 > 0")
    return pfda(formula, data), data


CASES = {
    "single.continuous": lambda: _curves(
        "single.continuous",
        " + s(t, by=site) + poly(id, 2)",
        k=None,
        knots=None,
        errors=("serial", "varying", "robust"),
    ),
    "default": _default,
    "single.binary": lambda: _curves("single.binary", basis="fourier", knots=3),
    "dual.continuous": lambda: _curves("dual.continuous", " + C(site, contr.sum)", df=(4, 4)),
    "dual.mixed": lambda: _curves("dual.mixed", " + scale(id)"),
    "additive": lambda: _curves("additive", " + bs(id, df=4)"),
    "multivariate": lambda: _curves("multivariate", basis="gaussian", knots=5),
    "gfera": lambda: _scalar(
        pfda, "np.exp(y) ~ curve(x1) + block(a, b) + site + t %|% id", family="poisson"
    ),
    "flars": lambda: _scalar(pfda, "y ~ . + t %|% id + gp(weeks, by=patient)", driver="flars"),
    "group.lasso": lambda: _scalar(
        pfda,
        "y ~ . + t %|% id",
        driver="group.lasso",
        penalties=(0.1, 1),
        control={"representation": "points"},
    ),
    "fcca": lambda: _scalar(fcca, "curve(x1) ~ curve(x2) + t %|% id"),
    **{name: lambda name=name: _curves(name, k=2) for name in simulated.FAMILIES},
    "nested": lambda: _curves("nested"),
    "event": lambda: _extended(
        "y %&% Surv(time, status) ~ t %|% id + arm",
        cohorts.with_event(60, 0).eval("t = t / 8").eval("time = time / 8"),
    ),
    "classes": lambda: _extended(
        "y ~ t %|% id", cohorts.in_classes(60, 0), classes=2, membership="male"
    ),
    "spread": lambda: _curves("negative_binomial", " + site", spread="site"),
    "centres": lambda: _curves("single.continuous", " + (1 | site)"),
    "refit": lambda: _refit(*_scalar(pfda, "y ~ . + t %|% id", driver="flars")),
    "mixed": lambda: _visits("y ~ lag(z, week, by=id) + gp(week, by=id)"),
    "ar1": lambda: _visits("y ~ z + ar1(week, by=id)"),
}
SINCE = (
    dict.fromkeys([*simulated.FAMILIES, "nested", "refit", "mixed", "ar1"], 3)
    | dict.fromkeys(["default", "event", "classes"], 5)
    | dict.fromkeys(["spread", "centres"], 6)
)
# From format 5 on, these few are kept as fixtures.
KEPT = ("default", "dual.mixed", "nested", "event", "classes", "gfera", "spread", "centres")


def of_the_model(fit, new):
    """Numbers that need no fitted subject. `new` holds strangers, with responses."""
    if fit.driver == "fcca":
        return {"scores": fit.transform(new), "weights": fit.weight_curves("x1", [10, 50])}
    numbers = {"statistics": [fit.llf, fit.aic, fit.edf], "params": fit.params, "bse": fit.bse}
    if fit.driver in ("mixed", "ar1"):
        return numbers | {"given": fit.get_prediction(new, given=new).summary_frame().dropna()}
    if not hasattr(fit, "mean_curve"):
        band = fit.coefficient_curve("x1", [10, 50], simultaneous=True)
        return numbers | {"band": band, "new": fit.get_prediction(new).summary_frame()}
    of, response = fit.model.block_names[-1], np.atleast_1d(fit.model.endog_names)[-1]
    if fit.model.event:
        numbers["risks"] = fit.predict_risk(new, horizon=0.1, landmark=0.5)
    if fit.model.classes:
        numbers |= {"classes": fit.classify(new), "curves": fit.class_curves(GRID)}
    return numbers | {
        "mean": fit.mean_curve(GRID, of=of, simultaneous=True, covariates="zero"),
        "components": fit.component_curves(GRID, of=of),
        "new": _numbers(fit.get_prediction(new, of=response)),
        "given": _numbers(fit.get_prediction(new, given=new, of=response)),
        "scores": fit.transform(new),
    }


def _numbers(prediction):
    return prediction.summary_frame().select_dtypes("number")


def of_the_subjects(fit):
    """Numbers that come from the fitted subjects."""
    names = [name for name in ("scores", "fittedvalues", "resid") if hasattr(type(fit), name)]
    return {f"fitted {name}": getattr(fit, name)[:5] for name in names}


def strangers(data):
    new = data[data.id.isin([1, 2])]
    return new.assign(id=new.id + 0.5, patient=-1, school=-1)


def as_lists(numbers):
    return {name: np.ravel(values).astype(float).tolist() for name, values in numbers.items()}


if __name__ == "__main__":
    (FOLDER / str(VERSION)).mkdir(exist_ok=True)
    for name in KEPT:
        fit, data = CASES[name]()
        path, new = FOLDER / str(VERSION) / f"{name}.pfda", strangers(data)
        fit.save(path)
        numbers = as_lists(of_the_model(fit, new) | of_the_subjects(fit))
        path.with_suffix(".json").write_text(
            json.dumps({"new": new.to_dict("list"), "numbers": numbers})
        )
