"""What a curve fit says of subjects, fitted or new: their curves, predictions and simulations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.checks import random_generator, whole_number
from pfda_py.curves.core.families.ordinal import Ordinal
from pfda_py.curves.results.bootstrap import Bootstrap, resample
from pfda_py.curves.results.families.predictions import category_chances
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.simulation import as_observed, draw_responses
from pfda_py.curves.results.view import FitView
from pfda_py.design.columns.table import as_frame
from pfda_py.results.bands import DEFAULT_POINTS, band_frame, check_size
from pfda_py.results.base import ByResponse
from pfda_py.results.prediction import Prediction


def fittedvalues(fit: FitView) -> ByResponse:
    if "ordinal" in fit.model.encoding.families:
        return predict(fit)
    return fit.by_row(fit.fitted)


def subject_curves(
    fit: FitView,
    subjects: Any = None,
    at: Any = None,
    *,
    of: str | None = None,
    deriv: int = 0,
    alpha: float = 0.05,
    simultaneous: bool = False,
) -> pd.DataFrame:
    query = fit.query(at, of, deriv, alpha, simultaneous)
    (units, multipliers), which = fit.units(of), fit.find_subjects(subjects, of)
    if (count := len(query.points)) > DEFAULT_POINTS:
        check_size(f"{len(which):,} subjects at {count:,} points", 4 * len(which) * count)
    query.warn_of_frozen_terms()
    covariates = multipliers[which, None]
    columns = np.empty((len(which), len(query.points), 4))
    for batch in units.batches(which, uncertain=True, points=count):
        columns[batch.subjects] = batch.bands(query, covariates[batch.subjects])
    return band_frame(columns, units.ids[which], query.index)


def predict(fit: FitView, new: Any = None, *, given: Any = None) -> ByResponse:
    rows, encoding = fit.new_rows(new), fit.model.encoding
    levels, variances = fit.levels_of(fit.scored(given, rows), rows)
    means = fit.by_row(*fit.spread(fit.expectations(levels, variances), rows, new))
    if "ordinal" not in encoding.families:
        return means
    parts, several = [], len(encoding.families) > 1
    for r, (name, family) in enumerate(
        zip(encoding.response_names, fit.model.structure.likelihoods, strict=True)
    ):
        if type(family) is not Ordinal:
            parts.append(means[name])
            continue
        cuts = family.thresholds(fit.population.shape(r))
        chances = category_chances(cuts, levels[:, r], variances[:, r])
        columns = [f"{name}[{each}]" if several else each for each in encoding.levels[r] or ()]
        parts.append(pd.DataFrame(*fit.spread(chances, rows, new), columns))
    return pd.concat(parts, axis=1)


def get_prediction(
    fit: FitView, new: Any = None, *, given: Any = None, of: str | None = None
) -> Prediction:
    r, rows = fit.model.find_response(of), fit.new_rows(new)
    moments = fit.scored(given, rows).predict(rows, uncertain=True)[:, :, r].T
    spread, index = fit.spread(moments, rows, new)
    return prediction_of(fit.model, fit.estimate, r, spread, index)


def transform(fit: FitView, new: Any) -> pd.DataFrame:
    return fit.subjects_of(fit.encode(new, responses=True)).scores()[0]


def simulate(fit: FitView, new: Any = None, *, seed: Any = None) -> pd.DataFrame:
    rows, encoding = fit.new_rows(new), fit.model.encoding
    values = draw_responses(fit.population, rows, random_generator(seed))
    values, index = fit.spread(values, rows, new)
    limits = {name for v in encoding.extras.limit_variables for name in v.columns}
    kept = encoding.predictor_columns | limits
    if new is None:
        values[np.isnan(rows.responses)] = np.nan
        frame = fit.design.frame.iloc[rows.positions].set_axis(index)
        frame = frame[[name for name in frame if name in kept]]
    else:
        sources = {name for v in encoding.response_variables for name in v.columns}
        stale = sources - kept - set(encoding.response_names)
        frame = as_frame(new).drop(columns=list(stale), errors="ignore")
    columns = map(as_observed, values.T, encoding.levels, encoding.families)
    return frame.assign(**dict(zip(encoding.response_names, columns, strict=True)))


def bootstrap(
    fit: FitView,
    n: int,
    *,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    seeds = random_generator(seed).spawn(whole_number("n", n, 2))
    control = fit.estimate.control
    workers = control.n_jobs if n_jobs is None else replace(control, n_jobs=n_jobs).n_jobs
    return resample(fit.population, fit.estimate, fit.observations, seeds, workers, progress)


def held_out(fit: FitView, new: Any, given: Any, levels: Any = None) -> pd.DataFrame:
    """What cross-validation compares, for each observed value of `new`.

    Categories count by their place in `levels`, which may hold more of them than the fit saw.
    """
    encoding = fit.model.encoding
    names, levels = encoding.response_names, levels or encoding.levels
    rows = replace(encoding, levels=levels).encode(new, responses=True)
    means, variances = fit.levels_of(fit.scored(given, rows), rows)
    predicted = fit.expectations(means, variances)
    for r, (own, family) in enumerate(
        zip(encoding.levels, fit.model.structure.likelihoods, strict=True)
    ):
        if own and own != levels[r]:
            chances = np.column_stack([1 - predicted[:, r], predicted[:, r]])
            if type(family) is Ordinal:
                cuts = family.thresholds(fit.population.shape(r))
                chances = category_chances(cuts, means[:, r], variances[:, r])
            predicted[:, r] = chances @ [levels[r].index(each) for each in own]
    if rows.limits is not None:
        predicted = np.clip(predicted, rows.limits[..., 0], rows.limits[..., 1])
    seen, which = np.nonzero(~np.isnan(rows.responses))
    columns = {"observed": rows.responses[seen, which], "predicted": predicted[seen, which]}
    return pd.DataFrame(
        {"response": np.array(names)[which]} | columns, rows.index[rows.positions[seen]]
    )
