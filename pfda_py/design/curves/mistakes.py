"""What shows before anything is fitted: data that determine nothing, and common slips."""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.ids import read_ids
from pfda_py.design.columns.labels import Labels
from pfda_py.design.columns.numbers import is_text
from pfda_py.design.columns.table import Index, Table, listed
from pfda_py.design.covariates.rank import check_covariates
from pfda_py.design.curves.encoding import Encoding, Rows, level_codes
from pfda_py.design.curves.families import LOG_LINKED
from pfda_py.design.curves.shapes import Shapes
from pfda_py.errors import DataError, warn
from pfda_py.formula import ModelFormula
from pfda_py.wide import dense, stacked

_NEARLY_ALL = 0.9
# Offsets that differ by this much make one row's exposure a trillion times another's.
_ABSURD_RANGE = np.log(1e12)
_MOST_SPREADS, _FEWEST_IN_A_SPREAD = 20, 3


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


def check_offsets(rows: Rows, encoding: Encoding) -> None:
    """Speak if the offset more than doubles the variance of a response's logs."""
    if rows.offsets is None:
        return
    names = [variable.name for variable in encoding.extras.offsets]
    for r in np.flatnonzero(np.isin(encoding.families, LOG_LINKED)):
        seen = ~np.isnan(rows.responses[:, r])
        logs, offsets = np.log(rows.responses[seen, r] + 0.5), rows.offsets[seen]
        # A log of a small count has a variance of about 1 that its own values do not show.
        if np.var(logs - offsets) < 2 * max(logs.var(), 1 / (1 + np.exp(logs).mean())):
            continue
        message = (
            f"The offset {' + '.join(names)} runs from {offsets.min():.3g} to {offsets.max():.3g}, "
            f"and {encoding.response_names[r]!r} does not follow it. An offset is on the log scale"
        )
        unlogged = offsets.min() > 0 and not any("log" in name for name in names)
        message += f": write offset(log({names[0]}))." if unlogged else ", with the coefficient 1."
        if np.ptp(offsets) > _ABSURD_RANGE:
            raise DataError(message)
        warn(message)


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
