"""How the estimates would move without each subject, by one Newton step."""

from dataclasses import dataclass, replace

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.inference.leverage import Bread, WhiteRows
from pfda_py.curves.core.parameters import Layout, Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.results.view import FitView

# Derivatives are differences over this share of a standard error.
STEP = 1e-3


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
