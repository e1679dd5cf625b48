"""Trials as protocols analyse them: the size of MMRM's tests, coverage under dropout, and time.

Give a number of replicates, and any of the studies "size", "coverage" and "time".
"""

import sys
import warnings

import common
import designs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from speed import best_time, yardstick

from pfda_py import pfda

BY_VISIT, SMOOTH = "y ~ t %|% id + arm * C(t)", "y ~ t %|% id + s(t, by=arm)"


def size(subjects, seed):
    """Whether the tests of the last visit, of the interaction, and of any visit reject."""
    warnings.simplefilter("ignore")
    data = designs.leavers(seed, subjects, effect=0.0, hazard=-3.0)[0]
    try:
        fit = pfda(BY_VISIT, data, covariance="unstructured")
    except ValueError:
        return {"failed": 1.0}
    visits = fit.difference("arm", adjust="max_t").pvalue.min()
    last, terms = fit.difference("arm", 4).pvalue.item(), fit.wald_test_terms().table.pvalue
    tests = {"last": last, "interaction": terms.iloc[-1], "any visit": visits}
    return {name: float(p < 0.05) for name, p in tests.items()} | {"failed": 0.0}


def intervals(jitter, seed):
    """Each strategy's interval, and the difference in data completed by its assumption."""
    warnings.simplefilter("ignore")
    data, truths = designs.leavers(seed, 120, jitter=jitter)
    options = {} if jitter else {"covariance": "unstructured"}
    fit = pfda(SMOOTH if jitter else BY_VISIT, data, progress=False, **options)
    return fit.dropout_sensitivity("arm", 4).droplevel([1, 2]).assign(truth=pd.Series(truths))


if __name__ == "__main__":
    count, run = int(sys.argv[1]) if sys.argv[1:] else 400, Parallel(2)
    studies = sys.argv[2:] or ["size", "coverage", "time"]
    for subjects in (12, 30) if "size" in studies else ():
        found = pd.DataFrame(run(delayed(size)(subjects, seed) for seed in range(count))).mean()
        common.verdict(f"{subjects} subjects: {found.round(3).to_dict()}", found.max() <= 0.07)
    for jitter in (0.0, 0.3) if "coverage" in studies else ():
        table = pd.concat(run(delayed(intervals)(jitter, seed) for seed in range(count)))
        truth = table.groupby(level=0).truth.transform("mean")
        covered = truth.between(table.lower, table.upper).groupby(level=0).mean()
        bias = (table.estimate - table.truth).groupby(level=0).mean()
        print(pd.DataFrame({"covered": covered, "bias": bias}).round(3))
        common.verdict(f"coverage, visits within {jitter}", covered.between(0.92, 0.98).all())
    if "time" in studies:
        wide, trial = designs.leavers(0, 1000, visits=10)[0], common.read("data/antidepressant.csv")
        formula = "CHANGE ~ WEEK %|% PATIENT + BASVAL * C(WEEK) + THERAPY * C(WEEK)"
        jobs = {
            "1,000 subjects of 10 visits": lambda: pfda(BY_VISIT, wide, covariance="unstructured"),
            "the jackknife": lambda: pfda(
                formula, trial, covariance="unstructured"
            ).dropout_sensitivity("THERAPY", 6, reference="PLACEBO"),
        }
        for name, job in jobs.items():
            ratio = np.round(best_time(job, 2) / yardstick(), 1)
            common.verdict(f"{name}: {ratio} yardsticks", ratio <= 8)
