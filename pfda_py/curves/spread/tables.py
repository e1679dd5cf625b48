"""What the summary says of spreads by level."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pfda_py.curves.results.view import FitView
from pfda_py.design.curves.encoding import Encoding

_POINTS = 101


def facts(fit: FitView) -> dict[str, object]:
    return {"Spread by": fit.model.encoding.formula.spread}


def tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    """Each level's standard deviations, as root mean squares over the domain."""
    model, structure, rows = fit.model, fit.model.structure, []
    for predictor in fit.estimate.predictors:
        own, row = fit.population.under(predictor), {"share": f"{predictor.weight:.1%}"}
        for b, block in enumerate(structure.blocks):
            prefix = f"{model.block_names[b]}: " * (len(structure.blocks) > 1)
            points = model.encoding.axes[block.domain].visits or np.linspace(
                *block.basis.domain, _POINTS
            )
            row[f"{prefix}curves"] = f"{np.sqrt(own.variance(b, np.array(points)).mean()):.4g}"
            if not (structure.discrete[block.response] or block.domain or model.named):
                row[f"{prefix}noise"] = f"{np.sqrt(own.noise_variances[block.response]):.4g}"
        rows.append(row)
    name = f"Std dev by {model.encoding.formula.spread}"
    return [pd.DataFrame(rows, pd.Index(list(map(str, model.encoding.spread_levels)), name=name))]


def notes(fit: FitView) -> list[str]:
    encoding, name = fit.model.encoding, fit.model.encoding.formula.spread
    found = [
        f"Each level of {name} has its own variances. Those that name no level are averages; "
        "covariance(level=...) gives a level's."
    ]
    if not (shared := list(shared_centre(encoding, "mean curve"))) and fit.model.has_logs:
        found.append(
            f"A coefficient of {name} compares typical subjects. Where the spreads differ, the "
            f"ratio of the levels' averages is another: see difference({name!r}, scale='ratio')."
        )
    return found + shared


def shared_centre(encoding: Encoding, centre: str) -> Iterator[str]:
    """The remark on a column of `spread` that the formula lacks."""
    if name := encoding.spread_only:
        yield (
            f"{name} is not in the formula, so its levels' centiles share one {centre}, and any "
            f"gap between the levels counts as spread. Add {name} to allow for one."
        )
