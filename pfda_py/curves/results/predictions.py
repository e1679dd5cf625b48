"""What a curve fit says of subjects, fitted or new: their curves, predictions and simulations."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.checks import random_generator, whole_number
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.events.simulation import draw_events
from pfda_py.curves.results.bootstrap import Bootstrap, resample
from pfda_py.curves.results.families.predictions import UndonePrediction
from pfda_py.curves.results.groups.scales import Scale, response_scales
from pfda_py.curves.results.scoring.classes import Ordered, by_class, in_classes
from pfda_py.curves.results.scoring.intervals import prediction_of
from pfda_py.curves.results.scoring.subjects import Subjects
from pfda_py.curves.results.simulation import as_observed, draw_in_classes, draw_responses
from pfda_py.curves.results.view import FitView
from pfda_py.design import Rows
from pfda_py.design.columns.table import as_frame
from pfda_py.errors import PfdaError, check_choice
from pfda_py.formula import Expression
from pfda_py.formula.extras import successes_and_failures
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
    scale: str = "link",
) -> pd.DataFrame:
    check_choice("scale", scale, ("link", "response"))
    query = fit.query(at, of, deriv, alpha, simultaneous)
    (units, multipliers), which = fit.units(of), fit.find_subjects(subjects, of)
    if (count := len(query.points)) > DEFAULT_POINTS:
        check_size(f"{len(which):,} subjects at {count:,} points", 4 * len(which) * count)
    query.warn_of_frozen_terms()
    covariates = multipliers[which, None]
    columns = np.empty((len(which), len(query.points), 4))
    for batch in units.batches(which, uncertain=True, points=count):
        columns[batch.subjects] = batch.bands(query, covariates[batch.subjects])
    if scale == "response":
        own = response_scales(fit, query.block).get(None)
        if own is None or (query.deriv and type(own) is not Scale):
            raise PfdaError(
                "Subjects' slopes and ordered categories have curves on the link scale alone. "
                "predict() gives each category's probability."
            )
        for code, each in enumerate(own.by_level):
            members = fit.spread_codes[which] == code
            columns[members] = _in_own_units(each, query.points, columns[members])
    return band_frame(columns, units.ids[which], query.index)


def _in_own_units(scale: Scale, points: Array, columns: Array) -> Array:
    """Band columns of subjects' levels, turned into those of their expected values."""
    level, se, *ends = np.moveaxis(columns, -1, 0)
    estimate = scale.of_subject(points, level, se**2)
    lower, upper, below, above = (
        scale.of_subject(points, each, 0.0) for each in (*ends, level - se, level + se)
    )
    parts = estimate, (above - below) / 2, np.minimum(lower, estimate), np.maximum(upper, estimate)
    return np.stack(parts, axis=-1)


def _undone(fit: FitView, rows: Rows, r: int, moments: Array) -> tuple[Scale, Array, Array]:
    """For a response with a log or a root: its scale, expected values and standard errors."""
    scaling, scale = fit.model.response_scaling, response_scales(fit, r)[None]
    level = moments[0] * scaling.scales[r] + scaling.centres[r]
    se = np.sqrt(moments[2] + moments[3]) * scaling.scales[r]
    columns = _in_own_units(scale, rows.domains[:, 0], np.stack([level, se, level, level], axis=-1))
    return scale, columns[:, 0], columns[:, 1]


def _class_factors(fit: FitView, subjects: Subjects, rows: Rows, r: int, expected: Array) -> Array:
    """What multiplies `expected` values in a response's own units, if kinds differ in spread."""
    if not fit.model.has_spreads:
        return np.ones(len(expected))
    parts = [
        each[:, 0] * _undone(fit.under(c), rows, r, each[:, 1:].T)[1]
        for c, each in enumerate(by_class(subjects, rows, r))
    ]
    return np.sum(parts, axis=0) / expected


def _to_undo(fit: FitView, r: int, scale: str | None) -> bool:
    """Whether the `scale` asks for more than the family's own expectation gives."""
    check_choice("scale", scale, (None, "response"))
    model, family = fit.model, fit.model.structure.likelihoods[r]
    if scale is None or isinstance(family, Bounded) or (family.discrete and model.bases[1:]):
        return False
    return type(response_scales(fit, r)[None]) is not Scale


