"""The uncertainty of a fit with an extension, and the arguments that cannot go with one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, cast

import numpy as np

from pfda_py.arrays import Array, inverse_root
from pfda_py.call import Arguments
from pfda_py.control import STOCHASTIC
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty
from pfda_py.curves.core.fitting.uncertainty import parameter_covariance
from pfda_py.curves.core.inference.leverage import Bread, WhiteRows
from pfda_py.curves.core.inference.sandwich import Sandwich, sandwich
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.sample import Sample
from pfda_py.design import Design
from pfda_py.errors import PfdaError

_TOLERANCE = 1e-5
# A row of this length has a leverage that the sandwich neglects, but that rounding does not lose.
_FAINT = 3e-5


class ExtendedChunk(Protocol):
    """What the sandwich needs of an extension's chunks, beside their gradients."""

    def working_rows(self, parameters: Parameters, tolerance: float) -> list[WhiteRows]:
        """Roots of the subjects' information of the fixed effects and the extension's own."""


@dataclass(frozen=True)
class Extended:
    """The whole of a fit with an extension, in white coordinates.

    Attributes
    ----------
    parameters : all of them.
    covariance, robust : theirs under the model, and by the sandwich.
    units : what takes the extension's own to the coefficients that it adds to `params`.
    inference : the sandwich, with its precision. Fits saved in format 5 have none.
    """

    parameters: Parameters
    covariance: Array
    robust: Array
    units: Array
    inference: Sandwich | None = None

    @property
    def coefficients(self) -> Array:
        shape = self.parameters.shape
        return self.units @ shape[len(shape) - self.units.shape[1] :]

    def inference_of(self, slopes: Array) -> Sandwich:
        """The sandwich of fixed effects that have these slopes by all the parameters."""
        assert self.inference is not None
        return self.inference.mapped(slopes, self.inference.penalty[: len(slopes)])


def for_extension(arguments: Arguments, design: Design, name: str) -> Arguments:
    """The arguments for the curves alone. What is not built beside `name` is refused."""
    control, formula = arguments.control, design.encoding.formula
    for what, asked in {
        "Two levels": formula.n_outer,
        "Two domains": formula.domains[1:],
        "method='classic'": arguments.method == "classic",
        f"errors={arguments.errors!r}": arguments.errors not in (None, "auto", "independent"),
        "penalty_method='CV'": control.penalty_method == "CV",
        "The binary_* controls": control.changed(*STOCHASTIC),
    }.items():
        if asked:
            raise PfdaError(f"{what} cannot be combined with {name}.")
    return replace(arguments, method=arguments.method or "marginal", errors="independent")


def extended(sample: Sample, fit: Fit, units: Array) -> Extended:
    """With the observed information, and the sandwich by subjects."""
    covariance = parameter_covariance(sample, fit.parameters, fit.penalties, False)
    if not np.isfinite(covariance).all():
        raise PfdaError("These data do not determine the model. Lower k, or fit a simpler one.")
    inference = _sandwich(sample, fit, covariance, units.shape[1], None)
    return Extended(fit.parameters, covariance, inference.covariance, units, inference)


def regrouped(whole: Extended, sample: Sample, fit: Fit, clusters: Array | None) -> Extended:
    """With the sandwich that the caller asks for: by subjects, or by `clusters` of them."""
    fit = replace(fit, parameters=whole.parameters)
    inference = _sandwich(sample, fit, whole.covariance, whole.units.shape[1], clusters)
    inference = replace(inference, is_requested=True)
    return replace(whole, robust=inference.covariance, inference=inference)


def _sandwich(
    sample: Sample, fit: Fit, covariance: Array, n_own: int, clusters: Array | None
) -> Sandwich:
    """CR2 for the fixed effects and the extension's own parameters, carried to all the others.

    A subject's leverage comes from its chunk's `working_rows`, and its score from its gradient,
    less what the other parameters absorb. Given the former, the latter vary as the model says.
    """
    structure, parameters, size = sample.structure, fit.parameters, len(covariance)
    own = np.r_[: structure.n_fixed, size - n_own : size]
    diagonal, penalty = Penalty.at(structure, parameters, fit.penalties).diagonal, np.zeros(size)
    penalty[own] = diagonal[own - (own >= structure.n_fixed) * (size - len(diagonal))]
    root = inverse_root(sample.total(partial(_information, parameters)) + np.diag(penalty[own]))
    # Of the roots of the observed covariance, this is the nearest to that of the working rows.
    back = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(back @ covariance[np.ix_(own, own)] @ back.T)
    sizes = np.sqrt(np.maximum(values, 1e-14 * values.max()))
    carry = root @ (vectors * sizes) @ vectors.T
    to_scores = covariance[:, own] @ back.T @ (vectors / sizes) @ vectors.T
    bread = Bread(penalty[own], carry, carry)
    found = sandwich(sample, fit, bread, clusters, partial(_rows, root, to_scores))
    found = found.mapped(to_scores @ (vectors / sizes) @ vectors.T @ back, penalty)
    rest = covariance - to_scores @ to_scores.T
    rest[own], rest[:, own] = 0.0, 0.0
    return replace(found, covariance=found.covariance + rest, working=found.working + rest)


def _information(parameters: Parameters, chunk: Chunk) -> Array:
    parts = cast(ExtendedChunk, chunk).working_rows(parameters, _TOLERANCE)
    return np.sum([each.design.T @ each.design for each in parts], axis=0)


def _rows(
    root: Array, to_scores: Array, chunk: Chunk, parameters: Parameters, _: Bread
) -> WhiteRows:
    """The working rows without residuals, and for each subject a faint row that holds its score."""
    weights, gradients = chunk.subjects.weights, chunk.by_subject(parameters, _TOLERANCE)[1]
    scores, n = weights.times(gradients, 0) @ to_scores, len(gradients)
    lengths = np.maximum(np.linalg.norm(scores, axis=1), 1e-100) / _FAINT
    parts = [
        replace(each, design=each.design @ root, residuals=np.zeros(len(each.units)))
        for each in cast(ExtendedChunk, chunk).working_rows(parameters, _TOLERANCE)
    ]
    parts.append(WhiteRows(scores / lengths[:, None], lengths, np.arange(n), weights.filled(n)))
    return WhiteRows.regrouped(parts, [np.arange(n)] * len(parts))
