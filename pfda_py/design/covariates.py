"""The covariate matrix: full rank beside an intercept that it does not contain."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from math import prod

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.factors import Factor, learn_factor
from pfda_py.design.table import Table
from pfda_py.design.variable import Context, Inputs, Variable
from pfda_py.errors import DataError
from pfda_py.formula import Term

MAX_COLUMNS = 2_000


@dataclass(frozen=True)
class Piece:
    """Columns of one term: the products of some factors, each coded in full or by contrasts."""

    term: str
    factors: tuple[int, ...]
    full: tuple[bool, ...]


@dataclass(frozen=True)
class Covariates:
    """How the covariate matrix is built, from the fitted rows or from new ones."""

    factors: tuple[Factor, ...]
    pieces: tuple[Piece, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column."""
        return tuple(
            ":".join(reversed(parts))
            for piece in self.pieces
            for parts in product(*reversed(self._factor_names(piece)))
        )

    @property
    def terms(self) -> tuple[str, ...]:
        """The term that each column came from."""
        return tuple(piece.term for piece in self.pieces for _ in range(self.width(piece)))

    def crossed_with(self, domains: Sequence[str]) -> list[int]:
        """For each column, which of `domains` it is an interaction with, or -1."""
        places = []
        for piece in self.pieces:
            names = [self.factors[i].variable.name for i in piece.factors]
            found = [d for d, name in enumerate(domains) if name in names]
            places += (found or [-1])[:1] * self.width(piece)
        return places

    def width(self, piece: Piece) -> int:
        """Return the number of columns in a piece."""
        return prod(map(len, self._factor_names(piece)))

    def restricted(self, terms: Collection[str]) -> "Covariates":
        """Return the coding of some terms alone, each with the columns that it has here."""
        pieces = [piece for piece in self.pieces if piece.term in terms]
        used = sorted({i for piece in pieces for i in piece.factors})
        return Covariates(
            tuple(self.factors[i] for i in used),
            tuple(replace(p, factors=tuple(map(used.index, p.factors))) for p in pieces),
        )

    def inputs(self, table: Table) -> list[Inputs]:
        """Read each factor's columns from new data."""
        return [f.variable.inputs(table, quantity=f.levels is None) for f in self.factors]

    def encode(self, inputs: Sequence[Inputs], rows: Array, context: Context) -> Array:
        """Return the matrix for the rows of a mask, which must be complete."""
        values = [
            factor.read(factor.variable.compute(columns, rows, context)[0])
            for factor, columns in zip(self.factors, inputs, strict=True)
        ]
        return self.matrix(values, np.count_nonzero(rows))

    def matrix(self, values: Sequence[Array], n_rows: int | np.intp) -> Array:
        """Multiply out what each factor has read."""
        matrix = np.empty((n_rows, sum(map(self.width, self.pieces))))
        start = 0
        for piece in self.pieces:
            parts = zip(piece.factors, piece.full, strict=True)
            columns = [self.factors[i].columns(values[i], full=full) for i, full in parts]
            stop = start + self.width(piece)
            matrix[:, start:stop], start = reduce(_interact, columns), stop
        return matrix

    def _factor_names(self, piece: Piece) -> list[tuple[str, ...]]:
        parts = zip(piece.factors, piece.full, strict=True)
        return [self.factors[i].full_names if full else self.factors[i].names for i, full in parts]


def learn_covariates(
    terms: Sequence[Term],
    variables: Sequence[Variable],
    inputs: Sequence[Inputs],
    rows: Array,
    context: Context,
    max_columns: int = MAX_COLUMNS,
    domains: Collection[str] = (),
) -> tuple[Covariates, Array]:
    """Learn the coding of `terms` from the rows of a mask, and return it with their matrix.

    `variables` are the distinct factors of the terms, and `inputs` their columns. The mean curves
    hold the main effects of `domains`, so interactions with those are coded by contrasts.
    """
    factors, values = [], []
    for variable, columns in zip(variables, inputs, strict=True):
        value, learnt = variable.compute(columns, rows, context)
        factors.append(learn_factor(learnt, value))
        values.append(factors[-1].read(value))
    covariates = Covariates(tuple(factors), tuple(_pieces(terms, factors, domains)))
    _check_width(covariates, max_columns)
    return covariates, covariates.matrix(values, np.count_nonzero(rows))


def _interact(left: Array, right: Array) -> Array:
    """Multiply every pair of columns, with the left one varying fastest."""
    return np.asarray(left[:, None, :] * right[:, :, None]).reshape(len(left), -1)


def _pieces(
    terms: Sequence[Term], factors: list[Factor], domains: Collection[str]
) -> Iterator[Piece]:
    """Give each term the columns that the intercept and the earlier terms do not span.

    A term spans one subspace for each subset of its categorical factors, as in patsy.
    """
    position = {factor.variable.expression: i for i, factor in enumerate(factors)}
    spanned: set[frozenset[int]] = {frozenset()}
    crossed = {factor for term in terms if len(term.factors) > 1 for factor in term.factors}
    spanned |= {frozenset([position[factor]]) for factor in crossed if factor.name in domains}
    for term in terms:
        members = [position[expression] for expression in term.factors]
        optional = [i for i in members if factors[i].spans_constant]
        always = frozenset(members) - frozenset(optional)
        subsets = (c for size in range(len(optional) + 1) for c in combinations(optional, size))
        fresh = [subset for subset in subsets if always.union(subset) not in spanned]
        spanned.update(always.union(subset) for subset in fresh)
        for coding in _merge([dict.fromkeys(subset, False) for subset in fresh]):
            used = tuple(i for i in members if i in always or i in coding)
            yield Piece(term.name, used, tuple(coding.get(i, False) for i in used))


def _merge(codings: list[dict[int, bool]]) -> list[dict[int, bool]]:
    """Replace X and X times a factor's contrasts by X times all its levels, while possible."""
    first = 0
    while first < len(codings):
        short = codings[first]
        for long in codings[first + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (extra,) = long.keys() - short.keys()
                if not long[extra]:
                    long[extra] = True
                    del codings[first]
                    first = 0
                    break
        else:
            first += 1
    return codings


def _check_width(covariates: Covariates, limit: int) -> None:
    total = sum(map(covariates.width, covariates.pieces))
    if total > limit:
        widest = max(covariates.pieces, key=covariates.width)
        raise DataError(
            f"The covariates make {total:,} columns, most of all {widest.term!r}; "
            f"the limit is {limit:,}. Merge levels or leave out interactions."
        )
