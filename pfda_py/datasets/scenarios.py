"""Simulated data for selection among curves and scalars (Cheng 2016, sections 4.5 and 5.3)."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.checks import finite_vector, random_generator, whole_number
from pfda_py.errors import PfdaError, check_choice

_GRID = np.linspace(0, 1, 100)
_WEIGHTS = np.r_[0.5, np.ones(98), 0.5] / 99
_RANK = 10
_SLOPES = np.array([0.2201, 0.2087, 0.1931])
_EFFECT, _NOISE, _CURVE_NOISE, _INTERCEPT = 0.2, 0.05, 0.1, 10.0
_TRIES = 2000
_TRUE = ("x1", "x2", "x3", "z1", "z2", "z3")
# In the misleading scenario, how closely what x4 adds to x1 follows the other true variables.
_DECOY = 0.8


@dataclass(frozen=True)
class _Scenario:
    """The design of one simulation.

    Attributes
    ----------
    curves, scalars : the number of candidates of each kind.
    copies : triples of a variable, the variable that it resembles, and their correlation.
    orthogonal : whether the draws are made exactly uncorrelated, if there are enough samples.
    misleading : whether x4 (True) or a true variable (False) must be the most correlated with y.
        None accepts any draw.
    """

    curves: int
    scalars: int
    copies: tuple[tuple[str, str, float], ...] = ()
    orthogonal: bool = True
    misleading: bool | None = None


_CURVE_COPIES = (("x4", "x1", 0.9), ("x5", "x1", 0.9))
_SCALAR_COPIES = (("z4", "z1", 0.9), ("z5", "z1", 0.9))
_ALL_COPIES = (*_CURVE_COPIES, *_SCALAR_COPIES, ("x6", "z1", 0.5))
_CURVES_ONLY = (
    _Scenario(8, 0),
    _Scenario(8, 0, _CURVE_COPIES[:1]),
    _Scenario(8, 0, (("x4", "x1", 0.9), ("x5", "x2", 0.9), ("x6", "x3", 0.9))),
    _Scenario(8, 0, _CURVE_COPIES),
    _Scenario(100, 0, orthogonal=False),
)
_MIXED = (
    _Scenario(7, 5),
    _Scenario(7, 5, _CURVE_COPIES),
    _Scenario(7, 5, _SCALAR_COPIES),
    _Scenario(7, 5, _CURVE_COPIES + _SCALAR_COPIES),
    _Scenario(7, 5, _ALL_COPIES, misleading=False),
    _Scenario(7, 5, _ALL_COPIES, orthogonal=False, misleading=True),
    _Scenario(50, 50, orthogonal=False),
)


def simulate_selection(
    scenario: int = 1,
    *,
    mixed: bool = True,
    n_samples: int = 120,
    n_curves: int | None = None,
    n_scalars: int | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate a scalar response that depends on x1, x2, x3 and, if `mixed`, on z1, z2, z3.

    The intercept is 10, the scalars have coefficients 0.2201, 0.2087 and 0.1931, the curves have
    those of `selection_coefficients`, and the noise has standard deviation 0.05.

    Parameters
    ----------
    scenario : int
        If `mixed`, of 7 curves and 5 scalars: (1) all are uncorrelated; (2) x4 and x5 resemble x1;
        (3) z4 and z5 resemble z1; (4) both; (5) x6 resembles z1 too; (6) likewise, but x4 is
        the most correlated with y; or (7) 50 curves and 50 scalars, all independent.
        Otherwise, of 8 curves: (1) all are uncorrelated; (2) x4 resembles x1; (3) x4, x5, x6
        resemble x1, x2, x3; (4) x4 and x5 resemble x1; or (5) 100 independent curves.
    mixed : bool
        Whether there are scalars.
    n_samples, n_curves, n_scalars : int, optional
        Other sizes than the scenario's.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        A row for each `sample` and each of 100 points `t`, with `y`, the curves and the scalars.

    Examples
    --------
    >>> data = simulate_selection(7, n_samples=80, seed=0)
    >>> data.shape, list(data.columns[:5])
    ((8000, 103), ['sample', 't', 'y', 'x1', 'x2'])
    """
    check_choice("mixed", mixed, (True, False))
    plans = _MIXED if mixed else _CURVES_ONLY
    plan, rng = plans[whole_number("scenario", scenario, 1, len(plans)) - 1], random_generator(seed)
    if n_scalars is not None and not mixed:
        raise PfdaError("n_scalars does not apply with mixed=False, which has no scalars.")
    count = whole_number("n_samples", n_samples, 3)
    sizes = {
        "x": _size("n_curves", n_curves, plan.curves, 6 if plan.copies else 3),
        "z": _size("n_scalars", n_scalars, plan.scalars, 5 if plan.copies else 3),
    }
    widths = {f"{v}{j + 1}": _RANK if v == "x" else 1 for v in sizes for j in range(sizes[v])}
    for _ in range(_TRIES):
        scores = _scores(plan, widths, count, rng)
        values = {name: _observed(name, own, rng) for name, own in scores.items()}
        y = _response(values, rng)
        if plan.misleading:
            scores["x4"] = _decoy(scores, y)
            values["x4"] = _observed("x4", scores["x4"], rng)
        if plan.misleading is None or _suits(scores, y, plan.misleading):
            break
    else:
        raise PfdaError(f"No draw of {count} samples suits scenario {scenario}. Use fewer samples.")
    columns = {"sample": np.arange(1, count + 1)[:, None], "t": _GRID, "y": y[:, None], **values}
    shape = (count, len(_GRID))
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def selection_coefficients(at: ArrayLike | None = None) -> pd.DataFrame:
    """The true coefficient curves of `simulate_selection`, at points between 0 and 1.

    Examples
    --------
    >>> list(selection_coefficients([0.25, 0.5]).columns)
    ['x1', 'x2', 'x3']
    """
    points = _GRID if at is None else finite_vector("at", at)
    return pd.DataFrame(_coefficients(points), pd.Index(points, name="t"), ["x1", "x2", "x3"])


