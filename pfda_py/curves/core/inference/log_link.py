"""The `Smearing` of counts and gamma values, whose link is the log.

Such a fit makes the expected values add up to the observed ones. So its overall mean is about as
precise as their average, however poorly the level and the spread are known apart. The variance is
that of the mean after an exact calibration to the observed values. That depends on the parameters
only through the subjects who were not seen at a time.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pfda_py.arrays import Array, invertible_root
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.inference.smearing import Averager, Smearing, nodes_of
from pfda_py.curves.core.information import Projections, score_jacobian
from pfda_py.curves.core.products import LocalRows
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.terms.sites import Sites


@dataclass(frozen=True)
class _Calibration:
    """Sums over a chunk. Slopes are by the fixed effects and the factor.

    Attributes
    ----------
    averager, sums : as in `smearing`.
    projection : from the averager's nodes to the basis.
    """

    averager: Averager
    sums: Array
    projection: Array

    def rows(self, chunk: Chunk) -> tuple[Sites, LocalRows, Array, Array, Array]:
        """The term, its rows, their basis, and expected and observed values over the mean's."""
        r, (rows, basis, expected, _) = self.averager.response, self.averager.by_row(chunk)
        term, fixed = chunk.terms[r], self.averager.fit.parameters.fixed
        assert isinstance(term, Sites)
        level = basis @ fixed[chunk.structure.response_rows[r]]
        exposures = term.family.expected(term.cavity[0], 0 * level, 0 * level)
        return term, rows, basis, expected * exposures, rows.response * np.exp(-level)

    def gram(self, chunk: Chunk) -> Array:
        """The basis times the expected values and the design; last, times the rows' precisions."""
        r, structure = self.averager.response, chunk.structure
        term, rows, basis, expected, _ = self.rows(chunk)
        pulls = rows.row_weights.times(basis * expected[:, None], 0)
        gram = np.zeros((basis.shape[1], structure.n_fixed + 1))
        gram[:, structure.response_rows[r]] = pulls.T @ basis
        gram[:, structure.covariate_rows[r]] = pulls.T @ rows.covariates
        gram[:, -1] = rows.row_weights.contract(basis, term.weights)
        return gram

    def slopes(self, chunk: Chunk) -> Array:
        """Through the subjects' residual curves: the slopes of the log of the smearing factor, and
        those of the sum of the basis times the expected values.
        """
        averager, n = self.averager, chunk.subjects.n_subjects
        (block,) = chunk.structure.blocks_of(averager.response)
        sizes, at_nodes, *_ = averager.by_subject(chunk)
        _, rows, basis, expected, _ = self.rows(chunk)
        given = chunk.condition(averager.fit.parameters, 1e-6)
        shares = chunk.subjects.weights.times(sizes[:, None] * at_nodes / self.sums[1], 0)
        of_factor = self._of_residuals(
            given,
            np.arange(n).repeat(len(averager.nodes)),
            np.tile(block.basis(averager.nodes), (n, 1)),
            (shares[:, :, None] * self.projection).reshape(-1, block.size),
        )
        pulls = rows.row_weights.times(basis * expected[:, None], 0)
        return np.array([of_factor, self._of_residuals(given, rows.subjects, basis, pulls)])

    def _of_residuals(
        self, given: Conditioned, subjects: Array, basis: Array, pulls: Array
    ) -> Array:
        """The sum of `pulls` times the slopes of log E[exp(residual)], at points of subjects."""
        structure, factor, terms = given.structure, given.parameters.factor, Projections.of(given)
        own = structure.response_rows[self.averager.response]
        loadings, moves = basis @ factor[own], np.zeros((*terms.mean.shape, pulls.shape[1]))
        np.add.at(moves, subjects, loadings[:, :, None] * pulls[:, None])
        jacobian = score_jacobian(structure, given.parameters, terms)
        slopes = np.tensordot(moves, jacobian, ([0, 1], [0, 1]))
        tilted = terms.mean[subjects] + np.einsum(
            "nkl,nl->nk", terms.covariance[subjects], loadings
        )
        direct = np.zeros((len(slopes), *factor.shape))
        direct[:, own] = np.dstack([pulls.T * each @ basis for each in tilted.T])
        slopes = slopes[:, : structure.n_fixed + factor.size]
        slopes[:, structure.n_fixed :] += direct.reshape(len(slopes), -1)
        return slopes

    def influences(self, gain: Array, pushes: Array, chunk: Chunk) -> Array:
        """The sum of the outer products of the units' influences on the fixed effects and on the
        log of the overall mean. `pushes` takes a gradient to those two.
        """
        subjects, (sizes, at_nodes, *_) = chunk.subjects, self.averager.by_subject(chunk)
        _, rows, basis, expected, observed = self.rows(chunk)
        gradients = chunk.subject_gradients(chunk.condition(self.averager.fit.parameters, 1e-6))
        both = gradients[:, : len(pushes)] @ pushes
        own = both[:, -len(gain) :]
        own += sizes[:, None] * (at_nodes / self.sums[1] - 1 / self.sums[0]) @ self.projection
        own += rows.by_subject(basis.T * (observed - expected)).T @ gain
        both = subjects.weights.times(both, 0)
        both = subjects.nesting.total(both) if subjects.nesting else both
        return both.T @ both


