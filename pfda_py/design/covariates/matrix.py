"""The covariate matrix: full rank beside an intercept that it does not contain."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from math import prod

import numpy as np

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Table
from pfda_py.design.columns.variable import Context, Inputs, Variable, is_logical
from pfda_py.design.covariates.factors import Factor, learn_factor, learn_group, learn_spline
from pfda_py.design.covariates.rank import spanned_columns
from pfda_py.design.covariates.timing import Domain
from pfda_py.errors import DataError, warn
from pfda_py.formula import Term
from pfda_py.wide import Matrix, in_blocks

MAX_COLUMNS = 2_000


@dataclass(frozen=True)
class Piece:
    """Columns of one term: the products of some factors, each coded in full or by contrasts.

    Attributes
    ----------
    term : the term's name.
    factors : positions in `Covariates.factors`.
    full : for each factor, whether it has a column for every level rather than contrasts.
    domain : the index of the first domain of which a factor is a function, or -1.
    timed : the factors that are functions of that domain.
    held : whether the mean curve stands in for the main effect of their product.
    dropped : the places among the products of those that are left out, as others span them.
    """

    term: str
    factors: tuple[int, ...]
    full: tuple[bool, ...]
    domain: int = -1
    timed: tuple[int, ...] = ()
    held: bool = False
    dropped: tuple[int, ...] = ()

    def kept(self, products: Array) -> Array:
        """Its columns, from all the products along the last axis."""
        return np.delete(products, self.dropped, axis=-1) if self.dropped else products


@dataclass(frozen=True)
class Covariates:
    """How the covariate matrix is built, from the fitted rows or from new ones.

    `factors` has the coding of each variable, and `pieces` the groups of columns in their order.
    """

    factors: tuple[Factor, ...]
    pieces: tuple[Piece, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column."""
        return tuple(
            ":".join(reversed(parts))
            for piece in self.pieces
            for place, parts in enumerate(product(*reversed(self._factor_names(piece))))
            if place not in piece.dropped
        )

    @property
    def terms(self) -> tuple[str, ...]:
        """The term that each column came from."""
        return tuple(piece.term for piece in self.pieces for _ in range(self.width(piece)))

    @property
    def smooths(self) -> dict[str, tuple[Array, Array]]:
        """For each ``s()`` or random term, its penalised columns and their roughness matrix.

        The roughness of groups is taken about their average, so that no coding changes it.
        """
        found, start = {}, 0
        for piece in self.pieces:
            *by, last = (self.factors[i] for i in piece.factors)
            stop = start + self.width(piece)
            if last.spline is not None:
                lines = self.width(piece) // last.spline.size
                among = np.eye(lines)
                if by and by[0].contrasts is not None:
                    centred = by[0].contrasts - by[0].contrasts.mean(axis=0)
                    among = centred.T @ centred
                roughness = np.kron(np.eye(last.spline.size - last.n_unpenalised), among)
                found[piece.term] = np.arange(start + lines * last.n_unpenalised, stop), roughness
            elif last.random:
                found[piece.term] = np.arange(start, stop), np.eye(stop - start)
            start = stop
        return found

    @property
    def intercepts(self) -> dict[str, tuple[Factor, Array]]:
        """For the group of each ``(1 | group)`` term, its factor and its columns."""
        owners = self.by_column([piece.factors[-1] for piece in self.pieces])
        groups = ((i, factor) for i, factor in enumerate(self.factors) if factor.random)
        return {f.variable.name: (f, np.flatnonzero(owners == i)) for i, f in groups}

    @property
    def random(self) -> Array:
        """The mask of the columns of random intercepts."""
        return self.by_column([self.factors[p.factors[-1]].random for p in self.pieces]) > 0

    @property
    def is_timed(self) -> bool:
        """Whether any column has a shape over a domain."""
        return any(piece.timed for piece in self.pieces)

    @property
    def unpenalised(self) -> Array:
        """The mask of all columns but random intercepts and the bends of ``s()`` terms."""
        mask = np.ones(sum(map(self.width, self.pieces)), dtype=bool)
        for columns, _ in self.smooths.values():
            mask[columns] = False
        return mask

    def by_column(self, values: Sequence[object]) -> Array:
        """Repeat a value of each piece for its columns."""
        return np.repeat(np.array(values), np.array(list(map(self.width, self.pieces)), dtype=int))

    def width(self, piece: Piece) -> int:
        """Return the number of columns in a piece."""
        return prod(map(len, self._factor_names(piece))) - len(piece.dropped)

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

    def read(self, inputs: Sequence[Inputs], rows: Array, context: Context) -> list[Array]:
        """Return each factor's values in the rows of a mask, which must be complete."""
        return [
            factor.read(factor.variable.compute(columns, rows, context)[0])
            for factor, columns in zip(self.factors, inputs, strict=True)
        ]

    def encode(self, inputs: Sequence[Inputs], rows: Array, context: Context) -> Matrix:
        """Return the matrix for the rows of a mask, which must be complete."""
        if not rows.any():
            return np.empty((0, len(self.names)))
        return self.compact(self.read(inputs, rows, context), int(np.count_nonzero(rows)))

    def compact(
        self,
        values: Sequence[Array],
        n_rows: int,
        used: Callable[[Piece, int], bool] = lambda piece, factor: True,
    ) -> Matrix:
        """As `matrix`, but sparse if it is large and mostly zero."""

        def build(rows: slice) -> Array:
            return self.matrix([each[rows] for each in values], len(range(n_rows)[rows]), used)

        return in_blocks(build, n_rows, sum(map(self.width, self.pieces)))

    def matrix(
        self,
        values: Sequence[Array] | Mapping[int, Array],
        n_rows: int | np.intp,
        used: Callable[[Piece, int], bool] = lambda piece, factor: True,
    ) -> Array:
        """Build the dense matrix from each factor's values. A factor not `used` counts as 1."""
        matrix = np.empty((n_rows, sum(map(self.width, self.pieces))))
        start = 0
        for piece in self.pieces:
            parts = zip(piece.factors, piece.full, self._factor_names(piece), strict=True)
            columns = [
                self.factors[i].columns(values[i], full=full)
                if used(piece, i)
                else np.ones((n_rows, len(names)))
                for i, full, names in parts
            ]
            stop = start + self.width(piece)
            matrix[:, start:stop], start = piece.kept(reduce(_interact, columns)), stop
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
    domains: Sequence[Domain] = (),
    trim: Callable[[Covariates, Matrix, list[Array]], tuple[Covariates, Matrix]] | None = None,
) -> tuple[Covariates, Matrix]:
    """Learn the coding of `terms` from the rows of a mask, and return it with their matrix.

    `variables` are the distinct factors of the terms, and `inputs` their columns. The mean curves
    hold smooth functions of `domains`, so interactions with those are coded by contrasts.
    `trim` may leave out columns, given the coding, its matrix and each factor's values.
    """
    factors, values, places, held, logical, visits = [], [], [], [], [], []
    crossed = {factor for term in terms if len(term.factors) > 1 for factor in term.factors}
    smoothed = {term.factors[-1] for term in terms if term.smooth}
    groups = {term.factors[0] for term in terms if term.random}
    periods = {domain.variable.name: domain.period for domain in domains}
    labels = {domain.variable.columns: domain.labels for domain in domains}
    for i, (variable, columns) in enumerate(zip(variables, inputs, strict=True)):
        value, learnt = variable.compute(columns, rows, context)
        is_crossed = variable.expression in crossed
        if variable.expression in smoothed:
            factor = learn_spline(learnt, value, is_crossed, periods.get(variable.name))
        elif variable.expression in groups:
            factor = learn_group(learnt, value)
        else:
            factor = learn_factor(learnt, value, labels.get(variable.columns, ()))
        values.append(factor.read(value))
        followed = () if factor.random else domains
        timings = ((d, domain.timing(factor, values[-1])) for d, domain in enumerate(followed))
        place, factor, is_held = next(((d, *t) for d, t in timings if t), (-1, factor, False))
        factors.append(factor)
        places.append(place)
        overlaps = place >= 0 and not is_held and _holds_a_line(factor, values[-1], domains[place])
        if overlaps and not is_crossed:
            warn(
                f"{variable.name!r} is left to the mean curve, a spline that takes as many knots "
                "as the data need. To set their number, leave the term out and give knots=."
            )
        if overlaps or (is_held and is_crossed):
            held.append(i)
            visits += [i] * _names_each_time(factor, domains[place])
        logical += [i] * (is_crossed and is_logical(value, columns, variable.expression))
    pieces = (_with_timing(piece, places, held, visits) for piece in _pieces(terms, factors, held))
    covariates = Covariates(tuple(factors), tuple(pieces))
    _check_width(covariates, max_columns)
    if logical:
        _warn_of_logicals(terms, covariates, held, logical)
    matrix = covariates.compact(values, int(np.count_nonzero(rows)))
    return trim(covariates, matrix, values) if trim and covariates.pieces else (covariates, matrix)


