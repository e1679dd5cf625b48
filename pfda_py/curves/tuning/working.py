"""The working covariance, by which the mean curve and the coefficients weigh the rows.

Components follow the noise of a few subjects, or of the few largest ones in skewed data. Weights
made from them then bias the mean and flatter its errors. So three models compete: random levels,
random lines with a serial process, and the components. The simplest gives the weights, of those
that fit left-out subjects within a standard error of the best (Breiman et al., 1984).
"""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fitting.fit import Fit, Settings
from pfda_py.curves.core.fitting.marginal import fit_marginal, refit_nearby
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.tuning.errors import ErrorFit, choose_errors, fit_errors, settled
from pfda_py.curves.tuning.lines import fit_simple, of_means, simple_structures
from pfda_py.curves.tuning.request import MOST_LOADINGS, Request

_FOLDS, _FOLD_SETTINGS = 5, Settings(tolerance=0.01, max_iterations=8)


@dataclass(frozen=True)
class Rival:
    """A model of the covariance, cross-validated on a subsample.

    Attributes
    ----------
    sample, fit : the subsample under this model, and the model's fit.
    folds : groups of the subsample's units.
    refits : for each fold, the parameters as fitted to the other folds.
    """

    sample: Sample
    fit: Fit
    folds: tuple[Array, ...]
    refits: tuple[Parameters, ...]

    @classmethod
    def of(cls, sample: Sample, fit: Fit) -> "Rival":
        order = sample.observations.mixed_order()
        folds = tuple(map(np.sort, np.array_split(order, min(_FOLDS, len(order)))))
        information = sample.information(fit.parameters).scaled(1 - 1 / len(folds))
        others = (sample.take(np.setdiff1d(order, fold)) for fold in folds)
        refits = (refit_nearby(each, fit, information, _FOLD_SETTINGS) for each in others)
        return cls(sample, fit, folds, tuple(refits))

    def heights(self, share: float = 1.0) -> Array:
        """Each fold's log likelihood, if `fit` saw 1 / `share` times the subsample's subjects.

        The larger that whole sample, the less the fit has learnt from a fold's own subjects.
        """
        heights = []
        for fold, refit in zip(self.folds, self.refits, strict=True):
            held = self.sample.take(fold)
            seen = held.llf(self.fit.parameters) if share < 1 else 0.0
            heights.append(share * held.llf(refit) + (1 - share) * seen)
        return np.nan_to_num(heights, nan=-1e100, neginf=-1e100)


@dataclass(frozen=True)
class Contest:
    """The rivals that also predict subjects' curves, and the winner if it is a simple model.

    Attributes
    ----------
    components, lines : two of the three rivals.
    winner : the whole sample under the simple model, and the fit that gives the fixed effects.
    """

    components: Rival
    lines: Rival
    winner: tuple[Sample, Fit] | None


def fit_model(plain: Sample, request: Request) -> tuple[ErrorFit, Contest | None]:
    """The components' model and, if the errors are left open, its contest with simpler ones.

    Both choices are made with the penalties open, so a call that gives an earlier fit's penalties
    makes the same choices.
    """
    if request.errors is not None or not plain.structure.gaussian.any():
        return fit_errors(plain, request, request.errors or ()), None
    outcome = choose_errors(plain, request.opened)
    try:
        with np.errstate(all="ignore"):
            contest = _contest(plain, outcome, request)
    except np.linalg.LinAlgError:  # some variance has run to zero
        contest = None
    if contest is not None and contest.winner is not None:
        passed_on = of_means(request.penalties) & (request.penalties > 0)
        request = replace(request, penalties=np.where(passed_on, np.nan, request.penalties))
    if outcome.sample.structure.serial:
        return settled(outcome, request), contest
    given = (request.free != request.opened.free).any()
    return fit_errors(plain, request, ()) if given else outcome, contest


def _contest(plain: Sample, outcome: ErrorFit, request: Request) -> Contest | None:
    """None on a link scale, where the covariance sets what a coefficient means.

    None too if there is no error, or if a zero penalty asks for plain maximum likelihood.
    """
    fit, structure, some = outcome.selection.fit, plain.structure, outcome.sample.subsample
    suited = (
        structure.gaussian.all() and request.penalties[:, 1:].all() and not request.is_exact(fit)
    )
    if not suited or 2 * len(structure.blocks) * structure.n_curve > MOST_LOADINGS:
        return None
    samples = [some.derived(each) for each in simple_structures(plain)]
    rivals = [Rival.of(each, fit_simple(each, fit, request.opened)) for each in samples]
    components, share = Rival.of(some, fit), some.n_rows / plain.n_rows
    heights = np.array([*(each.heights() for each in rivals), components.heights(share)])
    losses = heights[heights.sum(axis=1).argmax()] - heights
    errors = losses.std(axis=1, ddof=1) * np.sqrt(share * losses.shape[1])
    simplest = int(np.argmax(losses.sum(axis=1) <= errors))
    if simplest == len(rivals):
        return Contest(components, rivals[1], None)
    sample, start = rivals[simplest].sample, rivals[simplest].fit
    sample = sample if some is outcome.sample else plain.derived(sample.structure).with_pilot()
    means = of_means(start.penalties)
    penalties = np.where(means & ~request.free, request.penalties, start.penalties)
    fit = fit_marginal(sample, start.parameters, penalties, request.settings, means & request.free)
    return Contest(components, rivals[1], (sample, fit))
