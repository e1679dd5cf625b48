"""Moving the weights of subjects and rows to what their residuals say, one sweep at a time."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.model import TAIL_FACTORS, ErrorModel
from pfda_py.curves.core.errors.rows import ErrorWeights, Residuals

_DAMPING = 0.75
_WILD_SQUARE = 16.0
_MOST_TAIL = 0.1


@dataclass(frozen=True)
class TailCounts:
    """Sums over rows from which the heavy tail is estimated.

    Attributes
    ----------
    rows, inflated : the number of rows, and the expected number in the tail.
    steps : their expected number of steps beyond the tail's first.
    precision, lost : the rows' information, and what the doubt about their weights takes of it.
    moved : the sum of the squared changes of the log weights.
    """

    rows: float = 0.0
    inflated: float = 0.0
    steps: float = 0.0
    precision: float = 0.0
    lost: float = 0.0
    moved: float = 0.0

    def __add__(self, other: "TailCounts") -> "TailCounts":
        return TailCounts(*np.add(list(vars(self).values()), list(vars(other).values())))

    @property
    def efficiency(self) -> float:
        """The share of a row's information that is left, as its weight is uncertain."""
        return max(1 - self.lost / self.precision, 0.5) if self.precision else 1.0

    def update(self, model: ErrorModel) -> ErrorModel:
        """The model with the next EM estimate of its tail."""
        if model.tail:
            chance = min((self.inflated + 0.2) / self.rows, _MOST_TAIL)
            decay = (self.steps + 0.1) / (self.steps + self.inflated + 1)
            model = replace(model, tail=(float(chance), float(decay)))
        return model


def reweigh(residuals: Residuals, response: int) -> tuple[ErrorWeights, TailCounts]:
    """One sweep for a chunk. A subject's weights depend on its own rows alone."""
    source = residuals.source
    weights, counts = replace(source.weights, integrated=0.0), TailCounts()
    calm = np.ones(source.rows.n_subjects, dtype=bool)
    if source.model.tail:
        weights, counts, calm = _rows(residuals, weights)
    if source.model.dispersion:
        weights, by_subject = _subjects(residuals, response, weights, calm)
        counts += by_subject
    return weights, counts


def _rows(residuals: Residuals, weights: ErrorWeights) -> tuple[ErrorWeights, TailCounts, Array]:
    """Give each row the weight at which it pulls on its curve as the mixture of normals does."""
    source, process = residuals.source, residuals.source.process
    errors, variances = residuals.left_out()
    noise, cavity = 1 - process.share, np.maximum(variances - process.noise, 0.0)
    precisions = 1 / (cavity + noise * TAIL_FACTORS[:, None])
    heights = (np.log(precisions) - errors**2 * precisions) / 2
    top = heights.max(axis=0, initial=-np.inf)
    chances = source.model.tail_chances[:, None] * np.exp(np.maximum(heights - top, -100))
    totals = chances.sum(axis=0)
    chances, mixture = chances / totals, top + np.log(totals)
    precision = (chances * precisions).sum(axis=0)
    steps = np.log(
        np.minimum(noise / np.maximum(1 / precision - cavity, noise), 1.0) / weights.rows
    )
    # A wild row makes its neighbours look wild, so they wait until it has been dealt with.
    squares, worst = errors**2 / variances, np.zeros(source.rows.n_subjects)
    np.maximum.at(worst, source.rows.subjects, squares)
    bar = np.where(worst > _WILD_SQUARE, 0.7 * worst, 0.0)[source.rows.subjects]
    steps = np.where((steps < 0) & (squares < bar), 0.0, steps)
    steps *= np.where(np.abs(steps) > 3, 1.0, _DAMPING)
    weighted = (np.log(precision) - errors**2 * precision) / 2
    total = source.rows.row_weights.total
    counts = TailCounts(
        rows=source.rows.count,
        inflated=total(chances[1:]).sum(),
        steps=np.arange(len(chances) - 1) @ total(chances[1:]),
        precision=total(precision * variances),
        lost=total(errors**2 * variances * (chances * (precisions - precision) ** 2).sum(axis=0)),
        moved=float(steps @ steps),
    )
    integrated = total(mixture - weighted)
    moved = replace(weights, rows=weights.rows * np.exp(steps), integrated=integrated)
    return moved, counts, worst <= _WILD_SQUARE


def _subjects(
    residuals: Residuals, response: int, weights: ErrorWeights, calm: Array
) -> tuple[ErrorWeights, TailCounts]:
    """A step to the mode of each log variance; the likelihood is by Laplace's approximation."""
    dispersion = residuals.source.model.dispersion
    squares, left, information = residuals.by_subject(response)
    share, level = residuals.source.model.pooling
    squares = (1 - share) * squares + share * left * level * np.exp(-weights.subjects)
    steps = np.log((squares + 1) / (left + 1)) / (1 + 2 / dispersion / (left + 1))
    for _ in range(5):
        pull = squares * np.exp(-steps) / 2
        slope = pull - left / 2 - (weights.subjects + steps) / dispersion
        steps += np.clip(slope / (pull + 1 / dispersion), -1.5, 1.5)
    # A wild row is first given the chance to explain itself.
    steps *= np.where(calm, 1.0, 0.3)
    sizes, doubts = weights.subjects + steps, 1 / (information + 1 / dispersion)
    integrated = (np.log(doubts / dispersion) - sizes**2 / dispersion).sum() / 2
    counts = TailCounts(moved=left @ steps**2)
    return ErrorWeights(weights.rows, sizes, doubts, weights.integrated + integrated), counts
