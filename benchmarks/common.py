"""What the benchmarks share. Import it before NumPy, so that it can ask for one thread."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import pandas as pd  # noqa: E402

SHARED = Path(os.environ.get("PFDA_BENCHMARK_DATA", Path(__file__).resolve().parents[2] / "shared"))


def read(name: str) -> pd.DataFrame:
    """A table of the public data that the project may not distribute."""
    if not (SHARED / name).exists():
        sys.exit(f"{name} was not found in {SHARED}. Set PFDA_BENCHMARK_DATA to its folder.")
    return pd.read_csv(SHARED / name)


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and its seconds."""
    start = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - start


def verdict(label: str, met: bool) -> bool:
    """Print whether a target is met."""
    print(f"{'met   ' if met else 'MISSED'} {label}")
    return met
