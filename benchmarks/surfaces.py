"""Curves on curves: held-out errors on real data, and with a count of seeds a simulation."""

import sys

import numpy as np
import pandas as pd
from common import read, timed, verdict

from pfda_py import pfda


def held_out(response: str, rest: str, data: pd.DataFrame, subject: str, target: float) -> None:
    """Predict whole curves from the predictor alone, in five folds by the rank of the id."""
    folds, misses, seconds = (data[subject].rank(method="dense") - 1) % 5, [], 0.0
    for fold in range(5):
        fit, spent = timed(
            pfda, f"{response} ~ {rest} %|% {subject}", data[folds != fold], progress=False
        )
        test, seconds = data[folds == fold], seconds + spent
        misses.append(test[response] - fit.predict(test.drop(columns=response)))
    error = np.sqrt((pd.concat(misses) ** 2).mean())
    verdict(
        f"{response} ~ {rest}: {error:.4f} of {target}; {seconds / 5:.1f} s a fit", error <= target
    )


def simulated(seed: int, visits: int, subjects: int = 100) -> tuple[float, bool]:
    """The bands' coverage of a true surface, and whether a curve without effect is rejected."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), visits)
    t = rng.random(len(ids)) if visits < 20 else np.tile(np.linspace(0, 1, visits), subjects)
    a, b, c, d, e, f = rng.normal(size=(6, subjects))[:, ids]
    wave, noise = np.sqrt(2) * np.cos(np.pi * t), rng.normal(0, 0.5, (3, len(t)))
    y = a * np.sin(np.pi * t) + 0.7 * b * t + 0.5 * e + 0.3 * f * wave
    columns = {"x": a + 0.7 * b * wave + noise[0], "z": c + 0.7 * d * wave + noise[1]}
    fit = pfda(
        "y ~ curve(x) + curve(z) + t %|% id",
        columns | {"y": y + noise[2], "t": t, "id": ids},
        progress=False,
    )
    grid = np.linspace(0.05, 0.95, 10)
    truth = (np.sin(np.pi * grid) + np.sqrt(2) * np.outer(np.cos(np.pi * grid), grid)).ravel()
    bands = fit.coefficient_surface("x", grid, grid)
    covered = (bands["lower"] <= truth) & (truth <= bands["upper"])
    return covered.mean(), fit.wald_test_terms().table.loc["z", "pvalue"] < 0.05


if __name__ == "__main__":
    for visits in (6, 30) if sys.argv[1:] else ():
        cover, size = np.mean([simulated(seed, visits) for seed in range(int(sys.argv[1]))], axis=0)
        label = f"{visits} visits: bands cover {cover:.0%}, and the test rejects {size:.1%}"
        verdict(label, cover >= 0.9 and size <= 0.07)
    if not sys.argv[1:]:
        held_out("knee", "curve(hip) + cycle", read("data/gait.csv"), "boy", 5.15)
        held_out("cca", "curve(rcst) + t", read("data/dti.csv.gz").query("visit == 1"), "id", 0.058)
