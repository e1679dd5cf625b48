"""Drawing new data from a fitted curve model."""

from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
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
    values *= np.sqrt(parameters.variances)
    for start in range(0, len(subjects), _BATCH_ROWS):
        part = slice(start, start + _BATCH_ROWS)
        design = row_design(population, rows.domains[part], rows.covariates[part])
        loadings = design[:, :, : model.structure.n_curve] @ parameters.factor
        values[part] += design @ parameters.fixed
        values[part] += np.einsum("nrk,nk->nr", loadings, scores[subjects[part]])
    return values * model.response_scaling.scales + model.response_scaling.centres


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