def link_smearing(
    sample: Sample, fit: Fit, response: int, covariance: Array, robust: Array
) -> Smearing:
    """`covariance` is that of all the parameters, and `robust` the one of the fixed effects."""
    structure, n_fixed = sample.structure, len(robust)
    (block,), own = structure.blocks_of(response), structure.response_rows[response]
    nodes, projection = nodes_of(block)
    averager = Averager(fit, response, 1.0, nodes)
    calibration = _Calibration(averager, sample.total(averager.averages), projection)
    size = n_fixed + fit.parameters.factor.size
    gram, precisions = np.hsplit(sample.total(calibration.gram), [n_fixed])
    of_factor, of_rows = sample.total(calibration.slopes)
    # The calibration is smoothed as the mean curve is, for rows of the same precision.
    ones = projection.sum(axis=0)
    scale = ones @ gram[:, own] @ ones / (ones @ precisions[:, 0])
    gain = inverse(gram[:, own] + np.diag(scale * fit.penalties[response, 0] * block.roughness))
    level = gain @ gram
    level[:, own] = np.eye(block.size)
    # The slopes of the fixed effects, and of the log of the overall mean as it is estimated.
    slopes = np.vstack([np.eye(n_fixed, size), of_factor + level @ np.eye(n_fixed, size)])
    pushes = covariance[:size, :size] @ slopes.T
    prior = pushes.T * _penalty(sample, fit) @ pushes
    slopes[n_fixed:] -= gain @ (of_rows + gram @ np.eye(n_fixed, size))
    pushes = covariance[:size, :size] @ slopes.T
    joint = sample.total(partial(calibration.influences, gain, pushes)) + prior
    # What the parameters add counts twice, as in Kenward and Roger (1997). That is an analogy, and
    # not exact: counted once, it leaves the bands too narrow where many subjects have left.
    joint[n_fixed:, n_fixed:] += slopes[n_fixed:] @ pushes[:, n_fixed:]
    whole = np.log(calibration.sums[1] / calibration.sums[0]) @ projection
    return Smearing(whole, 0 * whole, 0 * whole, _less_level(joint, level, robust))


def _penalty(sample: Sample, fit: Fit) -> Array:
    """That on the fixed effects and the factor. It counts as a prior, for smoothing bias."""
    penalty = Penalty.at(sample.structure, fit.parameters, fit.penalties)
    layout, of_factor = penalty.layout, np.zeros(fit.parameters.factor.shape)
    of_factor[layout.entries] = penalty.diagonal[layout.loadings]
    return np.append(penalty.diagonal[layout.fixed], of_factor)


def _less_level(joint: Array, level: Array, robust: Array) -> Array:
    """`Smearing.covariance`, from the `joint` one of the fixed effects and the overall mean's log.

    That log is the smearing factor's plus a `level`, which is linear in the fixed effects. Their
    covariance is changed to the `robust` one, and their correlations with the mean are kept.
    """
    fixed, own = slice(len(robust)), slice(len(robust), None)
    root = invertible_root(robust)
    back = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(back @ joint[fixed, fixed] @ back.T)
    whiten = vectors / np.sqrt(np.maximum(values, 1e-8)) @ vectors.T @ back
    with_fixed = joint[own, fixed] @ whiten.T @ root.T
    less = with_fixed - level @ robust
    return np.hstack([less, joint[own, own] - less @ level.T - level @ with_fixed.T])
