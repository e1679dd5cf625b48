"""Signs that a response has the wrong family, or that an effect on it has no bound."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pfda_py.arrays import Array
from pfda_py.curves.core.structure import Structure
from pfda_py.design import Design, Encoding
from pfda_py.errors import warn
from pfda_py.wide import Matrix, extremes

_MOST_ROWS = 50_000
_SMALL_COUNT, _FEW_VALUES = 10, 10
_HEAP_SHARE, _HEAP_RATIO = 0.04, 3


def better_families(design: Design) -> Iterator[str]:
    """Remarks on responses that were fitted as Gaussian, but do not look it."""
    encoding, rows = design.encoding, design.rows
    for r, name in enumerate(encoding.response_names):
        if encoding.families[r] != "gaussian":
            continue
        own = slice(None, None, len(rows.subjects) // _MOST_ROWS + 1)
        values = rows.responses[own, r]
        low, high = (-np.inf, np.inf) if rows.limits is None else rows.limits[own, r].T
        values = values[(values > low) & (values < high)]
        distinct, counts = np.unique(values, return_counts=True)
        whole = len(values) and distinct[0] >= 0 and not (distinct % 1).any()
        if whole and np.median(values) <= _SMALL_COUNT and rows.limits is None:
            graded = " or, if they are grades, family='ordinal'" * (len(distinct) <= _FEW_VALUES)
            yield (
                f"{name} holds small whole numbers, which a Gaussian fit may predict to be "
                f"negative. If they are counts, try family='negative_binomial'{graded}."
            )
            continue
        for side, run in (("lower", 1), ("upper", -1)) if len(distinct) > _FEW_VALUES else ():
            heap, *others = counts[::run][:4]
            if heap >= max(_HEAP_SHARE * len(values), _HEAP_RATIO * max(others), 5):
                end, typed = distinct[::run][0], encoding.formula.response_expressions[r].typed
                yield (
                    f"{heap / len(values):.0%} of the values of {name} are heaped at {end:.6g}. If "
                    f"that is a detection limit, fit censored({typed}, {side}={end:.8g})."
                )


def censoring(encoding: Encoding, censored: Array, counts: Array) -> Iterator[str]:
    """Remarks on the numbers of rows at each limit (R, 2), and a warning if there are none."""
    for r, (name, (below, above)) in enumerate(zip(encoding.response_names, censored, strict=True)):
        if encoding.extras.is_censored(r):
            note = (
                f"{name} is censored in {below + above:,} of {counts[r]:,} rows: {below:,} at a "
                f"lower limit and {above:,} at an upper one."
            )
            if not below + above:
                note += " Is the limit on the scale of the response?"
                warn(note)
            yield note


def separation(design: Design, structure: Structure) -> Iterator[str]:
    """Warn of each covariate whose effect on a response has no bound, and yield the remarks."""
    encoding, rows = design.encoding, design.rows
    plain = encoding.covariates.unpenalised
    for r in np.flatnonzero(~structure.gaussian).tolist():
        name, y = encoding.response_names[r], rows.responses[:, r]
        columns, terms = rows.covariates[:, plain], tuple(compress(encoding.covariate_terms, plain))
        levels = encoding.levels[r]
        if levels and len(levels) == 2:
            for term in separating_terms(columns, terms, y):
                yield warn_of_separation(f"The covariate {term!r}", name)
            continue
        top = 1 if encoding.extras.has_trials(r) else len(levels) - 1 if levels else np.inf
        ends = np.array([0, top])
        if rows.limits is not None and encoding.extras.is_censored(r):
            ends = rows.limits[:, r].T
        seen = ~np.isnan(y)
        if rows.limits is not None and encoding.extras.has_trials(r):
            seen &= rows.limits[:, r, 1] > 0
        for word, end in zip(("lowest", "highest"), ends, strict=True):
            for term in _one_sided(columns[seen], terms, (y == end)[seen]):
                note = (
                    f"At some value of {term!r}, {name!r} is always at its {word}. Only a weak "
                    "ridge keeps that effect finite: do not read its size or its test."
                )
                warn(note)
                yield note


def _one_sided(covariates: Matrix, terms: tuple[str, ...], extreme: Array) -> Iterator[str]:
    """The terms with a column that varies among the `extreme` rows alone, and there one way."""
    for term, a, b in (
        _by_term(covariates[~extreme], covariates[extreme], terms) if extreme.any() else ()
    ):
        above, below = (b > a[0]).any(axis=0), (b < a[0]).any(axis=0)
        if ((np.ptp(a, axis=0) == 0) & (above != below)).any():
            yield term


def _by_term(
    first: Matrix, second: Matrix, terms: tuple[str, ...]
) -> Iterator[tuple[str, Array, Array]]:
    """In two sets of rows, the extremes of each term's columns and of their sum.

    That marks a reference level.
    """
    for term in dict.fromkeys(terms):
        own = np.array(terms) == term
        a, b = (
            np.column_stack([extremes(x[:, own]), extremes(x @ own.astype(float))])
            for x in (first, second)
        )
        yield term, a, b


def separating_terms(covariates: Matrix, terms: tuple[str, ...], outcome: Array) -> list[str]:
    """The terms with a column, or a reference level, that has all the ones on one side.

    A share between 0 and 1 has both ones and zeros.
    """
    found = []
    for term, a, b in _by_term(covariates[outcome > 0], covariates[outcome < 1], terms):
        varies = np.ptp(np.vstack([a, b]), axis=0) > 0
        if (varies & ((a.min(axis=0) >= b.max(axis=0)) | (a.max(axis=0) <= b.min(axis=0)))).any():
            found.append(term)
    return found


def warn_of_separation(cause: str, response: str) -> str:
    """Issue the warning, and return it for the summary."""
    note = (
        f"{cause} separates the two values of {response!r}. Only a weak ridge keeps its effect "
        "finite: do not read its size or its test."
    )
    warn(note)
    return note
