"""Time and memory with many responses and many levels, in yardsticks of the same run.

Usage: python benchmarks/speed_wide.py [study ...]. Times are the processor's.
"""

from common import verdict

# isort: split
import resource
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import simulated
from speed import FORMULA, in_new_processes, one_regression

from pfda_py import DataError, pfda


def seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


@cache
def yardstick() -> float:
    data = simulated.lifelike(100_000)
    return min(seconds(one_regression, data) for _ in range(3))


def measured(formula: str, data: pd.DataFrame, **options: Any) -> tuple[float, float]:
    """Seconds, and the process's peak memory in GB. A small fit takes the cost of imports."""
    pfda(FORMULA, simulated.workload(60), progress=False)
    taken = seconds(pfda, formula, data, progress=False, **options)
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def report(label: str, function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    taken, peak = in_new_processes(function, *([each] for each in arguments))[0]
    print(f"{label}: {taken:.2f} s, {taken / yardstick():.1f} yardsticks, {peak:.2f} GB")
    return taken, peak


def with_responses(count: int, driver: str) -> tuple[float, float]:
    case = simulated.many_responses(count, correlation=1.0 if driver == "multivariate" else 0.36)
    return measured(case.formula, case.data, driver=driver, k=2)


def with_levels(count: int) -> tuple[float, float]:
    data = simulated.workload(20_000)
    data["y"] += np.sin(data.id % count)
    return measured(f"{FORMULA} + C(id %% {count})", data)


def under_a_limit(count: int) -> float:
    """The seconds until so many correlated responses are refused in 4 GB."""
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
    case, start = simulated.many_responses(count), time.process_time()
    try:
        pfda(case.formula, case.data, driver="correlated", k=2, progress=False)
    except DataError as error:
        print(error)
        return time.process_time() - start
    return np.inf


def correlated() -> None:
    taken, _ = report("30 correlated responses", with_responses, 30, "correlated")
    verdict("at most 40 yardsticks", taken <= 40 * yardstick())


def shared() -> None:
    few, many = (
        report(f"{count} responses with shared scores", with_responses, count, "multivariate")[0]
        for count in (3, 30)
    )
    verdict(f"ten times the responses take {many / few:.1f} times as long", many <= 10 * few)


def refusal() -> None:
    (taken,) = in_new_processes(under_a_limit, [100])
    label = f"100 correlated responses are refused in {taken / yardstick():.1f} yardsticks"
    verdict(label, np.isfinite(taken))


def levels() -> None:
    (few, _), (many, peak) = (report(f"{n:,} levels", with_levels, n) for n in (100, 1000))
    verdict("1,000 levels take under 30 s and 2 GB", many <= 30 and peak <= 2)
    verdict(f"ten times the levels take {many / few:.1f} times as long", many <= 10 * few)


STUDIES = [correlated, shared, refusal, levels]

if __name__ == "__main__":
    for study in STUDIES:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
