"""Visit schedules, with true mean curves, for the benchmarks and the tests."""

import numpy as np
import pandas as pd


def _planned(times, jitter, relative=False):
    def draw(rng, subjects):
        noise = rng.normal(scale=jitter, size=(subjects, len(times)))
        return np.array(times) * np.exp(noise) if relative else np.array(times) + noise

    return draw


def _with_gap(rng, subjects):
    t = rng.uniform(0, 7, (subjects, 5))
    return t + 3 * (t > 3.5)


def _anywhere(rng, subjects):
    return rng.uniform(0, 10, (subjects, 5))


def _one_far_out(rng, subjects):
    t = _anywhere(rng, subjects)
    t[0, 0] = 60
    return t


def _response(t):
    return 20 - 8 * (1 - np.exp(-t / 10))


# The visit times, the true mean, and the standard deviation of the noise.
SCHEDULES = {
    "three_visits": (_planned([6, 26, 52], 1.0), lambda t: 50 + 28 * (1 - np.exp(-t / 30)), 0.7),
    "yearly": (_planned([0, 1, 2, 3, 4], 0.01), lambda t: 140 + 5 * t + 0.5 * t**2, 0.5),
    "gap": (_with_gap, lambda t: 5 + 2 * np.sin(0.3 * t), 0.3),
    "dosing": (
        _planned([0.25, 0.5, 1, 2, 4, 8, 12, 24], 0.03, relative=True),
        lambda t: 12 * (np.exp(-0.12 * t) - np.exp(-1.5 * t)),
        0.4,
    ),
    "trial_exact": (_planned([0, 4, 12, 48], 0.0), _response, 0.7),
    "trial_jittered": (_planned([0, 4, 12, 48], 0.4), _response, 0.7),
    "trial_late_effect": (_planned([0, 4, 12, 48], 0.4), lambda t: 20 + 4 * np.sin(t / 20), 0.7),
    "three_exact": (_planned([6, 26, 52], 0.0), lambda t: 50 + 28 * (1 - np.exp(-t / 30)), 0.7),
    "one_far_out": (_one_far_out, lambda t: 5 + 4 * np.tanh(t / 5), 0.3),
    "fast_start": (_anywhere, lambda t: 5 * np.exp(-3 * t) + 0.2 * t, 0.3),
    "fast_end": (_anywhere, lambda t: 5 * np.exp(3 * (t - 10)), 0.3),
    "waves": (_anywhere, lambda t: np.sin(3 * t), 0.3),
}


def visits_on(name, subjects=100, seed=0):
    """Columns id, t, y and arm. Each subject has a random line, and the arms do not differ."""
    times, mean, noise = SCHEDULES[name]
    rng = np.random.default_rng(seed)
    t = times(rng, subjects)
    level, slope = rng.normal(size=(2, subjects, 1))
    y = mean(t) + noise * (3 * level + 2 * slope * t / t.max() + rng.normal(size=t.shape))
    ids = np.repeat(np.arange(subjects), t.shape[1])
    return pd.DataFrame({"id": ids, "t": t.ravel(), "y": y.ravel(), "arm": ids % 2})


def with_errors(kind, subjects=100, seed=0):
    """Eight irregular visits, a random line, and a dose with coefficient 1 that changes by visit.

    The errors are "serial" (variance 0.5 and range 2, beside noise of variance 0.1), "varying"
    (by time and by subject), "robust" (t on 3 degrees of freedom) or "independent".
    """
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 10, (subjects, 8)), axis=1)
    errors = rng.normal(size=t.shape)
    if kind == "serial":
        roots = np.linalg.cholesky(
            0.5 * np.exp(-abs(t[:, :, None] - t[:, None]) / 2) + 0.1 * np.eye(8)
        )
        errors = (roots @ errors[:, :, None])[:, :, 0]
    elif kind == "varying":
        errors *= 0.5 * np.exp((t - 5) / 8 + rng.normal(0, 0.5, (subjects, 1)))
    else:
        errors = 0.5 * (rng.standard_t(3, t.shape) if kind == "robust" else errors)
    level, slope = rng.normal(size=(2, subjects, 1))
    dose, arm = rng.normal(size=t.shape), np.arange(subjects)[:, None] % 2
    y = np.sin(t / 3) + 1.5 * level + 0.15 * slope * (t - 5) + dose + arm + errors
    ids = np.repeat(np.arange(subjects), 8)
    columns = {"id": ids, "t": t.ravel(), "y": y.ravel(), "dose": dose.ravel(), "arm": ids % 2}
    return pd.DataFrame(columns)
