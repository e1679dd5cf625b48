"""What the summary says of families."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pfda_py.arrays import Array
from pfda_py.curves.model import CurveModel
from pfda_py.curves.results.population import Population
from pfda_py.results.bands import band_frame, normal_critical, standard_errors
from pfda_py.results.base import interval_headings

# By family, or else by link.
_RATIOS = {"log": "Rate ratio", "gamma": "Ratio of means", "logit": "Odds ratio"}


def own_parameters(population: Population, covariance: Array, alpha: float) -> pd.DataFrame:
    """Thresholds, dispersions and shares of extra zeros, with intervals for logs or log odds."""
    model, structure, found = population.model, population.model.structure, dict[str, list[float]]()
    for r, family in enumerate(structure.likelihoods):
        prefix = f"{model.encoding.response_names[r]}:" * (structure.n_responses > 1)
        own = np.arange(-structure.n_shape, 0)[structure.shape_rows[r]]
        parameters = family.own_parameters(population.shape(r), model.encoding.levels[r] or ())
        for name, (value, slopes, most) in parameters.items():
            error = float(standard_errors(slopes, covariance[np.ix_(own, own)]))
            margins = np.array([-1, 1]) * min(normal_critical(alpha) * error, 50.0)
            ends = expit(logit(value) + margins) if most == 1 else value * np.exp(margins)
            found[prefix + name] = [value, error * value * (1 - value / most), *ends]
    return band_frame(
        np.array(list(found.values())), pd.Index(list(found), name="Family parameter")
    )


def ratios(
    model: CurveModel, params: "pd.Series[float]", bounds: pd.DataFrame, kind: str
) -> pd.DataFrame:
    """The ratios of this `kind` whose logs are coefficients, with their intervals."""
    encoding = model.encoding
    kinds = [
        _RATIOS.get(f, _RATIOS.get(link))
        for f, link in zip(encoding.families, encoding.links, strict=True)
    ]
    own = np.repeat([each == kind for each in kinds], np.count_nonzero(model.listed))
    own = np.pad(own, (0, len(params) - len(own)))
    logs = np.column_stack([params, bounds.astype(float)])[own]
    index = params.index[own].rename(kind)
    return pd.DataFrame(np.exp(np.minimum(logs, 700.0)), index, ["estimate", "lower", "upper"])


def ratio_tables(
    model: CurveModel, params: "pd.Series[float]", bounds: pd.DataFrame, alpha: float
) -> list[pd.DataFrame]:
    headings = ["ratio", *interval_headings(alpha)]
    return [
        ratios(model, params, bounds, kind).set_axis(headings, axis=1) for kind in _RATIOS.values()
    ]


def family_notes(model: CurveModel, route: str) -> Iterator[str]:
    """A sentence on each response that is not simply Gaussian. `route` fitted a binary one."""
    encoding = model.encoding
    for r, (name, levels) in enumerate(zip(encoding.response_names, encoding.levels, strict=True)):
        if not (family := model.structure.likelihoods[r]).discrete:
            continue
        scale = f"Its curves and coefficients are on the {family.link} scale"
        if family.name == "gamma":
            yield f"{name} has a gamma distribution. {scale}."
        elif levels is None:
            kind = family.name.replace("zero_", "zero-").replace("_", " ").replace("poi", "Poi")
            yield f"{name} is a {kind} count. {scale}."
        elif family.name == "binomial":
            coded = f"{levels[1]!r} counts as 1 and {levels[0]!r} as 0"
            yield f"{name} is binary: {coded}. {scale}, fitted by {route}."
        else:
            order = " < ".join(map(str, levels))
            yield f"{name} is ordinal: {order}. {scale}, with the first threshold at 0."
    if "logit" in encoding.links and model.listed.any():
        yield (
            "Odds ratios are for a given subject. Those of the population are nearer 1: compare "
            "groups' shares with difference(by, scale='response')."
        )
    if offsets := " + ".join(variable.name for variable in encoding.extras.offsets):
        yield f"Predictions include the offset {offsets}; curves are at an offset of 0."
