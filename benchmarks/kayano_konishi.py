"""Table 1 and the gait analysis of Kayano and Konishi (2009), with our figures beside theirs.

Usage: python benchmarks/kayano_konishi.py [data sets a cell]
"""

from common import read

# isort: split
import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pfda_py import pfda

TIMES = np.arange(1, 601) / 600
SUBJECTS, ERROR_SD = 15, 0.2
SCORE_SD = 0.04 * np.sqrt([4, 3, 2, 1])
SHAPES = np.column_stack([f(2 * np.pi * r * TIMES) for r in (1, 2) for f in (np.sin, np.cos)])
FREQUENCIES = {1: (2, 2), 2: (10, 10), 3: (10, 2)}
MISSING = (0, 0.25, 0.5, 0.75, 0.9)
PUBLISHED = {
    1: (0.365, 0.428, 0.539, 0.856, 1.875),
    2: (0.771, 1.018, 1.506, 2.988, 6.842),
    3: (2.38, 3.54, 4.93, 11.55, 32.52),
}
FITS = {
    "gaussian": {"basis": "gaussian"},
    "fourier": {"basis": "fourier", "control": {"basis_sizes": (5, 7, 9, 11, 13)}},
}


def errors(setting: int, missing: float, seed: int) -> dict[str, float]:
    """1,000 times the integrated squared error of a subject's two curves."""
    rng, (first, second) = np.random.default_rng(seed), FREQUENCIES[setting]
    means = np.column_stack([np.sin(first * np.pi * TIMES), np.cos(second * np.pi * TIMES)])
    truth = (means + (rng.normal(size=(SUBJECTS, 4)) * SCORE_SD @ SHAPES.T)[..., None]).reshape(
        -1, 2
    )
    grid = pd.DataFrame({"id": np.repeat(np.arange(SUBJECTS), 600), "t": np.tile(TIMES, SUBJECTS)})
    seen = rng.random(len(grid)) >= missing
    data = grid.assign(
        **dict(zip("ab", (truth + rng.normal(0, ERROR_SD, truth.shape)).T, strict=True))
    )
    result = {"known parameters": 1000 * floor(seen.reshape(SUBJECTS, -1))}
    for name, options in FITS.items():
        fit = pfda(
            "a %&% b ~ t %|% id", data[seen], driver="multivariate", progress=False, **options
        )
        inside = grid.t.between(data.t[seen].min(), data.t[seen].max()).to_numpy()
        result[name] = 1000 * ((fit.predict(grid[inside]) - truth[inside]) ** 2).mean().sum()
    return result


def floor(seen: np.ndarray) -> float:
    """The expected error when everything but the scores is known, which no method can beat."""
    precisions = [2 * SHAPES[s].T @ SHAPES[s] / ERROR_SD**2 + np.diag(SCORE_SD**-2) for s in seen]
    return np.trace(np.linalg.inv(precisions).mean(axis=0))


def table_1(count: int) -> pd.DataFrame:
    run, rows = Parallel(n_jobs=-1), {}
    for setting, published in PUBLISHED.items():
        for missing, theirs in zip(MISSING, published, strict=True):
            ours = pd.DataFrame(run(delayed(errors)(setting, missing, s) for s in range(count)))
            rows[setting, missing] = {"published": theirs, **ours.mean()}
    return pd.DataFrame(rows).T.rename_axis(["means", "missing"])


def gait() -> pd.DataFrame:
    """Shares of the first two of six components of the hip angle."""
    data = read("data/gait.csv")
    fit = pfda("hip ~ cycle %|% boy", data, 7, 0, k=6, basis="gaussian", control={"nu": 20})
    variances = np.linalg.eigvalsh(data.pivot(index="boy", columns="cycle", values="hip").cov())
    shares = {
        "published": [0.759, 0.105],
        "pfda_py": fit.explained_variance_ratio.to_numpy()[:2],
        "PCA of the raw angles": variances[:-3:-1] / variances[-6:].sum(),
    }
    return 100 * pd.DataFrame(shares, ["PC1", "PC2"]).T


if __name__ == "__main__":
    print(gait().round(1))
    print(table_1(int(sys.argv[1]) if sys.argv[1:] else 10).round(3))
