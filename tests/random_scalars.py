"""Tiny and often degenerate problems with a scalar response."""

import warnings

import numpy as np
import pandas as pd

from pfda_py import PfdaError, fcca, pfda

MODELS = [
    ("gfera", "y ~ curve(x) + t %|% id"),
    ("gfera", "y ~ curve(x) + curve(v) + a + g + t %|% id"),
    ("gfera", "y ~ block(a, b) + t %|% id"),
    ("gfera", "y ~ curve(x) + gp(a, by=p) + t %|% id"),
    ("flars", "y ~ curve(x) + a + b + g + t %|% id"),
    ("flars", "y ~ curve(x) + b + gp(a, by=p) + t %|% id"),
    ("group.lasso", "y ~ curve(x) + block(a, b) + g + t %|% id"),
    ("fcca", "curve(x) ~ curve(v) + t %|% id"),
    ("fcca", "y ~ curve(x) + a + t %|% id"),
]
FAMILIES = ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian"]
OPTIONS = {
    "gfera": [{}, {}, {"penalties": 0}, {"basis": "fourier"}, {"penalties": 1}],
    "flars": [{}, {"control": {"stop": "CV"}}, {"control": {"representation": "points"}}],
    "group.lasso": [{"penalties": (None, 1)}, {"penalties": (0.1, 0)}],
    "fcca": [{}, {"k": 1, "penalties": (0, 0)}, {"penalties": (1, 1)}],
}


def random_problem(seed):
    """A driver, a formula, data and arguments."""
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 3, 5, 8, 14])
    ids = np.repeat(np.arange(n), rng.integers(rng.choice([1, 3]), rng.choice([4, 9]), n))

    def column(size):
        values = rng.standard_t(rng.choice([1, 30]), size)
        kinds = [values, values, values.round(), np.arange(size) % 4.0]
        values = kinds[rng.integers(4)] * 10.0 ** rng.integers(-6, 7)
        return np.where(rng.random(size) < rng.choice([0, 0, 0.2]), np.nan, values)

    driver, formula = MODELS[seed % len(MODELS)]
    options = dict(OPTIONS[driver][rng.integers(len(OPTIONS[driver]))])
    options["control"] = options.get("control", {}) | {"max_iterations": 10}
    y = column(n)
    if driver == "gfera" and "gp" not in formula:
        family = options["family"] = FAMILIES[rng.integers(len(FAMILIES))]
        shapes = {"gaussian": y, "binomial": y > 0, "poisson": np.abs(y).round()}
        y = shapes.get(family, np.abs(y) + np.abs(y[0]))
    scalars = {"y": y, "a": column(n), "b": column(n), "g": rng.choice(["m", "f"], n)}
    data = pd.DataFrame({name: column(len(ids)) for name in "txv"})
    data = data.assign(id=ids, p=ids // 3, **{name: each[ids] for name, each in scalars.items()})
    return driver, formula, data, options


def check_random_problem(seed):
    """Whether the problem was fitted; it fails unless the results are finite or it was refused."""
    driver, formula, data, options = random_problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            if driver == "fcca":
                fit = fcca(formula, data, progress=False, **options)
            else:
                fit = pfda(formula, data, driver=driver, progress=False, **options)
        except PfdaError:
            return False
        if driver == "fcca":
            tables = [fit.correlations, fit.scores, fit.weight_curves("x")]
        else:
            tables = [[fit.aic], fit.params, fit.bse, fit.fittedvalues]
            tables += [fit.predict(data)[fit.fittedvalues.index]]
            tables += [fit.get_prediction().summary_frame()["mean_se"]]
            tables += [fit.coefficient_curve("x")] if "curve" in formula else []
        assert [np.isfinite(np.asarray(table)).all() for table in tables] == [True] * len(tables)
        assert str(fit.summary())
    return True
