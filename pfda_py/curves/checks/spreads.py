"""Whether groups of subjects vary as much as the fit says, and have as many zeros."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pfda_py.arrays import Array
from pfda_py.curves.checks.residuals import FACTOR, LEVEL, SHARE, Residuals
from pfda_py.curves.core.families.base import Bounded
from pfda_py.curves.model import CurveModel
from pfda_py.design import Design
from pfda_py.errors import warn

# A ratio of two groups' means must be off by this factor.
_BIAS = 1.1
_ONE_SPREAD = "The fit gives all groups one spread"


@dataclass(frozen=True)
class Grouping:
    """A column's `name` and `levels`, with the `codes` of some subjects or rows."""

    name: str
    levels: list[object]
    codes: Array


def groupings(design: Design, model: CurveModel) -> Iterator[Grouping]:
    """The formula's factors and two-valued columns that are constant within subjects."""
    factors, rows = design.encoding.covariates.factors, design.rows
    labelled = {name for f in factors if f.levels is not None for name in f.variable.columns}
    for name, levels in model.averages.groups.items() if model.averages else ():
        if name in design.frame and (name in labelled or len(levels) == 2):
            codes, found = pd.factorize(design.frame[name].iloc[rows.positions], sort=False)
            own = np.zeros(len(rows.ids), dtype=np.intp)
            own[rows.subjects] = codes
            if (own[rows.subjects] == codes).all() and codes.min() >= 0:
                yield Grouping(name, found.tolist(), own)


def unequal_spreads(
    rows: Residuals, model: CurveModel, r: int, groups: Grouping
) -> Iterator[tuple[str, bool]]:
    """What differs among the `groups` of these rows, and whether that biases their means."""
    name, likelihood = model.encoding.response_names[r], model.structure.likelihoods[r]
    unit, found = model.log_unit(r), []
    if len(rows.zeros) and (gap := _gap(rows, groups, rows.values == 0, rows.zeros, FACTOR)):
        misses = ((rows.values == 0) - rows.zeros) * rows.weights
        shares = np.bincount(gap.rows, misses) / np.bincount(gap.rows, rows.weights)
        if np.ptp(shares) > SHARE:
            found.append(f"zeros are {gap.ratio:.2g} times as common {gap.where}")
    if gap := _gap(rows, groups, rows.departures, rows.explained, FACTOR):
        found.append(f"the variance between subjects is {gap.size} {gap.where}")
    has_noise = not likelihood.discrete or (
        likelihood.ridge and not isinstance(likelihood, Bounded)
    )
    if has_noise and (gap := _gap(rows, groups, rows.slopes**2, rows.precisions, FACTOR)):
        found.append(f"the variance within subjects is {gap.size} {gap.where}")
    if not found and unit and model.structure.gaussian[r]:
        logs = unit * (rows.values - rows.expected)
        totals, sizes = (np.bincount(groups.codes, rows.weights * each) for each in (logs, 1))
        logs = logs - totals[groups.codes] / sizes[groups.codes]
        # The second of these averages 1 in each group, and allows for the centring.
        if gap := _gap(rows, groups, np.exp(np.minimum(logs, 300)), 1 + logs, _BIAS):
            found.append(
                f"the factor that undoes the log is {gap.ratio:.2f} times as large {gap.where}"
            )
    if found:
        is_plain = model.structure.gaussian[r] and model.transforms[r] is None
        harm = "Centiles and prediction intervals" if is_plain else "Means in its own units"
        message = (
            f"{_ONE_SPREAD}, but that of {name!r} depends on {groups.name!r}: {'; '.join(found)}. "
            f"{harm} may be off. Give spread={groups.name!r}."
        )
        yield message, not is_plain


def warn_of_one_spread(notes: tuple[str, ...]) -> None:
    """Repeat those remarks among a fit's `notes`, for a result that rests on the spread."""
    for note in notes:
        if note.startswith(_ONE_SPREAD):
            warn(note)


@dataclass(frozen=True)
class _Gap:
    """The mask of a group's `rows`, `where` they are in words, and their `ratio` to the others."""

    rows: Array
    where: str
    ratio: float

    @property
    def size(self) -> str:
        return "larger" if self.ratio > 1 else "smaller"


def _gap(
    rows: Residuals, groups: Grouping, seen: Array, expected: Array, factor: float
) -> _Gap | None:
    """The group whose ratio of `seen` to `expected` most clearly differs from the others'.

    It must differ by a `factor`. The logs of the ratios get a t test by units. A small group's
    own variance is often too low, so each is taken to be at least what all units suggest.
    """
    found, least = None, LEVEL / max(len(present := np.unique(groups.codes)), 2) * 2
    for group in present[: len(present) if len(present) > 2 else len(present) - 1]:
        cells, size = 2 * rows.units + (groups.codes == group), 2 * rows.units.max() + 2
        tops, bottoms, counts = (
            np.bincount(cells, each, size).reshape(-1, 2)
            for each in (seen * rows.weights, expected * rows.weights, None)
        )
        top, bottom, n = tops.sum(axis=0), bottoms.sum(axis=0), np.count_nonzero(counts, axis=0)
        if n.min() < 2 or min(top.min(), bottom.min()) <= 0:
            continue
        variances = np.square(tops / top - bottoms / bottom).sum(axis=0) * n / (n - 1)
        variance = np.maximum(variances, variances @ n**2 / n.sum() / n).sum() + 1e-300
        log_ratio = np.diff(np.log(top / bottom)).item()
        chance = 2 * stdtr(n.min() - 1, -abs(log_ratio) / np.sqrt(variance))
        if chance < least and abs(log_ratio) > np.log(factor):
            where = f"where it is {groups.levels[group]!r}"
            found, least = _Gap(groups.codes == group, where, np.exp(log_ratio)), chance
    return found
