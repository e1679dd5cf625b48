"""Functional least angle regression (Cheng 2016, chapter 4 and section 5.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pfda_py.arrays import Array
from pfda_py.scalar.canonical import RATIOS, Canonical, Spectrum, canonicals, gcv

_NOTHING_LEFT = 1e-20


@dataclass(frozen=True)
class Problem:
    """The arrays on which a path is traced.

    Attributes
    ----------
    design, response : (N, P) and (N,), both centred.
    columns : each candidate's columns.
    roughness, ridge : (P,), the two penalties of each column; 0 for scalars.
    """

    design: Array
    response: Array
    columns: tuple[slice, ...]
    roughness: Array
    ridge: Array


@dataclass(frozen=True)
class Rules:
    """How a path is traced.

    `normalization`, `entry` and `drop_threshold` are as in `Control`. `keep` has the indices of the
    candidates that are always in the model.
    """

    normalization: str = "norm"
    entry: str = "variables"
    drop_threshold: float | None = None
    keep: tuple[int, ...] = ()


@dataclass(frozen=True)
class Step:
    """The state after one move.

    Attributes
    ----------
    active : the candidates in the model.
    coefficients, penalty : of every column.
    edf, rss : the trace of the hat matrix (4.14), and the residual sum of squares.
    distance : the standard deviation of the change in the fitted values.
    correlation : of the direction with the residual that is left.
    refit_edf, refit_rss : those of the penalised regression of the response on `active`.
    """

    active: tuple[int, ...]
    coefficients: Array
    penalty: Array
    edf: float
    rss: float
    distance: float
    correlation: float
    refit_edf: float
    refit_rss: float


def trace(problem: Problem, rules: Rules) -> Iterator[Step]:
    """The model of the kept candidates alone, and then a step for each candidate that enters."""
    walk, zeros = _Walk(problem, rules), np.zeros(problem.design.shape[1])
    empty = Step((), zeros, zeros, 0.0, walk.total, np.nan, np.nan, 0.0, walk.total)
    yield walk.force() if rules.keep else empty
    coordinates, values = walk.scorer.tuned(walk.residual)
    scores = walk.scorer.totals(values * coordinates**2)
    entrant = walk.next_of(np.argsort(-_rounded(scores, walk.total), kind="stable"))
    while entrant is not None and (moved := walk.advance(entrant)) is not None:
        step, entrant = moved
        yield step


@dataclass(frozen=True)
class Scorer:
    """Every candidate's own hat matrix S, at each penalty that GCV may choose for it.

    A candidate's score is its normalised squared correlation with a residual (section 5.2.2).

    Attributes
    ----------
    vectors : (samples, total rank), the eigenvectors of each S, side by side.
    starts, owners : each candidate's first column, and each column's candidate.
    shrinkage : (penalties, total rank), the eigenvalues.
    edf, sizes : (penalties, candidates), the trace of S and what S is divided by.
    """

    vectors: Array
    starts: Array
    owners: Array
    shrinkage: Array
    edf: Array
    sizes: Array

    @classmethod
    def of(cls, design: Array, columns: Sequence[slice], shape: Array, normalization: str) -> Self:
        """Decompose each candidate's `columns`. `shape` is each column's penalty at weight 1."""
        vectors, shrinkages, used = np.empty(design.shape, order="F"), [], 0
        for own in columns:
            spectrum = Spectrum.of(design[:, own], shape[own])
            # In a fold a candidate may be constant: a column of zeros stands in for it.
            rank = len(spectrum.stiffness)
            part = design[:, own] @ spectrum.directions if rank else np.zeros((len(design), 1))
            shrinkage = spectrum.shrinkage(spectrum.weights)
            shrinkages.append(shrinkage if rank else np.ones((len(shrinkage), 1)))
            vectors[:, used : (used := used + part.shape[1])] = part
        ranks = np.array([each.shape[1] for each in shrinkages])
        starts, shrinkage = np.cumsum(ranks) - ranks, np.hstack(shrinkages)
        edf = np.add.reduceat(shrinkage, starts, axis=1)
        sizes = {
            "norm": np.sqrt(np.add.reduceat(shrinkage**2, starts, axis=1)),
            "trace": edf,
            "rank": np.broadcast_to(ranks, edf.shape),
            "identity": np.ones(edf.shape),
        }[normalization]
        owners = np.repeat(np.arange(len(ranks)), ranks)
        return cls(vectors[:, :used], starts, owners, shrinkage, edf, sizes)

    def tuned(self, residual: Array) -> tuple[Array, Array]:
        """The residual's coordinates, and each normalised S's eigenvalues at its GCV penalty."""
        coordinates = residual @ self.vectors
        explained = self.totals(self.shrinkage * (2 - self.shrinkage) * coordinates**2)
        best = gcv(residual @ residual - explained, self.edf, len(residual)).argmin(axis=0)
        rows = best[self.owners]
        values = self.shrinkage[rows, np.arange(len(rows))] / self.sizes[rows, self.owners]
        return coordinates, values

    def totals(self, values: Array) -> Array:
        """Sums over each candidate's columns."""
        return np.add.reduceat(values, self.starts, axis=-1)


