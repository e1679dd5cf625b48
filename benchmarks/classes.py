"""Latent classes: the maxima beside lcmm's, and what "auto" finds in simulated data."""

from common import read, timed, verdict

# isort: split
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from cohorts import best_rule, class_means, in_classes
from joblib import Parallel, delayed
from scipy.optimize import linear_sum_assignment

from pfda_py import pfda
from pfda_py.basis import BSplineBasis

FORMULA, SUBJECTS, GRID = "y ~ t %|% id", 200, np.linspace(0.05, 0.95, 10)
LCMM = {
    "classes_hlme": (-795.747, -784.269, -783.429),
    "classes_paquid": (-5758.164, -5705.317, -5661.747),
}
SHARES = [(0.5, 0.5), (0.85, 0.15), (0.5, 0.3, 0.2), (0.4, 0.3, 0.2, 0.1)]
fit = partial(pfda, FORMULA, progress=False)


def lines(data, count):
    line = BSplineBasis([data.t.min(), data.t.max()], order=2)
    return fit(data, basis=line, k=2, penalties=(0, 0), classes=count)


def maxima():
    for name, theirs in LCMM.items():
        data = read(f"data/{name}.csv")
        for count, llf in enumerate(theirs, 1):
            ours, seconds = timed(lines, data.sample(frac=1, random_state=count), count)
            verdict(
                f"{name}, {count}: {ours.llf:.2f} for lcmm's {llf:.2f}, {seconds:.2f} s",
                ours.llf > llf - 0.05,
            )
        (auto, seconds), one = timed(fit, data, classes="auto"), timed(fit, data)[1]
        verdict(
            f"{name}: auto finds {len(auto.class_shares)} in {seconds / one:.0f} one-class fits",
            seconds < 15 * one,
        )


def one_run(shares, skew, seed):
    """The number of classes, any warning of skew, the points lost in assigning, and coverage."""
    data = in_classes(SUBJECTS, seed, shares, skew)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit(data, classes="auto")
    count, warned = (
        len(found.class_shares),
        any("skewed population" in str(w.message) for w in caught),
    )
    if count != len(shares):
        return count, warned, np.nan, np.nan
    truth = data.groupby("id").kind.first()
    table = pd.crosstab(found.class_probabilities.idxmax(axis=1), truth).to_numpy()
    rows, columns = linear_sum_assignment(-table)
    lost = (best_rule(data, shares) == truth).mean() - table[rows, columns].sum() / SUBJECTS
    bands, means = found.class_curves(GRID), class_means(GRID)[columns].ravel()
    return count, warned, lost, np.mean((bands.lower < means) & (means < bands.upper))


def simulated(runs):
    def study(shares, skew=None):
        return np.array(Parallel(2)(delayed(one_run)(shares, skew, s) for s in range(runs))).T

    for shares in SHARES:
        counts, warned, lost, covered = study(shares)
        right, lost, covered = np.mean(counts == len(shares)), np.nanmean(lost), np.nanmean(covered)
        label = f"{shares}: found in {right:.0%}, {100 * lost:.1f} points lost, bands {covered:.1%}"
        verdict(
            f"{label}, called skewed {warned.mean():.0%}",
            right >= 0.9 and lost < 0.05 and 0.92 <= covered <= 0.98,
        )
    split = np.mean(study((1.0,))[0] > 1)
    verdict(f"one normal class is split in {split:.0%}", split <= 0.05)
    for skew in ("scores", "response"):
        counts, warned = study((1.0,), skew)[:2]
        silent = np.sum((counts > 1) & (warned == 0))
        verdict(
            f"skewed {skew}: split in {np.mean(counts > 1):.0%}, {silent} in silence", not silent
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    maxima()
    simulated(int(sys.argv[1]) if sys.argv[1:] else 100)
