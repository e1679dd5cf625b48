"""Functional LARS on the stroke data and on Cheng's (2016) scenario 7, and its speed.

An argument sets the number of replicates of scenario 7 (100). With `--cv`, cross-validation is
among the stopping rules that are compared, which takes ten times as long.
"""

from common import read, timed, verdict

# isort: split
import sys
import tracemalloc

import numpy as np
import pandas as pd

from pfda_py import Control, SelectionResults, datasets, pfda
from pfda_py.scalar.selection.flars.stopping import choose

TRUE = {"x1", "x2", "x3", "z1", "z2", "z3"}
WITH_CV = "--cv" in sys.argv
RULES = ["EBIC", "Cp", "AIC", "BIC", "distance", "AD"] + ["CV"] * WITH_CV
R_SECONDS = 3.0


def select(data: pd.DataFrame, **control: object) -> SelectionResults:
    return pfda("y ~ . + t %|% sample", data, driver="flars", control=control, progress=False)


def by_rule(fit: SelectionResults) -> dict[str, SelectionResults]:
    return {rule: fit.at_step(choose(rule, fit.path[rule].to_numpy())) for rule in RULES}


def errors(fit: SelectionResults, held: pd.DataFrame) -> pd.Series:
    return held.groupby("sample").y.first() - fit.predict(held)


def stroke() -> pd.Series:
    """Print the targets, and return each rule's error across the folds."""
    visits = read("data/stroke_visits.csv").rename(columns={"cahai": "y"}).drop(columns="visit")
    data = read("data/stroke_curves.csv.gz").merge(visits)
    folds, patients = data.pop("fold"), data.pop("patient")
    rows = []
    for fold in sorted(folds.unique()):
        train, held = data[folds != fold], data[folds == fold]
        if WITH_CV:
            fit = select(train.assign(patient=patients), stop="CV", groups="patient")
        else:
            fit = select(train)
        fits = by_rule(fit) | {step: fit.at_step(step) for step in range(10)}
        rows.append(pd.DataFrame({key: errors(each, held) for key, each in fits.items()}))
    pooled = (pd.concat(rows) ** 2).mean() ** 0.5
    steps, default = pooled.drop(RULES), pooled[Control().stop]
    seconds = min(timed(select, data, max_steps=9)[1] for _ in range(5))
    print("stroke data enter as", select(data, max_steps=9).at_step(9).selected)
    print("error by step", steps.round(2).tolist())
    verdict(f"best step: {steps.min():.3f}, at most 7.30", steps.min() <= 7.30)
    verdict(f"automatic stop: {default:.3f}, at most 7.60", default <= 7.60)
    verdict(f"nine steps: {seconds:.2f} s, a tenth of R's {R_SECONDS}", seconds <= R_SECONDS / 10)
    return pooled[RULES]


def scenario_7(replicates: int) -> pd.DataFrame:
    """Print the targets, and return each rule's mean figures."""
    rows = []
    for seed in range(1000, 1000 + replicates):
        data = datasets.simulate_selection(7, seed=seed)
        train, held = data[data["sample"] <= 80], data[data["sample"] > 80]
        for rule, fit in by_rule(select(train, stop="CV" if WITH_CV else "EBIC")).items():
            found, error = set(fit.selected), np.sqrt(np.mean(errors(fit, held) ** 2))
            rows.append((rule, 100 * len(found & TRUE) / 6, 100 * len(found - TRUE) / 94, error))
    table = pd.DataFrame(rows, columns=["rule", "true %", "others %", "error"])
    table = table.groupby("rule", sort=False).mean()
    true, others, _ = table.loc[Control().stop]
    verdict(f"scenario 7: {true:.1f}% of the true variables, at least 98", true >= 98)
    verdict(f"scenario 7: {others:.2f}% of the others, at most 1", others <= 1)
    return table


def scale() -> None:
    wide = datasets.simulate_selection(7, n_samples=200, n_curves=500, n_scalars=200, seed=0)
    fit, seconds = timed(select, wide, max_steps=20)
    verdict(f"500 curves, 200 scalars, 20 steps: {seconds:.1f} s, at most 5", seconds <= 5)
    print("       selected", fit.selected)
    long = datasets.simulate_selection(1, n_samples=20_000, seed=0)
    tracemalloc.start()
    seconds, peak = timed(select, long)[1], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"20,000 samples of 7 curves and 5 scalars: {seconds:.1f} s, {peak / 1e6:.0f} MB")


def main() -> None:
    replicates = next((int(word) for word in sys.argv[1:] if word.isdigit()), 100)
    held_out = stroke()
    table = scenario_7(replicates).assign(stroke=held_out)
    print(table.to_string(float_format="{:.4g}".format))
    scale()


if __name__ == "__main__":
    main()
