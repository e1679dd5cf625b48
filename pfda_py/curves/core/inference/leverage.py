"""Each unit's influence on the fixed effects, from its rows made independent under the model.

Coordinates are those in which the model-based covariance of the fixed effects is the identity. A
unit's information is then a matrix S, and its eigenvalues are the unit's *leverages*.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array, hstack, issparse

from pfda_py.arrays import Array, inverse_root, invertible_root
from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.fit import Fit
from pfda_py.curves.core.fitting.penalty import Penalty, inverse
from pfda_py.curves.core.inference.completion import Completion
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import LocalRows
from pfda_py.curves.core.sample import Sample
from pfda_py.wide import Matrix, check_memory, stacked

_BATCH_CELLS = 2_000_000
# With more scores, products of matrices are quicker than a pass over the rows for each.
_FEW_SCORES = 6
# Sums of squares that cancel by this factor keep half their digits.
_MOST_CANCELLED = np.finfo(float).eps ** -0.5
# Newton's steps end once they are this short, in standard errors.
_NEAR, _MOST_STEPS = 1e-3, 20


@dataclass(frozen=True)
class Bread:
    """The equations Z'V^-1 (y - X beta) = S beta of the fixed effects.

    Attributes
    ----------
    penalty : the diagonal of S.
    root : a root of the inverse of Z'V^-1 Z + S. It takes Z to the coordinates of this module.
    carry : what takes a sum of scores in those coordinates to a change of the fixed effects.
    completions : Z in each stratum, or none if it is X. Then `carry` is `root`.
    score : in those coordinates, what is left of the equations at the fit's own fixed effects.
    """

    penalty: Array
    root: Array
    carry: Array
    completions: tuple[Completion, ...] = ()
    score: Array | float = 0.0

    @property
    def completion(self) -> Completion | None:
        """That of the first stratum."""
        return self.completions[0] if self.completions else None

    def of_stratum(self, place: int) -> "Bread":
        return replace(self, completions=self.completions[place:])

    @classmethod
    def of(cls, sample: Sample, fit: Fit) -> "Bread":
        """Those that the fit's own estimator solves."""
        if not sample.structure.is_completed:
            return cls.of_likelihood(sample, fit)
        parameters, penalty = fit.parameters, _penalty(sample, fit)
        completions, products = [], np.zeros(())
        for part, own_parameters, _ in sample.strata(parameters):
            completions.append(completion := Completion.of(sample, own_parameters, penalty))
            found = _sparse_cross_products(part, own_parameters, completion)
            if found is None:
                found = part.total(partial(_cross_products, own_parameters, completion))
            products = products + found
        own, cross, score = np.hsplit(products, [len(penalty), 2 * len(penalty)])
        root = inverse_root(own + np.diag(penalty))
        carry = np.linalg.inv(root.T @ (cross + np.diag(penalty + 1e-12)))
        score = root.T @ (score[:, 0] - penalty * parameters.fixed)
        return cls(penalty, root, carry, tuple(completions), score)

    @classmethod
    def of_likelihood(cls, sample: Sample, fit: Fit) -> "Bread":
        penalty = _penalty(sample, fit)
        covariance = inverse(sample.fixed_information(fit.parameters).matrix + np.diag(penalty))
        return cls(penalty, root := invertible_root(covariance), root)


def _penalty(sample: Sample, fit: Fit) -> Array:
    penalty = Penalty.at(sample.structure, fit.parameters, fit.penalties)
    return penalty.diagonal[penalty.layout.fixed]


def _cross_products(parameters: Parameters, completion: Completion, chunk: Chunk) -> Array:
    """Z'V^-1 (Z, X, residuals)."""
    identity = np.eye(chunk.structure.n_fixed)
    columns = _white_columns(chunk, parameters, completion, identity, identity)[0]
    return columns[: len(identity)] @ columns.T


def _sparse_cross_products(
    sample: Sample, parameters: Parameters, completion: Completion
) -> Array | None:
    """The same from sparse columns; None if there are none, or if rounding would spoil it."""
    if not sample.is_sparse or sample.structure.n_levels > 1:
        return None
    gram, mixture = sample.total(partial(_sparse_gram, parameters, completion)), completion.mixture
    cross = (gram[:, :-1] @ mixture).T
    own = cross[:, :-1] @ mixture
    # Covariates far from zero cancel when they are centred.
    cancelled = np.square(np.sqrt(gram.diagonal()[:-1]) @ np.abs(mixture))
    if (cancelled > _MOST_CANCELLED * own.diagonal()).any():
        return None
    return np.hstack([own, cross[:, -len(own) - 1 :]])


