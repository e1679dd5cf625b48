"""What a driver tells the core: blocks of basis functions, score sets and error variances."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pfda_py.arrays import Array
from pfda_py.basis import Basis, TransformedBasis
from pfda_py.curves.core.errors.model import PARTS, ErrorModel
from pfda_py.curves.core.families.base import Family


@dataclass(frozen=True)
class Block:
    """A basis on one domain, carrying a mean curve and loadings for one response.

    The functions of `basis` are orthogonal with mean square 1 over the domain, and the roughness
    of a curve with coefficients c is ``sum(roughness * c**2)``.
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


def consecutive(sizes: list[int] | tuple[int, ...], start: int = 0) -> tuple[slice, ...]:
    """Slices of the given sizes, laid end to end."""
    ends = np.cumsum([start, *sizes]).tolist()
    return tuple(slice(low, high) for low, high in pairwise(ends))


@dataclass(frozen=True)
class Structure:
    """A whole model, apart from its numbers of components.

    Blocks are ordered by response. Curve coefficients are stacked block by block; the fixed
    effects are those followed by each response's covariate coefficients. `families` has None for a
    Gaussian response. `errors` has a model for each response, or is empty if all errors are
    independent and alike. Each of `smooths` lists covariates whose coefficients share a ridge, one
    for each response. If `nested`, the one block has two score sets: a cluster's, then a subject's.
    With a `degree` of 0 or 1, subjects differ only by a level, or only by a line.
    """

    blocks: tuple[Block, ...]
    families: tuple[Family | None, ...]
    n_covariates: int = 0
    common_variance: bool = False
    errors: tuple[ErrorModel, ...] = ()
    smooths: tuple[Array, ...] = ()
    nested: bool = False
    degree: int | None = None

    @property
    def n_responses(self) -> int:
        return len(self.families)

    @cached_property
    def gaussian(self) -> Array:
        """The mask of the responses that need no family."""
        return np.array([family is None for family in self.families])

    @cached_property
    def discrete(self) -> Array:
        """The mask of the responses that have no error variance."""
        return np.array([family is not None and family.discrete for family in self.families])

    @cached_property
    def n_sets(self) -> int:
        return 1 + self.nested + max(block.score_set for block in self.blocks)

    @property
    def n_penalties(self) -> int:
        """Of a block: its mean's, and one for each level of components."""
        return 2 + self.nested

    def penalty_column(self, score_set: int) -> int:
        return 1 + score_set * self.nested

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

    @cached_property
    def set_rows(self) -> tuple[slice, ...]:
        if self.nested:
            return self.block_rows * 2
        sets = range(self.n_sets)
        return consecutive([sum(b.size for b in self.blocks if b.score_set == s) for s in sets])

    def loading_rows(self, score_set: int) -> Array:
        """The rows in which a set's loadings are free. A second domain holds no constant."""
        rows = np.arange(self.n_curve)[self.set_rows[score_set]]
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
        """Which fixed effects belong to a response with a family."""
        curves = self.by_row(~self.gaussian[[block.response for block in self.blocks]])
        return np.append(curves, np.repeat(~self.gaussian, self.n_covariates))

    @property
    def serial(self) -> bool:
        return any(model.serial for model in self.errors)

    @property
    def error_parts(self) -> tuple[str, ...]:
        """Those that any response's errors have."""
        return tuple(part for part in PARTS if any(part in model.parts for model in self.errors))

    @property
    def is_robust(self) -> bool:
        return any(model.tail for model in self.errors)

    @property
    def error_models(self) -> tuple[ErrorModel, ...]:
        """One for each response, though it may have no part."""
        return self.errors or (ErrorModel(),) * self.n_responses

    @cached_property
    def ridges(self) -> tuple[tuple[float, ...], ...]:
        """For each response, the priors of its shape: its family's, or its error model's."""
        pairs = zip(self.families, self.error_models, strict=True)
        return tuple((family or model).ridge for family, model in pairs)

    @cached_property
    def shape_rows(self) -> tuple[slice, ...]:
        return consecutive(list(map(len, self.ridges)))

    @property
    def n_shape(self) -> int:
        return self.shape_rows[-1].stop

    @cached_property
    def of_errors(self) -> Array:
        """The mask of the numbers of the shape that belong to error models."""
        return np.repeat(self.gaussian, list(map(len, self.ridges)))

    @cached_property
    def smoothed(self) -> Array:
        """A row for each response's each smooth term: 1 at its penalised fixed effects."""
        marks = np.zeros((self.n_responses, len(self.smooths), self.n_fixed))
        for r, own in enumerate(self.covariate_rows):
            for s, columns in enumerate(self.smooths):
                marks[r, s, own.start + columns] = 1.0
        return marks.reshape(-1, self.n_fixed)

    def blocks_of(self, response: int) -> tuple[Block, ...]:
        return tuple(block for block in self.blocks if block.response == response)

    def by_row(self, values: Array) -> Array:
        """Repeat one value a block for each of the block's coefficients."""
        return np.repeat(values, [block.size for block in self.blocks])

    def alone(self, response: int) -> "Structure":
        """The model of one response with the others left out."""
        blocks = tuple(replace(b, response=0, score_set=0) for b in self.blocks_of(response))
        errors = self.errors[response : response + 1]
        return Structure(
            blocks, (self.families[response],), self.n_covariates, False, errors, self.smooths
        )
