"""The size of tests with an event or classes, when an arm is tiny or the weights very uneven.

Run it with a number of replicates, and any of the studies' names.
"""

from common import verdict

# isort: split
import sys
import warnings

import numpy as np
import pandas as pd

from pfda_py import pfda

MOST_REJECTED = 0.08
# Parallel classes differ only in level, so a tiny arm's effect can pass for another class.
KINDS = "event", "classes", "parallel"


def cohort(seed, situation, gap=0.0, tilt=0.0):
    """Yearly visits. The arm affects nothing. Two classes differ by `gap` + `tilt` * time."""
    rng, n = np.random.default_rng(seed), 60 if situation == "three" else 150
    level = rng.normal(size=n)
    people = pd.DataFrame(
        {
            "id": range(n),
            "arm": 1.0 * (np.arange(n) < (3 if situation == "three" else n // 2)),
            "w": np.exp(rng.normal(0, 2, n)),
            "level": level,
            "kind": rng.random(n) < 0.4,
            "time": np.minimum(rng.exponential(5 * np.exp(-0.7 * level)), 6.0),
        }
    )
    data = people.merge(pd.DataFrame({"t": np.arange(6.0)}), how="cross")
    means = data.level + data.kind * (gap + tilt * data.t)
    return data.assign(y=means + rng.normal(0, 0.5, len(data)), event=1 * (data.time < 6))


def pvalues(study, seed):
    kind, situation = study.split("-")
    options = {"k": 1, "progress": False, "weights": "w" if situation == "weights" else None}
    if kind == "event":
        data = cohort(seed, situation).query("t < time")
        fit = pfda("y %&% Surv(time, event) ~ t %|% id + arm", data, **options)
    else:
        data = cohort(seed, situation, **({"gap": 5.0} if kind == "parallel" else {"tilt": 1.0}))
        fit = pfda("y ~ t %|% id + arm", data, classes=2, membership="arm", **options)
    return fit.pvalues.filter(like="arm")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    studies = sys.argv[2:] or [f"{kind}-{each}" for kind in KINDS for each in ("three", "weights")]
    for study in studies:
        found = pd.DataFrame([pvalues(study, seed) for seed in range(count)])
        for name, rate in (found < 0.05).mean().items():
            verdict(f"{study:18} {name:14} rejects {rate:6.1%}", rate <= MOST_REJECTED)
