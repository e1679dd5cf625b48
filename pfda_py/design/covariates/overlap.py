"""Terms that a mean curve holds in part, or that the visits leave partly empty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.design.covariates.matrix import Covariates, Piece
from pfda_py.design.covariates.rank import spanned_columns
from pfda_py.design.covariates.timing import Domain
from pfda_py.errors import DataError, warn
from pfda_py.wide import Matrix, stacked

_FIRST_LOOK = 5_000


def without_overlap(
    covariates: Covariates,
    matrix: Matrix,
    values: Sequence[Array],
    domains: Sequence[Domain],
    observed: Mapping[str, Array],
) -> tuple[Covariates, Matrix]:
    """Leave out the columns that the mean curves and the other columns span.

    `values` are those of the factors, and `observed` has the mask of each response's rows.
    A term of which nothing would be left stays whole, so that a later check refuses it by name.
    """
    coding = _Coding(covariates, matrix, values, domains)
    spanned = coding.spanned()
    for piece, columns in zip(covariates.pieces, coding.columns, strict=True):
        if piece.held or spanned[columns].any():
            coding.check_cells(piece, observed)
    pieces, kept, terms = [], np.ones(len(spanned), dtype=bool), np.array(covariates.terms)
    for piece, columns in zip(covariates.pieces, coding.columns, strict=True):
        dropped = np.flatnonzero(spanned[columns])
        if len(dropped) and (coding.is_margin(piece) or not spanned[terms == piece.term].all()):
            piece, kept[columns[dropped]] = replace(piece, dropped=tuple(dropped.tolist())), False
            coding.warn_of_lost_bends(piece)
        pieces += [piece] * bool(kept[columns].any())
    if kept.all():
        return covariates, matrix
    return replace(covariates, pieces=tuple(pieces)), matrix[:, kept]


@dataclass(frozen=True)
class _Coding:
    """Some `covariates` with their `matrix`, their factors' `values`, and the `domains`."""

    covariates: Covariates
    matrix: Matrix
    values: Sequence[Array]
    domains: Sequence[Domain]

    @cached_property
    def columns(self) -> list[Array]:
        """The places of each piece's columns."""
        owners = self.covariates.by_column(range(len(self.covariates.pieces)))
        return [np.flatnonzero(owners == p) for p in range(len(self.covariates.pieces))]

    @cached_property
    def changing(self) -> set[int]:
        """The factors that change within some subject."""
        subjects = self.domains[0].subjects
        some = np.empty(subjects.max() + 1, dtype=np.intp)
        some[subjects] = np.arange(len(subjects))
        return {i for i, own in enumerate(self.values) if (own != own[some[subjects]]).any()}

    def is_margin(self, piece: Piece) -> bool:
        """Whether a wider term over a domain has all its factors."""
        return any(p.timed and {*piece.factors} < {*p.factors} for p in self.covariates.pieces)

    def spanned(self) -> Array:
        """The mask of the columns that can go.

        A term over a domain comes before its margins, so that a treatment which starts after the
        baseline keeps an effect at each later visit. Within a term, the first levels go.
        """
        fixed, timed, changing, plain = (list[int]() for _ in range(4))
        for piece, columns in zip(self.covariates.pieces, self.columns, strict=True):
            factors = [self.covariates.factors[i] for i in piece.factors]
            if any(factor.spline or factor.random for factor in factors):
                continue
            if piece.timed:
                timed += columns[::-1].tolist()
            elif self.changing.isdisjoint(piece.factors):
                fixed += columns.tolist()
            else:
                changing += columns[::-1].tolist()
                plain += [] if self.is_margin(piece) else columns.tolist()
        found, order = np.zeros(self.matrix.shape[1], dtype=bool), fixed + timed + changing
        # Columns that are independent in some of the rows are so in all.
        for step in dict.fromkeys([self.matrix.shape[0] // _FIRST_LOOK + 1, 1]):
            if not (timed or changing):
                break
            rows = slice(None, None, step)
            both = stacked([self._means(rows).T, self.matrix[rows][:, order].T]).T
            found[order] = spanned_columns(both)[-len(order) :]
            found[fixed] = False
            if not found.any():
                break
        # Covariates that repeat each other, with no part for the mean, are the user's slip.
        among = np.isin(order, plain)
        if found[plain].any() and spanned_columns(self.matrix[:, order])[among].any():
            found[plain] = False
        return found

    def _means(self, rows: slice) -> Array:
        """Columns for what the mean curves hold: the default splines, and the held main effects."""
        parts = [np.ones((len(self.domains[0].points[rows]), 1))]
        for domain in self.domains:
            if domain.period is None and np.ptp(points := domain.points[rows]):
                parts.append(BSplineBasis.from_data(points)(points))
        for i in {piece.timed[0] for piece in self.covariates.pieces if piece.held}:
            if (factor := self.covariates.factors[i]).spline is None:
                parts.append(factor.columns(self.values[i][rows], full=True))
        return np.hstack(parts)

    def check_cells(self, piece: Piece, observed: Mapping[str, Array]) -> None:
        """Refuse a group of subjects that has no row at a visit where it has its own effect."""
        factors = self.covariates.factors
        visit = next((i for i in piece.timed if factors[i].levels is not None), None)
        others = [i for i in piece.factors if i not in piece.timed]
        groups = [i for i in others if factors[i].levels is not None or self._is_binary(i)]
        if visit is None or not groups:
            return
        keys = pd.DataFrame({i: self.values[i].ravel() for i in groups})
        cells, visits = keys.groupby(groups).ngroup().to_numpy(), self.values[visit]
        domain = self.domains[piece.domain]
        for response, rows in observed.items():
            seen = np.zeros((cells.max() + 1, visits.max() + 1), dtype=bool)
            seen[cells[rows], visits[rows]] = True
            if seen.all():
                continue
            if not self.changing.isdisjoint(groups):
                order = np.argsort(pd.Series(domain.points).groupby(visits).median().to_numpy())
                alike = seen.sum(axis=0)[order] == 1
                for at in order[alike & (np.cumsum(~alike) > 0)][:1]:
                    row = int(np.argmax(rows & (visits == at)))
                    warn(
                        f"Every row with {self._label([visit], row)} has "
                        f"{self._label(groups, row)}, so the data say nothing of {piece.term!r} "
                        "there. Do not read a difference at that visit."
                    )
                continue
            cell, at = np.argwhere(~seen)[0]
            by = ":".join(factors[i].variable.expression.typed for i in groups)
            time = "time" if domain.labels else domain.variable.expression.typed
            raise DataError(
                f"No row with {self._label(groups, int(np.argmax(cells == cell)))} has "
                f"{response!r} at {self._label([visit], int(np.argmax(visits == at)))}, so "
                f"{piece.term!r} cannot be estimated there (empty cells: {np.sum(~seen)}). Leave "
                "out that visit's rows, or let a smooth difference bridge it: write "
                f"s({time}, by={by}) in place of the term. That needs the time as numbers, and no "
                "covariance=."
            )

    def warn_of_lost_bends(self, piece: Piece) -> None:
        """Warn if a group's spline has lost columns, and so is arbitrary between the times."""
        factors = [self.covariates.factors[i] for i in piece.timed]
        if piece.held and all(f.levels is None for f in factors) and len(factors[0].names) > 1:
            warn(
                f"The times in the data cannot tell all the columns of {piece.term!r} apart, so "
                f"{len(piece.dropped)} are left out. Its curves mean little between those times. "
                "Lower the degrees of freedom."
            )

    def _is_binary(self, i: int) -> bool:
        return self.values[i].shape[1] == 1 and len(pd.unique(self.values[i][:, 0])) == 2

    def _label(self, members: list[int], row: int) -> str:
        """The values of some factors in a row, as in "arm = B and sex = f"."""
        parts = []
        for i in members:
            factor, value = self.covariates.factors[i], self.values[i][row]
            label = value[0] if factor.levels is None else factor.levels[value]
            own = factor.variable
            name = own.columns[0] if own.name == f"C({own.columns[0]})" else own.name
            parts.append(f"{name} = {label:g}" if isinstance(label, float) else f"{name} = {label}")
        return " and ".join(parts)
