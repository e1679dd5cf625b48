"""What the summary says of families."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.curves.core.families.negative_binomial import NegativeBinomial
from pfda_py.curves.core.families.ordinal import Binary, Ordinal
from pfda_py.curves.model import CurveModel
from pfda_py.curves.results.population import Population
from pfda_py.design.curves.families import COUNTS
from pfda_py.results.bands import band_frame, normal_critical, standard_errors
from pfda_py.results.base import interval_headings


def own_parameters(population: Population, covariance: Array, alpha: float) -> pd.DataFrame:
    """Thresholds and dispersions, with intervals taken on the log scale."""
    model, structure, found = population.model, population.model.structure, dict[str, Array]()
    for r, family in enumerate(structure.likelihoods):
        shape, prefix = (
            population.shape(r),
            f"{model.encoding.response_names[r]}:" * (structure.n_responses > 1),
        )
        own = np.arange(-structure.n_shape, 0)[structure.shape_rows[r]]
        if isinstance(family, NegativeBinomial):
            names, values, slopes = (
                ["dispersion"],
                np.array([family.dispersion(shape)]),
                np.ones((1, 1)),
            )
        elif type(family) is Ordinal:
            names = [f"{a}|{b}" for a, b in pairwise(model.encoding.levels[r] or ())]
            values = family.thresholds(shape)
            slopes = (
                np.tri(len(values), len(shape), -1)
                * np.diff(values)
                / np.maximum(values, 1e-300)[:, None]
            )
        else:
            continue
        errors = standard_errors(slopes, covariance[np.ix_(own, own)])
        ratio = np.exp(np.minimum(normal_critical(alpha) * errors, 50.0))
        rows = np.column_stack([values, values * errors, values / ratio, values * ratio])
        found |= {prefix + name: row for name, row in zip(names, rows, strict=True)}
    return band_frame(
        np.array(list(found.values())), pd.Index(list(found), name="Family parameter")
    )


def rate_ratios(
    model: CurveModel, params: "pd.Series[float]", bounds: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """The factors by which one unit of each covariate multiplies a count's mean."""
    counts = np.repeat(np.isin(model.encoding.families, COUNTS), np.count_nonzero(model.listed))
    logs = np.column_stack([params, bounds.astype(float)])[counts]
    index = params.index[counts].rename("Rate ratio")
    return pd.DataFrame(
        np.exp(np.minimum(logs, 700.0)), index, ["ratio", *interval_headings(alpha)]
    )


def family_notes(model: CurveModel, route: str) -> Iterator[str]:
    """A sentence on each response that is not simply Gaussian. `route` fitted a binary one."""
    encoding = model.encoding
    for name, family, levels in zip(
        encoding.response_names, model.structure.likelihoods, encoding.levels, strict=True
    ):
        if not family.discrete:
            continue
        scale = f"Its curves and coefficients are on the {family.link} scale"
        if levels is None:
            kind = family.name.replace("_", " ").replace("poisson", "Poisson")
            yield f"{name} is a {kind} count. {scale}."
        elif isinstance(family, Binary):
            coded = f"{levels[1]!r} counts as 1 and {levels[0]!r} as 0"
            yield f"{name} is binary: {coded}. {scale}, fitted by {route}."
        else:
            order = " < ".join(map(str, levels))
            yield f"{name} is ordinal: {order}. {scale}, with the first threshold at 0."
    if offsets := " + ".join(variable.name for variable in encoding.extras.offsets):
        yield f"Predictions include the offset {offsets}; curves are at an offset of 0."
