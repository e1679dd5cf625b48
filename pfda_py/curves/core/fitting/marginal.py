"""The marginal method: maximum penalised likelihood, with penalties that tune themselves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.ascent import Ascent
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.fitting.smoothing import Damper, update_penalties
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample

_STEPS_A_ROUND = 4
_SMOOTHING_ROUNDS = 20
_SETTLED = 0.1
_MOST_ROWS = 100_000
# The default also stops once a step, in squared standard errors, is under this many tolerances.
# Its last round must start within the second of these times that.
_SQUARED_ERRORS, _NEAR = 100.0, 30.0
# A fit stops if so many rounds have not halved what is left to gain.
_PATIENCE = 50


def fit_marginal(
    sample: Sample,
    start: Parameters,
    penalties: Array,
    settings: Settings,
    free: Array | None = None,
    is_beaten: Callable[[float, float, float], bool] | None = None,
) -> Fit:
    """Fit from `start`, choosing the penalties marked `free` and holding the others.

    Each round takes the Fisher information, updates the penalties, and climbs a few steps.
    The fit is given up once `is_beaten` holds of a generous forecast of its llf, with its edf
    and their `Fit.excess`.
    """
    sample.check_size(start.k)
    sample = sample.loosened(settings.tolerance / 3)
    penalty = Penalty.at(sample.structure, start, penalties)
    ascent, layout = Ascent(sample, start, settings.minimum_variance), penalty.layout
    # Likelihoods are compared in absolute terms, so large samples must come closer.
    rows = min(sample.n_rows, _MOST_ROWS)
    least = max(settings.tolerance**2 * rows, sample.rounding(start) / 10)
    if restricted := sample.structure.is_restricted:
        least = max(least, _SQUARED_ERRORS * settings.tolerance)
    brief = restricted and settings.is_start
    iterations, promise, damper = 0, np.inf, Damper()
    least_promise, improved, still = np.inf, 0, 0
    leeway, opening, wary = settings.leeway, np.inf, False
    for rounds in range(settings.max_iterations):
        with np.errstate(all="ignore"):
            latest = sample.rough_information(ascent.parameters)
        # Far from any sensible model, sites that only just settled may not settle again.
        if rounds and not np.isfinite(latest.matrix.sum() + latest.outer.sum()):
            break
        misfit = sample.misfit(ascent.llf)
        information = latest if misfit == 1 else replace(latest, gradients=0.0)
        fisher = penalty.fisher(ascent.parameters, information.matrix)
        settled = True
        if sample.structure.integrated.any() and not brief:
            ascent.tilt = sample.restriction(ascent.parameters, penalty.diagonal[layout.fixed])
        if (
            free is not None
            and (free.any() or len(start.smooth_penalties))
            and rounds < _SMOOTHING_ROUNDS
        ):
            proposed = update_penalties(
                penalty,
                free,
                ascent.parameters,
                ascent.gradient + ascent.tilt,
                replace(information, matrix=fisher),
                sample,
                settings.bounds_mean_penalty,
            )
            penalty, change = damper.towards(penalty, proposed)
            settled = change < _SETTLED * leeway
        ascent.rescale(penalty, fisher, information)
        height = ascent.llf
        enough = least if misfit == 1 else max(least, misfit)
        # The slope of REML's term is right only where it was taken.
        opening, before = ascent.direction(penalty)[1] if ascent.tilt.any() else 0.0, opening
        # If a round has overshot, that term is not linear enough, and is then taken at every step.
        if opening > before and settled and not wary:
            wary = True
            ascent.forget()
        settled &= opening < _NEAR * enough
        # Over a large sample each step is dear, so a rival is checked before every one.
        beaten, hasty = False, is_beaten is not None and restricted and sample.pilot is not None
        counted = _counted(information, fisher, penalty, ascent.parameters) if hasty else (0.0, 0.0)
        for _ in range(_STEPS_A_ROUND if free is not None else 2 * _STEPS_A_ROUND):
            direction, promise = ascent.direction(penalty)
            if promise < enough or iterations == settings.max_iterations:
                break
            if hasty and iterations and is_beaten and is_beaten(ascent.llf + 2 * promise, *counted):
                beaten = True
                break
            settings.tick()
            iterations += 1
            local = ascent.advance(penalty, direction, promise)
            if wary:
                fixed = penalty.diagonal[layout.fixed]
                ascent.follow_tilt(sample.restriction(ascent.parameters, fixed))
            if not local:
                break
        arrived = promise < enough and settled and abs(ascent.llf - height) < leeway**2 * misfit
        arrived |= brief and promise < _NEAR * enough
        if promise < least_promise / 2 or rounds < _SMOOTHING_ROUNDS:
            least_promise, improved = promise, rounds
        still = still + 1 if settled and ascent.llf == height else 0
        if (
            arrived
            or beaten
            or still > 1
            or iterations == settings.max_iterations
            or rounds > improved + _PATIENCE
        ):
            break
        if is_beaten is not None and rounds > 0:
            forecast = ascent.llf + 2 * abs(ascent.llf - height) + promise
            if is_beaten(forecast, *_counted(information, fisher, penalty, ascent.parameters)):
                break
    shares, excess = _shares(information, fisher, penalty, ascent.parameters)
    curve_edf = (layout.membership @ shares).reshape(penalties.shape)
    distance = float(np.sqrt(abs(promise) / rows))
    return Fit(
        replace(ascent.parameters, smooth_penalties=penalty.smooth_penalties),
        penalty.penalties,
        ascent.llf,
        float(shares.sum()) + sample.structure.n_hyperparameters,
        curve_edf,
        iterations,
        distance,
        # Where no step gains, the error of an approximate gradient may be all that is left.
        bool(promise < enough or (still > 1 and promise < settings.tolerance)),
        information if sample.pilot is None else None,
        excess,
    )


def _counted(*arguments: Any) -> tuple[float, float]:
    """`_shares`, added up."""
    shares, excess = _shares(*arguments)
    return shares.sum(), excess


def _shares(
    information: Information, fisher: Array, penalty: Penalty, parameters: Parameters
) -> tuple[Array, float]:
    """Each parameter's effective degrees of freedom, and what Takeuchi's add to their sum."""
    covariance, rest = inverse(fisher + penalty.hessian(parameters)), penalty.layout.fixed.stop
    shares = (covariance * fisher).sum(axis=1)
    # With no error variance left, rounding can ruin the information. Every parameter then counts.
    if not np.all(np.abs(shares - 0.5) < 1.5):
        return np.ones(len(shares)), 0.0
    return shares, max(float(information.seen_shares(covariance).sum() - shares[rest:].sum()), 0.0)
