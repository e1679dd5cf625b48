"""How well default fits recover known principal components. An argument shifts the 20 seeds."""

import sys
import warnings

import common
import numpy as np
import pandas as pd
import truths
from joblib import Parallel, delayed

from pfda_py import pfda

# The lesser error of R's face and fdapace with 50 and 200 subjects, measured separately.
PEERS = {
    "waves": (1.087, 0.322),
    "polynomials": (0.796, 0.288),
    "bumps": (1.743, 0.950),
    "brownian": (0.934, 0.294),
    "level_and_process": (0.804, 0.496),
}


def score(name, subjects, seed):
    warnings.simplefilter("ignore")
    fit = pfda("y ~ t %|% id", truths.curves(name, subjects, seed), progress=False)
    cell = {"covariance": name, "subjects": subjects}
    return cell | truths.recovery(name, fit) | {"k": fit.k, "rank": fit.rank}


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 0
    cases = [(name, n, first + seed) for name in PEERS for n in (50, 200) for seed in range(20)]
    table = pd.DataFrame(Parallel(2)(delayed(score)(*case) for case in cases))
    table = table.groupby(["covariance", "subjects"], sort=False).mean()
    ratios = table["over the peers"] = table.error / np.ravel(list(PEERS.values()))
    print("Components", table.round(3).to_string(), sep="\n")
    least, share, mean = (
        table.coverage.min(),
        table.share.abs().max(),
        np.exp(np.log(ratios).mean()),
    )
    common.verdict(f"least coverage {least:.1%}", least >= 0.88)
    common.verdict(f"first shares within {share:.3f}", share <= 0.05)
    common.verdict(f"errors at most {ratios.max():.2f} times the peers'", ratios.max() <= 1.05)
    common.verdict(f"geometric mean of the ratios {mean:.3f}", mean <= 0.22)
