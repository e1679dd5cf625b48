"""Held-out visits of 31 real data sets, beside the best of four peers and GPBoost run here.

GPBoost (`pip install gpboost`) is left out if it is absent, or with `--alone`.
"""

from common import SHARED, read, timed, verdict

# isort: split
import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.interpolate import CubicSpline

from pfda_py import pfda


def ours(train, test):
    fit, seconds = timed(pfda, "y ~ t %|% id", train, progress=False)
    frame = fit.get_prediction(test).summary_frame()
    return frame[["mean", "obs_ci_lower", "obs_ci_upper"]].to_numpy().T, seconds


def peer(train, test):
    """A natural spline mean on 12 knots, a random line, and a Matern process a subject."""
    import gpboost

    def inputs(rows):
        return ((rows.t - train.t.mean()) / train.t.std()).to_numpy()[:, None]

    distinct = np.unique(inputs(train))
    knots = np.quantile(distinct, np.linspace(0, 1, min(12, len(distinct))))
    mean = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    old, new, known, wanted = inputs(train), inputs(test), train.id.to_numpy(), test.id.to_numpy()
    lines = {"group_data": known, "group_rand_coef_data": old, "ind_effect_group_rand_coef": [1]}
    process = {
        "gp_coords": old,
        "cluster_ids": known,
        "cov_function": "matern",
        "cov_fct_shape": 1.5,
    }
    model = gpboost.GPModel(**lines, **process, num_parallel_threads=1)
    centre, unit = train.y.mean(), train.y.std()
    start = {"init_cov_pars": np.array([0.2, 0.4, 0.1, 0.3, 1.0])}
    seconds = timed(model.fit, ((train.y - centre) / unit).to_numpy(), mean(old[:, 0]), start)[1]
    rows = {
        "group_data": wanted,
        "group_rand_coef_data": new,
        "gp_coords": new,
        "cluster_ids": wanted,
    }
    asked = {f"{name}_pred": value for name, value in rows.items()}
    found = model.predict(X_pred=mean(new[:, 0]), predict_var=True, predict_response=True, **asked)
    return centre + unit * (
        found["mu"] + np.outer([0, -1.96, 1.96], np.sqrt(found["var"]))
    ), seconds


def score(method, name, task):
    warnings.simplefilter("ignore")
    data = read(f"panel/{name}.csv")
    folds = [data[task] == fold for fold in range(5)]
    predictions, seconds = zip(*(method(data[~held], data[held]) for held in folds), strict=True)
    y, (mean, lower, upper) = np.hstack([data.y[held] for held in folds]), np.hstack(predictions)
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "interval_score": np.mean(upper - lower + 40 * outside),
        "coverage": np.mean(outside == 0),
        "seconds": np.median(seconds),
    }


def main():
    best = read("reference/panel_peers.csv").set_index(["data", "task"])
    live = find_spec("gpboost") and "--alone" not in sys.argv
    tables = {}
    for label, method in {"pfda_py": ours, **({"GPBoost": peer} if live else {})}.items():
        table = pd.DataFrame(
            Parallel(2)(delayed(score)(method, *key) for key in best.index), best.index
        )
        table[best.columns] /= best
        tables[label] = table
    print(f"Errors and interval scores over the best peer's, on {SHARED / 'panel'}")
    print(pd.concat(tables, axis=1).round(3).to_string())
    for task in ("fold", "late"):
        for label, whole in tables.items():
            table = whole.xs(task, level="task")
            behind = table.rmse[table.rmse > 1.05].round(2).to_dict()
            print(f"\n{label}, {task}: median {table.seconds.median():.2f} s; behind on {behind}")
            verdict(f"median error {table.rmse.median():.3f}", table.rmse.median() <= 1.015)
            verdict(f"{len(behind)} sets over 5% behind", len(behind) <= 8)
            interval = table.interval_score.median()
            verdict(f"median interval score {interval:.3f}", interval <= 0.97)
            verdict(f"least coverage {table.coverage.min():.1%}", table.coverage.min() >= 0.8)


if __name__ == "__main__":
    main()
