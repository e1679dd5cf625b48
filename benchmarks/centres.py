"""Random intercepts: tests of an arm that is assigned by centre and has no effect.

Usage: python benchmarks/centres.py [replicates]
"""

from common import verdict

# isort: split
import sys
import warnings

import numpy as np
import pandas as pd

from pfda_py import pfda

# Each has the response, its family and the standard deviation of the centres.
STUDIES = (("y", "gaussian", 0.7), ("y", "gaussian", 0.2), ("count", "poisson", 0.5))


def trial(seed, spread):
    """Ten centres of 4 to 16 subjects, who have random lines and miss a fifth of five visits."""
    rng = np.random.default_rng(seed)
    centres = np.repeat(np.arange(10), rng.integers(4, 17, 10))
    ids = np.repeat(np.arange(len(centres)), 5)
    data = pd.DataFrame({"id": ids, "t": np.arange(len(ids)) % 5 / 4, "centre": centres[ids]})
    lines = rng.normal(0, 0.7, (2, len(centres)))[:, ids]
    level = data.t + lines[0] + lines[1] * (data.t - 0.5) + rng.normal(0, spread, 10)[data.centre]
    data = data.assign(arm=data.centre % 2, y=level + rng.normal(0, 0.5, len(ids)))
    return data.assign(count=rng.poisson(np.exp(level)))[rng.random(len(ids)) > 0.2]


def outcome(seed, response, family, spread):
    """Whether the arm's test rejects, and whether the interval of the variance covers."""
    formula = f"{response} ~ t %|% id + arm + (1 | centre)"
    fit = pfda(formula, trial(seed, spread), family=family, progress=False)
    _, lower, upper = fit.random_variances.loc["centre"]
    return fit.pvalues["arm"] < 0.05, lower <= spread**2 <= upper


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replicates = int(sys.argv[1]) if sys.argv[1:] else 400
    for study in STUDIES:
        rejects, covers = np.mean([outcome(seed, *study) for seed in range(replicates)], axis=0)
        label = f"{study[1]}, sd {study[2]}: rejects {rejects:.1%}, variance covered {covers:.1%}"
        verdict(label, rejects <= 0.07)
