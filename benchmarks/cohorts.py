"""Simulated cohorts with an event time, and with latent classes."""

import numpy as np
import pandas as pd

ASSOCIATION, ARM, SLOPE = 0.8, -0.4, 0.3
_END = 8.0


def with_event(subjects, seed, association=ASSOCIATION, causes=1, late=False):
    """A marker with a random line, seen about yearly until an event that follows its value.

    A second cause follows it with the opposite sign and half the size. Those who enter `late` are
    seen only if they live so long.
    """
    rng, n = np.random.default_rng(seed), subjects * (1 + late)
    level, slope, arm = rng.normal(size=n), SLOPE + 0.25 * rng.normal(size=n), np.arange(n) % 2
    time, cause = np.minimum(rng.uniform(3, 2 * _END, n), _END), np.zeros(n, int)
    for c, factor in enumerate((association, -association / 2)[:causes]):
        rate, rise = np.exp(-3 + factor * level + ARM * arm), factor * slope + 0.05
        with np.errstate(invalid="ignore"):
            wait = np.log1p(rng.exponential(size=n) * rise / rate) / rise
        time, cause = np.where(wait < time, wait, time), np.where(wait < time, c + 1, cause)
    entry = rng.uniform(0, 4, n) * (rng.random(n) < 0.7) * late
    ids = np.flatnonzero(time > entry)[:subjects].repeat(8)
    t = entry[ids] + np.tile(np.arange(8), len(ids) // 8) * rng.uniform(0.9, 1.1, len(ids))
    data = pd.DataFrame(
        {"id": ids, "t": t, "arm": arm[ids], "entry": entry[ids], "time": time[ids]}
    )
    data["y"] = level[ids] + slope[ids] * t + rng.normal(0, 0.5, len(ids))
    data["status"] = (
        cause[ids]
        if causes == 1
        else pd.Categorical.from_codes(cause[ids], ["censored", "death", "cure"])
    )
    return data[data.t <= data.time].reset_index(drop=True)


def with_markers(subjects, seed, count=10, own=0.0):
    """`with_event`, and markers y1, y2, ... that share three scores.

    These are its marker's first value, a random slope and a random level. Each marker also has
    a random level of its `own`, with that standard deviation.
    """
    rng, data = np.random.default_rng(seed + 1), with_event(subjects, seed)
    first, slope, common = data.groupby("id").y.transform("first"), *rng.normal(size=(2, subjects))
    lines, common = first + (SLOPE + 0.25 * slope[data.id]) * data.t, common[data.id]
    for j in range(1, count + 1):
        level = rng.normal() * common + own * rng.normal(size=subjects)[data.id]
        data[f"y{j}"] = rng.uniform(0.5, 1.5) * lines + level + rng.normal(0, 0.5, len(data))
    return data


def class_means(t):
    """Four kinds of trajectory: (4, points)."""
    return np.array([0 * t, 4 * t, 3 * np.sin(np.pi * t) + 0.5, 3.5 - 5 * t**2])


def in_classes(subjects, seed, shares=(0.6, 0.4), skew=None):
    """Subjects of 3 to 8 visits, with a random line about their class's mean.

    `skew` makes the "scores" exponential, or the whole "response" log-normal.
    """
    rng = np.random.default_rng(seed)
    ids = np.arange(subjects).repeat(rng.integers(3, 9, subjects))
    classes, t = rng.choice(len(shares), subjects, p=shares), rng.random(len(ids))
    scores = (
        rng.exponential(size=(2, subjects)) - 1
        if skew == "scores"
        else rng.normal(size=(2, subjects))
    )
    y = (
        class_means(t)[classes[ids], np.arange(len(t))]
        + 0.5 * scores[0, ids]
        + 0.5 * scores[1, ids] * (t - 0.5)
    )
    y += rng.normal(0, 0.4, len(t))
    male = rng.random(subjects) < np.where(classes == 0, 0.35, 0.65)
    return pd.DataFrame(
        {
            "id": ids,
            "t": t,
            "y": np.exp(y) if skew == "response" else y,
            "kind": classes[ids],
            "male": male[ids] * 1,
        }
    )


def best_rule(data, shares):
    """Each subject's likeliest class under the true model."""

    def likeliest(rows):
        t = rows.t.to_numpy()
        covariance = 0.25 + 0.25 * np.outer(t - 0.5, t - 0.5) + 0.16 * np.eye(len(t))
        misses = rows.y.to_numpy() - class_means(t)[: len(shares)]
        return np.argmax(
            np.log(shares) - (misses @ np.linalg.inv(covariance) * misses).sum(axis=1) / 2
        )

    return data.groupby("id")[["t", "y"]].apply(likeliest)
