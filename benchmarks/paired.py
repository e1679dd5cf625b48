"""What a second response adds: one response is hidden at the later visits of half the subjects."""

from common import verdict

# isort: split
import numpy as np
import pandas as pd
import simulated

from pfda_py import datasets, pfda


def compare(data: pd.DataFrame, target: str, other: str, kept: int) -> dict[str, float]:
    """Errors of both models on the hidden values; a subject keeps its first `kept` visits."""
    hidden = (data.id % 2 == 0) & (data.groupby("id").cumcount() >= kept) & data[target].notna()
    seen = data.assign(**{target: data[target].mask(hidden)})
    hidden &= data.t.between(*seen.t[seen[target].notna()].agg(["min", "max"]))
    predictions = {
        "single": pfda(f"{target} ~ t %|% id", seen).predict(data[hidden]),
        "paired": pfda(f"{target} %&% {other} ~ t %|% id", seen).predict(data[hidden])[target],
    }
    return {
        name: np.sqrt(((p - data[target][hidden]) ** 2).mean()) for name, p in predictions.items()
    }


def main() -> None:
    pbc = datasets.load("pbcseq")
    pbc = pbc.assign(t=pbc.day, log_bili=np.log(pbc.bili))
    cases = [simulated.paired(200, seed).data for seed in range(20)]
    table = pd.DataFrame(
        {
            "PBC albumin, with log bilirubin": compare(pbc, "albumin", "log_bili", 2),
            "PBC log bilirubin, with albumin": compare(pbc, "log_bili", "albumin", 2),
            "simulated": pd.DataFrame(compare(data, "y", "z", 2) for data in cases).mean(),
        }
    ).T.assign(ratio=lambda errors: errors.paired / errors.single)
    print(table.round(3))
    verdict("the paired model is clearly better on simulated data", table.ratio["simulated"] < 0.95)


if __name__ == "__main__":
    main()
