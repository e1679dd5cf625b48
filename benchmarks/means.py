"""Whether the default mean curve is the average, and a coefficient a difference of averages."""

import warnings

import common
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
import truths
from joblib import Parallel, delayed

from pfda_py import datasets, pfda

TRIALS = 300


def of_a_panel_set(name):
    warnings.simplefilter("ignore")
    data = truths.complete_subjects(common.read(f"panel/{name}.csv"))
    if data is not None:
        return name, *truths.shift_and_width(data, pfda("y ~ t %|% id", data, progress=False))


def against_least_squares(name):
    """For two arbitrary groups: our gap from the plain difference, and our error over Welch's."""
    warnings.simplefilter("ignore")
    data = truths.complete_subjects(common.read(f"panel/{name}.csv"))
    data = data.assign(arm=pd.factorize(data.id)[0] % 2)
    fit = pfda("y ~ t %|% id + arm", data, progress=False)
    means = data.groupby(["arm", "id"]).y.mean().groupby("arm")
    welch, plain = np.sqrt(means.sem().pow(2).sum()), smf.ols("y ~ C(t) + arm", data).fit()
    return abs(fit.params["arm"] - plain.params["arm"]) / welch, fit.bse["arm"] / welch


def of_a_trial(effect, seed):
    """Whether the arm's interval holds the true difference, and whether every row was fitted."""
    data = truths.costs(200, seed, effect)
    fit = pfda("y ~ t %|% id + arm", data, progress=False)
    lower, upper = fit.conf_int().iloc[0]
    return lower < 1000 * effect < upper, fit.nobs == len(data)


if __name__ == "__main__":
    run, names = Parallel(2), common.read("reference/panel_peers.csv").data.unique()
    rows = filter(None, run(delayed(of_a_panel_set)(name) for name in names))
    table = pd.DataFrame(rows, columns=["data", "shift", "width"]).set_index("data")
    print("The mean is the average", table.round(2).to_string(), sep="\n")
    shift, width = table["shift"].abs().max(), table.width.min()
    common.verdict(f"largest shift {shift:.2f} standard errors", shift <= 0.5)
    common.verdict(f"least width {width:.2f} of the plain band's", width >= 0.8)
    gaps, errors = np.transpose(run(delayed(against_least_squares)(name) for name in table.index))
    common.verdict(f"within {gaps.max():.1g} standard errors of least squares", gaps.max() < 1e-3)
    label = f"errors {errors.min():.3f} to {errors.max():.3f} times Welch's"
    common.verdict(label, np.abs(errors - 1).max() <= 0.05)
    for effect, least in ((0.0, 0.93), (0.3, 0.92)):
        trials = pd.DataFrame(run(delayed(of_a_trial)(effect, seed) for seed in range(TRIALS)))
        covered, whole = trials.mean()
        label = f"skewed costs, effect {effect}: {covered:.1%} covered, {whole:.1%} keep every row"
        common.verdict(label, covered >= least)
    day = pfda("bili ~ day %|% id", datasets.load("pbcseq")).mean_curve([0]).iloc[0]
    label = f"bilirubin on day 0: {day.estimate:.2f} ({day.lower:.2f} to {day.upper:.2f}), for 3.22"
    common.verdict(label, abs(day.estimate - 3.22) <= 0.25)
