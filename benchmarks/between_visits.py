"""The mean curve and its slope between scheduled visits: error, and coverage of the 95% bands."""

import warnings

import common
import numpy as np
from schedules import SCHEDULES, visits_on

from pfda_py import pfda
from pfda_py.basis import BSplineBasis

SEEDS = 20
BASES = {
    "default": lambda data: None,
    "quantiles": lambda data: BSplineBasis.from_data(data.t),
    "integral": lambda data: BSplineBasis.from_data(data.t, roughness="integral"),
}


def measure(name, basis):
    """For the curve and its slope: the error, and the average and least coverage."""
    truth, errors, covered = SCHEDULES[name][1], [], []
    for seed in range(SEEDS):
        data = visits_on(name, seed=seed)
        fit = pfda("y ~ t %|% id", data, basis=basis(data), progress=False)
        t = np.linspace(data.t.min(), data.t.max(), 41)
        true = np.array([truth(t), (truth(t + 1e-6) - truth(t - 1e-6)) / 2e-6])
        estimate, _, lower, upper = np.transpose([fit.mean_curve(t, deriv=d) for d in (0, 1)])
        errors.append(estimate.T - true)
        covered.append((true >= lower.T) & (true <= upper.T))
    coverage = np.mean(covered, axis=0)
    return np.sqrt(np.mean(np.square(errors), axis=(0, 2))), coverage.mean(1), coverage.min(1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"{'':30}{'error':>8}{'cover':>7}{'least':>7}{'slope':>8}{'cover':>7}")
    for name in SCHEDULES:
        rows = {label: measure(name, basis) for label, basis in BASES.items()}
        for label, (error, cover, least) in rows.items():
            figures = f"{error[0]:8.3f}{cover[0]:7.0%}{least[0]:7.0%}{error[1]:8.3f}{cover[1]:7.0%}"
            print(f"{name:20}{label:10}{figures}")
        error, cover, least = rows.pop("default")
        ratios = error / np.min([row[0] for row in rows.values()], axis=0)
        met = (ratios <= [1.15, 1.5]).all() and cover.min() >= 0.9 and least[0] >= 0.75
        common.verdict(f"{name}: {ratios[0]:.2f} and {ratios[1]:.2f} times the better other", met)
