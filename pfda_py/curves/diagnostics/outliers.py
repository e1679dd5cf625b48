"""Values that stand apart from all others, as a typo does and the end of a long tail does not.

Each row is predicted from its subject's other rows in a quick model: a spline mean, a serial
process and noise. The residuals are ranked by size. Outliers lie beyond a gap in that ranking: they
are twice as large as the next, and larger still where the tail is heavier than the normal one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, hstack, issparse
from scipy.special import ndtri

from pfda_py.arrays import Array
from pfda_py.basis import Basis
from pfda_py.curves.core.errors.process import Process
from pfda_py.curves.core.errors.rows import lags_of
from pfda_py.curves.core.observations import Observations
from pfda_py.wide import Matrix, dense, stacked

_LEVEL = 0.01
# Without a gap, rows this far out are named if they would raise the error variance by this share.
_FAR_OUT, _MATTERS = 12.0, 0.05
# Outliers are sought among this share of the rows, in at most so many rounds.
_SEARCHED, _ROUNDS = 0.1, 6
# The quick model's grid: ranges in standard deviations of time, and the noise over the process.
_RANGES, _NOISES = (each.ravel() for each in np.meshgrid(6.0 ** np.r_[-1:5], 0.1 ** np.r_[:5]))
_GRID_ROWS, _GRID_SUBJECTS = 1_000, 3
# In a larger design ordinary least squares is precise enough, and it keeps the design sparse.
_MOST_WEIGHTED_CELLS, _BLOCK_ROWS = 500_000, 30_000
# The noise of a row that is taken out.
_IGNORED = 1e6


@dataclass(frozen=True)
class Outliers:
    """What the search finds in one response.

    Attributes
    ----------
    rows : the wild rows, the furthest first.
    sizes : their residuals, in robust standard deviations.
    n_apart : how many of them lie beyond a gap. Any others are merely far out.
    skewness : that of the remaining rows about the mean curve.
    """

    rows: Array
    sizes: Array
    n_apart: int = 0
    skewness: float = 0.0

    @property
    def is_skewed(self) -> bool:
        """Whether the response is highly skewed, by the convention of Bulmer (1979)."""
        return abs(self.skewness) > 1


def find_outliers(rows: Observations, bases: list[Basis]) -> Outliers:
    """Search one response, which has no missing value."""
    given, rows = rows, rows.in_domain_order()
    design, values = _design(rows, bases), rows.responses[:, 0]
    if len(values) < 2 * design.shape[1]:
        return Outliers(np.empty(0, np.intp), np.empty(0))
    bound = -ndtri(_LEVEL / 2 / len(values))
    residuals, sizes, suspect = _search(rows, design, values, bound)
    found = _beyond_a_gap(sizes, suspect, bound)
    skewness = _skewness(residuals, found)
    apart = found if len(found) or skewness < 1 else _beyond_a_gap(sizes, suspect, bound, 0)
    if len(apart) and values.min() > 0:
        # Where logs are the more symmetric, they decide whether a large value is a tail or a typo.
        logs, log_sizes, wild = _search(rows, design, np.log(values), bound)
        if abs(_skewness(logs, apart)) < _skewness(residuals, apart):
            stray = (
                wild[apart]
                if len(found)
                else np.isin(apart, _beyond_a_gap(log_sizes, wild, bound, 0))
            )
            found = apart if stray.all() else apart[:0]
            skewness = _skewness(residuals, found)
    order = given.domain_order()
    outliers = Outliers(order[found], sizes[found], len(found), skewness)
    far = _largest(sizes * suspect, int((suspect & (sizes > _FAR_OUT)).sum()))
    if len(found) or outliers.is_skewed or np.square(sizes[far]).sum() < _MATTERS * len(values):
        return outliers
    return replace(outliers, rows=order[far], sizes=sizes[far])


def _search(rows: Observations, design: Matrix, values: Array, bound: float) -> tuple[Array, ...]:
    """The residuals and their sizes, from a fit without the suspects; and the mask of those.

    An outlier makes other rows look wild too, so each round takes only the worst few out.
    """
    some = _sampled_rows(rows)
    values, kept = values - np.median(values), np.ones(len(values), dtype=bool)
    remaining = _ROUNDS
    while True:
        residuals, sizes = _left_out(rows, some, design, values, kept)
        remaining -= 1
        # Once the worst are out, rows under twice the bound neither are outliers nor hide one.
        done = not remaining or sizes[kept].max() < (2 - kept.all()) * bound
        suspect = ~kept if done else _suspects(rows, sizes, kept, bound)
        if np.array_equal(suspect, ~kept):
            return residuals, sizes, suspect & (sizes > bound)
        kept = ~suspect
        del residuals, sizes


def _sampled_rows(rows: Observations) -> Array:
    """The places of a fair share of the rows."""
    numbered = replace(rows, covariates=np.arange(len(rows.domains))[:, None])
    return numbered.subsample(_GRID_ROWS, _GRID_SUBJECTS).covariates[:, 0]


def _suspects(rows: Observations, sizes: Array, kept: Array, bound: float) -> Array:
    """The rows beyond the bound that are out already, or are their subject's worst and among the
    worst of all. A subject keeps at least half of its rows, unless it has only one.
    """
    far, counts = np.flatnonzero(sizes > bound), np.diff(rows.offsets)
    far = far[np.argsort(-sizes[far], kind="stable")]
    subjects, out = np.searchsorted(rows.offsets, far, "right") - 1, ~kept[far]
    spare = 2 * np.bincount(subjects, out, len(counts)) + 1 < np.maximum(counts, 2)
    worst = np.flatnonzero(~out)[np.unique(subjects[~out], return_index=True)[1]]
    worst = worst[spare[subjects[worst]]]
    out[worst[sizes[far[worst]] >= sizes[far[worst]].max(initial=0.0) / 2]] = True
    suspect = np.zeros(len(sizes), dtype=bool)
    suspect[far[out][: int(_SEARCHED * len(sizes))]] = True
    return suspect


def _skewness(residuals: Array, without: Array) -> float:
    others = np.delete(residuals, without)
    others -= others.mean()
    return float(np.mean(others * others**2) / max(np.mean(others**2) ** 1.5, 1e-300))


def _beyond_a_gap(sizes: Array, suspect: Array, bound: float, tail: float = 1.0) -> Array:
    """The suspects above the last gap. No normal residual should pass the `bound`.

    In a Pareto tail, j * log(size[j] / size[j + 1]) is exponential with one mean for all ranks j,
    which the ranks that follow estimate (Bhattacharya, Kallitsis and Stoev, 2019). The excess of
    that mean over a normal sample's sets how much more than twofold a gap must be. A `tail` of 0
    leaves that out.
    """
    if not suspect.any():
        return np.flatnonzero(suspect)
    following = int(2 * np.sqrt(len(sizes)))
    ranked = _largest(sizes, suspect.sum() + following + 1)
    logs, places = np.log(np.maximum(sizes[ranked], 1e-300)), np.arange(1, following + 1)
    normal = np.log(-ndtri((np.append(places, following + 1) - 0.5) / len(sizes) / 2))
    for rank in range(int(suspect[ranked].argmin()), 0, -1):
        gap = logs[rank - 1] - max(logs[rank], np.log(bound)) - np.log(2)
        if gap > 0:
            excess = logs[rank : rank + following + 1] - normal
            heaviness = np.mean(excess[:-1] - excess[-1])
            if rank * gap > tail * heaviness * np.log(rank * (rank + 1) / _LEVEL):
                return ranked[:rank]
    return ranked[:0]


def _largest(values: Array, count: int) -> Array:
    """The places of the `count` largest values, from the largest down."""
    places = np.argpartition(-values, min(count, len(values) - 1))[:count]
    return places[np.argsort(-values[places], kind="stable")]


def _design(rows: Observations, bases: list[Basis]) -> Matrix:
    """Each domain's basis beside the covariates; a sparse matrix if it is large."""
    design = stacked([_sparse_design(chunk, bases) for chunk in rows.chunks()])
    return design.toarray() if np.prod(design.shape) <= _MOST_WEIGHTED_CELLS else design


