"""One id that stands for several curves: ids that restart at each site, or a clock that does."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from pfda_py.arrays import Array
from pfda_py.design.columns.table import Column, listed
from pfda_py.design.columns.variable import Inputs
from pfda_py.design.curves.encoding import Rows
from pfda_py.errors import warn
from pfda_py.formula import ModelFormula
from pfda_py.formula.expression import quoted

_MOST_ROWS = 20_000
_LEAST_IDS = 3
# Runs matter if they add half as much to the variance of their means as the noise does.
_LEAST_RATIO, _LEVEL = 1.5, 1e-3


def warn_of_restarts(rows: Rows, factors: Iterable[Inputs], formula: ModelFormula) -> None:
    """Warn if an id's rows fall into runs that look like different subjects, or periods."""
    ids = formula.subject_columns
    columns = {n: c for inputs in factors for n, c in inputs.items() if n not in ids}
    sampled = rows.subjects % (len(rows.subjects) // _MOST_ROWS + 1) == 0
    some = np.flatnonzero(sampled & ~np.isnan(rows.responses[:, 0]))
    for name, column in columns.items():
        shared = _shared(rows, some, column)
        if shared is not None and _are_strangers(shared):
            form = ":".join(map(quoted, (name, *ids)))
            example = listed(rows.ids[shared["id"].to_numpy()[:1]])
            warn(
                f"Ids of {rows.ids.name!r}, such as {example}, occur at several values of {name!r} "
                "over the same times, and each is fitted as one subject. If ids restart at each "
                f"value of {name!r}, write %|% {form}."
            )
            return
    if len(formula.domains) == 1 and not formula.n_outer:
        _warn_of_periods(rows, some, columns, formula)


def _warn_of_periods(rows: Rows, some: Array, columns: Inputs, formula: ModelFormula) -> None:
    """Warn if the clock restarts within subjects, and each run has a level of its own."""
    some = some[np.argsort(rows.subjects[some], kind="stable")]
    ids, times = rows.subjects[some], rows.domains[some, 0]
    first = np.diff(ids, prepend=-1) > 0
    falls = first | (np.diff(times, prepend=0) < 0)
    keys = ids + 1j * times
    tied = 4 * len(np.unique(keys)) <= 3 * len(keys)
    frame, runs = pd.DataFrame({"id": ids, "t": times, "y": rows.responses[some, 0]}), {}
    if tied:
        runs = {name: c.iloc[rows.positions[some]].factorize()[0] for name, c in columns.items()}
        runs = {
            name: own
            for name, own in runs.items()
            if len(keys) == len(set(zip(keys, own, strict=True)))
        }
        runs.setdefault("", frame.groupby(["id", "t"]).cumcount().to_numpy())
    # Rows in a random order fall at every other step.
    elif 1.5 * first.sum() <= falls.sum() <= len(ids) / 3:
        runs[""] = np.cumsum(falls) - np.maximum.accumulate(np.cumsum(falls) * first)
    for name, own in runs.items():
        if _runs_differ(frame.assign(run=own)):
            subject, domain = ":".join(map(quoted, formula.subject_columns)), formula.domains[0]
            warn(
                f"{domain!r} restarts within {rows.ids.name!r}, as in a crossover or on several "
                "days, and the runs differ. Standard errors allow for that, but the runs share one "
                f"curve, which spoils predictions. Write %|% {subject}/{quoted(name or 'period')}"
                + ("." if name else ", where period is a column that names the run.")
            )
            return


def _rank_residuals(frame: pd.DataFrame, *keys: str) -> Column:
    """The response's ranks, less their means by each of `keys` and a quartic trend."""
    ranks = frame[["t", "y"]].rank(pct=True)
    powers = pd.DataFrame({"y": ranks["y"]} | {str(p): ranks["t"] ** p for p in (1, 2, 3, 4)})
    for key in keys:
        powers -= powers.groupby(frame[key]).transform("mean")
    y, trend = powers.to_numpy()[:, 0], powers.to_numpy()[:, 1:]
    return pd.Series(y - trend @ np.linalg.lstsq(trend, y, rcond=None)[0], frame.index)


def _runs_differ(frame: pd.DataFrame) -> bool:
    """By the F test of the runs' means, on ranks less their subject's mean and a trend."""
    residuals = _rank_residuals(frame, "id", "run")
    cells, subjects = residuals.groupby([frame["id"], frame["run"]]), residuals.groupby(frame["id"])
    means = cells.transform("mean")
    between, within = cells.ngroups - subjects.ngroups, len(frame) - cells.ngroups
    if min(between, within) < _LEAST_IDS or not (noise := np.square(residuals - means).sum()):
        return False
    ratio = np.square(means - subjects.transform("mean")).sum() / between / (noise / within)
    return bool(ratio > _LEAST_RATIO and fdtrc(between, within, ratio) < _LEVEL)


def _shared(rows: Rows, some: Array, column: Column) -> pd.DataFrame | None:
    """The rows of the ids that have runs at several levels, if there are enough of them."""
    levels, found = column.iloc[rows.positions[some]].factorize()
    ids = rows.subjects[some].astype(np.int64)
    cells = pd.factorize(ids * len(found) + levels)[0]
    n_cells = cells.max(initial=-1) + 1
    if n_cells < len(pd.unique(ids)) + _LEAST_IDS or 1.5 * n_cells > len(ids):
        return None
    times, values = rows.domains[some, 0], rows.responses[some, 0]
    frame = pd.DataFrame({"id": ids, "level": levels, "cell": cells, "t": times, "y": values})
    frame = frame[frame.groupby("id")["cell"].transform("nunique") > 1]
    return frame if frame["id"].nunique() >= _LEAST_IDS else None


def _are_strangers(frame: pd.DataFrame) -> bool:
    """Whether an id's runs overlap in time, yet do not resemble one another.

    Overlap alone is also true of a covariate that comes and goes. Repeated times, or a frame
    with a block of rows for each level, need less evidence from the response.
    """
    if not _runs_overlap(frame):
        return False
    within, between = _likeness(frame)
    if len(within) < _LEAST_IDS or between.mean() > max(within.mean(), 0) / 2:
        return False
    repeats = frame.drop_duplicates(["cell", "t"]).duplicated(["id", "t"]).mean() > 0.2
    blocks = np.count_nonzero(np.diff(frame["level"])) < frame["level"].nunique()
    return bool(repeats or blocks or (_z(within - between) > 3 and _z(between) > -3))


def _runs_overlap(frame: pd.DataFrame) -> bool:
    """Whether levels alternate along time about as often as they would in a random order."""
    lengths = frame.groupby(["level", "id"])["t"].nunique()
    if (lengths.groupby("level").max() > 1).sum() < 2:
        return False
    ordered = frame.sort_values(["id", "t", "level"])
    switches = np.count_nonzero(np.diff(ordered["cell"])) - frame["id"].nunique() + 1
    sizes = frame.groupby(["id", "cell"]).size()
    totals = sizes.groupby("id").sum()
    by_chance = (totals - (sizes**2).groupby("id").sum() / totals).sum()
    return bool(switches > 0.8 * by_chance and switches > (len(sizes) - len(totals)) * 1.2)


def _likeness(frame: pd.DataFrame) -> tuple[Array, Array]:
    """Each id's mean product of residuals over pairs of rows within its runs, and between them."""
    rows = pd.DataFrame({"sum": _rank_residuals(frame, "level"), "count": 1.0})
    cells = rows.groupby([frame["id"], frame["cell"]]).sum()
    same = (cells**2).groupby("id").sum()
    within = (same - (rows**2).groupby(frame["id"]).sum()).to_numpy()
    between = (cells.groupby("id").sum() ** 2 - same).to_numpy()
    paired = within[:, 1] > 0
    return within[paired, 0] / within[paired, 1], between[paired, 0] / between[paired, 1]


def _z(values: Array) -> float:
    return float(values.mean() * np.sqrt(len(values)) / (values.std(ddof=1) or np.inf))
