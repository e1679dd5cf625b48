"""Score tests of a fit with independent errors: is a richer model worth a try?"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import TAIL_FACTORS, ErrorModel
from pfda_py.curves.core.errors.rows import Residuals
from pfda_py.curves.core.estep import gradient
from pfda_py.curves.core.fitting.fit import Fit
from pfda_py.curves.core.fitting.prior import Prior, inverse
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Layout
from pfda_py.curves.core.sample import Sample

_CLEAR = 3.5
_FAINT_SHARE = -7.0
_EXTREME_ROWS = 3
_CHANCES = np.array([1e-4, 1e-3, 0.01, 0.05])


def suspicions(sample: Sample, fit: Fit, models: tuple[ErrorModel, ...]) -> set[str]:
    """The parts of `models` that the residuals clearly call for; "wild" if one is far out."""
    structure = replace(sample.structure, errors=models)
    probe = Sample(structure, _telling(sample)).loosened(1e-3)
    shape = np.zeros(structure.n_shape)
    shape[~structure.of_errors] = fit.parameters.shape
    if structure.serial:
        gaps = np.abs(np.diff(probe.parts[0].errors[0].times))
        shape[:2] = (
            _FAINT_SHARE,
            np.log(np.median(gaps[gaps > 0]) / models[0].range(shape)) if gaps.any() else 0.0,
        )
    parameters = replace(fit.parameters, shape=shape)
    pairs = zip(probe.parts, probe.posteriors(parameters), strict=True)
    parts = [part.residuals(parameters, scores) for part, (_, scores) in pairs]
    z = (
        list(_by_shape(probe, replace(fit, parameters=parameters)))
        if structure.of_errors.any()
        else []
    )
    for r in parts[0]:
        own = [each[r] for each in parts]
        errors, variances = np.hstack([each.left_out() for each in own])
        squares = errors**2 / variances
        z += [("varying", _by_subject(own, r)), ("robust", _by_row(squares))]
        z.append(("wild", np.sqrt(squares.max()) / 3))
    possible = {"wild", *(part for model in models for part in model.parts)}
    return {name for name, value in z if value > _CLEAR} & possible


def _telling(sample: Sample) -> Observations:
    """A glimpse of the sample, and any subjects with values far beyond it."""
    rows, glimpse = sample.observations, sample.glimpse
    if np.nanmax(np.abs(rows.responses)) <= 2 * np.nanmax(np.abs(glimpse.responses)):
        return glimpse
    return glimpse.join(rows.take(rows.extreme_units(_EXTREME_ROWS)))


def _by_shape(probe: Sample, fit: Fit) -> Iterator[tuple[str, float]]:
    """The z values of a process' share and of the trends, given the other parameters."""
    structure, parameters = probe.structure, fit.parameters
    layout = Layout(structure, parameters.k)
    prior, rest = Prior(layout, fit.penalties, parameters.stiffness), slice(layout.shape.start)
    slope = layout.gradient(parameters, gradient(structure, parameters, probe.expect(parameters)))
    slope[rest] -= prior.gradient(layout.pack(parameters), parameters)[rest]
    fisher = layout.information(parameters, probe.information(parameters).matrix)
    cross, own = fisher[layout.shape, rest], fisher.diagonal()[layout.shape]
    absorbed = cross @ inverse((fisher + prior.hessian(parameters))[rest, rest])
    left = np.maximum(own - (absorbed * cross).sum(axis=1), 0.02 * own + 1e-300)
    z = (slope[layout.shape] - absorbed @ slope[rest]) / np.sqrt(left)
    if structure.serial:
        yield "serial", z[0]
    yield "varying", np.abs(z[structure.of_errors][2 * structure.serial :]).max()


def _by_subject(parts: list[Residuals], response: int) -> float:
    """The z value of the excess spread of the subjects' sums of squares."""
    squares, left, information = np.hstack([each.by_subject(response) for each in parts])
    excess = ((squares - left) ** 2 - 4 * information).sum()
    return float(excess / np.sqrt((32 * information**2 + 96 * information).sum() + 1e-9))


def _by_row(squares: Array) -> float:
    """The root of twice the greatest gain from a heavy tail."""
    factors = TAIL_FACTORS[1:3, None]
    ratios = [0.8, 0.2] @ (
        np.exp(np.minimum(squares, 1e3) * (1 - 1 / factors) / 2) / np.sqrt(factors)
    )
    return float(
        np.sqrt(2 * np.log1p(_CHANCES[:, None] * (ratios - 1)).sum(axis=1).max(initial=0.0))
    )