def _size(name: str, given: int | None, default: int, least: int) -> int:
    return default if given is None else whole_number(name, given, least)


def _coefficients(points: Array) -> Array:
    def shapes(t: Array) -> Array:
        bump = np.exp(-((t - 0.35) ** 2) / 0.04)
        return np.column_stack([np.sin(2 * np.pi * t), bump, np.cos(3 * np.pi * t) + t])

    spread = np.linalg.norm(_modes()[1] * _WEIGHTS @ shapes(_GRID), axis=0)
    return shapes(points) * _EFFECT / spread


@cache
def _modes() -> tuple[Array, Array]:
    """Two sets of functions on the grid, a row each.

    The first are the splines that interpolate 10 values. The second, with standard normal
    coefficients, give the Gaussian process of the curves.
    """
    t, basis = np.linspace(0, 1, _RANK), BSplineBasis(np.linspace(0, 1, _RANK - 2))
    kernel = 20 * np.exp(-50 * (t - t[:, None]) ** 2) + 2 * np.outer(t, t) + 0.25 * np.eye(_RANK)
    splines = np.linalg.solve(basis(t).T, basis(_GRID).T)
    return splines, np.linalg.cholesky(kernel).T @ splines


def _scores(
    plan: _Scenario, widths: dict[str, int], count: int, rng: np.random.Generator
) -> dict[str, Array]:
    draws = rng.standard_normal((count, sum(widths.values())))
    if plan.orthogonal and draws.shape[1] < count:
        left, _, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        draws = left @ right * np.sqrt(count)
    parts = np.split(draws, np.cumsum(list(widths.values()))[:-1], axis=1)
    scores = dict(zip(widths, parts, strict=True))
    for name, source, correlation in plan.copies:
        own = scores[name][:, : widths[source]]
        own[:] = correlation * scores[source] + np.sqrt(1 - correlation**2) * own
    return scores


def _observed(name: str, scores: Array, rng: np.random.Generator) -> Array:
    if name.startswith("z"):
        return scores
    (splines, modes), number = _modes(), int(name[1:])
    mean = 5 * np.sin(np.pi * (1 + number % 3) * _GRID + number)
    return mean + scores @ modes + _CURVE_NOISE * rng.standard_normal(scores.shape) @ splines


def _response(values: dict[str, Array], rng: np.random.Generator) -> Array:
    y = _INTERCEPT + _NOISE * rng.standard_normal(len(values["x1"]))
    for j, coefficient in enumerate(_coefficients(_GRID).T):
        y += values[f"x{j + 1}"] @ (_WEIGHTS * coefficient)
        if "z1" in values:
            y += _SLOPES[j] * values[f"z{j + 1}"][:, 0]
    return y


def _suits(scores: dict[str, Array], y: Array, misleading: bool) -> bool:
    """Whether the variable that explains most of y is x4 if `misleading`, or else a true one.

    If `misleading`, each sum of squares is first divided by the root of its number of scores.
    """

    def explained(name: str) -> float:
        own = scores[name] - scores[name].mean(axis=0)
        share = float(y @ own @ np.linalg.lstsq(own, y, rcond=None)[0])
        return share / np.sqrt(own.shape[1]) ** misleading

    return max(scores, key=explained) in (("x4",) if misleading else _TRUE)


def _decoy(scores: dict[str, Array], y: Array) -> Array:
    """New scores for x4, whose part independent of x1 correlates with what x1 leaves of y.

    The thesis redraws until this happens by chance, which misleads a selection only if its
    correlations are not normalised.
    """
    direction = _modes()[1] * _WEIGHTS @ _coefficients(_GRID)[:, 0]
    rest, unit = y - scores["x1"] @ direction, direction / np.linalg.norm(direction)
    likeness = _CURVE_COPIES[0][2]
    own = (scores["x4"] - likeness * scores["x1"]) @ unit
    wanted = _DECOY * own.std() * (rest - rest.mean()) / rest.std() + np.sqrt(1 - _DECOY**2) * own
    return scores["x4"] + np.outer(wanted - own, unit)
