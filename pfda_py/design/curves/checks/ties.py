"""Covariates that were made by hand from the time or a group, so that no curve can follow them."""

from collections.abc import Collection, Iterator, Mapping
from itertools import compress

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.basis import BSplineBasis
from pfda_py.design.columns.numbers import is_text, read_numbers
from pfda_py.design.columns.table import Column
from pfda_py.design.covariates.timing import UNEXPLAINED
from pfda_py.design.curves.encoding import Rows

_MOST_ROWS, _MOST_TIMES = 3_000, 30
_LEVEL = 1e-3

Ties = dict[str, tuple[str, ...]]
"""By column, the columns that determine it. Any domain comes first."""


def find_ties(
    columns: Mapping[str, Column], groups: Collection[str], rows: Rows, domains: tuple[str, ...]
) -> Ties:
    """Search the `columns` of the covariates, some of which make `groups`, in some subjects."""
    if not columns:
        return {}
    rng = np.random.default_rng(0)
    drawn = rng.random(len(rows.ids)) * len(rows.subjects) < _MOST_ROWS
    some = rng.permutation(np.flatnonzero((drawn | (drawn.sum() < 2))[rows.subjects]))
    subjects, places = pd.factorize(rows.subjects[some])[0], rows.positions[some]
    values = {name: _numbers(column.iloc[places], name) for name, column in columns.items()}
    first = np.unique(subjects, return_index=True)[1][subjects]
    stable = {name: v for name, v in values.items() if np.array_equal(v, v[first])}
    moving = {name: v for name, v in values.items() if name not in stable}
    codes = {name: pd.factorize(v)[0] for name, v in values.items() if name in groups}
    ties: Ties = {}
    whole = np.column_stack(list(values.values()))
    for group, own in codes.items():
        for name in compress(values, _are_fixed_in_a_group(whole, own, subjects)):
            if name != group:
                ties[name] = (*ties.get(name, ()), group)
    for domain, times in zip(domains if moving else (), rows.domains[some].T, strict=False):
        table = np.column_stack(list(moving.values()))
        within = _less_means(table, subjects)
        for others, left in _residuals(table, times, subjects, stable, codes):
            exact = (left**2).sum(axis=0) <= UNEXPLAINED * (within**2).sum(axis=0)
            ties |= {name: (domain, *others) for name, e in zip(moving, exact, strict=True) if e}
    return ties


def _numbers(column: Column, name: str) -> Array:
    return column.factorize()[0] * 1.0 if is_text(column) else read_numbers(column, name)


def _less_means(table: Array, codes: Array) -> Array:
    return table - pd.DataFrame(table).groupby(codes).transform("mean").to_numpy()


def _are_fixed_in_a_group(table: Array, groups: Array, subjects: Array) -> Array:
    """The mask of the columns of which some group has one value, as placebo has a dose of 0.

    It must be unlikely that so many subjects would all have that value by chance.
    """
    found, count = np.zeros(table.shape[1], dtype=bool), groups.max() + 1
    for group in range(count):
        own = table[groups == group]
        fixed = np.flatnonzero((own == own[0]).all(axis=0))
        shares = (table[:, fixed] == own[0, fixed]).mean(axis=0)
        found[fixed] |= shares ** len(pd.unique(subjects[groups == group])) * count < _LEVEL
    return found


def _residuals(
    table: Array,
    times: Array,
    subjects: Array,
    stable: Mapping[str, Array],
    codes: Mapping[str, Array],
) -> Iterator[tuple[tuple[str, ...], Array]]:
    """What is left by a line in each subject, and by a curve for each value of a `stable` column.

    Each comes with the names of the columns that it used.
    """
    distinct, visits = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return
    counts = np.bincount(pd.unique(subjects * len(distinct) + visits) // len(distinct))
    # Any two visits lie on a line.
    if 2 * np.count_nonzero(counts > 2) >= np.count_nonzero(counts > 1):
        centred = _less_means(np.column_stack([times, table]), subjects)
        sums = pd.DataFrame(centred * centred[:, :1]).groupby(subjects).transform("sum").to_numpy()
        yield (), centred[:, 1:] - centred[:, :1] * sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)
    few = len(distinct) <= _MOST_TIMES
    curves = np.eye(len(distinct))[visits] if few else BSplineBasis.from_data(times)(times)
    for name, values in stable.items():
        if name in codes and 2 * curves.shape[1] * (codes[name].max() + 1) <= len(times):
            cells = (codes[name] == code for code in range(codes[name].max() + 1))
            yield (name,), np.vstack([_unexplained(table[own], curves[own]) for own in cells])
            if not few:
                # Splines cannot follow steps, in which each row is like the one before or after it.
                steps = np.abs(np.diff(table[np.lexsort((times, codes[name]))], axis=0))
                yield (name,), np.minimum(steps[1:], steps[:-1])
        elif 4 * curves.shape[1] <= len(times):
            products = curves * (values - values.mean())[:, None] / (values.std() or 1.0)
            yield (name,), _unexplained(table, np.hstack([curves, products]))


def _unexplained(table: Array, columns: Array) -> Array:
    return table - columns @ np.linalg.lstsq(columns, table, rcond=None)[0]
