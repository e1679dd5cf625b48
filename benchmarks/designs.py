"""Ordinary studies whose covariance is not the one that a formula implies."""

import numpy as np
import pandas as pd

LAST_DIFFERENCE = -1.0


def _grid(**counts):
    index = pd.MultiIndex.from_product(map(range, counts.values()), names=list(counts))
    return index.to_frame(index=False)


def crossover(seed):
    """24 subjects in two periods, each with a level of its own. The drug does nothing."""
    rng, data = np.random.default_rng(seed), _grid(id=24, period=2, t=7)
    levels = rng.normal(size=24)[data.id] + rng.normal(0, 0.5, 48)[2 * data.id + data.period]
    y = np.sin(data.t / 3) + levels + rng.normal(0, 0.4, len(data))
    return data.assign(drug=(data.id + data.period) % 2, y=y)


def conditions(seed):
    """12 subjects in 12 trials. A condition's effect differs between subjects, and averages 0."""
    rng, data = np.random.default_rng(seed), _grid(id=12, trial=12, t=8)
    cond, own = data.trial % 2, rng.normal(size=(2, 12))[:, data.id]
    levels = own[0] + 0.6 * own[1] * (cond - 0.5) + rng.normal(0, 0.4, 144)[data.index // 8]
    return data.assign(cond=cond, y=np.sin(data.t / 2) + levels + rng.normal(0, 0.4, len(data)))


def matched_pairs(seed, pairs=450):
    """One subject of each pair is treated, to no effect."""
    rng, data = np.random.default_rng(seed), _grid(pair=pairs, x=2, t=4)
    levels = rng.normal(size=pairs)[data.pair] + rng.normal(size=2 * pairs)[data.index // 4]
    return data.assign(id=data.index // 4, y=levels + rng.normal(0, 0.5, len(data)))


def dropout(seed, subjects=150):
    """Five visits, with a growing variance and a fading correlation. High values leave."""
    rng, data = np.random.default_rng(seed), _grid(id=subjects, t=5)
    t, arm = np.arange(5), np.arange(subjects) % 2
    correlation = 0.3 + 0.7 * 0.6 ** np.abs(t[:, None] - t)
    y = rng.multivariate_normal(0 * t, correlation, subjects) * np.sqrt(1 + t / 2)
    y += LAST_DIFFERENCE * np.outer(arm, np.sqrt(t / 4))
    leaves = rng.random(y.shape) < 1 / (1 + np.exp(2.2 - y))
    seen = (np.cumsum(leaves, axis=1) - leaves) == 0
    return data.assign(arm=arm[data.id], y=y.ravel())[seen.ravel()]


def responders(seed, subjects=120):
    """Responders part from the rest early. High values leave, more often among the controls.

    The arms differ by -3 at week 12.
    """
    rng, data = np.random.default_rng(seed), _grid(id=subjects, t=6)
    t, arm = np.array([1, 2, 4, 6, 8, 12]), np.arange(subjects)[:, None] % 2
    y = rng.normal(size=(subjects, 3)) @ [2 + 0 * t, 5 - 5 * np.exp(-t / 2.5), t / 6]
    y += rng.normal(0, 1.5, y.shape) - arm * t / 4
    leaves = rng.random(y.shape) < 1 / (1 + np.exp(1.8 + 1.7 * arm - 0.35 * y))
    seen = (np.cumsum(leaves, axis=1) - leaves) == 0
    return data.assign(t=t[data.t], arm=data.id % 2, y=y.ravel())[seen.ravel()]


def leavers(seed, subjects, visits=4, effect=-1.5, hazard=-1.6, jitter=0.0):
    """A trial that high values leave, and its last difference under each strategy's assumption.

    Visits are planned at 1, 2, ..., and lie within `jitter` of that. The effect grows evenly.
    """
    rng, arm = np.random.default_rng(seed), np.arange(subjects)[:, None] % 2
    t = np.arange(1.0, visits + 1) + rng.uniform(-jitter, jitter, (subjects, visits))
    points = np.column_stack([t, np.full(subjects, visits)])
    gaps = np.abs(points[:, :, None] - points[:, None])
    covariances = 0.5 + 0.1 * points[:, :, None] * points[:, None] + np.exp(-gaps / 2)
    covariances += 0.2 * np.eye(visits + 1)
    errors = (np.linalg.cholesky(covariances) @ rng.normal(size=(subjects, visits + 1, 1)))[..., 0]
    treated = arm * effect * points / visits
    y = (np.sqrt(points) + treated + errors)[:, :-1]
    leaves = rng.random(y.shape) < 1 / (1 + np.exp(-hazard - 0.4 * (y - np.sqrt(t))))
    seen = (np.cumsum(leaves, axis=1) - leaves) == 0
    counts, pairs = seen.sum(axis=1), seen[:, :, None] & seen[:, None]
    known = np.where(pairs, covariances[:, :-1, :-1], np.eye(visits))
    slopes = np.linalg.solve(known, (covariances[:, -1, :-1] * seen)[..., None])[..., 0]
    kept = {
        "at_random": treated[:, -1],
        "jump_to_reference": 0.0,
        "copy_reference": (slopes * treated[:, :-1]).sum(axis=1),
        "copy_increments": treated[np.arange(subjects), counts - 1],
    }
    truths = {
        name: np.where(counts < visits, effects, treated[:, -1])[1::2].mean()
        for name, effects in kept.items()
    }
    ids = np.arange(subjects).repeat(visits)
    data = pd.DataFrame({"id": ids, "t": t.ravel(), "arm": ids % 2, "y": y.ravel()})
    return data[seen.ravel()].reset_index(drop=True), truths


def survey(seed, subjects=400):
    """A sample that favours steep subjects, with weights w. In the population, the mean curve is
    1 + t, x has the effect 0.5, and levels and slopes have the variances 1 and 3.
    """
    rng = np.random.default_rng(seed)
    level, slope, x = rng.normal(size=(3, 10 * subjects))
    chances = 0.02 + 0.16 / (1 + np.exp(-2 * (slope + level / 2)))
    drawn = np.flatnonzero(rng.random(len(x)) < chances)
    ids = np.repeat(drawn, 5)
    t = rng.random(len(ids))
    y = 1 + t + 0.5 * x[ids] + level[ids] + 3**0.5 * slope[ids] * (t - 0.5)
    y += rng.normal(0, 0.4, len(ids))
    return pd.DataFrame({"id": ids, "t": t, "x": x[ids], "y": y, "w": 1 / chances[ids]})
