"""Starting values: a mean alone, and then one component at a time."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import ErrorModel
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.latent import Latent

_FIRST_MEAN_PENALTY = 0.01


def fit_mean(sample: Sample, penalties: Array, settings: Settings) -> Fit:
    """A rough fit with no components. Penalties that are NaN get starting values."""
    start = np.where(np.isnan(penalties), 1e12, penalties)
    start[np.isnan(penalties[:, 0]), 0] = _FIRST_MEAN_PENALTY
    if sample.structure.is_default and sample.structure.serial:
        return _beside_process(sample, start, settings)
    rough = (
        settings.loosened(0.1).capped(4)
        if sample.structure.of_errors.any()
        else settings.loosened(0.1)
    )
    return fit_marginal(sample, Parameters.null(sample.structure), start, rough)


def _beside_process(sample: Sample, penalties: Array, settings: Settings) -> Fit:
    """The fit with independent errors, whose information shows the first component."""
    structure, rows = sample.structure, sample.checked_rows
    plain = replace(structure.with_errors(lambda r, model: ErrorModel()), is_default=False)
    some = Sample(plain, rows)
    fit = informed(some, fit_mean(some, penalties, settings))
    assert fit.information is not None
    local = rows.local_rows(some.bands[0], 0)
    residuals = local.response - Latent.of(plain, fit.parameters, 0, local).level
    variance, shape = _from_variogram(
        structure.errors[0], local.subjects, rows.domains[:, 0], residuals
    )
    return replace(
        fit,
        parameters=replace(fit.parameters, variances=np.array([variance]), shape=shape),
        information=fit.information.scaled(sample.weighted.subjects / some.weighted.subjects),
    )


def _from_variogram(
    model: ErrorModel, subjects: Array, times: Array, residuals: Array
) -> tuple[float, Array]:
    """The errors' variance and shape, from the changes over one and over two visits."""
    shape, total = np.zeros(len(model.ridge)), float(np.mean(residuals**2)) + 1e-12
    near, far = (np.flatnonzero(subjects[lag:] == subjects[:-lag]) for lag in (1, 2))
    squares = (residuals[near + 1] - residuals[near]) ** 2 / 2
    if not squares.any():
        return total, shape
    terms = np.vstack([np.ones(len(near)), model.trend_terms((times[near] + times[near + 1]) / 2)])
    logs = np.log(squares + squares.mean() / 1000)
    shape[2:] = np.linalg.solve(terms @ terms.T + np.diag([0, *model.ridge[2:]]), terms @ logs)[1:]
    first = np.mean(squares / np.exp(shape[2:] @ terms[1:]))
    # A process makes the second of these twice the first, and noise makes them equal.
    ratio = (
        np.mean((residuals[far + 2] - residuals[far]) ** 2) / 2 / squares.mean() if len(far) else 1
    )
    rising = np.clip(ratio - 1, 0.1, 0.95)
    lost = -np.expm1(-(times[near + 1] - times[near]) / model.range(shape)).mean()
    noise, process = first * (1 - rising), min(first * rising / max(lost, 1e-12), total)
    shape[0] = np.log(process / noise)
    return float(noise + process), shape


def informed(sample: Sample, fit: Fit) -> Fit:
    """The fit with the information of the whole sample, which a new component starts from."""
    if fit.information is not None:
        return fit
    loose = sample.loosened(1e-3)
    take = loose.information if sample.structure.n_levels > 1 else loose.fixed_information
    return replace(fit, information=take(fit.parameters))


def expected_gain(sample: Sample, fit: Fit, start: Parameters, score_set: int) -> float:
    """The score test's forecast of what the new component of `start` adds to the llf of `fit`."""
    assert fit.information is not None
    information = fit.information.of_level(sample.structure.prior.sets[score_set].level)
    column = start.loadings[:, start.columns[score_set].stop - 1]
    excess = column @ information.outer @ column / (column @ information.precision @ column) - 1
    return float(sample.owners[score_set] * max(excess, 0.0) ** 2 / 4)


def add_component(
    sample: Sample, fit: Fit, score_set: int, free: Array
) -> tuple[Parameters, Array]:
    """Start a new component along the direction in which the likelihood rises fastest.

    A free component penalty is first lowered until the new curve has room to bend: one chosen
    for fewer components may allow only straight lines.
    """
    structure, parameters = sample.structure, fit.parameters
    information = informed(sample, fit).information
    assert information is not None
    own_set, penalties = structure.prior.sets[score_set], fit.penalties.copy()
    information, rows, place = information.of_level(own_set.level), own_set.rows, 1 + own_set.level
    for b in own_set.blocks:
        block, own = structure.blocks[b], structure.block_rows[b]
        bends = np.sort(block.roughness[block.roughness > 0])
        if free[b, place] and len(bends):
            level = np.abs(information.precision[own, own].diagonal()).mean()
            level *= parameters.variances[block.response]
            roomy = 0.1 * level / bends[min(parameters.k[score_set], len(bends) - 1)]
            penalties[b, place] = min(penalties[b, place], roomy)
    precision = information.precision[rows, rows]
    stiffness = precision + np.diag(
        (structure.by_row(penalties[:, place]) * structure.roughness + 1)[rows]
    )
    # When the error variance is nearly zero, rounding can leave the precision indefinite.
    stiffness += 2 * max(-np.linalg.eigvalsh(precision)[0], 0.0) * np.eye(len(precision))
    rise = information.outer[rows, rows] - stiffness
    direction = eigh(rise, stiffness)[1][:, -1]
    direction /= np.sqrt(max(direction @ precision @ direction, 0.0) + 1e-12)
    column = np.zeros(structure.n_curve)
    column[rows] = direction * np.sqrt(
        sample.owners[score_set] * max(direction @ rise @ direction / 1.5, 0.05)
    )
    return parameters.with_component(score_set, column), penalties