def _sparse_design(rows: Observations, bases: list[Basis]) -> Matrix:
    parts = [csr_array(rows.covariates)] if rows.covariates.shape[1] else []
    for basis, points in zip(bases, rows.domains.T, strict=True):
        first, local = basis.local(points)
        columns = (first[:, None] + np.arange(len(local))).astype(np.int32)
        starts = len(local) * np.arange(len(points) + 1, dtype=np.int32)
        parts.append(
            csr_array((local.T.ravel(), columns.ravel(), starts), (len(points), basis.size))
        )
    return csr_array(hstack(parts, format="csr")) if parts[1:] else parts[0]


def _left_out(
    rows: Observations, some: Array, design: Matrix, values: Array, kept: Array
) -> tuple[Array, Array]:
    """Residuals from the mean, and their sizes as each subject's other `kept` rows predict them."""
    others = design[~kept]
    residuals, inverse = _regress(design, design, values * kept, dense(others.T @ others))
    residuals += values * ~kept
    reach, noise = _likeliest(rows, some, residuals, kept)
    if not issparse(design):
        weighted = _process(rows, kept, reach, noise).solve(design.T * kept).T * kept[:, None]
        residuals, inverse = _regress(design, weighted, values)
        reach, noise = _likeliest(rows, some, residuals, kept)
    (errors, variances), start = np.empty((2, len(values))), 0
    for chunk in rows.chunks():
        own = slice(start, start := start + len(chunk.domains))
        process = _process(chunk, kept[own], reach, noise)
        errors[own] = process.solve((residuals[own] * kept[own])[None])[0] / process.precision
        variances[own] = process.at_full_weight(1 / process.precision)
    errors[~kept] += residuals[~kept]
    if not kept.all():
        # Where no kept row is near, the mean is unknown, but hardly further off than their range.
        most = np.ptp(values[kept]) ** 2 / max(np.mean((errors**2 / variances)[kept]), 1e-300)
        variances[~kept] += np.minimum((others @ inverse * dense(others)).sum(axis=1), most)
    sizes = np.abs(errors) / np.sqrt(variances)
    # Where most rows are predicted exactly, the mean size stands in for the median.
    return residuals, sizes / max(np.median(sizes) / ndtri(0.75), sizes[kept].mean() / 4, 1e-300)


