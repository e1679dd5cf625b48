"""Canonical correlation between the two sides of a formula."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.checks import whole_number
from pfda_py.control import Control, as_control
from pfda_py.design import ScalarDesign
from pfda_py.design.scalar.build import read_scalar_design
from pfda_py.errors import DataError, PfdaError, warn
from pfda_py.formula import Block, Curve, ModelFormula, parse_formula
from pfda_py.scalar.arguments import (
    CURVE_CONTROLS,
    FOLD_CONTROLS,
    read_pair,
    refuse_unused,
    subject_folds,
    sum_over_folds,
)
from pfda_py.scalar.candidates import Candidates, make_candidates
from pfda_py.scalar.fcca import solver
from pfda_py.scalar.fcca.result import FccaResults, Pairs, Scores
from pfda_py.scalar.fcca.solver import Pairing, Ray, Side
from pfda_py.scalar.model import running

_DEFAULT_PAIRS = 3


def fcca(
    formula: str,
    data: Any,
    *,
    knots: Any = None,
    penalties: Any = None,
    k: int | None = None,
    control: Control | Mapping[str, Any] | None = None,
    basis: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> FccaResults:
    """Penalised canonical correlation between curves and scalars (Cheng, 2016, chapter 3).

    Parameters
    ----------
    formula : str
        To the left of ``~``, one scalar, or ``curve()`` and ``block()`` terms. To the right, any
        curves, blocks and covariates: ``"curve(hip) ~ curve(knee) + cycle %|% boy"``.
    data : DataFrame, polars frame or dict of columns
        A row for each point of a subject's curves, in any order. It is never changed.
    penalties : pair or dict, optional
        ``(roughness, ridge)`` on every weight curve, free of units. None is chosen by GCV if the
        left is one scalar, and otherwise by cross-validation of the first correlation.
    k : int, optional
        The number of pairs. By default all there are, but with curves at most 3.
    control : Control or dict, optional
        `representation` and `nknots`; for cross-validation `nfolds`, `groups`, `seed`, `n_jobs`.
    knots, basis, missing, context, progress
        As in `pfda`.

    Returns
    -------
    FccaResults

    Examples
    --------
    >>> from pfda_py import datasets
    >>> fit = fcca("fat ~ curve(absorbance) + wavelength %|% sample", datasets.load("tecator"))
    >>> round(fit.correlation, 2)
    0.98
    """
    settings = as_control(control)
    arguments = Arguments(knots, penalties, k=k, control=settings, basis=basis, progress=progress)
    parsed = parse_formula(formula, sides=True)
    _check_formula(parsed)
    design = read_scalar_design(parsed, data, "fcca", missing, context, settings.groups)
    return _fit(design, arguments)


def _check_formula(formula: ModelFormula) -> None:
    """Refuse a Gaussian process, and a variable that stands on both sides."""
    if formula.gp is not None:
        raise formula.gp.by.place.error("fcca has no random effect. Leave gp() out.")
    members = [
        term.members
        if isinstance(term, Block)
        else (term.value,)
        if isinstance(term, Curve)
        else ()
        for term in formula.components
    ]
    left = {variable.key for each in members[: formula.n_left] for variable in each}
    for variable in (*formula.factors, *(v for each in members[formula.n_left :] for v in each)):
        if variable.key in left:
            raise variable.place.error(f"{variable.name!r} is on both sides of ~.")


def _fit(design: ScalarDesign, arguments: Arguments) -> FccaResults:
    y, curved = design.cases.response, bool(design.encoding.curve_names)
    if curved:
        controls = CURVE_CONTROLS + FOLD_CONTROLS * (y is None)
        refuse_unused(arguments, "fcca", ("knots", "basis", "penalties", "k"), controls)
    else:
        refuse_unused(arguments, "fcca (without curves)", ("k",), ())
    given = read_pair(arguments.penalties, ("roughness", "ridge")) if curved else (0.0, 0.0)
    grid = solver.rays(*given)
    with running(arguments) as settings:
        candidates = make_candidates(design, arguments, settings)
        on_left, sides, plain = _sides(design, candidates)
        notes = [*candidates.notes, *_check_sizes(sides, grid[0])]
        count = _count(arguments.k, Pairing.of(*sides, grid[0].shape), curved)
        table, best, held_out = _choose(
            design, sides, grid, count, arguments.control, settings.tick
        )
    ray, weight = [(ray, weight) for ray in grid for weight in ray.weights][best]
    left, right, penalised = Pairing.of(*sides, ray.shape).solve(weight, count)
    standard = np.zeros((2, count, len(on_left)))
    standard[1][:, ~on_left] = right.T
    if y is None:
        standard[0][:, on_left] = left.T
    signs = np.where((_balance(candidates, standard[0]) if y is None else left[0]) < 0, -1.0, 1.0)
    scores = np.array([sides[0].columns @ left, sides[1].columns @ right]) * signs
    if design.lost_subjects:
        notes.append(f"{design.lost_subjects} subject(s) with missing values were dropped.")
    pairs = Pairs(
        weights=candidates.to_model(standard).transpose(0, 2, 1) * signs,
        response=None if y is None else (float(y.mean()), float(y.std(ddof=1))),
        correlations=np.minimum(scores.prod(axis=0).sum(axis=0) / (scores.shape[1] - 1), 1.0),
        penalised=penalised,
        held_out=held_out,
        penalties=tuple((weight * ray.shape).tolist()) if curved else None,
        selection=table if None in given else {},
        nobs=scores.shape[1],
        notes=tuple(notes),
    )
    fitted = Scores(design.cases.ids, scores, sides, plain)
    return FccaResults(candidates.model, pairs, fitted)


def _sides(
    design: ScalarDesign, candidates: Candidates
) -> tuple[Array, tuple[Side, Side], tuple[Array, ...]]:
    """The mask of the standard columns on the left, both sides, and `Scores.plain`."""
    names, y = design.encoding.components[: design.encoding.formula.n_left], design.cases.response
    on_left = np.concatenate([[m.name in names] * len(m.roughness) for m in candidates.members])
    penalties = np.array([candidates.roughness, candidates.ridge])
    left, right = (Side(candidates.standard[:, m], penalties[:, m]) for m in (on_left, ~on_left))
    if y is not None:
        left = Side(((y - y.mean()) / y.std())[:, None], np.zeros((2, 1)))
    for name, side in (("left", left), ("right", right)):
        if not side.columns.size:
            raise DataError(f"Nothing to the {name} of ~ differs between subjects.")
    plain: list[list[Array]] = [[] if names else [left.columns], []]
    for member in candidates.members:
        columns = candidates.matrix[:, member.source]
        scaled = columns @ member.transform if member.is_curve else columns / columns.std(axis=0)
        plain[member.name not in names].append(scaled)
    return on_left, (left, right), tuple(map(np.hstack, plain))


def _check_sizes(sides: tuple[Side, Side], ray: Ray) -> list[str]:
    """Refuse more free weights than subjects, and remark on scalars that repeat each other."""
    count = len(sides[0].columns)
    free = sum(max(np.sum(side.spectrum(ray.shape).stiffness == 0), 1) for side in sides)
    if count < max(free + 1, 4):
        raise DataError(
            f"{count} subjects are too few: the weights could make any data correlate perfectly. "
            "Use fewer scalars, or leave the penalties of curves to be chosen."
        )
    scalars = [side.columns[:, side.penalties[1] == 0] for side in sides]
    if all(not x.size or np.linalg.cond(x) < 1e6 for x in scalars):
        return []
    warn(note := "Some scalars repeat what others hold, so their weights are not unique.")
    return [note]


def _count(k: Any, pairing: Pairing, curved: bool) -> int:
    most = min(pairing.cross.shape)
    if k is None:
        return min(most, _DEFAULT_PAIRS) if curved else most
    if (count := whole_number("k", k, 1)) > most:
        raise PfdaError(f"k={count} is too many: the smaller side allows only {most} pair(s).")
    return count


def _choose(
    design: ScalarDesign,
    sides: tuple[Side, Side],
    grid: list[Ray],
    count: int,
    control: Control,
    tick: Callable[[], None],
) -> tuple[dict[str, Array], int, Array]:
    """The table of candidates, the place of the best, and its held-out correlations."""
    y, held_out = design.cases.response, np.full(count, np.nan)
    if not design.encoding.curve_names:
        return {}, 0, held_out
    roughness, ridge = np.vstack([ray.penalties for ray in grid]).T
    table = {"roughness": roughness, "ridge": ridge}
    if y is not None:
        values = [Pairing.of(*sides, ray.shape).gcv(ray.weights, len(y)) for ray in grid]
        table["gcv"] = np.concatenate(values)
        if len(roughness) > 1 and np.isinf(table["gcv"]).all():
            raise DataError(f"{len(y)} subjects are too few for GCV. Give both penalties.")
        best = int(table["gcv"].round(10).argmin())
    else:
        score = partial(solver.held_out_moments, *sides, grid, count)
        moments = sum_over_folds(score, _folds(design, sides, control), control.n_jobs, tick)
        # A pair's sign in a fold does not matter to these.
        correlations = moments[:, 0] / np.maximum(np.sqrt(moments[:, 1] * moments[:, 2]), 1e-300)
        best = int(correlations[:, 0].round(8).argmax())
        table["held_out"], held_out = correlations[:, 0], correlations[best]
    return table | {"chosen": np.arange(len(roughness)) == best}, best, held_out


def _folds(design: ScalarDesign, sides: tuple[Side, Side], control: Control) -> list[Array]:
    """Folds stratified by each subject's distance from the average, as there is no response."""
    columns = np.hstack([side.columns for side in sides])
    folds = subject_folds(design, np.linalg.norm(columns, axis=1), columns, control)
    if len(columns) - max(map(len, folds)) < 2:
        raise DataError("Cross-validation needs at least two subjects outside each fold.")
    return folds


def _balance(candidates: Candidates, standard: Array) -> Array:
    """For each row of standard weights, a total that is positive if most weight is positive."""
    total = np.zeros(len(standard))
    for member, own in zip(candidates.members, candidates.columns, strict=True):
        weights = standard[:, own] if member.is_curve else standard[:, own] @ member.transform.T
        total += candidates.model.balance(member.name, candidates.matrix, weights)
    return total
