"""A check of the assumption that lets one factor undo a log in every group."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pfda_py.curves.results.view import FitView
from pfda_py.errors import warn

_LEVEL = 0.01


def warn_of_unequal_spreads(fit: FitView, block: int, columns: list[str]) -> None:
    """Say where groups need different factors to undo a log, which biases their means' ratio.

    A group's factor is its average of exp(residual). The factors are tested for equality with
    errors robust to subjects, and a difference counts if it exceeds the ratio's standard error.
    """
    model, r = fit.model, fit.model.structure.blocks[block].response
    if fit.data is None or (unit := model.log_unit(r)) is None or not model.structure.gaussian[r]:
        return
    rows, unit = fit.design.rows, unit / model.response_scaling.scales[r]
    cells = fit.design.frame.iloc[rows.positions].groupby(columns, observed=True).ngroup()
    logs = unit * (rows.responses - fit.expected(fit.nobody, rows))[:, r]
    table = pd.DataFrame({"cell": cells.to_numpy(), "subject": rows.subjects, "log": logs}).dropna()
    table["log"] -= table.groupby("cell").log.transform("mean")
    table["value"] = np.exp(table.log)
    groups = table.groupby("cell").value
    table["influence"] = table.value / groups.transform("mean") - 1 - table.log
    sums = table.groupby(["cell", "subject"])[["log", "influence"]].sum()
    variances = (sums**2).groupby("cell").sum().div(groups.size() ** 2, axis=0)
    # Under the hypothesis, subjects have like influence in every group.
    counts, factors = sums.groupby("cell").size(), np.log(groups.mean())
    variance = max(np.average(variances.influence * counts, weights=counts), 1e-300)
    statistic = counts @ (factors - np.average(factors, weights=counts)) ** 2 / variance
    bias, ends = factors.max() - factors.min(), [factors.idxmax(), factors.idxmin()]
    if chdtrc(len(factors) - 1, statistic) < _LEVEL and bias**2 > variances.log[ends].sum():
        warn(
            f"The logs spread more in some groups of {':'.join(columns)!r} than in others, but one "
            f"factor undoes the log for all. The ratio of their means may be off by a factor of "
            f"{np.exp(bias):.2f}. To compare means, fit the response itself, without the log."
        )
