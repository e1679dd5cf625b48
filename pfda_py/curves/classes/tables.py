"""What the summary says of latent classes."""

import numpy as np
import pandas as pd

from pfda_py.curves.classes.members import class_shares, classes_of
from pfda_py.curves.results.groups.hypotheses import ratio_table
from pfda_py.curves.results.view import FitView
from pfda_py.results.base import interval_headings


def facts(fit: FitView) -> dict[str, object]:
    classes, chosen = classes_of(fit), " (by BIC)" * (len(fit.estimate.trials) > 1)
    return {"Classes": f"{len(classes.shares)}{chosen}", "Entropy": f"{classes.entropy:.3f}"}


def tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    shares = class_shares(fit, alpha).drop(columns="se").map("{:.1%}".format)
    shares = shares.set_axis(["share", *interval_headings(alpha)], axis=1).rename_axis("Class")
    shares["subjects"] = classes_of(fit).assigned
    shares["mean probability"] = np.char.mod("%.2f", classes_of(fit).certainty)
    return [shares, ratio_table(fit, alpha).rename_axis("Odds ratio against class 1")]


def notes(fit: FitView) -> list[str]:
    return [
        "Components and coefficients describe subjects within a class, and the mean curve "
        "describes everyone. A subject is counted in its likeliest class, and the mean "
        "probability says how surely a class's subjects belong there."
    ]
