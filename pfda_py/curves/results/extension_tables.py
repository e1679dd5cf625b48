"""What the summary says of an event time, or of latent classes."""

import numpy as np
import pandas as pd

from pfda_py.curves.results.classes.members import class_shares
from pfda_py.curves.results.events.risks import event_of
from pfda_py.curves.results.groups.hypotheses import extra_ratios
from pfda_py.curves.results.view import FitView
from pfda_py.results.base import interval_headings


def hazard_ratios(fit: FitView) -> pd.DataFrame:
    event_of(fit)
    return extra_ratios(fit, 0.05)


def extension_facts(fit: FitView) -> dict[str, object]:
    if (event := fit.model.event) is not None:
        return {"No. Events": " + ".join(map(str, event.counts))}
    if (classes := fit.model.classes) is None:
        return {}
    chosen = " (by BIC)" * (len(fit.estimate.trials) > 1)
    return {"Classes": f"{len(classes.shares)}{chosen}", "Entropy": f"{classes.entropy:.3f}"}


def extension_tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    if fit.estimate.extended is None:
        return []
    ratios = extra_ratios(fit, alpha).set_axis(
        ["ratio", *interval_headings(alpha), "P>|t|"], axis=1
    )
    if (classes := fit.model.classes) is None:
        ratios.insert(0, "log", fit.params)
        return [ratios.rename_axis("Hazard ratio")]
    shares = class_shares(fit, alpha).drop(columns="se").map("{:.1%}".format)
    shares = shares.set_axis(["share", *interval_headings(alpha)], axis=1).rename_axis("Class")
    shares["subjects"], shares["mean probability"] = (
        classes.assigned,
        np.char.mod("%.2f", classes.certainty),
    )
    return [shares, ratios.rename_axis("Odds ratio against class 1")]


def extension_notes(fit: FitView) -> list[str]:
    if fit.model.classes is not None:
        return [
            "Components and coefficients describe subjects within a class, and the mean curve "
            "describes everyone. A subject is counted in its likeliest class, and the mean "
            "probability says how surely a class's subjects belong there."
        ]
    if (event := fit.model.event) is None:
        return []
    counts = " and ".join(
        f"{n} of {cause}" for cause, n in zip(event.causes, event.counts, strict=True)
    )
    notes = [
        f"The events are {counts}. Each hazard has a smooth baseline, and its ratios are for one "
        "unit of a covariate or of the subject's own curve, with the others held fixed.",
        "The curves are those that everyone would follow if no event ended them. The number of "
        "components and the penalties were chosen without the event.",
    ]
    return notes + [
        f"{event.n_unseen} subject(s) have no visit, and count by their follow-up."
    ] * bool(event.n_unseen)
