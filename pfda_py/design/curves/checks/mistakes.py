"""What shows before anything is fitted: data that determine nothing, and common slips."""

import ast
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.axis import Axis
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels, lookalikes, read_labels
from pfda_py.design.columns.numbers import is_text
from pfda_py.design.columns.table import Column, Index, Table, listed
from pfda_py.design.columns.variable import Inputs, Variable
from pfda_py.design.covariates.rank import check_covariates
from pfda_py.design.curves.encoding import Encoding, Rows, level_codes
from pfda_py.design.curves.shapes import Shapes
from pfda_py.errors import DataError, warn
from pfda_py.formula import ModelFormula
from pfda_py.wide import dense, stacked

_NEARLY_ALL = 0.9
_MOST_TIMES = 2_000
_MOST_SPREADS, _FEWEST_IN_A_SPREAD = 20, 3
_OFFSET = r"(?:Z|[-+]\d\d:?\d\d)$"


def check_rows(rows: Rows, encoding: Encoding) -> None:
    """Refuse one subject, one time or redundant covariates, overall and for each response."""
    _check_subset(rows, encoding, slice(None), "")
    if rows.clusters is not None:
        _check_levels(rows, rows.clusters.values, *encoding.formula.level_names)
    if len(encoding.response_names) == 1:
        return
    for name, values in zip(encoding.response_names, rows.responses.T, strict=True):
        if not (present := ~np.isnan(values)).all():
            _check_subset(rows, encoding, present, f" in the rows that have {name!r}")


def _check_levels(rows: Rows, clusters: Index, outer: str, inner: str) -> None:
    if len(clusters) == 1:
        raise DataError(
            f"{outer!r} has only one value, {listed(clusters)}, so its curve cannot be told from "
            f"the mean. Write %|% {inner}."
        )
    if len(clusters) == len(rows.ids):
        raise DataError(
            f"Each {outer!r} has only one {inner!r}, so the two levels cannot be told apart. Write "
            f"%|% {outer}, or %|% {inner}/{outer} if they are swapped: the outer level comes first."
        )


def _check_subset(rows: Rows, encoding: Encoding, subset: Array | slice, where: str) -> None:
    subjects = rows.subjects[subset]
    if subjects.min() == subjects.max():
        raise DataError(
            f"{encoding.subject_name!r} has only one subject{where}: "
            f"{listed(rows.ids[subjects[:1]])}. Variation between subjects needs at least two."
        )
    for axis, values in zip(encoding.axes, rows.domains[subset].T, strict=True):
        if values.min() == values.max():
            raise DataError(
                f"{axis.name!r} has only one distinct value{where}: "
                f"{axis.from_numbers(values[:1])[0]}. A curve needs at least two."
            )
    held = Shapes(encoding).main_effects(rows.domains[subset])
    mean = ("the mean curve",) * held.shape[1]
    plain = encoding.covariates.unpenalised
    matrix = rows.covariates[subset] if plain.all() else rows.covariates[subset][:, plain]
    names, terms = (
        tuple(compress(x, plain)) for x in (encoding.covariate_names, encoding.covariate_terms)
    )
    if mean:
        matrix = stacked([held.T, matrix.T]).T
    check_covariates(matrix, mean + names, mean + terms, where)


def warn_of_split_subjects(rows: Rows, table: Table, formula: ModelFormula) -> None:
    """Name the ids that lie in several clusters, where nearly all others lie in one."""
    if rows.clusters is None:
        return
    inner = read_ids(table, formula.subject_columns[formula.n_outer :])
    codes = np.empty(len(rows.ids), dtype=np.intp)
    codes[rows.subjects] = inner.codes[rows.positions]
    homes = np.bincount(codes)
    split = np.flatnonzero(homes > 1)
    if 0 < len(split) <= (1 - _NEARLY_ALL) * np.count_nonzero(homes):
        outer, subject = formula.level_names
        clusters = rows.clusters.values[rows.homes[codes == split[0]]]
        warn(
            f"{subject} {listed(inner.values[split])} occurs in more than one {outer} (the first "
            f"in {listed(clusters)}), and counts as a new subject in each. The other ids occur in "
            f"one. Check the spelling of {outer!r}, unless those subjects moved."
        )


