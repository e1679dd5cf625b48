"""Drawing new data from a fitted curve model."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import TAIL_FACTORS, ErrorModel
from pfda_py.curves.core.errors.process import Process
from pfda_py.curves.core.errors.rows import lags_of
from pfda_py.curves.core.families.base import LOWER, OFFSET, UPPER, Outcomes
from pfda_py.curves.model import Predictor
from pfda_py.curves.results.families.predictions import as_categories
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.scoring.subjects import row_design
from pfda_py.design import Rows
from pfda_py.design.curves.families import COUNTS

_BATCH_ROWS = 20_000


def draw_responses(
    population: Population, rows: Rows, rng: np.random.Generator, scores: Array | None = None
) -> Array:
    """Responses (rows, responses), categories as codes. A row without a subject is its own.

    The subjects' white `scores` are drawn too, unless they are given.
    """
    model, parameters, structure = (
        population.model,
        population.parameters,
        population.model.structure,
    )
    subjects = _owners(rows.subjects)
    if scores is None:
        scores = rng.standard_normal((subjects.max(initial=0) + 1, sum(parameters.k)))
    if rows.clusters is not None:
        clusters, outer = _owners(rows.clusters.codes), structure.prior.n_shared(parameters.k)
        scores[subjects, :outer] = rng.standard_normal((clusters.max(initial=0) + 1, outer))[
            clusters
        ]
    normals = rng.standard_normal((len(subjects), len(parameters.variances)))
    for r, errors in structure.errors.items():
        times = rows.domains[:, 0]
        normals[:, r] = _errors(errors, population.shape(r), subjects, times, normals[:, r], rng)
    levels = np.empty(normals.shape)
    for start in range(0, len(subjects), _BATCH_ROWS):
        part = slice(start, start + _BATCH_ROWS)
        design = row_design(population, rows.domains[part], rows.covariates[part])
        loadings = design[:, :, : structure.n_curve] @ parameters.factor
        levels[part] = design @ parameters.fixed
        levels[part] += np.einsum("nrk,nk->nr", loadings, scores[subjects[part]])
    values, extras = np.empty(levels.shape), model.extras(rows)
    for r, likelihood in enumerate(structure.likelihoods):
        drawn = Outcomes(levels[:, r], extras[:, r], parameters.variances[r], population.shape(r))
        values[:, r] = likelihood.observe(drawn, levels[:, r], normals[:, r], rng)
    measured = values * model.response_scaling.scales + extras[..., OFFSET]
    if rows.limits is not None:  # lest rounding move a censored value off its limit
        for side, limit in enumerate((LOWER, UPPER)):
            measured = np.where(values == extras[..., limit], rows.limits[..., side], measured)
    return np.where(structure.discrete, values, measured)


def draw_in_classes(
    population: Population, classes: tuple[Predictor, ...], rows: Rows, rng: np.random.Generator
) -> Array:
    """As `draw_responses`, after a class is drawn for each subject."""
    scaling, design = population.model.membership_scaling, np.ones((len(rows.subjects), 1))
    if scaling is not None and rows.membership is not None:
        design = np.hstack([design, scaling(rows.membership)])
    subjects = _owners(rows.subjects)
    noise = rng.gumbel(size=(len(classes), subjects.max(initial=0) + 1))[:, subjects]
    drawn = np.argmax(np.array([each.logits for each in classes]) @ design.T + noise, axis=0)
    values = np.array([draw_responses(population.under(each), rows, rng) for each in classes])
    return values[drawn, np.arange(len(drawn))]


def _owners(codes: Array) -> Array:
    """The codes, with a new one for each row that has none."""
    return np.where(codes < 0, codes.max(initial=-1) + np.cumsum(codes < 0), codes)


def _errors(
    model: ErrorModel,
    shape: Array,
    subjects: Array,
    times: Array,
    normals: Array,
    rng: np.random.Generator,
) -> Array:
    """Errors for a variance of 1, whose noise is made of `normals`."""
    share, chances = model.share(shape), model.tail_chances
    factors = rng.choice(TAIL_FACTORS[: len(chances)], len(times), p=chances)
    values = normals * np.sqrt((1 - share) * factors)
    if model.serial:
        order = np.lexsort((times, subjects))
        lags = lags_of(subjects[order], times[order], model.range(shape))
        values[order] += Process(lags, share, np.zeros(len(lags))).draw(rng)
    sizes = np.exp(rng.normal(0, np.sqrt(model.dispersion), subjects.max(initial=0) + 1))
    return values * np.sqrt(model.trend(shape, times) * sizes[subjects])


def as_observed(values: Array, levels: tuple[object, ...] | None, family: str) -> Any:
    """Draws in the form of the data: numbers, whole numbers or categories."""
    if levels is None:
        return (
            values.astype(np.int64) if family in COUNTS and not np.isnan(values).any() else values
        )
    if family == "ordinal":
        return as_categories(values, levels)
    return pd.Series(values).map(dict(enumerate(levels))).array
