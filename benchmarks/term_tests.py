"""The size and power of tests of a curve in scalar models, and of the check on unequal slopes.

Run: python benchmarks/term_tests.py [studies]
"""

import sys
import warnings

import common
import numpy as np
import pandas as pd

from pfda_py import pfda

ONE, TWO = "y ~ curve(x) + z + t %|% id", "y ~ curve(w) + curve(x) + z + t %|% id"
# Each design's formula, family, patients, visits, and points of a curve.
DESIGNS = {
    "dense": (ONE, "gaussian", 100, 1, 30),
    "sparse": (ONE, "gaussian", 100, 1, 5),
    "10 subjects": (ONE, "gaussian", 10, 1, 30),
    "skewed errors": (ONE, "skewed", 60, 1, 30),
    "binary": (ONE, "binomial", 100, 1, 30),
    "counts": (ONE, "poisson", 100, 1, 30),
    "beside a correlated curve": (TWO, "gaussian", 100, 1, 30),
    "binary, beside a correlated curve": (TWO, "binomial", 100, 1, 30),
    "4 visits of 50 patients": (ONE + "/visit", "gaussian", 50, 4, 30),
    "4 visits of 12 patients": (ONE + "/visit", "gaussian", 12, 4, 30),
    "binary, 4 visits of 50 patients": (ONE + "/visit", "binomial", 50, 4, 30),
    "gp(), 4 visits of 50 patients": (ONE + ":visit + gp(visit, by=id)", "gaussian", 50, 4, 30),
}


def scans(seed, design, effect):
    """Patients keep most of their curve and of their error from one visit to the next."""
    formula, family, patients, visits, points = design
    rng, n, order = np.random.default_rng(seed), patients * visits, np.arange(12)

    def draw(*shape):
        own = rng.normal(size=(patients, *shape)).repeat(visits, axis=0)
        return 0.8 * own + 0.6 * rng.normal(size=(n, *shape))

    x, z = draw(12), draw()
    w = 0.7 * x + 0.7 * draw(12)
    level = effect * x[:, 1] + (formula == TWO) * (w[:, 0] + w[:, 2]) / 2
    y = {
        "gaussian": level + draw(),
        "skewed": level + np.exp(draw()),
        "binomial": 1.0 * (level + draw() > 0),
        "poisson": rng.poisson(np.exp(level)),
    }[family]
    t = rng.random((n, points)) if points < 10 else np.tile(np.linspace(0, 1, points), (n, 1))
    shapes, rows = np.cos(np.pi * t[..., None] * order) / (1 + order), np.arange(n).repeat(points)
    curves = {
        name: np.einsum("ntk,nk->nt", shapes, scores).ravel() + rng.normal(0, 0.2, t.size)
        for name, scores in {"x": x, "w": w}.items()
    }
    ids = {"id": rows // visits, "visit": rows % visits}
    return pd.DataFrame({**ids, **curves, "t": t.ravel(), "y": y[rows], "z": z[rows]})


def rejections(design, effect, studies):
    """The shares in which the curve and the idle covariate are significant at 5%."""
    family = design[1].replace("skewed", "gaussian")
    # The curve's test does not depend on the penalty, so no time is spent on choosing one.
    options = {"family": family, "penalties": 1.0, "progress": False}
    fits = (pfda(design[0], scans(seed, design, effect), **options) for seed in range(studies))
    return np.mean([fit.pvalues[["x", "z"]] < 0.05 for fit in fits], axis=0)


def remarks(gap, studies):
    """The share of summaries that name within(z), for skewed errors and slopes that vary."""
    found, ids = [], np.arange(100).repeat(5)
    for seed in range(studies):
        rng = np.random.default_rng(seed)
        usual, level, slope = rng.normal(size=(3, 100))[:, ids]
        z, t = usual + rng.normal(0, 0.5, 500), np.tile(np.arange(5.0), 100)
        y = level + (1 + slope / 3) * z + gap * usual + rng.exponential(size=500)
        data = pd.DataFrame({"id": ids, "t": t, "z": z, "y": y})
        fit = pfda("y ~ t %|% id + z", data, k=1, errors="independent", progress=False)
        found.append("within(z)" in str(fit.summary()))
    return np.mean(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for label, each in DESIGNS.items():
        (size, plain), power = rejections(each, 0, count), rejections(each, 0.5, count // 10)[0]
        common.verdict(
            f"{label}: size {size:.1%}, of z {plain:.1%}; power {power:.0%}", size <= 0.07
        )
    clean, unequal = remarks(0, count // 2), remarks(1, count // 10)
    common.verdict(
        f"slopes said to differ: equal {clean:.1%}, unequal {unequal:.0%}", clean <= 0.02
    )
