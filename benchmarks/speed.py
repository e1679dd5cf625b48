"""Time and memory of fits, beside fdars, GPBoost and one plain spline regression in the same run.

Usage: python benchmarks/speed.py [most subjects]. It needs both peers, and draws speed.png.
"""

from common import read, timed, verdict

# isort: split
import resource
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import panel
import simulated
from scipy.interpolate import BSpline

from pfda_py import datasets, pfda

FORMULA, PLAIN = "y ~ t %|% id", {"errors": "independent"}


def best_time(function: Callable[[], object], repeats: int) -> float:
    return min(timed(function)[1] for _ in range(repeats))


def fit_time(formula: str, data: pd.DataFrame, repeats: int = 3, **options: object) -> float:
    return best_time(lambda: pfda(formula, data, progress=False, **options), repeats)


def one_regression(data: pd.DataFrame) -> None:
    """The yardstick: a least-squares spline through all rows, ignoring subjects."""
    t = data.t.to_numpy()
    knots = np.pad(np.quantile(t, np.linspace(0, 1, 11)), 3, mode="edge")
    np.linalg.lstsq(BSpline.design_matrix(t, knots, 3).toarray(), data.y.to_numpy(), rcond=None)


def at_size(subjects: int) -> dict[str, float]:
    """Run in a new process, so that the peak memory is that of the data and this fit."""
    data, repeats = simulated.workload(subjects), 5 if subjects <= 10_000 else 1
    fit, seconds = timed(pfda, FORMULA, data, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {
        "seconds": min(seconds, fit_time(FORMULA, data, repeats)) if repeats > 1 else seconds,
        "independent": fit_time(FORMULA, data, repeats, **PLAIN),
        "one regression": best_time(lambda: one_regression(data), repeats),
        "peak GB": peak,
        "k": fit.k,
        "error": np.sqrt(np.mean((fit.fittedvalues - data.truth) ** 2)),
        "error at the truth": error_at_the_truth(data[data.id < 20_000]),
    }


def error_at_the_truth(data: pd.DataFrame) -> float:
    """The error of fitted values computed from the true parameters."""
    t, ids = data.t.to_numpy(), data.id.to_numpy()
    loadings = simulated.waves(t) * np.sqrt([1, 0.5, 0.25])
    mean, starts = simulated.rising(t), np.flatnonzero(np.diff(ids, prepend=-1))
    precision = 4 * np.add.reduceat(loadings[:, None] * loadings[..., None], starts) + np.eye(3)
    pull = 4 * np.add.reduceat(loadings * (data.y.to_numpy() - mean)[:, None], starts)
    scores = np.linalg.solve(precision, pull[..., None])[..., 0]
    return np.sqrt(np.mean((mean + (loadings * scores[ids]).sum(axis=1) - data.truth) ** 2))


def against_fdars() -> None:
    from fdars import pace_fpca

    data = simulated.workload(1000)
    t, y = ([own[name].to_numpy() for _, own in data.groupby("id")] for name in "ty")
    curves = pace_fpca.irreg_fdata_from_lists(t, y)
    theirs = best_time(lambda: pace_fpca.pace_fpca(curves, 3, 0.04, 0.25), 3)
    ours = fit_time(FORMULA, data, 10, **PLAIN)
    label = f"1,000 subjects: {ours:.3f} s, fdars {theirs:.2f} s, {theirs / ours:.0f} times faster"
    verdict(label, theirs >= 12 * ours)


def against_gpboost() -> None:
    for subjects in (10_000, 100_000):
        data = simulated.workload(subjects)
        ours, theirs = fit_time(FORMULA, data), panel.peer(data, data[:10])[1]
        verdict(f"{subjects:,} subjects: {theirs / ours:.0f} times GPBoost", theirs >= 15 * ours)


def scaling(most: int) -> None:
    sizes = [size for size in (100, 1000, 10_000, 100_000, 1_000_000) if size <= most]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        seconds, peak = pool.submit(many_levels).result()
        verdict(f"1,000 levels: {seconds:.0f} s, {peak:.1f} GB", seconds <= 30 and peak <= 2)
        table = pd.DataFrame(pool.map(at_size, sizes), sizes).rename_axis("subjects")
    table["ratio"] = table.independent / table["one regression"]
    print(table.round(4).to_string())
    verdict("at most 5 regressions from 10,000 subjects", table.ratio.loc[10_000:].max() <= 5)
    verdict("under 3 GB", table["peak GB"].max() < 3)
    excess = table.error[1000] / table["error at the truth"][1000] - 1
    verdict(f"error {excess:.2%} above that at the true parameters, at most 1%", excess <= 0.01)
    ax = (
        table[["seconds", "one regression"]]
        .rename(columns={"seconds": "pfda"})
        .plot(loglog=True, marker="o")
    )
    ax.set_ylabel("seconds")
    ax.figure.savefig("speed.png", dpi=100)


def other_drivers() -> None:
    single = fit_time(FORMULA, simulated.workload(10_000))
    for driver in ("dual.continuous", "additive", "single.binary"):
        case = simulated.SCENARIOS[driver](10_000)
        seconds = fit_time(case.formula.removesuffix(" + w"), case.data)
        verdict(
            f"{driver}: {seconds:.2f} s, {seconds / single:.1f} times single", seconds <= 5 * single
        )


def families() -> None:
    case = simulated.single(10_000)
    single = fit_time(case.formula, case.data)
    for name, make in simulated.FAMILIES.items():
        case = make(10_000)
        seconds = fit_time(case.formula, case.data, family=case.family)
        verdict(f"{name}: {seconds:.2f} s, {seconds / single:.1f} times", seconds <= 6 * single)


def dense_curves() -> None:
    rng, seconds = np.random.default_rng(0), {}
    for points in (500, 5000):
        t = np.linspace(0, 1, points)
        y = simulated.rising(t) + rng.normal(size=(200, 3)) @ simulated.waves(t).T
        y = y.ravel() + rng.normal(0, 0.5, y.size)
        data = pd.DataFrame({"id": np.repeat(np.arange(200), points), "t": np.tile(t, 200), "y": y})
        seconds[points] = fit_time(FORMULA, data)
    label = f"200 dense curves: {seconds[500]:.2f} s at 500 points, {seconds[5000]:.2f} s at 5,000"
    verdict(label, seconds[5000] <= 12 * seconds[500])


def many_levels() -> tuple[float, float]:
    data = simulated.workload(20_000)
    data["y"] += np.sin(data.id % 1000)
    seconds = timed(pfda, FORMULA + " + C(id %% 1000)", data, progress=False)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def importing() -> None:
    def seconds(name: str) -> float:
        return timed(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)[1]

    ours, theirs = np.min([[seconds("pfda_py"), seconds("formulaic")] for _ in range(5)], axis=0)
    verdict(f"import: {ours:.2f} s, {ours / theirs:.2f} times formulaic's", ours <= 1.3 * theirs)


def real_data() -> None:
    actg = read("data/actg315.csv")
    seconds = fit_time("log10.RNA. ~ Day %|% Patid", actg, method="classic")
    verdict(f"classic on ACTG 315 with everything chosen: {seconds:.1f} s", seconds <= 3)
    for formula in ("CD4 ~ Day %&% log10.RNA. %|% Patid", "log10.RNA. ~ Day %&% CD4 %|% Patid"):
        seconds = fit_time(formula, actg, 1, method="classic")
        verdict(f"classic {formula}: {seconds:.1f} s", seconds <= 5)
    for data, formula, limit in [
        (actg, "log10.RNA. %&% CD4 ~ Day %|% Patid", 2),
        (actg, "CD4 ~ Day %&% log10.RNA. %|% Patid", 2),
        (datasets.load("pbcseq"), "hepato ~ day %|% id", 1),
        (datasets.load("pbcseq"), "hepato %&% np.log(bili) ~ day %|% id", 3),
    ]:
        seconds = fit_time(formula, data)
        verdict(f"{formula}: {seconds:.2f} s", seconds <= limit)


if __name__ == "__main__":
    # First, because a new process inherits its parent's peak memory.
    scaling(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
    against_fdars()
    against_gpboost()
    other_drivers()
    families()
    dense_curves()
    importing()
    real_data()
