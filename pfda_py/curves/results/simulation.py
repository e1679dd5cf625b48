"""Drawing new data from a fitted curve model."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import TAIL_FACTORS, ErrorModel
from pfda_py.curves.core.errors.process import Process
from pfda_py.curves.core.errors.rows import lags_of
from pfda_py.curves.results.population import Population
from pfda_py.curves.results.subjects import row_design
from pfda_py.design import Rows

_BATCH_ROWS = 20_000


def draw_responses(population: Population, rows: Rows, rng: np.random.Generator) -> Array:
    """Responses (rows, responses), with fresh scores for each subject and each row without one."""
    model, parameters = population.model, population.parameters
    subjects, alone = rows.subjects.copy(), rows.subjects < 0
    subjects[alone] = len(rows.ids) + np.arange(alone.sum())
    scores = rng.standard_normal((subjects.max(initial=0) + 1, sum(parameters.k)))
    values = rng.standard_normal((len(subjects), len(parameters.variances)))
    for r, (errors, own) in enumerate(
        zip(model.structure.errors, model.structure.shape_rows, strict=True)
    ):
        values[:, r] = _errors(
            errors, parameters.shape[own], subjects, rows.domains[:, 0], values[:, r], rng
        )
    values *= np.sqrt(parameters.variances)
    for start in range(0, len(subjects), _BATCH_ROWS):
        part = slice(start, start + _BATCH_ROWS)
        design = row_design(population, rows.domains[part], rows.covariates[part])
        loadings = design[:, :, : model.structure.n_curve] @ parameters.factor
        values[part] += design @ parameters.fixed
        values[part] += np.einsum("nrk,nk->nr", loadings, scores[subjects[part]])
    return values * model.response_scaling.scales + model.response_scaling.centres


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


def as_observed(values: Array, levels: tuple[object, object] | None) -> Any:
    """A continuous draw as it is; a latent one as the level on its side of zero."""
    if levels is None:
        return values
    return (
        pd.Series(values > 0)
        .map(dict(zip((False, True), levels, strict=True)))
        .mask(np.isnan(values))
        .array
    )
