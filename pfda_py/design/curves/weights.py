"""Sampling weights, read from a column that is constant within each independent unit."""

from dataclasses import dataclass

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels
from pfda_py.design.columns.numbers import read_numbers
from pfda_py.design.columns.table import Table, listed, locate
from pfda_py.errors import DataError, PfdaError
from pfda_py.formula import ModelFormula


@dataclass(frozen=True)
class Weighting:
    """How a fit weighs its subjects.

    The weights are scaled to sum to the effective number of subjects (Kish, 1965), so that the
    likelihood holds about as much information as the sample does.

    Attributes
    ----------
    column, scale : where the weights are, and what multiplies them.
    effective : the square of their sum over the sum of their squares.
    n_zero : the number of subjects that were dropped for a weight of zero.
    """

    column: str
    scale: float
    effective: float
    n_zero: int

    @classmethod
    def of(cls, column: str, sums: Array) -> "Weighting":
        """From the `weight_sums` of all subjects, or a row of them for each part of the data."""
        totals, norms, zeros = np.atleast_2d(sums).T
        total, norm = float(totals.sum()), float(np.hypot.reduce(norms))
        if not total:
            raise DataError(f"The weights {column!r} are all zero, so there is nothing to fit.")
        return cls(column, total / norm / norm, (total / norm) ** 2, int(zeros.sum()))


def check_weights_argument(weights: object) -> None:
    if not isinstance(weights, str | None):
        raise PfdaError(
            f"weights must be the name of a column, not {type(weights).__name__}. Add them to the "
            "data first, as in pfda(formula, data.assign(w=weights), weights='w')."
        )


def read_weights(table: Table, column: str, formula: ModelFormula, usable: Array) -> Array:
    """Each row's weight, and 0 where it is not `usable`."""
    values = np.where(usable, read_numbers(table[column], column), 0.0)
    for fault, rows in {
        "missing": np.isnan(values),
        "negative": values < 0,
        "infinite": np.isinf(values),
    }.items():
        if rows.any():
            raise DataError(
                f"The weight {column!r} is {fault} in {locate(rows, table.index)}. Give each "
                "subject a positive number, or 0 to leave it out."
            )
    units = read_ids(table, formula.outer_columns or formula.subject_columns)
    own = np.zeros(len(units.values) + 1)
    own[units.codes[usable]] = values[usable]
    if (differs := usable & ~np.isclose(values, own[units.codes], 1e-6, 0.0)).any():
        raise DataError(
            f"The weight {column!r} changes within {units.values.name} "
            f"{listed(units.values[np.unique(units.codes[differs])])}. A sampling weight belongs "
            f"to a whole {'cluster' if formula.n_outer else 'subject'}."
        )
    return own[units.codes] * usable


def by_subject(values: Array, subjects: Labels) -> Array:
    """The subjects' weights, from those of their rows. A row may name no subject."""
    weights = np.zeros(len(subjects.values) + 1)
    weights[subjects.codes] = values
    return weights[:-1]


def weight_sums(values: Array, subjects: Array) -> Array:
    """The sum of the subjects' weights, their norm, and how many are zero.

    Their squares could overflow or vanish.
    """
    weights = values[np.unique(subjects, return_index=True)[1]]
    return np.array([weights.sum(), np.hypot.reduce(weights), np.count_nonzero(weights == 0)])