class _Walk:
    """The current point of a path: its coefficients, residual and active candidates."""

    def __init__(self, problem: Problem, rules: Rules) -> None:
        self.problem, self.rules = problem, rules
        shape = problem.roughness + RATIOS[0] * problem.ridge
        self.scorer = Scorer.of(problem.design, problem.columns, shape, rules.normalization)
        self.residual, self.total = problem.response, float(problem.response @ problem.response)
        self.coefficients = np.zeros(problem.design.shape[1])
        self.waiting = np.ones(len(problem.columns), bool)
        self.peaks = np.zeros(len(problem.columns))
        self.active: list[int] = []
        self.hat = _Hat(problem.design)

    @property
    def places(self) -> Array:
        """The columns of the active candidates."""
        return np.r_[np.empty(0, int), *(self.problem.columns[j] for j in self.active)]

    def next_of(self, order: Array) -> int | None:
        """The first waiting candidate in `order` that is not a copy of active scalars."""
        return next((int(j) for j in order[self.waiting[order]] if self._is_new(j)), None)

    def force(self) -> Step:
        """Fit the kept candidates by a full regression step."""
        self.active += self.rules.keep
        self.waiting[self.active] = False
        design, fit, refit = self._regress()
        direction = design @ fit.coefficients
        self._move(fit, direction, 1.0)
        return replace(
            self._step(design, refit, direction, 1.0), distance=np.nan, correlation=np.nan
        )

    def advance(self, entrant: int) -> tuple[Step, int | None] | None:
        """Add a candidate, and move until another is as correlated with the residual.

        Returns the step and that next candidate, or None if the active ones explain nothing more.
        """
        self.active.append(entrant)
        self.waiting[entrant] = False
        design, fit, refit = self._regress()
        direction = design @ fit.coefficients
        if direction @ direction <= _NOTHING_LEFT * self.total:
            return None
        full = (direction @ self.residual) / (direction @ direction)
        shares, order = self._entry_points(full * direction)
        following = self.next_of(order)
        # Modification I: if no candidate draws level, go all the way to least squares.
        length = full * (1.0 if following is None else shares[following])
        self._move(fit, direction, length)
        if self._drop():
            design, _, refit = self._regress()
        return self._step(design, refit, direction, length), following

    def _move(self, fit: Canonical, direction: Array, length: float) -> None:
        self.coefficients[self.places] += length * fit.coefficients
        self.residual = self.residual - length * direction
        self.hat.move(self.places, fit, length)

    def _is_new(self, j: int) -> bool:
        problem, own, places = self.problem, self.problem.columns[j], self.places
        if problem.ridge[own].any():
            return True
        free = problem.design[:, places[problem.ridge[places] == 0]]
        columns = problem.design[:, own]
        rest = columns - free @ np.linalg.lstsq(free, columns, rcond=None)[0]
        return bool(np.sum(rest**2) > 1e-10 * len(rest))

    def _regress(self) -> tuple[Array, Canonical, Canonical]:
        """The active columns, and the regressions of the residual and the response on them."""
        problem, places = self.problem, self.places
        design, targets = problem.design[:, places], (self.residual, problem.response)
        fit, refit = canonicals(design, targets, problem.roughness[places], problem.ridge[places])
        return design, fit, refit

    def _entry_points(self, move: Array) -> tuple[Array, Array]:
        """The share of `move` at which each candidate would enter (5.15), and their order.

        A candidate's score at share t is ``(r - t move)' S (r - t move)``. It enters when that
        reaches a threshold, which falls as ``(1 - t)**2``.
        """
        (at, values), along = self.scorer.tuned(self.residual), move @ self.scorer.vectors
        terms = self.scorer.totals(values * np.array([along**2, at * along, at**2]))
        level = move @ move if self.rules.entry == "direction" else terms[2, self.active].max()
        a, b, c = terms - level
        # An exact fit makes the root double. Its rounding error would grow to the square root.
        gap = b**2 - a * c
        gap[gap < 1e-13 * level * np.abs(b)] = 0.0
        below = np.minimum(b - np.sqrt(gap), -1e-100 * self.total)
        shares = np.clip(c / below, 0.0, 1.0)
        return shares, np.lexsort((-_rounded(terms[2], self.total), _rounded(shares, 1.0)))

    def _drop(self) -> bool:
        """Drop for good any term whose effect is small and past its peak (modification II)."""
        if self.rules.drop_threshold is None:
            return False
        before = len(self.active)
        for j in self.active[len(self.rules.keep) :]:
            own = self.problem.columns[j]
            effect = self.problem.design[:, own] @ self.coefficients[own]
            size = effect @ effect
            if size < min(self.peaks[j] * (1 - 1e-9), self.rules.drop_threshold * self.total):
                self.active.remove(j)
                self.residual, self.coefficients[own] = self.residual + effect, 0.0
                self.hat.forget(own)
            self.peaks[j] = max(self.peaks[j], size)
        return len(self.active) < before

    def _step(self, design: Array, refit: Canonical, direction: Array, length: float) -> Step:
        penalty, rss = np.zeros_like(self.coefficients), float(self.residual @ self.residual)
        penalty[self.places] = refit.penalty
        left = self.problem.response - design @ refit.coefficients
        norms = np.sqrt(max(rss, _NOTHING_LEFT * self.total)) * np.linalg.norm(direction)
        return Step(
            active=tuple(self.active),
            coefficients=self.coefficients.copy(),
            penalty=penalty,
            edf=self.hat.trace,
            rss=rss,
            distance=float(length * direction.std()),
            correlation=float(np.clip(direction @ self.residual / norms, -1.0, 1.0)),
            refit_edf=refit.edf,
            refit_rss=float(left @ left),
        )


class _Hat:
    """The path as a linear smoother (4.13): the coefficients of the columns `seen` are By.

    B is (columns, samples), so that no matrix of samples by samples is needed.
    """

    def __init__(self, design: Array) -> None:
        self.design, self.seen, self.map = design, np.empty(0, int), np.empty((0, len(design)))

    @property
    def trace(self) -> float:
        return float(np.einsum("ij,ji->", self.map, self.design[:, self.seen]))

    def move(self, places: Array, fit: Canonical, length: float) -> None:
        """Add `length` times the regression of what is left on `places`, which extend `seen`."""
        self.seen, self.map = places, np.pad(self.map, ((0, len(places) - len(self.seen)), (0, 0)))
        columns = self.design[:, places]
        vectors = (columns @ fit.directions).T
        left = vectors - vectors @ columns @ self.map
        self.map += length * fit.directions * fit.shrinkage @ left

    def forget(self, own: slice) -> None:
        kept = (self.seen < own.start) | (self.seen >= own.stop)
        self.seen, self.map = self.seen[kept], self.map[kept]


def _rounded(values: Array, size: float) -> Array:
    """Round ``values / size``, so that rounding error cannot break ties between candidates."""
    return np.round(values / (size or 1.0), 11)
