"""How well risks were predicted: the Brier score and the AUC, allowing for censoring.

Both weigh a subject by the inverse of its chance of staying uncensored (Graf et al., 1999).
"""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.events.follow_up import read_outcomes, read_spells
from pfda_py.curves.events.risks import event_of, predict_risk, read_horizon
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.table import as_frame, read_table

# Follow-up that ends within this share of the horizon's end differs from it only by rounding.
_ROUNDING = 1e-6


def held_out_risks(fit: FitView, new: Any, landmarks: Any, horizon: Any) -> pd.DataFrame:
    """A row for each landmark, cause and subject that is followed past the landmark.

    `time` is the follow-up from there in horizons, and `ended` says whether it ended by any event.
    """
    frame, encoding, causes = as_frame(new), fit.model.encoding, event_of(fit).causes
    table, parts = read_table(frame, list(map(str, frame.columns))), []
    labels = read_ids(table, encoding.formula.subject_columns)
    entries, times, codes, names = read_outcomes(encoding, table, labels)
    known = ~np.isnan(codes) & read_spells(encoding, table, labels)[0].is_known
    for landmark, point in zip(landmarks, encoding.axes[0].to_numbers(landmarks), strict=True):
        followed = known & (times > point) & (entries <= point)
        if not followed.any():
            continue
        risks = predict_risk(
            fit, frame[np.append(followed, False)[labels.codes]], horizon=horizon, landmark=landmark
        )
        time = (times[followed] - point) / read_horizon(fit, horizon)
        time[np.abs(time - 1) < _ROUNDING] = 1.0
        for cause, risk in zip(
            causes, risks.estimate.to_numpy().reshape(-1, len(causes)).T, strict=True
        ):
            happened = (codes[followed] == (names.index(cause) + 1 if cause in names else -1)) & (
                time <= 1
            )
            columns = {"landmark": landmark, "cause": cause, "risk": risk, "happened": happened}
            parts.append(
                pd.DataFrame(
                    columns | {"time": time, "ended": codes[followed] > 0}, labels.values[followed]
                )
            )
    return pd.concat(parts) if parts else pd.DataFrame()


def brier_and_auc(table: pd.DataFrame) -> "pd.Series[float]":
    """For one landmark and cause, from `held_out_risks`. NaN if nobody reaches the horizon."""
    if table.time.max() < 1:
        return pd.Series({"brier": np.nan, "auc": np.nan, "n": len(table)})
    risks, cases = table.risk.to_numpy(), table.happened.to_numpy()
    weights = _weights(table.time.to_numpy(), table.ended.to_numpy())
    places = np.unique(risks, return_inverse=True)[1]
    of_cases, of_others = (np.bincount(places, weights * own) for own in (cases, ~cases))
    pairs = of_cases.sum() * of_others.sum()
    auc = of_cases @ (of_others.cumsum() - of_others / 2) / pairs if pairs else np.nan
    return pd.Series(
        {"brier": np.mean(weights * (cases - risks) ** 2), "auc": auc, "n": len(risks)}
    )


def _weights(times: Array, ended: Array) -> Array:
    """By the left limit of the Kaplan-Meier estimate of censoring.

    One who is censored before the horizon has no weight. One censored at it is a known survivor.
    """
    cuts, lost = np.unique(times[~ended], return_counts=True)
    later = len(times) - np.searchsorted(np.sort(times), cuts, "right")
    stays = np.append(1.0, np.cumprod(later / (later + lost)))
    return (ended | (times >= 1)) / stays[np.searchsorted(cuts, np.minimum(times, 1))]
