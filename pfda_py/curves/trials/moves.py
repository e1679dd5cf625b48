"""How the estimates would move without each subject, by one Newton step."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.inference.leverage import Bread, WhiteRows
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.model import settings_of
from pfda_py.curves.results.view import FitView
from pfda_py.curves.trials.fitting import as_parameters, profile_of
from pfda_py.errors import DataError

# Derivatives are differences over this share of a standard error.
STEP = 1e-3
_MOST_REFITS = 40


@dataclass(frozen=True)
class Moves:
    """Independent errors of the estimates, each about a standard error long.

    Attributes
    ----------
    layout, parameters : the estimates.
    directions : (m, parameters), the errors.
    loads : (subjects, m), the move without each subject. The last directions, which stand for the
        doubt that a penalty expresses, have none.
    """

    layout: Layout
    parameters: Parameters
    directions: Array
    loads: Array

    @classmethod
    def of(cls, view: FitView) -> "Moves":
        """The coefficients also follow the covariance, which under dropout they depend on."""
        fit, structure, size = view.estimate.fit, view.model.structure, view.model.structure.n_fixed
        sample = Sample(structure, view.observations).weighed(fit.parameters)
        bread, layout = Bread.of(sample, fit), Layout.of(structure, fit.parameters.k)
        pulls, gradients = [], []
        for chunk in sample.chunks:
            rows, leverages = WhiteRows.of(chunk, fit.parameters, bread).principal()
            own = np.zeros((chunk.subjects.n_subjects, size))
            raised = rows.residuals / np.maximum(1 - leverages, STEP)
            np.add.at(own, rows.units, rows.design * raised[:, None])
            pulls.append(own)
            slopes = chunk.subject_gradients(chunk.condition(fit.parameters, sample.tolerance))
            gradients.append(chunk.subjects.weights.times(slopes[:, size:], 0))
        first, of_mean = _principal(-np.vstack(pulls) @ bread.carry.T)
        second, of_rest = _principal(-np.vstack(gradients) @ view.estimate.covariance[size:, size:])
        prior = _principal(np.sqrt(bread.penalty)[:, None] * bread.root @ bread.carry.T)[1]
        of_mean, prior = (
            np.pad(each, ((0, 0), (0, layout.size - size))) for each in (of_mean, prior)
        )
        moves = cls(layout, fit.parameters, np.pad(of_rest, ((0, 0), (size, 0))), second)
        solved = _solved(sample, fit)
        for direction in moves.directions:
            other = replace(fit, parameters=moves.by(STEP * direction))
            direction[:size] = (_solved(sample, other) - solved) / STEP
        directions = np.vstack([of_mean, moves.directions, prior])
        return replace(moves, directions=directions, loads=np.hstack([first, second]))

    def by(self, change: Array) -> Parameters:
        """The parameters after a change."""
        moved = self.layout.unpack(self.layout.pack(self.parameters) + change)
        return replace(moved, smooth_penalties=self.parameters.smooth_penalties)

    def refits(self, view: FitView) -> Iterator[tuple[int, Parameters]]:
        """Under a named covariance, the exact estimates without each subject that moves them much.

        One step falls short for those, and is as good as exact for the others.
        """
        model, everyone = view.model, np.arange(len(self.loads))
        if model.named is None:
            return
        settings = settings_of(view.estimate.control).loosened(STEP)
        for subject in np.argsort(-np.square(self.loads).sum(axis=1))[:_MOST_REFITS]:
            with suppress(DataError):
                others = view.observations.take(np.delete(everyone, subject))
                yield subject, as_parameters(model, profile_of(model, others, settings)[0])

    def draw(self, rng: np.random.Generator) -> Parameters:
        """From the normal distribution of the estimates."""
        return self.by(rng.standard_normal(len(self.directions)) @ self.directions)


def _principal(moves: Array) -> tuple[Array, Array]:
    """Orthonormal loads and independent directions whose product is the `moves`."""
    sizes = np.linalg.norm(moves, axis=0) + 1e-300
    loads, values, directions = np.linalg.svd(moves / sizes, full_matrices=False)
    kept = values > STEP
    return loads[:, kept], values[kept, None] * directions[kept] * sizes


def _solved(sample: Sample, fit: Fit) -> Array:
    """The fixed effects that the fit's estimator gives at its covariance."""
    bread, fixed = Bread.of(sample, fit), fit.parameters.fixed
    if bread.completion:
        return fixed + bread.carry @ bread.score
    slopes = sample.llf_and_gradient(fit.parameters)[1][: len(fixed)] - bread.penalty * fixed
    return fixed + bread.root @ (slopes @ bread.root)
