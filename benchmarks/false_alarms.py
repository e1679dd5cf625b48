"""How often the general check speaks of a right model, and its share of a fit's time.

Run: python benchmarks/false_alarms.py [fits for each family]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from pfda_py import pfda
from pfda_py.curves import steps

DRAWS = {
    "gaussian": lambda u, rng: u + rng.normal(0, 0.5, len(u)),
    "log": lambda u, rng: np.exp(u + rng.normal(0, 0.5, len(u))),
    "paired": lambda u, rng: u + rng.normal(0, 0.5, len(u)),
    "binomial": lambda u, rng: rng.binomial(1, expit(1.7 * u - 1)),
    "poisson": lambda u, rng: rng.poisson(np.exp(u)),
    "negative_binomial": lambda u, rng: rng.poisson(np.exp(u + 1) * rng.gamma(2, 0.5, len(u))),
    "zero_inflated_poisson": lambda u, rng: rng.poisson(np.exp(u + 1)) * (rng.random(len(u)) > 0.3),
    "gamma": lambda u, rng: np.exp(u) * rng.gamma(3, 1 / 3, len(u)),
}
RESPONSES = {"log": "np.log(y)", "paired": "y %&% z"}


def clean(kind: str, seed: int) -> pd.DataFrame:
    """From 10 to 150 subjects in unequal arms and four sites, at scheduled or random times."""
    rng, n = np.random.default_rng(seed), (10, 30, 60, 150)[seed % 4]
    ids = np.repeat(np.arange(n), 5)
    t = np.tile(np.linspace(0, 1, 5), n) if seed % 3 else rng.random(len(ids))
    arm, site = ids % 3 == 0, ids % 4
    u = 0.7 * rng.normal(size=n)[ids] + 0.6 * rng.normal(size=n)[ids] * (t - 0.5)
    u += 0.5 * t + 0.8 * arm
    y, z = (DRAWS[kind](u, rng) for _ in range(2))
    return pd.DataFrame({"id": ids, "t": t, "arm": arm, "site": site, "y": y, "z": z})


def main(count: int) -> None:
    check, said, spent = steps.disagreements, [], []

    def watched(*arguments, **options):
        start = time.process_time()
        said.append(list(check(*arguments, **options)))
        spent.append(time.process_time() - start)
        return said[-1]

    steps.disagreements = watched
    warnings.simplefilter("ignore")
    for kind in DRAWS:
        family = "gaussian" if kind in RESPONSES else kind
        formula, start = (
            f"{RESPONSES.get(kind, 'y')} ~ t %|% id + arm + C(site)",
            time.process_time(),
        )
        for seed in range(count):
            pfda(formula, clean(kind, seed), family=family, progress=False)
        share = sum(spent[-count:]) / (time.process_time() - start)
        print(f"{kind:22} {sum(map(bool, said[-count:]))} of {count}, {share:.1%} of the time")
    print(*(remark for remarks in said for remark in remarks), sep="\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 30)
