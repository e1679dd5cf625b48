"""Default fits of lifelike curves from Parquet, on two workers of 4 GB each.

Usage: python benchmarks/dask_scale.py [millions of subjects ...]
"""

from common import timed, verdict

# isort: split
import resource
import sys
import tempfile

import dask
import dask.dataframe as dd
import simulated
from distributed import Client

from pfda_py import pfda

SUBJECTS_A_FILE = 125_000


def write(place: int, folder: str) -> None:
    data = simulated.lifelike(SUBJECTS_A_FILE, seed=place)[["id", "t", "y"]]
    data.assign(id=data.id + place * SUBJECTS_A_FILE).to_parquet(f"{folder}/{place}.parquet")


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(millions: list[float]) -> None:
    # By default workers hand every freed array back to the system, which costs most of a step.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    with Client(n_workers=2, threads_per_worker=1, memory_limit="4GB", **local) as client:
        for size in millions:
            with tempfile.TemporaryDirectory() as folder:
                places = range(round(size * 1e6 / SUBJECTS_A_FILE))
                client.gather(client.map(write, places, folder=folder))
                fit, seconds = timed(pfda, "y ~ t %|% id", dd.read_parquet(folder), progress=False)
                print(
                    f"{fit.n_subjects:,} subjects, {fit.nobs:,} rows: {seconds:.0f} s, k={fit.k}, "
                    f"{fit.errors} errors, {max(client.run(peak).values()):.1f} GB in a worker"
                )
                del fit
    verdict(f"{peak():.2f} GB in the client, with the scheduler", peak() < 1)


if __name__ == "__main__":
    main(list(map(float, sys.argv[1:])) or [0.5])
