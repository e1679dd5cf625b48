"""A two-arm trial with scheduled visits, and responses of every kind whose means are known."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

WEEKS = (0.0, 2.0, 4.0, 8.0, 16.0)
_CUTS = (-0.8, 0.2, 1.2)


def trial(subjects, seed, times=WEEKS):
    """`x` is 1 in arm B, and `u` is the subject's random line. Also gives the generator."""
    rng, times = np.random.default_rng(seed), np.array(times, float)
    data = pd.DataFrame(
        {"id": np.arange(subjects).repeat(len(times)), "t": np.tile(times, subjects)}
    )
    level, slope, age = rng.normal(size=(3, subjects))[:, data.id]
    data["x"], data["age"] = data.id % 2, age
    data["arm"], data["u"] = (
        np.where(data.x, "B", "A"),
        0.7 * level + 0.25 * slope * (data.t - times.mean()) / times.std(),
    )
    return data, rng


def _skewed(level, rng):
    """Each subject's level and each error is skewed, the one to the left and the other right."""
    own = rng.gamma(2, 0.4, len(level) // len(WEEKS)).repeat(len(WEEKS))
    return np.exp(level - own + rng.gamma(2, 0.2, len(level)))


def _with_zeros(counts, rng):
    return counts * (rng.random(len(counts)) > 0.2)


def _overdispersed(level, rng):
    return rng.poisson(np.exp(level + 1.5) * rng.gamma(4, 0.25, len(level)))


# For each kind: the formula's left side, the gateway's options, and a draw at given levels.
KINDS = {
    "log": ("log(y)", {}, lambda x, r: np.exp(x + r.normal(0, 0.4, len(x)))),
    "skewed log": ("log(y)", {}, _skewed),
    "sqrt": ("sqrt(y)", {}, lambda x, r: (5 + x + r.normal(0, 0.5, len(x))) ** 2),
    "probit": ("y", {}, lambda x, r: r.binomial(1, ndtr(x))),
    "logit": ("y", {"link": "logit"}, lambda x, r: r.binomial(1, expit(2 * x))),
    "binomial": ("cbind(s, n - s)", {"link": "logit"}, lambda x, r: r.binomial(8, expit(x)) / 8),
    "gamma": ("y", {"family": "gamma"}, lambda x, r: np.exp(x) * r.gamma(3, 100, len(x))),
    "poisson": ("y", {"family": "poisson"}, lambda x, r: r.poisson(np.exp(x))),
    "negative_binomial": ("y", {"family": "negative_binomial"}, _overdispersed),
    "zero_inflated_poisson": (
        "y",
        {"family": "zero_inflated_poisson"},
        lambda x, r: _with_zeros(r.poisson(np.exp(x + 1.5)), r),
    ),
    "zero_inflated_negative_binomial": (
        "y",
        {"family": "zero_inflated_negative_binomial"},
        lambda x, r: _with_zeros(_overdispersed(x, r), r),
    ),
    "ordinal": (
        "y",
        {"family": "ordinal"},
        lambda x, r: np.digitize(x + r.normal(size=len(x)), _CUTS),
    ),
    "ordinal logit": (
        "y",
        {"family": "ordinal", "link": "logit"},
        lambda x, r: np.digitize(x + r.logistic(size=len(x)) / 2, _CUTS),
    ),
}


def outcome(kind, subjects, seed, lines=True):
    """The data, the formula's left side and the options. Without `lines`, levels alone vary."""
    (data, rng), (left, options, draw) = trial(subjects, seed), KINDS[kind]
    own = data.u if lines else data.groupby("id").u.transform("mean")
    level = own + 0.4 * data.age + data.t / 32 - 0.5 * data.x * (data.t / 16 if lines else 1)
    data["y"] = draw(level.to_numpy(), rng)
    return data.assign(s=8 * data.y, n=8), left, options
