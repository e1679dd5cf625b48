"""What a driver tells the core: blocks of basis functions, score sets and distributions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, TransformedBasis
from pfda_py.curves.core.errors.model import PARTS, ErrorModel
from pfda_py.curves.core.families.base import Likelihood
from pfda_py.curves.core.prior import ScorePrior, ScoreSet

# The precision of a weak normal prior, which keeps an extension's effects finite.
RIDGE = 0.02


@dataclass(frozen=True)
class Block:
    """A basis on one domain, carrying a mean curve and loadings for one response.

    Attributes
    ----------
    basis : its functions are orthogonal, with mean square 1 over the domain.
    roughness : that of a curve with coefficients c is ``sum(roughness * c**2)``.
    response, domain : their places in the formula.
    score_set : blocks with the same number share their scores, on each level.
    """

    basis: TransformedBasis
    roughness: Array
    response: int = 0
    domain: int = 0
    score_set: int = 0

    @classmethod
    def from_basis(
        cls, basis: Basis, *, response: int = 0, domain: int = 0, score_set: int = 0
    ) -> "Block":
        """Orthonormalise `basis` and turn it so that its penalty is diagonal.

        Of the functions without roughness, the first is the nearest to a constant.
        """
        unit = basis.orthonormal()
        roughness, rotation = unit.diagonal_penalty()
        if (flat := roughness == 0).sum() > 1:
            values = unit(np.linspace(*basis.domain, 2 * unit.size)) @ rotation[:, flat]
            constant = np.linalg.lstsq(values, np.ones((len(values), 1)), rcond=None)[0]
            rotation = rotation.copy()
            rotation[:, flat] = rotation[:, flat] @ np.linalg.qr(constant, "complete")[0]
        raw: Basis = unit
        matrix = rotation * np.sqrt(np.ptp(basis.domain))
        while isinstance(raw, TransformedBasis):
            matrix = raw.matrix @ matrix
            raw = raw.parent
        return cls(TransformedBasis(raw, matrix), roughness, response, domain, score_set)

    @property
    def size(self) -> int:
        return len(self.roughness)

    @property
    def length(self) -> float:
        """The length of the domain in the user's units."""
        return float(np.ptp(self.basis.domain))


@dataclass(frozen=True)
class Extension(ABC):
    """An event time, latent classes, or spreads by level.

    Its own parameters end `Parameters.shape`, and its data are `Observations.baseline`.

    If it `knows_information`, its chunks have `own_information`, which saves a difference for each
    of those parameters.
    """

    knows_information: ClassVar[bool] = False

    @property
    @abstractmethod
    def roughness(self) -> Array:
        """The diagonal of each self-tuned penalty: (penalties, its own parameters)."""

    @abstractmethod
    def chunk(self, structure: Any, bands: Any, subjects: Any) -> Any:
        """The kind of `Chunk` that fits it."""

    @property
    def size(self) -> int:
        return self.roughness.shape[1]

    @property
    def ridge(self) -> Array:
        """The precision of a weak normal prior on each of its parameters."""
        return np.full(self.size, RIDGE)


def consecutive(sizes: list[int] | tuple[int, ...], start: int = 0) -> tuple[slice, ...]:
    """Slices of the given sizes, laid end to end."""
    ends = np.cumsum([start, *sizes]).tolist()
    return tuple(slice(low, high) for low, high in pairwise(ends))