def predict(
    fit: FitView, new: Any = None, *, given: Any = None, scale: str | None = None
) -> ByResponse:
    rows, encoding = fit.new_rows(new, given), fit.model.encoding
    subjects = fit.scored(given, rows)
    expected = fit.expected(subjects, rows)
    if undone := [r for r in range(len(encoding.families)) if _to_undo(fit, r, scale)]:
        moments = subjects.predict(rows, uncertain=True)
        for r in undone:
            expected[:, r] = _undone(fit, rows, r, moments[..., r])[1]
            expected[:, r] *= _class_factors(fit, subjects, rows, r, expected[:, r])
    means = fit.by_row(*fit.spread(expected, rows, new))
    if "ordinal" not in encoding.families:
        return means
    parts, several = [], len(encoding.families) > 1
    for r, (name, family) in enumerate(
        zip(encoding.response_names, fit.model.structure.likelihoods, strict=True)
    ):
        if not (isinstance(family, Bounded) and family.name == "ordinal"):
            parts.append(means[name])
            continue
        chances = fit.over_classes(subjects, rows, partial(_chances, r))
        columns = [f"{name}[{each}]" if several else each for each in encoding.levels[r] or ()]
        parts.append(pd.DataFrame(*fit.spread(chances, rows, new), columns))
    return pd.concat(parts, axis=1)


def _chances(r: int, fit: FitView, levels: Array, variances: Array) -> Array:
    family = fit.model.structure.likelihoods[r]
    assert isinstance(family, Bounded)
    return family.chances(fit.population.shape(r), levels[:, r], variances[:, r])


def get_prediction(
    fit: FitView,
    new: Any = None,
    *,
    given: Any = None,
    of: str | None = None,
    scale: str | None = None,
) -> Prediction:
    r, rows = fit.model.find_response(of), fit.new_rows(new, given)
    subjects = fit.scored(given, rows)
    moments = subjects.predict(rows, uncertain=True)[:, :, r].T
    spread, index = fit.spread(moments, rows, new)
    fitted = prediction_of(fit.model, fit.estimate, r, spread, index)
    if fit.model.has_kinds and fit.model.structure.discrete[r]:
        function = partial(_chances, r) if fitted.predicted_mean.ndim > 1 else FitView.expectations
        exact = fit.spread(fit.over_classes(fit.scored(given, rows), rows, function), rows, new)[0]
        fitted = replace(
            fitted, predicted_mean=exact if fitted.predicted_mean.ndim > 1 else exact[:, r]
        )
    if fit.model.has_kinds and isinstance(fitted, Ordered):
        classes = by_class(subjects, rows, r)
        fitted = in_classes(fit, r, fitted, (fit.spread(each, rows, new)[0] for each in classes))
    if not _to_undo(fit, r, scale):
        return fitted
    own, *columns = _undone(fit, rows, r, moments.T)
    factors = _class_factors(fit, subjects, rows, r, columns[0])
    table = np.column_stack([*(factors * each for each in columns), factors, rows.domains[:, 0]])
    expected, se, factors, times = fit.spread(table, rows, new)[0].T
    if (transform := fit.model.transforms[r]) is None:
        return replace(fitted, predicted_mean=expected)

    def expectation(level: Array) -> Array:
        return factors * own.of_subject(np.nan_to_num(times), level, 0.0)

    return UndonePrediction(expected, se, index, fitted, transform, expectation)


def transform(fit: FitView, new: Any) -> pd.DataFrame:
    return fit.subjects_of(fit.encode(new, responses=True)).scores()[0]