def _regress(
    design: Matrix, weighted: Matrix, values: Array, less: Array | float = 0.0
) -> tuple[Array, Array]:
    """Residuals of weighted least squares, and the inverse of its normal matrix `less` a part."""
    starts = range(0, len(values), _BLOCK_ROWS)
    blocks = (slice(start, start + _BLOCK_ROWS) for start in starts)
    gram = sum((dense(weighted[own].T @ design[own]) for own in blocks), -np.asarray(less))
    inverse = np.linalg.inv(gram + np.diag(1e-9 * np.abs(gram.diagonal()) + 1e-9))
    return values - design @ (inverse @ (weighted.T @ values)), inverse


def _process(rows: Observations, kept: Array, reach: float, noise: float) -> Process:
    lags = lags_of(rows.subjects, rows.domains[:, 0], reach)
    return Process(lags, 1 - noise, np.where(kept, noise, _IGNORED))


def _likeliest(
    rows: Observations, some: Array, residuals: Array, kept: Array
) -> tuple[float, float]:
    """The likeliest range and share of noise in `some` rows. The grid is solved as one series."""
    some = some[kept[some]]
    subjects, times = np.searchsorted(rows.offsets, some, "right"), rows.domains[some, 0]
    values, unit = residuals[some], times.std() or 1.0
    lags = np.concatenate([lags_of(subjects, times, unit * reach) for reach in _RANGES])
    trials = Process(lags, 1.0, _NOISES.repeat(len(times)))
    squares = trials.whiten(np.tile(values, len(_RANGES))[None]).reshape(len(_RANGES), -1) ** 2
    deviances = np.log(squares.mean(axis=1) + 1e-300)
    deviances += np.log(trials.innovation_variances).reshape(squares.shape).mean(axis=1)
    reach, noise = _RANGES[deviances.argmin()], _NOISES[deviances.argmin()]
    return unit * reach, noise / (1 + noise)
