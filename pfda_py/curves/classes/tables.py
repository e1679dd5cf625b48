"""What the summary says of latent classes."""

import numpy as np
import pandas as pd

from pfda_py.curves.classes.members import class_shares, classes_of
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.results.groups.hypotheses import ratio_table
from pfda_py.curves.results.view import FitView
from pfda_py.results.base import interval_headings


def facts(fit: FitView) -> dict[str, object]:
    classes, trials = classes_of(fit), fit.estimate.trials
    found: dict[str, object] = {"Classes": f"{len(classes.shares)}{' (by BIC)' * bool(trials[1:])}"}
    if len(classes.shares) > 1:
        kinds = {each.basis.get("spread") for each in trials if each.basis["classes"] != 1}
        kind = "separate" if classes.n_spreads else "shared"
        found["Spreads"] = kind + " (by BIC)" * (len(kinds) > 1)
    return found | {"Entropy": f"{classes.entropy:.3f}"}


def tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    shares = class_shares(fit, alpha).drop(columns="se").map("{:.1%}".format)
    shares = shares.set_axis(["share", *interval_headings(alpha)], axis=1).rename_axis("Class")
    shares["subjects"] = classes_of(fit).assigned
    shares["mean probability"] = np.char.mod("%.2f", classes_of(fit).certainty)
    odds = ratio_table(fit, alpha).rename_axis("Odds ratio against class 1")
    return [shares, *([_spreads(fit)] if classes_of(fit).n_spreads else []), odds]


def _spreads(fit: FitView) -> pd.DataFrame:
    """Each class's own variances, dispersions and shares of extra zeros."""
    model, structure, columns = fit.model, fit.model.structure, {}
    names = model.encoding.response_names
    for number, predictor in enumerate(fit.estimate.predictors, 1):
        own, found = fit.population.under(predictor), {}
        for label, deviation in zip(own.labels, own.deviations, strict=True):
            found[f"variance of {label}"] = deviation**2
        for r, likelihood in enumerate(structure.likelihoods):
            prefix = f"{names[r]}: " * (len(names) > 1)
            if not likelihood.discrete:
                units = model.response_scaling.scales[r] ** 2
                found[f"{prefix}error variance"] = own.parameters.variances[r] * units
            if not isinstance(likelihood, Bounded):
                for name, (value, *_) in likelihood.own_parameters(own.shape(r), ()).items():
                    found[prefix + name] = value
        columns[f"class {number}"] = found
    return pd.DataFrame(columns).map("{:.4g}".format).rename_axis("Spread")


def notes(fit: FitView) -> list[str]:
    return [
        "Components and coefficients describe subjects within a class, and the mean curve "
        "describes everyone. A subject is counted in its likeliest class, and the mean "
        "probability says how surely a class's subjects belong there."
        + " Variances that name no class are averages over the classes."
        * bool(classes_of(fit).n_spreads)
    ]
