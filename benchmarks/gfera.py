"""The simulation studies of Hwang et al. (2013), the coverage of gfera's bands, and Tecator.

Usage: python benchmarks/gfera.py [data sets a cell]
"""

from common import timed, verdict

# isort: split
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from simulated import HWANG_BASIS, HWANG_PARAMS, HWANG_POINTS, Regression, hwang

from pfda_py import datasets, pfda

NAMES = ["a0", "a1", "a2"]
# Mean squared errors in tables 1 and 2.
PUBLISHED = {
    ("gaussian", 50): (0.0127, 0.0133, 0.0169),
    ("gaussian", 100): (0.0059, 0.0069, 0.0063),
    ("gaussian", 200): (0.0029, 0.0024, 0.0038),
    ("gaussian", 500): (0.0011, 0.0012, 0.0011),
    ("binomial", 50): (0.1437, 0.2432, 0.1655),
    ("binomial", 100): (0.0543, 0.1140, 0.1330),
    ("binomial", 200): (0.0279, 0.0482, 0.0435),
    ("binomial", 500): (0.0117, 0.0125, 0.0159),
}


def two_step(case: Regression, data: pd.DataFrame, family: sm.families.Family) -> np.ndarray:
    """A GLM on each curve's first principal component."""
    columns = [np.ones(len(case.scores))]
    for name in ("x1", "x2"):
        table = data[name].to_numpy().reshape(len(case.scores), -1)
        first = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)[0][:, 0]
        columns.append(first / first.std())
    return sm.GLM(data.y.to_numpy()[::100], np.column_stack(columns), family).fit().params


def one_data_set(family: str, subjects: int, seed: int) -> dict[str, float]:
    case = hwang(subjects, seed)
    data = case.draw(family, np.random.default_rng([subjects, seed]))
    fit, inside = pfda(case.formula, data, progress=False), {}
    # A loading and its weights can change sign together, so both are compared up to that sign.
    flips = np.append(1, np.sign(fit.params.to_numpy() * HWANG_PARAMS)[1:])
    params = HWANG_PARAMS * flips
    for simultaneous in (False, True):
        bands = [fit.weight_curve(x, HWANG_POINTS, simultaneous=simultaneous) for x in ("x1", "x2")]
        truths = flips[1:, None] * case.weights @ HWANG_BASIS(HWANG_POINTS).T
        inside[simultaneous] = np.array(
            [(b.lower <= w) & (w <= b.upper) for b, w in zip(bands, truths, strict=True)]
        )
    bounds = fit.conf_int()
    return dict(zip(NAMES, (fit.params - params) ** 2, strict=True)) | {
        "two-step a1, a2": np.mean((abs(two_step(case, data, fit.family)) - abs(params))[1:] ** 2),
        "sign flipped": np.mean(flips[1:] < 0),
        "intervals": np.mean((bounds[0] <= params) & (bounds[1] >= params)),
        "bands": inside[False].mean(),
        "simultaneous": inside[True].all(axis=1).mean(),
    }


def simulations(count: int) -> None:
    run = Parallel(n_jobs=-1)
    table = pd.DataFrame(
        {
            cell: pd.DataFrame(run(delayed(one_data_set)(*cell, s) for s in range(count))).mean()
            for cell in PUBLISHED
        }
    ).T
    published = pd.DataFrame(PUBLISHED, NAMES).T
    print(published.add_prefix("published ").join(table).round(4).to_string())
    ratios = (table[NAMES] / published).to_numpy()
    mean, coverage = np.exp(np.log(ratios).mean()), table.xs(100, level=1)
    verdict(f"worst ratio {ratios.max():.2f}, at most 1.5", ratios.max() <= 1.5)
    verdict(f"geometric mean {mean:.2f}, at most 1.1", mean <= 1.1)
    beaten = (table[["a1", "a2"]].mean(axis=1) < table["two-step a1, a2"]).drop(("binomial", 50))
    verdict("the two-step approach is beaten, as in the paper bar binomial at 50", beaten.all())
    pointwise = coverage[["intervals", "bands"]].stack().between(0.92, 0.98).all()
    verdict("coverage at 100 subjects", pointwise and coverage.simultaneous.min() >= 0.9)


def tecator() -> None:
    data = datasets.load("tecator")
    last = data["sample"].isin(data["sample"].unique()[172:])
    fit = pfda("fat ~ curve(absorbance) + wavelength %|% sample", data[~last])
    errors = fit.predict(data[last]) - data[last].groupby("sample").fat.first()
    error = np.sqrt(np.mean(errors**2))
    verdict(f"Tecator fat: error {error:.3f}, at most 2.65", error <= 2.65)


def timings() -> None:
    for family in ("gaussian", "binomial"):
        for subjects in (500, 5000, 50_000):
            case = hwang(subjects)
            data = case.draw(family, np.random.default_rng(0))
            seconds = timed(pfda, case.formula, data, progress=False)[1]
            print(f"{family}, {subjects} subjects: {seconds:.2f} s")


if __name__ == "__main__":
    tecator()
    timings()
    simulations(int(sys.argv[1]) if sys.argv[1:] else 300)