def _sparse_gram(parameters: Parameters, completion: Completion, chunk: Chunk) -> Matrix:
    white = _sparse_white_columns(chunk, parameters, completion)[0]
    return csr_array(white.T @ white)


def least_squares(sample: Sample, fit: Fit) -> tuple[Fit, Bread]:
    """The fit with the fixed effects that solve its equations, and with the log likelihood there.

    Beside another family the equations are not linear, and take a few of Newton's steps.
    """
    bread = Bread.of(sample, fit)
    for _ in range(_MOST_STEPS if bread.completion else 0):
        fixed = fit.parameters.fixed + bread.carry @ bread.score
        fit = replace(fit, parameters=replace(fit.parameters, fixed=fixed))
        if sample.structure.gaussian.all() or np.abs(bread.score).max() < _NEAR:
            break
        bread = Bread.of(sample, fit)
    return replace(fit, llf=sample.llf(fit.parameters)) if bread.completion else fit, bread


@dataclass(frozen=True)
class WhiteRows:
    """Rows that the model makes independent with variance 1, in the order of their units.

    Attributes
    ----------
    design, residuals : (rows, n_fixed) and (rows,), each times the root of its sampling weight.
    units, weights : each row's unit, and its sampling weight.
    """

    design: Array
    residuals: Array
    units: Array
    weights: Array

    @classmethod
    def of(cls, chunk: Chunk, parameters: Parameters, bread: Bread) -> "WhiteRows":
        root, completion = bread.root, bread.completion
        if completion and issparse(chunk.subjects.covariates) and chunk.subjects.nesting is None:
            white, units, weights = _sparse_white_columns(chunk, parameters, completion)
            design = white[:, :-1] @ (completion.mixture @ root)
            return cls(design, white[:, [-1]].toarray()[:, 0], units, weights)
        roots = (root, root[:, :0]) if completion else (root[:, :0], root)
        columns, units, weights = _white_columns(chunk, parameters, completion, *roots)
        return cls(columns[:-1].T, columns[-1], units, weights)

    @classmethod
    def regrouped(cls, chunks: list["WhiteRows"], clusters: list[Array]) -> "WhiteRows":
        """The rows of all chunks, whose units are joined into each chunk's `clusters`."""
        check_memory("Errors for these groups", 2 * sum(each.design.size for each in chunks))
        units = np.concatenate(
            [own[rows.units] for rows, own in zip(chunks, clusters, strict=True)]
        )
        joined = (
            np.concatenate(each) for each in zip(*(vars(c).values() for c in chunks), strict=True)
        )
        return replace(cls(*joined), units=units).take(np.argsort(units, kind="stable"))

    @classmethod
    def bare(cls, design: Array, weights: Array) -> "WhiteRows":
        """From a design (units, rows, columns) and the units' weights, without residuals."""
        units = np.arange(len(design)).repeat(design.shape[1])
        design = (design * np.sqrt(weights)[:, None, None]).reshape(len(units), design.shape[2])
        return cls(design, np.zeros(len(units)), units, weights[units])

    def take(self, rows: Array) -> "WhiteRows":
        return WhiteRows(*(each[rows] for each in vars(self).values()))

    def outer(self) -> Array:
        """The weighted sum of the outer products of the design's rows."""
        scaled = self.design * np.sqrt(self.weights)[:, None]
        return scaled.T @ scaled

    def by_unit(self, factors: Array, values: Array) -> Array:
        """Each unit's sum of `values` (rows, m) times `factors`, for the units that have rows."""
        return sums_of_runs(run_starts(self.units), factors, values)

    def principal(self) -> tuple["WhiteRows", Array]:
        """Rows that say the same but are orthogonal within each unit, and their leverages."""
        starts = run_starts(self.units)
        counts, size, parts = np.diff(starts), self.design.shape[1], []
        widths = 2 ** np.ceil(np.log2(np.maximum(counts, 4))).astype(np.intp)
        for width in np.unique(widths):
            like = np.flatnonzero(widths == width)
            for own in np.array_split(
                like, min(len(like) * width * size // _BATCH_CELLS + 1, len(like))
            ):
                visits = np.arange(counts[own].max())
                parts.append(self._turned(starts[own, None] + visits, visits < counts[own, None]))
        *columns, leverages = (np.concatenate(each) for each in zip(*parts, strict=True))
        order = np.argsort(columns[2], kind="stable")
        return WhiteRows(*columns).take(order), leverages[order]

    def _turned(self, places: Array, present: Array) -> tuple[Array, ...]:
        """For units padded to one length, by the eigenvectors of the smaller Gram matrix."""
        places = places * present
        design, residuals = self.design[places], self.residuals[places] * present
        design[~present] = 0.0
        # A cluster's subjects may differ in weight: it gets the average over its information.
        squares = np.einsum("unp,unp->un", design, design) + 1e-300 * present
        weights = np.average(self.weights[places], axis=1, weights=squares)
        if design.shape[1] > design.shape[2]:
            leverages, axes = np.linalg.eigh(design.swapaxes(1, 2) @ design)
            sizes = np.sqrt(np.maximum(leverages, 1e-300))
            residuals = (residuals[:, None] @ design @ axes)[:, 0] / sizes
            design = axes.swapaxes(1, 2) * sizes[..., None]
        else:
            leverages, axes = np.linalg.eigh(design @ design.swapaxes(1, 2))
            design, residuals = axes.swapaxes(1, 2) @ design, (residuals[:, None] @ axes)[:, 0]
        kept = leverages > 1e-14
        units = np.repeat(self.units[places[:, 0]], kept.sum(axis=1))
        return (
            design[kept],
            residuals[kept],
            units,
            weights.repeat(kept.sum(axis=1)),
            leverages[kept],
        )


def marker_rows(chunk: Chunk, parameters: Parameters, slopes: Array) -> WhiteRows:
    """Those of the visits, for parameters by which the fixed effects have these `slopes`."""
    return WhiteRows.of(chunk, parameters, Bread(np.zeros(len(slopes)), slopes, slopes))


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes starts, and last their number."""
    return np.append(np.flatnonzero(np.diff(codes, prepend=-1)), len(codes))


def sums_of_runs(starts: Array, factors: Array, values: Array) -> Array:
    """The sum over each run of rows of `values` (rows, m) times `factors`."""
    shape = len(starts) - 1, len(factors)
    return csr_array((factors, np.arange(len(factors)), starts), shape) @ values


def _white_columns(
    chunk: Chunk, parameters: Parameters, completion: Completion | None, of_z: Array, of_x: Array
) -> tuple[Array, Array, Array]:
    """Z and X times these matrices, and the residuals, as columns; each row's unit and weight."""
    structure = chunk.structure

    def design(r: int, rows: LocalRows) -> list[Array]:
        own = of_x[structure.response_rows[r]], of_x[structure.covariate_rows[r]]
        completed = [completion.design_times(chunk, r, rows, of_z)] if completion else []
        return [*completed, rows.design_times(*own)]

    return _whitened(chunk, chunk.condition(parameters, 1e-9), design)


def _sparse_white_columns(
    chunk: Chunk, parameters: Parameters, completion: Completion
) -> tuple[Matrix, Array, Array]:
    """With one level, the same for the unweighted parts of Z and for X: sparse (rows, columns).

    Each subject's own columns are packed side by side, and whitened as dense ones.
    """
    structure, given, raw, places = chunk.structure, chunk.condition(parameters, 1e-9), [], []
    identity = csr_array(np.eye(structure.n_fixed))
    for r, term in enumerate(chunk.terms):
        rows, own = term.gaussian_rows(given), structure.response_rows[r]
        plain = csr_array(rows.curves(np.eye(own.stop - own.start)).T) @ identity[own]
        plain += rows.covariates @ identity[structure.covariate_rows[r]]
        raw.append(hstack([completion.completed.unweighted(chunk, r, rows), plain]))
        places.append(rows.subjects)
    entries, owners = stacked(raw).tocoo(), np.concatenate(places).astype(np.intp)
    width = entries.shape[1]
    pairs, pair_of = np.unique(owners[entries.row] * width + entries.col, return_inverse=True)
    subjects, columns = np.divmod(pairs, width)
    slots = np.arange(len(pairs)) - subjects.searchsorted(subjects)
    packed = np.zeros((slots.max(initial=0) + 1, len(owners)))
    packed[slots[pair_of], entries.row] = entries.data
    names = np.full((chunk.subjects.n_subjects, len(packed) + 1), width)
    names[subjects, slots] = columns
    parts = np.split(packed, np.cumsum(list(map(len, places)))[:-1], axis=1)
    white, units, weights = _whitened(chunk, given, lambda r, _: [parts[r]])
    starts = len(white) * np.arange(len(units) + 1)
    matrix = csr_array((white.T.ravel(), names[units].ravel(), starts), (len(units), width + 1))
    matrix.eliminate_zeros()
    return matrix, units, weights


def _whitened(
    chunk: Chunk, given: Conditioned, design: Callable[[int, LocalRows], list[Array]]
) -> tuple[Array, Array, Array]:
    """The columns of each response's `design`, and the residuals; each row's unit and weight.

    The errors are whitened by each term, and then the scores are taken out, level by level.
    """
    parameters, subjects, parts, places = given.parameters, chunk.subjects, [], []
    for r, term in enumerate(chunk.terms):
        rows, (curves, coefficients) = term.gaussian_rows(given), given.curves(r)
        own = rows.curves(curves)
        own[0] = rows.response - rows.covariates @ coefficients - own[0]
        columns = np.vstack([*design(r, rows), own])
        columns /= np.sqrt(parameters.variances[r])
        parts.append(term.whiten(columns))
        places.append(rows.subjects)
    columns, owners = parts[0], places[0]
    if parts[1:]:
        order = np.argsort(owners := np.concatenate(places), kind="stable")
        columns, owners = np.empty((len(owners), len(columns))).T, owners[order]
        for targets in np.split(np.argsort(order), np.cumsum(list(map(len, places)))[:-1]):
            columns[:, targets] = parts.pop(0)
    units = owners
    if subjects.nesting is not None:
        units = subjects.nesting.spread(np.arange(subjects.n_units))[owners]
    n_shared = given.scores.n_shared
    for count, groups in ((sum(parameters.k) - n_shared, owners), (n_shared, units)):
        if count > _FEW_SCORES:
            loadings, columns = columns[-count:], columns[:-count]
            _take_out_together(loadings, columns, groups)
            continue
        for _ in range(count):
            loading, columns = columns[-1], columns[:-1]
            _take_out(loading, columns, groups)
    weights = subjects.weights.take(owners)
    if weights.values is not None:
        columns *= np.sqrt(weights.values)
    return columns, units, weights.filled(len(units))


def _take_out(loading: Array, columns: Array, owners: Array) -> None:
    """Multiply each owner's part of the `columns` by (I + zz')^-1/2 in place, for its loading z."""
    starts = run_starts(owners)
    root = np.sqrt(1 + np.add.reduceat(loading**2, starts[:-1]))
    slopes = np.add.reduceat(columns * loading, starts[:-1], axis=1) / (root * (1 + root))
    shares = np.repeat(slopes, np.diff(starts), axis=1)
    shares *= loading
    columns -= shares


def _take_out_together(loadings: Array, columns: Array, owners: Array) -> None:
    """The same for several loadings Z at once, by (I + ZZ')^-1/2, for owners of equal length."""
    starts = run_starts(owners)
    counts = np.diff(starts)
    for count in np.unique(counts):
        like = starts[:-1][counts == count]
        batches = min(len(like) * count * len(columns) // _BATCH_CELLS + 1, len(like))
        for own in np.array_split(like, batches):
            places = own[:, None] + np.arange(count)
            factors, values = (each[:, places].swapaxes(0, 1) for each in (loadings, columns))
            squares, axes = np.linalg.eigh(factors @ factors.swapaxes(1, 2))
            root, factors = np.sqrt(1 + squares.clip(0.0)), axes.swapaxes(1, 2) @ factors
            values -= values @ factors.swapaxes(1, 2) / (root * (1 + root))[:, None] @ factors
            columns[:, places] = values.swapaxes(0, 1)


def cooks_distances(sample: Sample, fit: Fit) -> Array:
    """How far the fixed effects would move without each unit: the mean square, in errors."""
    bread, found, total = Bread.of(sample, fit), np.empty(sample.n_units), 0.0
    for chunk, parameters, own, places in by_chunk(sample, fit.parameters, bread):
        rows, leverages = WhiteRows.of(chunk, parameters, own).principal()
        moves = leverages * (rows.residuals / np.maximum(1 - leverages, 1e-9)) ** 2
        found[places] = np.bincount(rows.units, moves, len(places))
        total += leverages.sum()
    return found / total


def by_chunk(
    sample: Sample, parameters: Parameters, bread: Bread
) -> Iterator[tuple[Chunk, Parameters, Bread, Array]]:
    """Each chunk with its stratum's parameters and equations, and the places of its units."""
    for j, (part, own, places) in enumerate(sample.strata(parameters)):
        ends = np.cumsum([chunk.subjects.n_units for chunk in part.chunks])
        for chunk, units in zip(part.chunks, np.split(places, ends[:-1]), strict=True):
            yield chunk, own, bread.of_stratum(j), units
