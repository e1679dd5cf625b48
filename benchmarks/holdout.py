"""Held-out visits of real data sets, predicted with defaults, beside the peers' errors."""

from common import read, timed, verdict

# isort: split
import numpy as np
import pandas as pd

from pfda_py import pfda

# Root mean squared errors of the R packages on the same folds, measured separately.
PEERS = pd.DataFrame(
    {
        "actg315_rna": [0.887, 0.5887, 0.5774, 0.6196],
        "actg315_cd4": [93.3, 10457, 59.34, 54.44],
        "bone": [np.nan, 0.04310, 0.04412, np.nan],
        "macs_logcd4": [np.nan, 0.3745, 0.3784, 0.3679],
        "pbc_logbili": [np.nan, 0.4166, 0.4296, 0.4140],
        "content_zlen": [np.nan, 0.2629, 0.2831, 0.2842],
    },
    index=["R pfda", "fdapace", "face", "lme4"],
).T


def cross_validate(name: str) -> tuple[pd.DataFrame, list[int], float]:
    """Each held-out row with its prediction, each fold's k, and the median seconds a fit."""
    data, frames, counts, seconds = read(f"holdout/{name}.csv"), [], [], []
    for fold in range(5):
        held = data[data.fold == fold]
        fit, elapsed = timed(pfda, "y ~ t %|% id", data[data.fold != fold])
        frames.append(held.join(fit.get_prediction(held).summary_frame()))
        counts.append(fit.k)
        seconds.append(elapsed)
    return pd.concat(frames), counts, float(np.median(seconds))


def continuous(name: str) -> dict[str, object]:
    rows, counts, seconds = cross_validate(name)
    error = np.sqrt(np.mean((rows.y - rows["mean"]) ** 2))
    return {
        "pfda_py": error,
        "ratio": error / PEERS.loc[name].min(),
        "coverage": rows.y.between(rows.obs_ci_lower, rows.obs_ci_upper).mean(),
        "k": " ".join(map(str, counts)),
        "seconds": seconds,
    }


def binary(name: str, target: float) -> None:
    rows, counts, seconds = cross_validate(name)
    loss = -np.log(np.where(rows.y == 1, rows["mean"], 1 - rows["mean"])).mean()
    verdict(
        f"{name}: log loss {loss:.4f}, at most {target}; k {counts}, {seconds:.2f} s",
        loss <= target,
    )


def main() -> None:
    table = PEERS.join(pd.DataFrame([continuous(name) for name in PEERS.index], PEERS.index))
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
    mean = np.exp(np.log(table.ratio).mean())
    verdict(f"worst ratio {table.ratio.max():.3f}, at most 1.02", table.ratio.max() <= 1.02)
    verdict(f"geometric mean {mean:.3f}, at most 0.96", mean <= 0.96)
    verdict("intervals cover 92 to 98%", table.coverage.between(0.92, 0.98).all())
    binary("pbc_hepato", 0.440)
    binary("actg315_undetectable", 0.195)


if __name__ == "__main__":
    main()
