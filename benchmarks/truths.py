"""Data whose averages or principal components are known, and how well a fit recovers them."""

import numpy as np
import pandas as pd

MIDPOINTS = np.linspace(0.005, 0.995, 100)
# Every sample's range holds these.
INNER = slice(3, 97)


def complete_subjects(data):
    """Those on the commonest schedule; None unless they are ten, with three distinct visits."""
    schedule = data.id.map(data.sort_values("t").groupby("id").t.agg(tuple))
    commonest = schedule.groupby(data.id).first().mode()[0]
    rows = data[schedule.map(commonest.__eq__)]
    distinct = len(set(commonest)) == len(commonest) >= 3
    return rows if distinct and rows.id.nunique() >= 10 else None


def shift_and_width(data, fit, response="y", **options):
    """The mean curve's average shift from the visit means, and its median standard error.

    Both are in standard errors of the visit means.
    """
    by_visit = data.groupby("t")[response]
    means, errors = (each[by_visit.sem() > 0] for each in (by_visit.mean(), by_visit.sem()))
    curve = fit.mean_curve(means.index, **options).set_axis(means.index)
    return ((curve.estimate - means) / errors).mean(), (curve.se / errors).median()


def costs(subjects, seed, effect=0.0):
    """Log-normal costs at five visits. Arm B's vary more, and average `effect` * 1,000 more."""
    rng, treated = np.random.default_rng(seed), np.arange(subjects)[:, None] % 2
    between, within = 0.6 + 0.3 * treated, 0.4
    logs = between * rng.normal(size=(subjects, 1)) + within * rng.normal(size=(subjects, 5))
    y = 1000 * (1 + effect * treated) * np.exp(logs - (between**2 + within**2) / 2)
    ids, t = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": ids, "t": t, "arm": np.array(["A", "B"])[ids % 2], "y": y.ravel()})


def _of_finite_rank(variances, *functions):
    """The covariance with these variances along the functions, orthonormalised in their order."""

    def values(t):
        return np.column_stack([function(t) for function in functions])

    turn = np.linalg.inv(np.linalg.qr(values(MIDPOINTS) / 10)[1])
    return lambda t: (values(t) @ turn * variances) @ (values(t) @ turn).T


def _wave(function, cycles):
    return lambda t: function(2 * np.pi * cycles * t)


def _bump(centre):
    return lambda t: np.exp(-np.square((t - centre) / 0.12))


COVARIANCES = {
    "waves": _of_finite_rank(
        0.5 ** np.arange(4), *(_wave(f, cycles) for cycles in (1, 2) for f in (np.sin, np.cos))
    ),
    "polynomials": _of_finite_rank(
        [1, 0.3, 0.1, 0.03], np.ones_like, np.positive, np.square, lambda t: t**3
    ),
    "bumps": _of_finite_rank([1, 0.2, 0.08], np.ones_like, _bump(0.3), _bump(0.75)),
    "brownian": lambda t: 0.2 + 2 * np.minimum(t[:, None], t),
    "level_and_process": lambda t: 0.6 + 0.7 * np.exp(-4 * np.abs(t[:, None] - t)),
}


def curves(name, subjects, seed):
    """From 3 to 8 visits a subject with one of the `COVARIANCES`, and noise of variance 0.09."""
    rng, frames = np.random.default_rng(seed), []
    for subject in range(subjects):
        t = np.sort(rng.random(rng.integers(3, 9)))
        root = np.linalg.cholesky(COVARIANCES[name](t) + 0.09 * np.eye(len(t)))
        frames.append((np.full(len(t), subject), t, np.sin(3 * t) + root @ rng.normal(size=len(t))))
    return pd.DataFrame(
        dict(zip(("id", "t", "y"), map(np.hstack, zip(*frames, strict=True)), strict=True))
    )


def recovery(name, fit):
    """Of the first three components: their summed squared errors, and the coverage of their bands.

    One that is not reported has the error 1. Last comes the first share less the true one.
    """
    variances, vectors = np.linalg.eigh(COVARIANCES[name](MIDPOINTS))
    bands, errors, covered = fit.component_curves(MIDPOINTS[INNER]), np.ones(3), []
    for j in range(min(fit.k, 3)):
        band, true = bands.loc[f"PC{j + 1}"], 10 * vectors[INNER, -1 - j]
        true = true * np.sign(true @ band.estimate)
        errors[j] = np.square(band.estimate - true).mean()
        covered.append(((band.lower <= true) & (true <= band.upper)).mean())
    share = fit.explained_variance_ratio.iloc[0] - variances[-1] / variances.sum()
    return {"error": errors.sum(), "coverage": np.mean(covered), "share": share}