def check_crossed_groups(formula: ModelFormula, table: Table) -> None:
    """Refuse ``s(t, by=arm * sex)``, which would multiply labels."""
    for by in (term.factors[0] for term in formula.covariates if term.smooth and term.factors[1:]):
        names = [name for name in by.syntax.names if name in table.columns]
        if "*" in by.code and not by.syntax.calls and any(is_text(table[name]) for name in names):
            raise by.place.error(
                f"Combine groups with a colon, for a curve each: by={':'.join(names)}."
            )


def warn_of_copied_baselines(rows: Rows, encoding: Encoding) -> None:
    """Name a covariate that is the response at each subject's first visit."""
    if not rows.covariates.shape[1]:
        return
    first = pd.Series(rows.domains[:, 0]).groupby(rows.subjects).idxmin().to_numpy()[:1000]
    covariates, time = dense(rows.covariates[first]), encoding.domain_names[0]
    for response, values in zip(encoding.response_names, rows.responses[first].T, strict=True):
        same = np.isclose(covariates, values[:, None], 1e-9, 0.0).mean(axis=0)
        for j in np.flatnonzero(same >= _NEARLY_ALL) if len(np.unique(values)) > 2 else ():
            warn(
                f"The covariate {encoding.covariate_names[j]!r} is {response!r} at the first "
                "visit, whose rows it then fits without error. Adjust for the baseline or fit it, "
                f"not both: drop the covariate, or keep only the later values of {time!r}."
            )


def warn_of_missed_spellings(variable: Variable, inputs: Inputs) -> None:
    """Name a label that ``status == "dead"`` misses, such as "Dead"."""
    tree = variable.expression.syntax.tree
    named = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    for name, column in inputs.items() if any(isinstance(each, str) for each in named) else ():
        labels = read_labels(column, name).values.tolist() if is_text(column) else []
        for alike in lookalikes(labels):
            found, missed = ([v for v in alike if (v in named) == is_in] for is_in in (True, False))
            if found and missed:
                warn(
                    f"{variable.name!r} names {found[0]!r}, but {name!r} also has "
                    f"{listed(missed)}, which it does not match. To merge them, use "
                    f".astype(object).replace({missed}, {found[0]!r})."
                )


def warn_of_clock_changes(column: Column, axis: Axis) -> None:
    """Warn if a period of up to a week runs over times whose offsets from UTC differ."""
    if axis.timezone is None or not axis.period or axis.period > 7:
        return
    given = column.dropna()
    some = given.iloc[:: len(given) // _MOST_TIMES + 1].astype(str)
    if some.str.extract(f"({_OFFSET})")[0].nunique() > 1:
        zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
        local = (
            ".dt.tz_localize(None)"
            if zoned
            else f".astype('string').str.replace(r'{_OFFSET}', '', regex=True)"
        )
        warn(
            f"{axis.name!r} runs across a change of clocks, but its period follows UTC, so one "
            f"local time falls at two places on the circle. For the local clock use {local}. To "
            "keep UTC, use pd.to_datetime(column, utc=True)."
        )


def check_spread(name: str, levels: Any, dummies: Array, subjects: Labels) -> None:
    """Refuse a column whose levels cannot each have a variation of their own."""
    codes, own = level_codes(dummies), np.zeros(len(subjects.values), np.intp)
    own[subjects.codes] = codes
    if len(changing := np.unique(subjects.codes[codes != own[subjects.codes]])):
        raise DataError(
            f"{name!r} changes within {subjects.values.name} {listed(subjects.values[changing])}, "
            "but spread needs a column that is constant within subjects."
        )
    if len(levels) > _MOST_SPREADS:
        raise DataError(f"spread takes at most {_MOST_SPREADS} levels; {name!r} has {len(levels)}.")
    if (few := np.bincount(own) < _FEWEST_IN_A_SPREAD).any():
        raise DataError(
            f"Fewer than {_FEWEST_IN_A_SPREAD} subjects have {name} = {listed(levels[few])}, which "
            "is too few to show a spread. Merge that level with another."
        )