def _interact(left: Array, right: Array) -> Array:
    """Multiply every pair of columns, with the left one varying fastest."""
    return np.asarray(left[:, None, :] * right[:, :, None]).reshape(len(left), -1)


def _names_each_time(factor: Factor, domain: Domain) -> bool:
    return factor.levels is not None and len(factor.levels) == len(np.unique(domain.points))


def _holds_a_line(factor: Factor, values: Array, domain: Domain) -> bool:
    """Whether it is a basis that overlaps every mean curve, as a fine spline does."""
    if factor.levels is not None or len(factor.names) < 2:
        return False
    return bool(spanned_columns(np.column_stack([values, domain.points]))[-1])


def _warn_of_logicals(
    terms: Sequence[Term], covariates: Covariates, held: list[int], logical: list[int]
) -> None:
    """Warn where R, which takes truth values for two categories, would fit more columns."""
    factors = list(covariates.factors)
    for i in logical:
        factors[i] = replace(factors[i], full_names=("False", "True"))
    in_r = Covariates(tuple(factors), tuple(_pieces(terms, factors, held)))
    for piece in in_r.pieces if len(in_r.terms) > len(covariates.terms) else ():
        if in_r.terms.count(piece.term) > covariates.terms.count(piece.term):
            for i in sorted({*logical} & {*piece.factors})[:1]:
                code = factors[i].variable.expression.typed
                warn(
                    f"In {piece.term!r}, {code} counts as 0 or 1, so the term is zero where it is "
                    f"false. R gives those rows an effect too: for that, write C({code}). To keep "
                    f"this model without the warning, write as.numeric({code})."
                )


def _with_timing(piece: Piece, places: list[int], held: list[int], visits: list[int]) -> Piece:
    """Tie a piece to the first domain that determines one of its factors.

    A mean that holds a factor of `visits`, with a level at each time, holds any product with it.
    """
    domain = min((places[i] for i in piece.factors if places[i] >= 0), default=-1)
    timed = tuple(i for i in piece.factors if places[i] == domain >= 0)
    timed = tuple(sorted(timed, key=lambda i: i not in visits))
    left = bool(timed) and timed[0] in (visits if timed[1:] else held)
    return replace(piece, domain=domain, timed=timed, held=left)


def _pieces(terms: Sequence[Term], factors: list[Factor], held: list[int]) -> Iterator[Piece]:
    """Give each term the columns that the intercept, `held` factors and earlier terms do not span.

    A term spans one subspace for each subset of its categorical factors, as in patsy.
    """
    position = {factor.variable.expression: i for i, factor in enumerate(factors)}
    spanned = {frozenset[int](), *(frozenset([i]) for i in held)}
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
