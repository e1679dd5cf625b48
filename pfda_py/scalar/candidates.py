"""From a design to the candidates of a selection, free of the units of every variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfda_py.arrays import Array
from pfda_py.call import Arguments
from pfda_py.curves.core.fit import Settings
from pfda_py.curves.core.structure import consecutive
from pfda_py.design import ScalarDesign
from pfda_py.errors import DataError, PfdaError, suggest, warn
from pfda_py.scalar.canonical import whitening
from pfda_py.scalar.families import GAUSSIAN
from pfda_py.scalar.model import ScalarModel, prepare
from pfda_py.scalar.nodes import choose_nodes


@dataclass(frozen=True)
class Candidate:
    """A curve, a block or a covariate term, which enters a model whole.

    Attributes
    ----------
    name, is_curve : the term's name, and whether it is a curve.
    source : its columns in the model matrix.
    transform : the matrix that standardises those columns. A curve's standard columns have
        variances that sum to 1. Those of other terms are uncorrelated, with variance 1.
    roughness : the penalty of each standard column, scaled so that the least positive one is 1.
    """

    name: str
    is_curve: bool
    source: Array
    transform: Array
    roughness: Array


@dataclass(frozen=True)
class Candidates:
    """The terms among which a selection chooses.

    Attributes
    ----------
    model, matrix : the model with every term, and its model matrix.
    members : the candidates, in the order of their columns in `standard`.
    notes : remarks for the summary.
    """

    model: ScalarModel
    matrix: Array
    members: tuple[Candidate, ...]
    notes: tuple[str, ...]

    @cached_property
    def columns(self) -> tuple[slice, ...]:
        """Each member's place in `standard`."""
        return consecutive([len(member.roughness) for member in self.members])

    @cached_property
    def standard(self) -> Array:
        """The centred, unit-free columns."""
        standard = np.empty((len(self.matrix), self.columns[-1].stop), order="F")
        for member, own in zip(self.members, self.columns, strict=True):
            standard[:, own] = self.matrix[:, member.source] @ member.transform
        return standard

    @cached_property
    def roughness(self) -> Array:
        """The roughness penalty of each standard column."""
        return np.concatenate([member.roughness for member in self.members])

    @cached_property
    def ridge(self) -> Array:
        """The ridge penalty of each standard column: 1 for curves and 0 for scalars."""
        return np.concatenate([np.full(len(m.roughness), float(m.is_curve)) for m in self.members])

    def find(self, names: Sequence[str] | None) -> tuple[int, ...]:
        """The places of the members that the control `keep` names."""
        places = {member.name.replace(" ", ""): j for j, member in enumerate(self.members)}
        for name in (name for name in names or () if name.replace(" ", "") not in places):
            known = [member.name for member in self.members]
            raise PfdaError(
                f"keep names {name!r}, which is no term of the formula.{suggest(name, known)}"
            )
        return tuple(dict.fromkeys(places[name.replace(" ", "")] for name in names or ()))

    def to_model(self, coefficients: Array) -> Array:
        """Convert coefficients of the standard columns to the model matrix's, with intercept 0."""
        result = np.zeros((*coefficients.shape[:-1], self.matrix.shape[1]))
        for member, own in zip(self.members, self.columns, strict=True):
            result[..., member.source] = coefficients[..., own] @ member.transform.T
        return result

    def penalties_to_model(self, penalties: Array) -> Array:
        """Convert penalties of the standard columns to the model matrix's; 0 for scalars."""
        result = np.zeros((*penalties.shape[:-1], self.matrix.shape[1]))
        for member, own in zip(self.members, self.columns, strict=True):
            if member.is_curve:
                result[..., member.source] = penalties[..., own] / member.transform.diagonal() ** 2
        return result


def make_candidates(design: ScalarDesign, arguments: Arguments, settings: Settings) -> Candidates:
    """Every covariate term, curve and block of a Gaussian model, in that order."""
    nodes = choose_nodes(design, arguments)
    return candidates_of(*prepare(design, arguments, GAUSSIAN, settings, nodes))


def candidates_of(model: ScalarModel, matrix: Array, notes: list[str]) -> Candidates:
    """The terms of a model whose matrix is at hand."""
    members, flat = [], []
    for name, source in model.term_columns.items():
        columns = matrix[:, source]
        if name not in model.curves:
            members.append(_scalars(name, source, columns))
            continue
        block, size = model.curves[name][0], np.linalg.norm(columns) / np.sqrt(len(matrix))
        if model.is_flat(name, size):
            flat.append(name)
            continue
        least = block.roughness[block.roughness > 0].min(initial=np.inf)
        transform = np.eye(block.size) / size
        members.append(Candidate(name, True, source, transform, block.roughness / least))
    if flat:
        notes.append(f"Left out, being the same curve for every subject: {', '.join(flat)}.")
        if not members:
            raise DataError(f"There is no candidate. {notes[-1]}")
        warn(notes[-1])
    return Candidates(model, matrix, tuple(members), tuple(notes))


def _scalars(name: str, source: Array, columns: Array) -> Candidate:
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = 1.0
    transform = whitening(columns / sizes)[0] * np.sqrt(len(columns)) / sizes[:, None]
    return Candidate(name, False, source, transform, np.zeros(transform.shape[1]))
