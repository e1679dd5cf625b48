"""Ratios of means when arms differ in their zeros or spreads: ``spreads.py [runs]``."""

import sys
import warnings

import numpy as np
import pandas as pd

from pfda_py import pfda


def trial(rng, n):
    d = pd.DataFrame({"id": np.arange(n).repeat(5), "t": np.tile(np.arange(5.0), n)})
    return d.assign(x=d.id % 2, arm=np.where(d.id % 2, "B", "A"), u=rng.normal(size=n)[d.id])


def zeros(d, rng):
    return rng.poisson(8 * np.exp(0.4 * d.u)) * (rng.random(len(d)) > np.where(d.x, 0.6, 0.2))


def responders(d, rng):
    responds = d.x * (rng.random(d.id.max() + 1) < 0.4)[d.id]
    rates = 12 * np.exp(0.5 * d.u) * np.where(responds, 0.05, 1)
    return rng.poisson(rates * rng.gamma(8, 1 / 8, len(d)))


def costs(d, rng):
    spread = np.where(d.x, 1.1, 0.4)
    return 1000 * np.exp(spread * d.u - spread**2 / 2) * rng.gamma(6, 1 / 6, len(d))


STUDIES = {
    "zeros": (zeros, "y", "zero_inflated_poisson", 0.5),
    "responders": (responders, "y", "negative_binomial", 0.62),
    "costs, gamma": (costs, "y", "gamma", 1.0),
    "costs, log": (costs, "np.log(y)", None, 1.0),
}


def study(name, seed):
    (draw, response, family, truth), rng = STUDIES[name], np.random.default_rng(seed)
    d = trial(rng, 200)
    d["y"] = draw(d, rng)
    fit = pfda(f"{response} ~ t %|% id + arm", d, family=family, spread="arm")
    ratio = fit.difference("arm", [2], scale="ratio").iloc[0]
    covered = ratio.lower < truth < ratio.upper
    return truth, ratio.estimate, ratio.se, covered


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    for name in STUDIES:
        found = np.array([study(name, seed) for seed in range(runs)])
        truth, estimate, se, coverage = found.mean(axis=0)
        print(
            f"{name:14}truth {truth:.2f}  mean {estimate:.3f}  std dev {found[:, 1].std():.3f}  "
            f"std err {se:.3f}  coverage {coverage:.0%}"
        )
