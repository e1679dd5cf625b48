"""What the summary says of a named covariance."""

import numpy as np
import pandas as pd

from pfda_py.curves.results.estimates import covariance_surface
from pfda_py.curves.results.view import FitView

_DDF = {"kenward_roger": "Kenward-Roger", "satterthwaite": "Satterthwaite"}
_MOST_SHOWN = 8


def facts(fit: FitView) -> dict[str, object]:
    named = fit.model.named
    assert named is not None
    method = "MMRM, REML" if named.reml else "MMRM, ML"
    return {"Method": method, "Covariance": named.name, "Df method": _DDF[named.ddf]}


def tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    """Each visit's standard deviation, and its correlations with the first few."""
    covariance, axis = covariance_surface(fit).to_numpy(), fit.model.encoding.axes[0]
    deviations, labels = np.sqrt(covariance.diagonal()), list(map(axis.show, axis.visits))
    correlations = np.char.mod("%.2f", covariance / np.outer(deviations, deviations))
    correlations[np.triu_indices(len(labels))] = ""
    table = pd.DataFrame(correlations, labels, labels).iloc[:, : min(len(labels) - 1, _MOST_SHOWN)]
    table.insert(0, "std dev", deviations)
    return [table.rename_axis("Correlation")]


def notes(fit: FitView) -> list[str]:
    named = fit.model.named
    assert named is not None
    return [
        f"Each visit has its own mean, and the covariance is {named.name}."
        + " The REML likelihood and AIC compare only fits with the same covariates." * named.reml
    ]
