"""What the summary says of spreads by level."""

import numpy as np
import pandas as pd

from pfda_py.curves.results.view import FitView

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
    return [
        f"Each level of {fit.model.encoding.formula.spread} has its own variances. Those that name "
        "no level are averages; covariance(level=...) gives a level's."
    ]
