"""From the fit of one spread for all to the estimate with a spread for each level.

The basis, the number of components and the penalties stay as they were chosen.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import polar

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.control import STOCHASTIC
from pfda_py.curves.arguments import is_robust
from pfda_py.curves.core.components import principal, rotated
from pfda_py.curves.core.fitting.covariance import WhiteCovariance
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.fitting.replicates import family_information
from pfda_py.curves.core.fitting.uncertainty import free_covariance, variance_inflation
from pfda_py.curves.core.inference.leverage import least_squares
from pfda_py.curves.core.inference.sandwich import sandwich
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.estimation import Tuned, assembled, widened
from pfda_py.curves.model import Estimate, Predictor, certain_logits
from pfda_py.curves.spread.model import Spread
from pfda_py.curves.spread.sample import SpreadSample, Stratified
from pfda_py.design import Design
from pfda_py.errors import PfdaError


def check_spread_arguments(arguments: Arguments, design: Design) -> None:
    """Refuse what is not built beside ``spread=``."""
    formula = design.encoding.formula
    for what, asked in {
        "An event": formula.event,
        "Two levels": formula.n_outer,
        "method='classic'": arguments.method == "classic",
        "errors='robust'": is_robust(arguments),
        "The binary_* controls": arguments.control.changed(*STOCHASTIC),
    }.items():
        if asked:
            raise PfdaError(f"{what} cannot be combined with spread=.")


def with_spread(design: Design, tuned: Tuned) -> tuple[Estimate, Stratified]:
    """Its own parameters have the levels' average variances, and its predictors have theirs."""
    pooled, start, request = tuned.outcome.sample, tuned.outcome.selection.fit, tuned.request
    structure, shared = pooled.structure, principal(pooled.structure, start.parameters)
    spread = Spread(structure, shared.k, len(design.encoding.spread_levels))
    levels = Stratified(structure, pooled.observations, [shared] * spread.count, pooled.n_jobs)
    sample = SpreadSample(levels, spread)
    whole = fit_marginal(sample, spread.start(shared), start.penalties, request.settings)
    information = sample.carried(whole.parameters, _information)
    free = free_covariance(sample, whole.parameters, whole.penalties, information)

    shares = np.array([part.weighted.subjects for part in levels.parts]) / levels.weighted.subjects
    of_levels = spread.levels(whole.parameters)
    average, slopes = _principal(spread.layout, *spread.average(whole.parameters, shares))
    levels = levels.holding([own for own, _ in of_levels])
    fit = replace(whole, parameters=average, information=None)
    fit, bread = least_squares(levels, replace(fit, iterations=start.iterations + fit.iterations))
    robust = sandwich(levels, fit, bread)
    if structure.is_restricted:
        free[: structure.n_fixed, : structure.n_fixed] = robust.working
    covariance = WhiteCovariance(structure, average, slopes @ free @ slopes.T).matrix
    inference = widened(robust, levels, fit, covariance)
    inflation, predictors = variance_inflation(pooled, fit.parameters, fit.edf), []
    for level, (part, own, _) in enumerate(levels.strata(fit.parameters)):
        slopes, within = of_levels[level][1], replace(fit, parameters=own)
        white = WhiteCovariance(structure, own, slopes @ free @ slopes.T).matrix
        predictor = Predictor(
            float(shares[level]),
            structure,
            own,
            white,
            inflation,
            logits=certain_logits(level, spread.count),
            smearings=tuned.model.smearings(
                part, within, white, inference.covariance, bread.of_stratum(level)
            ),
        )
        predictors.append(predictor.with_sizes(part) if tuned.has_sizes(fit) else predictor)
    estimate = assembled(design, tuned, fit, covariance, inference, inflation)
    normal = (None,) * structure.n_responses
    return replace(estimate, predictors=tuple(predictors), smearings=normal), levels


def _information(sample: Sample, parameters: Parameters) -> Array:
    if sample.structure.gaussian.all():
        return sample.information(parameters).matrix
    return family_information(sample, parameters)


def _principal(layout: Layout, parameters: Parameters, slopes: Array) -> tuple[Parameters, Array]:
    """With principal components. The `slopes` of the free parameters turn with them."""
    turn = polar(parameters.loadings.T @ principal(layout.structure, parameters).loadings)[0]

    def turned(vector: Array) -> Array:
        return layout.pack(rotated(layout.unpack(vector), turn))

    origin = turned(np.zeros(layout.size))
    matrix = np.array([turned(each) - origin for each in np.eye(layout.size)]).T
    return rotated(parameters, turn), matrix @ slopes
