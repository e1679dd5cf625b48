"""What the summary says of an event time."""

import pandas as pd

from pfda_py.curves.events.risks import event_of
from pfda_py.curves.results.groups.hypotheses import extra_ratios, ratio_table
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.table import listed


def hazard_ratios(fit: FitView) -> pd.DataFrame:
    event_of(fit)
    return extra_ratios(fit, 0.05)


def facts(fit: FitView) -> dict[str, object]:
    return {"No. Events": " + ".join(map(str, event_of(fit).counts))}


def tables(fit: FitView, alpha: float) -> list[pd.DataFrame]:
    ratios = ratio_table(fit, alpha)
    ratios.insert(0, "log", fit.params)
    return [ratios.rename_axis("Hazard ratio")]


def notes(fit: FitView) -> list[str]:
    event = event_of(fit)
    counts = zip(event.counts, event.causes, strict=True)
    found = [
        f"The events are {' and '.join(f'{n} of {cause}' for n, cause in counts)}. Each hazard has "
        "a smooth baseline, and its ratios are for one unit of a covariate or of the subject's own "
        "curve, with the others held fixed.",
        f"The curves are those that {'entrants' if event.of_entrants else 'everyone'} would follow "
        "if no event ended them. The number of "
        "components and the penalties were chosen without the event.",
    ]
    if event.changing:
        found.append(
            f"{listed(event.changing)} changes during follow-up, and enters the hazard with its "
            "last recorded value. Rows that were dropped for lack of a response still date changes."
        )
    if (surv := fit.model.encoding.formula.event) and surv.varying:
        found.append(
            f"The hazard ratio of {listed(surv.varying)} varies in time. The table has its "
            "geometric mean over the follow-up, and hazard_ratio_curve() has its course."
        )
    if event.n_unseen:
        found.append(f"{event.n_unseen} subject(s) have no visit, and count by their follow-up.")
    return found
