"""Models with an event time: held-out risks beside the peers', and recovery in simulation."""

from common import read, timed, verdict

# isort: split
import sys
import warnings

import numpy as np
import pandas as pd
from cohorts import ASSOCIATION, SLOPE, with_event
from joblib import Parallel, delayed

from pfda_py import pfda
from pfda_py.curves.events.scoring import brier_and_auc

FORMULA = "y %&% Surv(time, event) ~ t %|% id"
# Landmarks, horizon, and the least Brier score of Kaplan-Meier, a Cox model and two of JM 1.5-2.
PLANS = {
    "pbc": ((2, 4, 6), 3, 0.1174),
    "aids": ((2, 6, 12), 6, 0.1423),
    "prothro": ((1, 2, 4), 2, 0.1624),
    "paquid": ((4, 6, 9), 5, 0.1123),
}
DESIGNS = {
    "one cause": {},
    "late entry": {"late": True},
    "two causes": {"causes": 2},
    "no association": {"association": 0.0},
}


def fold_risks(data, fold, landmarks, horizon):
    with warnings.catch_warnings(action="ignore"):
        fit = pfda(FORMULA, data[data.fold != fold], progress=False)
        return fit._held_out_risks(data[data.fold == fold], landmarks, horizon)


def held_out():
    ratios = []
    for name, (landmarks, horizon, best) in PLANS.items():
        data = read(f"events/{name}.csv")
        parts = Parallel(2)(
            delayed(fold_risks)(data, f, landmarks, horizon) for f in data.fold.unique()
        )
        risks = pd.concat(parts).reset_index()
        # As for the peers, only those with a visit by the landmark count.
        risks = risks[risks.id.map(data.groupby("id").t.min()) <= risks.landmark]
        brier = risks.groupby("landmark").apply(brier_and_auc).brier.mean()
        joint, alone = (timed(pfda, f, data, progress=False)[1] for f in (FORMULA, "y ~ t %|% id"))
        ratios.append(brier / best)
        verdict(
            f"{name}: Brier {brier:.4f}, {ratios[-1]:.3f} of the best; {joint:.1f} s, alone "
            f"{alone:.1f} s",
            ratios[-1] <= 1.015 and joint <= 8 * alone,
        )
    verdict(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}", np.prod(ratios) <= 1)


def one_run(seed, options):
    """The association, whether it and the mean are covered, the mean's error, and calibration."""
    data, truth = with_event(300, seed, **options), options.get("association", ASSOCIATION)
    with warnings.catch_warnings(action="ignore"):
        fit = pfda("y %&% Surv(entry, time, status) ~ t %|% id + arm", data, progress=False)
    name, mean = fit.hazard_ratios.index[1], fit.mean_curve([0, 2, 4, 6])
    errors = mean.estimate - SLOPE * mean.index
    risks = fit._held_out_risks(with_event(600, 10**6 + seed, **options), [1], 2).query(
        "cause != 'cure'"
    )
    low, high = fit.conf_int().loc[name]
    covered = np.mean(errors.abs() < mean.upper - mean.estimate)
    return (
        fit.params[name],
        low < truth < high,
        covered,
        errors.iloc[-1],
        risks.risk.mean(),
        risks.happened.mean(),
    )


def simulated(runs):
    for label, options in DESIGNS.items():
        found = Parallel(2)(delayed(one_run)(seed, options) for seed in range(runs))
        association, covered, mean, error, risk, seen = np.mean(found, axis=0)
        verdict(
            f"{label}: association {association:.3f}, covered {covered:.1%}; mean off by "
            f"{error:.3f}, covered {mean:.1%}; risks {risk:.3f} for {seen:.3f}",
            min(covered, mean) >= 0.92 and max(covered, mean) <= 0.98,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    held_out()
    simulated(int(sys.argv[1]) if sys.argv[1:] else 200)
