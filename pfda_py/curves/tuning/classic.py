"""The search of the classic method, which chooses penalties by minimising a criterion."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.components import orthogonal, sizes
from pfda_py.curves.core.fit import Fit, Settings
from pfda_py.curves.core.fitting.classic import Extrapolation, fit_classic
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.request import SEARCH_TOLERANCE, Criterion, Request
from pfda_py.curves.tuning.search import Candidate, Search

_REACH = 14.0
_TRIAL_ITERATIONS = 60


class ClassicSearch(Search):
    """Each candidate is the fixed point of Redd's (2010) iteration, from a marginal guide.

    The two methods' penalties mean different things, so the guides tune all of theirs.
    """

    is_guided = True

    def first(self) -> Candidate:
        return self.candidate(*self._first_start())

    @property
    def _starting_penalties(self) -> Array:
        return np.full(self.free.shape, np.nan)

    @property
    def _is_laborious(self) -> bool:
        """Whether k and so many penalties are open that candidates get only a brief search."""
        open_k = None in self.request.k and self.request.control.optim_method is None
        return open_k and len(_directions(self.sample, self.request.free)) > 2

    def _beaten_by(self, rival: Candidate | None) -> None:
        """A guide's likelihood says too little of the classic fit's to give it up early."""

    def _from_guide(self, guide: Fit) -> Fit:
        sample, brief = self.sample, self._is_laborious
        penalties = optimise_penalties(sample, guide, self.request, self.judge, brief=brief)
        return fit_classic(sample, guide.parameters, penalties, self.settings)

    def _converged(self, best: Candidate, settings: Settings) -> Fit:
        penalties = best.fit.penalties
        if self._is_laborious:
            penalties = optimise_penalties(self.sample, best.guide, self.request, self.judge)
        return fit_classic(self.sample, best.guide.parameters, penalties, settings)


def optimise_penalties(
    sample: Sample, guide: Fit, request: Request, judge: Criterion, *, brief: bool = False
) -> Array:
    """Minimise the criterion over the open log penalties, starting near a marginal fit's."""
    start = np.where(request.free, _starting_penalties(sample, guide, request), request.penalties)
    directions = _directions(sample, request.free)
    if not len(directions):
        return start
    iterations = _TRIAL_ITERATIONS // (2 if len(directions) > 2 else 1)
    settings = request.settings.loosened(SEARCH_TOLERANCE).capped(iterations)
    best, lowest, memory = replace(guide, penalties=start), np.inf, Extrapolation()

    def criterion(shift: Array) -> float:
        nonlocal best, lowest
        penalties = start * np.exp(np.tensordot(np.clip(shift, -_REACH, _REACH), directions, 1))
        fit = fit_classic(sample, best.parameters, penalties, settings, memory)
        value = judge(fit)
        if value < lowest:
            best, lowest = fit, value
        return value

    method, size = request.control.optim_method or "Nelder-Mead", len(directions)
    if method == "SANN":
        _anneal(criterion, size, np.random.default_rng(request.control.seed or 0))
        return best.penalties

    from scipy.optimize import minimize

    method = "Powell" if method == "Brent" else method
    options = _options(method, size) | ({"maxfev": size + 3} if brief else {})
    minimize(criterion, np.zeros(size), method=method, options=options)
    return best.penalties


def _anneal(criterion: Callable[[Array], float], size: int, rng: np.random.Generator) -> None:
    """Take Metropolis steps from 0, whose size and temperature fall as 1 / log (Belisle, 1992).

    The `criterion` keeps the best point. It is tried as often as by Powell's method.
    """
    point = np.zeros(size)
    value = criterion(point)
    for step in range(50 * size):
        temperature = 1 / np.log(step + np.exp(1))
        proposal = np.clip(point + rng.normal(0, _REACH / 2 * temperature, size), -_REACH, _REACH)
        if (found := criterion(proposal)) < value + temperature * rng.exponential():
            point, value = proposal, found


def _starting_penalties(sample: Sample, guide: Fit, request: Request) -> Array:
    """The classic penalty is on unit components: it matches the guide's for the smallest."""
    structure = sample.structure
    variances = sizes(orthogonal(structure, guide.parameters)) ** 2
    penalties = guide.penalties.copy()
    for b, block in enumerate(structure.blocks):
        penalties[b, 1] *= max(variances[guide.parameters.columns[block.score_set]].min(), 1e-3)
    return np.where(np.isnan(request.start), penalties, request.start)


def _directions(sample: Sample, free: Array) -> Array:
    """The ways (m, blocks, 2) that log penalties may move; blocks sharing scores move as one."""
    blocks = sample.structure.blocks
    sets = np.array([block.score_set for block in blocks])
    free = free & np.array([[block.roughness.any()] for block in blocks])
    masks = [free & np.outer(sets == s, kind) for s in set(sets) for kind in np.eye(2, dtype=bool)]
    return np.array([mask for mask in masks if mask.any()], dtype=float)


def _options(method: str, size: int) -> dict[str, object]:
    """Steps and tolerances fit for a criterion that is itself the end of an iteration."""
    if method == "Nelder-Mead":
        simplex = np.vstack([np.zeros(size), 1.5 * np.eye(size)])
        return {"initial_simplex": simplex, "xatol": 1.0, "fatol": 0.1, "maxfev": 20 * size}
    if method == "Powell":
        return {"xtol": 0.1, "ftol": 1e-4, "maxfev": 50 * size}
    return {"eps": 0.1, "gtol": 0.1, "maxiter": 15}