@dataclass(frozen=True)
class Structure:
    """A whole model, apart from its numbers of components.

    Curve coefficients are stacked block by block. The *fixed effects* are those, followed by each
    response's covariate coefficients.

    Attributes
    ----------
    blocks : in the order of their responses.
    likelihoods : each response's distribution, given its level.
    n_covariates : the number of covariate columns, which each response has coefficients for.
    common_variance : whether the responses have one error variance.
    smooths : for each smooth term, the covariates whose coefficients share a ridge penalty.
    n_levels : 2 if subjects lie in clusters, which have score sets too.
    degree : 0 if subjects differ only by a constant, 1 if only by a line, and otherwise None.
    extension : an `Extension`, while it is being fitted.
    is_default : whether the errors were left open. Takeuchi's criterion then tunes the model.
    intercepts : the places among `smooths` of the terms that are random intercepts, which
        are built for one response.
    """

    blocks: tuple[Block, ...]
    likelihoods: tuple[Likelihood, ...]
    n_covariates: int = 0
    common_variance: bool = False
    smooths: tuple[Array, ...] = ()
    n_levels: int = 1
    degree: int | None = None
    extension: Extension | None = None
    is_default: bool = False
    intercepts: tuple[int, ...] = ()

    @property
    def is_restricted(self) -> bool:
        """Whether the covariance is fitted by restricted maximum likelihood (REML)."""
        return self.is_default and bool(self.gaussian.all())

    @property
    def is_completed(self) -> bool:
        """Whether the Gaussian responses' coefficients are least squares on completed curves."""
        return self.is_default and bool(self.gaussian.any())

    @property
    def n_responses(self) -> int:
        return len(self.likelihoods)

    @cached_property
    def gaussian(self) -> Array:
        """The mask of the responses that are Gaussian and not censored."""
        return np.array([isinstance(each, ErrorModel) for each in self.likelihoods])

    @cached_property
    def discrete(self) -> Array:
        """The mask of the responses that have no error variance."""
        return np.array([each.discrete for each in self.likelihoods])

    @cached_property
    def prior(self) -> ScorePrior:
        """On each level, a score set for each group of blocks."""
        groups = [
            tuple(b for b, block in enumerate(self.blocks) if block.score_set == s)
            for s in range(1 + self.blocks[-1].score_set)
        ]
        rows = consecutive([sum(self.blocks[b].size for b in group) for group in groups])
        return ScorePrior(
            tuple(
                ScoreSet(group, own, level)
                for level in range(self.n_levels)
                for group, own in zip(groups, rows, strict=True)
            )
        )

    @cached_property
    def layouts(self) -> dict[tuple[int, ...], Any]:
        """The layouts of the parameters that have been made, by k."""
        return {}

    @property
    def n_sets(self) -> int:
        return len(self.prior.sets)

    @property
    def n_penalties(self) -> int:
        """How many penalties a block has: its mean's, and then its components' on each level."""
        return 1 + self.n_levels

    @cached_property
    def n_curve(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def n_fixed(self) -> int:
        return self.n_curve + self.n_responses * self.n_covariates

    @cached_property
    def block_rows(self) -> tuple[slice, ...]:
        return consecutive([block.size for block in self.blocks])

    @cached_property
    def response_rows(self) -> tuple[slice, ...]:
        responses = range(self.n_responses)
        return consecutive([sum(block.size for block in self.blocks_of(r)) for r in responses])

    def loading_rows(self, score_set: int) -> Array:
        """The rows in which a set's loadings are free. A second domain holds no constant."""
        rows = np.arange(self.n_curve)[self.prior.sets[score_set].rows]
        if self.degree is None:
            return rows
        degrees = np.concatenate([block.domain + np.arange(block.size) for block in self.blocks])
        return rows[((degrees <= self.degree) & (self.roughness == 0))[rows]]

    @cached_property
    def covariate_rows(self) -> tuple[slice, ...]:
        return consecutive([self.n_covariates] * self.n_responses, self.n_curve)

    @cached_property
    def roughness(self) -> Array:
        return np.concatenate([block.roughness for block in self.blocks])

    @cached_property
    def variance_groups(self) -> Array:
        """Responses by free error variances: 1 where a response uses that variance."""
        free = np.eye(self.n_responses)[:, ~self.discrete]
        return free.sum(axis=1, keepdims=True) if self.common_variance else free

    @cached_property
    def latent(self) -> Array:
        """The mask of the fixed effects of the responses that are not `gaussian`."""
        curves = self.by_row(~self.gaussian[[block.response for block in self.blocks]])
        return np.append(curves, np.repeat(~self.gaussian, self.n_covariates))

    @cached_property
    def errors(self) -> dict[int, ErrorModel]:
        """By response, the Gaussian errors that are not independent and alike."""
        models = enumerate(self.likelihoods)
        return {r: each for r, each in models if isinstance(each, ErrorModel) and each.parts}

    @cached_property
    def processes(self) -> dict[int, ErrorModel]:
        """Those of them that have a serial process, which is part of the subjects' curves."""
        return {r: model for r, model in self.errors.items() if model.serial}

    @property
    def serial(self) -> bool:
        return bool(self.processes)

    @property
    def error_parts(self) -> tuple[str, ...]:
        """The parts that any response's errors have."""
        return tuple(p for p in PARTS if any(p in model.parts for model in self.errors.values()))

    @property
    def n_hyperparameters(self) -> int:
        """How many parameters govern weights that depend on the residuals."""
        return sum(model.n_hyperparameters for model in self.errors.values())

    @property
    def is_robust(self) -> bool:
        return "robust" in self.error_parts

    def with_errors(self, change: Callable[[int, ErrorModel], ErrorModel]) -> "Structure":
        """The same, with a `change` to the place and error model of each Gaussian response."""
        models = enumerate(self.likelihoods)
        changed = (change(r, each) if isinstance(each, ErrorModel) else each for r, each in models)
        return replace(self, likelihoods=tuple(changed))

    @cached_property
    def ridges(self) -> tuple[tuple[float, ...], ...]:
        """For each response, the prior precisions of its shape."""
        return tuple(each.ridge for each in self.likelihoods)

    @cached_property
    def shape_rows(self) -> tuple[slice, ...]:
        return consecutive(list(map(len, self.ridges)))

    @property
    def n_shape(self) -> int:
        return self.shape_rows[-1].stop + (self.extension.size if self.extension else 0)

    @cached_property
    def of_errors(self) -> Array:
        """The mask of the numbers of the shape that belong to error models."""
        own = np.repeat(self.gaussian, list(map(len, self.ridges)))
        return np.pad(own, (0, self.n_shape - len(own)))

    @cached_property
    def smoothed(self) -> Array:
        """A row for each response's each smooth term: 1 at its penalised fixed effects."""
        marks = np.zeros((self.n_responses, len(self.smooths), self.n_fixed))
        for r, own in enumerate(self.covariate_rows):
            for s, columns in enumerate(self.smooths):
                marks[r, s, own.start + columns] = 1.0
        return marks.reshape(-1, self.n_fixed)

    @property
    def intercept_marks(self) -> Array:
        """The rows of `smoothed` that are random intercepts."""
        return self.smoothed[list(self.intercepts)]

    @cached_property
    def integrated(self) -> Array:
        """The mask of the fixed effects that are integrated out: intercepts, or under REML all."""
        return np.asarray(self.intercept_marks.any(axis=0) | self.is_restricted)

    def blocks_of(self, response: int) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if block.response == response)

    def by_row(self, values: Array) -> Array:
        """Repeat one value a block for each of the block's coefficients."""
        return np.repeat(values, [block.size for block in self.blocks])

    def alone(self, response: int) -> "Structure":
        """The model of one response with the others left out."""
        blocks = tuple(replace(b, response=0, score_set=0) for b in self.blocks_of(response))
        likelihoods = (self.likelihoods[response],)
        return replace(self, blocks=blocks, likelihoods=likelihoods, common_variance=False)
