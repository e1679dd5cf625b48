"""Times of events and latent classes, in yardsticks: plain regressions timed in the same run.

Usage: python benchmarks/speed_extensions.py [study ...].
"""

from common import verdict

# isort: split
import sys
import warnings
from functools import cache, partial

import cohorts
import numpy as np
import simulated
from speed import FORMULA, best_time, fit_time, one_regression

from pfda_py import PfdaWarning, pfda

EVENT = "Surv(time, status) ~ t %|% id"


@cache
def yardstick() -> float:
    seconds = best_time(partial(one_regression, simulated.lifelike(100_000)), 3)
    print(f"A yardstick is {seconds:.2f} s.")
    return seconds


def timing(label: str, seconds: float) -> str:
    return f"{label}: {seconds:.2f} s, {seconds / yardstick():.1f} yardsticks"


def within(label: str, seconds: float, most: int) -> None:
    verdict(f"{timing(label, seconds)}, of {most}", seconds <= most * yardstick())


def ten_markers() -> None:
    formula = " %&% ".join([*(f"y{j}" for j in range(1, 11)), EVENT])
    within("ten markers, shared scores", fit_time(formula, cohorts.with_markers(200, 0), 1), 40)
    data = cohorts.with_markers(200, 0, own=0.5)
    for k in (1, 2):
        seconds = fit_time(formula, data, 1, driver="correlated", k=k)
        within(f"ten markers, correlated, k={k}", seconds, 40)


def survival() -> None:
    data = cohorts.with_event(1000, 0)
    data["x"] = np.random.default_rng(0).normal(size=1000)[data.id]
    fit = pfda(f"y %&% {EVENT} + x", data, progress=False)
    seconds = {
        count: best_time(partial(fit.survival_curve, np.linspace(0, 8, count)), 2)
        for count in (100, 1000, 10_000)
    }
    print(timing("survival at 100 times", seconds[100]))
    within("survival at 1,000 times", seconds[1000], 4)
    verdict(
        timing("survival at 10,000 times", seconds[10_000]), seconds[10_000] <= 10 * seconds[1000]
    )
    few, many = (
        best_time(partial(fit.predict_risk, data[data.id < count], horizon=1, landmark=3), 3)
        for count in (100, 1000)
    )
    verdict(f"risks: {few:.3f} s for 100 subjects, {many:.3f} s for 1,000", many <= 10 * few)


def many_classes() -> None:
    data = cohorts.in_classes(300, 0, (0.5, 0.3, 0.2))
    few, many = (fit_time(FORMULA, data, 2, classes=count) for count in (2, 20))
    print(timing("2 classes", few))
    verdict(f"{timing('20 classes', many)}, {many / few:.1f} times as long", many <= 10 * few)


if __name__ == "__main__":
    warnings.simplefilter("ignore", PfdaWarning)
    for study in (ten_markers, survival, many_classes):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