def simulate(fit: FitView, new: Any = None, *, seed: Any = None) -> pd.DataFrame:
    rows, encoding = fit.new_rows(new), fit.model.encoding
    rng, scores, events = random_generator(seed), None, None
    if encoding.formula.event is not None:
        if (rows.subjects < 0).any():
            raise PfdaError(f"To simulate events, every row needs its {encoding.subject_name!r}.")
        scores, events = draw_events(
            fit, fit.design.frame if new is None else as_frame(new), rows, rng
        )
    if not fit.model.has_kinds:
        values = draw_responses(fit.population, rows, rng, scores)
    else:
        values = draw_in_classes(fit.population, fit.estimate.predictors, rows, rng)
    values, index = fit.spread(values, rows, new)
    limits = {name for v in encoding.extras.limit_variables for name in v.columns}
    kept = encoding.predictor_columns | limits
    if encoding.formula.event and (entry := encoding.formula.event.entry):
        kept |= set(entry.syntax.names)
    if encoding.weighting:
        kept.add(encoding.weighting.column)
    if new is None:
        values[np.isnan(rows.responses)] = np.nan
        frame = fit.design.frame.iloc[rows.positions].set_axis(index)
        frame = frame[[name for name in frame if name in kept]]
    else:
        sources = {name for v in encoding.response_variables for name in v.columns}
        if event := encoding.formula.event:
            sources |= {*event.time.syntax.names, *event.status.syntax.names}
        stale = sources - kept - {*encoding.response_names, *(() if events is None else events)}
        frame = as_frame(new).drop(columns=list(stale), errors="ignore")
    columns = map(as_observed, values.T, encoding.levels, encoding.families)
    frame = frame.assign(**dict(zip(encoding.response_names, columns, strict=True)))
    for r in filter(encoding.extras.has_trials, range(len(encoding.families))):
        assert rows.limits is not None
        frame = _with_successes(
            frame,
            encoding.response_variables[r].expression,
            fit.spread(rows.limits[:, r], rows, new)[0][:, 1],
        )
    return (
        frame
        if events is None
        else _until_events(frame, events, rows, new, encoding.response_names)
    )


def _until_events(
    frame: pd.DataFrame, events: pd.DataFrame, rows: Rows, new: Any, responses: tuple[str, ...]
) -> pd.DataFrame:
    """The visits before each subject's event. One who has none keeps a row without a visit."""
    frame = frame if new is None else frame.iloc[rows.positions]
    frame, seen = (
        frame.assign(**{str(name): each.array for name, each in events.items()}),
        events.index.to_numpy(),
    )
    bare = (
        ~pd.Index(rows.subjects).duplicated()
        & (np.bincount(rows.subjects, seen) == 0)[rows.subjects]
    )
    return frame.assign(**{name: frame[name].mask(bare) for name in responses})[seen | bare]


def _with_successes(frame: pd.DataFrame, response: Expression, trials: Array) -> pd.DataFrame:
    """The drawn shares as counts, under the columns that ``cbind()`` names."""
    ones, zeros = (each.column for each in successes_and_failures(response) or ())
    if ones is None:
        return frame
    drawn = np.rint(frame[response.name].to_numpy() * trials)
    counts = {ones: drawn} | ({} if zeros is None else {zeros: trials - drawn})
    return frame.drop(columns=response.name).assign(**counts)


def bootstrap(
    fit: FitView,
    n: int,
    *,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    fit.refuse_extensions("bootstrap")
    if fit.model.structure.intercepts:
        raise PfdaError("bootstrap is not built for (1 | group): it would resample only subjects.")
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
    rows = replace(encoding, levels=levels).encode(new, responses=True, known=fit.histories(given))
    subjects = fit.scored(given, rows)
    predicted = fit.expected(subjects, rows)
    for r, own in enumerate(encoding.levels):
        if own and own != levels[r]:
            chances = fit.over_classes(subjects, rows, partial(_chances, r))
            predicted[:, r] = chances @ [levels[r].index(each) for each in own]
    if rows.limits is not None:  # a share never exceeds its upper limit, the number of trials
        predicted = np.clip(predicted, rows.limits[..., 0], rows.limits[..., 1])
    seen, which = np.nonzero(~np.isnan(rows.responses))
    columns = {"observed": rows.responses[seen, which], "predicted": predicted[seen, which]}
    return pd.DataFrame(
        {"response": np.array(names)[which]} | columns, rows.index[rows.positions[seen]]
    )
