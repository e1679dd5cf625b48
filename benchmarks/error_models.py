"""Default fits under each kind of error: coverage of coefficients, wild values, and plain data."""

import warnings

import common
import numpy as np
import simulated
from joblib import Parallel, delayed
from schedules import with_errors

from pfda_py import pfda

REPLICATES = 200


def covered(kind, seed):
    fit = pfda("y ~ t %|% id + dose + arm", with_errors(kind, 60, seed), progress=False)
    bounds = fit.conf_int()
    return (bounds[0] < 1) & (bounds[1] > 1)


def with_wild_values(seed, size):
    """The held-out error over that of a fit to clean data, and whether k stayed."""
    warnings.simplefilter("ignore")
    rng, data = np.random.default_rng(seed), simulated.workload(150, seed)
    held = rng.random(len(data)) < 0.15
    wild = size * rng.choice([-1, 1], len(data)) * (rng.random(len(data)) < 1 / 200)
    fits = [
        pfda("y ~ t %|% id", d[~held], progress=False) for d in (data, data.assign(y=data.y + wild))
    ]
    errors = [np.linalg.norm(fit.predict(data[held]) - data.y[held]) for fit in fits]
    return errors[1] / errors[0], fits[0].k == fits[1].k


def on_plain_data(subjects, seed):
    data, figures = simulated.workload(subjects, seed), []
    for errors in ("auto", "independent"):
        fit, seconds = common.timed(pfda, "y ~ t %|% id", data, errors=errors, progress=False)
        figures.append([np.linalg.norm(fit.fittedvalues - data.truth), seconds])
    return np.divide(*figures)


if __name__ == "__main__":
    run = Parallel(2)
    for kind in ("serial", "varying", "robust"):
        shares = np.mean(run(delayed(covered)(kind, seed) for seed in range(REPLICATES)), axis=0)
        label = f"{kind} errors: intervals cover {shares[0]:.1%} (dose) and {shares[1]:.1%} (arm)"
        common.verdict(label, 0.92 <= shares.min() <= shares.max() <= 0.98)
    for size in (5, 20, 1000):
        ratio, same = np.mean(
            run(delayed(with_wild_values)(seed, size) for seed in range(10)), axis=0
        )
        common.verdict(
            f"wild by {size}: error {ratio:.3f} times, k stays in {same:.0%}", ratio < 1.05
        )
    for subjects, seeds in ((30, 10), (100, 10), (1000, 4), (10_000, 2)):
        error, time = np.mean([on_plain_data(subjects, seed) for seed in range(seeds)], axis=0)
        label = (
            f"{subjects} plain subjects: error {error:.3f} and time {time:.1f} times independent"
        )
        common.verdict(label, error < 1.01)
