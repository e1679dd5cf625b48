"""Covariates set to chosen values, with the others at their averages."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.table import listed, read_table
from pfda_py.design.covariates.factors import Factor
from pfda_py.design.curves.build import Design
from pfda_py.design.curves.checks.ties import Ties, find_ties
from pfda_py.design.curves.encoding import Encoding
from pfda_py.errors import DataError, PfdaError, suggest, warn
from pfda_py.formula.expression import quoted

_MOST_GROUPS, _FEW_GROUPS = 20, 8
# A group reaches this share of the domain past its last row, or so many times its rows' spacing.
_SLACK, _SPACINGS = 0.05, 6


@dataclass(frozen=True)
class Averages:
    """What curves by group need to know of the fitted rows.

    Attributes
    ----------
    factors : for each factor, the average of its full columns.
    groups : by column, its values if they are few: the reference, and then the others.
    spans : for a column whose effect changes over a domain and whose groups were not all seen
        throughout, where they were: (groups, responses, domains, 2).
    ties : the columns that the time or a group determines, each with what determines it.
    far_from_zero : the names of the factors that were never seen near zero.
    """

    factors: tuple[Array, ...]
    groups: dict[str, tuple[Any, ...]]
    spans: dict[str, Array] = field(default_factory=dict)
    ties: Ties = field(default_factory=dict)
    far_from_zero: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design) -> "Averages":
        encoding, covariates = design.encoding, design.encoding.covariates
        name = encoding.formula.spread
        spread = {} if name is None else {name: encoding.spread_levels}
        if not covariates.factors:
            return cls((), spread)
        table = read_table(design.frame, list(design.frame.columns))
        keep = np.zeros(len(table.index), dtype=bool)
        keep[design.rows.positions] = True
        inputs, means = covariates.inputs(table), []
        groups: dict[str, tuple[Any, ...]] = {}
        read, spans = covariates.read(inputs, keep, encoding.context), dict[str, Array]()
        changing = _changing_columns(encoding)
        for factor, columns, values in zip(covariates.factors, inputs, read, strict=True):
            if factor.random:
                means.append(np.zeros(len(factor.names)))
                continue
            if factor.levels is None:
                means.append(np.average(values, axis=0, weights=design.rows.row_weights))
            else:
                counts = np.bincount(values, design.rows.row_weights, len(factor.levels))
                means.append(counts / counts.sum())
            for name, column in columns.items():
                typed = table[name] if table[name].dtype.kind in "biu" else column
                if name not in groups and (found := _groups(factor, typed[keep])):
                    groups[name] = found
                    if name in changing:
                        spans[name] = _spans(design, pd.Index(found).get_indexer(typed[keep]))
        spans = {name: each for name, each in spans.items() if np.isfinite(each).any()}
        free = set(settable_columns(encoding, timed=False))
        free -= {name for variable in encoding.domain_variables for name in variable.columns}
        own = {name: c for columns in inputs for name, c in columns.items() if name in free}
        ties = find_ties(own, groups, design.rows, encoding.domain_names)
        return cls(tuple(means), spread | groups, spans, ties, _far_from_zero(encoding, read))

    def levels(self, encoding: Encoding, name: object) -> tuple[Any, ...]:
        """The groups of a column."""
        _check_settable(encoding, name)
        if name not in self.groups:
            raise PfdaError(
                f"{name!r} has over {_MOST_GROUPS} values, so it makes no groups. Set one, as in "
                f"mean_curve(covariates={{{name!r}: 1}})."
            )
        levels = self.groups[str(name)]
        if (advice := numbered_groups(encoding, str(name), levels)) is not None:
            warn(advice)
        return levels

    def has_cell(self, encoding: Encoding, values: Mapping[str, Any]) -> bool:
        """False for a combination that a factor of several columns was not fitted with."""
        try:
            _read(encoding, values)
        except DataError:
            return len(values) == 1
        return True

    def warn_if_unseen(
        self, encoding: Encoding, name: str, value: Any, response: int, domain: int, points: Array
    ) -> None:
        """Warn of points beyond those at which a group was seen."""
        if name not in self.spans or value not in self.groups[name]:
            return
        low, high = self.spans[name][self.groups[name].index(value), response, domain]
        if (outside := (points < low) | (points > high)).any():
            axis, side = encoding.axes[domain], "late" if points[outside][-1] > high else "early"
            warn(
                f"No row with {name} = {value} is as {side} as {axis.name} = "
                f"{axis.show(high if side == 'late' else low)}. That group's curve is "
                "extrapolated from there on, and its band and tests rest on the model's form alone."
            )

    def warn_of_ties(self, encoding: Encoding, given: Collection[str]) -> None:
        """Name the columns that a curve holds still, though the time or `given` ones move them."""
        for name, causes in self.ties.items():
            if name in given:
                continue
            if causes[0] in encoding.domain_names:
                domain = encoding.domain_variables[encoding.domain_names.index(causes[0])]
                time, by = domain.expression.typed, list(map(quoted, causes[1:]))
                advice = (
                    f"Put a term such as {by[0]} * {time} in its place"
                    if by
                    else f"Give the formula its value at the first visit, or its slope times {time}"
                )
                warn(
                    f"{name!r} follows from {' and '.join(map(repr, causes))}, but these curves "
                    f"hold it at one value, which describes nobody. {advice}, or call predict() "
                    "on rows that give it."
                )
            elif name.startswith("within("):
                continue  # Its average is zero in every subject.
            elif by := [each for each in causes if each in given]:
                warn(
                    f"{name!r} has a single value in some group of {by[0]!r}, but these curves "
                    "give all groups its average, which describes nobody there. Set it for each "
                    f"group, as in mean_curve(covariates={{{by[0]!r}: ..., {name!r}: ...}})."
                )

    def warn_of_zeros(self, encoding: Encoding, *, of_change: bool) -> None:
        """Name those for which zero is an extrapolation. Only interactions bear on a change."""
        factors, pieces = encoding.covariates.factors, encoding.covariates.pieces
        bearing = [piece for piece in pieces if piece.timed or not of_change]
        used = {factors[i].variable.name for piece in bearing for i in piece.factors}
        if names := [name for name in self.far_from_zero if name in used]:
            warn(
                f"This curve sets {listed(names)} to zero, which is outside the data. For the "
                'average subject give covariates="mean". To keep zero, give covariates="zero".'
            )

    def balanced(self, encoding: Encoding) -> "Averages":
        """As if each factor's levels were equally common."""
        pairs = zip(encoding.covariates.factors, self.factors, strict=True)
        means = (m if f.levels is None else np.full(len(m), 1 / len(m)) for f, m in pairs)
        return replace(self, factors=tuple(means))

    def multipliers(
        self, encoding: Encoding, average: Array | None, settings: Mapping[str, Any]
    ) -> Array:
        """The `average` multipliers, or else products of `factors`, with these columns set."""
        covariates, values = encoding.covariates, _read(encoding, settings)
        for factor in incomplete_factors(encoding, settings):
            absent = sorted(set(factor.variable.columns) - set(settings))
            raise PfdaError(f"{factor.variable.name!r} also needs {listed(absent)}.")
        parts = []
        for piece in covariates.pieces:
            product: Array = np.ones(1)
            for i, full in zip(piece.factors, piece.full, strict=True):
                row = self._row(covariates.factors[i], i, values.get(i), full)
                product = np.kron(np.ones(len(row)) if i in piece.timed else row, product)
            product = piece.kept(product)
            is_set = average is None or values.keys() & {*piece.factors} - {*piece.timed}
            parts.append(product if is_set else product * np.nan)
        chosen = np.concatenate([np.empty(0), *parts])
        return chosen if average is None else np.where(np.isnan(chosen), average, chosen)

    def _row(self, factor: Factor, place: int, value: Array | None, full: bool) -> Array:
        if value is not None:
            return factor.columns(value, full=full)[0]
        if factor.random:
            return np.zeros(len(factor.names))
        mean = self.factors[place]
        if factor.contrasts is None:
            return factor.columns(mean[None], full=full)[0]
        return mean if full else mean @ factor.contrasts


def _groups(factor: Factor, column: "pd.Series[Any]") -> tuple[Any, ...]:
    if factor.levels is None and column.iloc[:1000].nunique() > _MOST_GROUPS:
        return ()
    distinct = column.drop_duplicates().tolist()
    levels, contrasts = factor.levels, factor.contrasts
    if levels is not None and contrasts is not None and set(distinct) == set(levels):
        return tuple(levels[np.argsort(contrasts.any(axis=1), kind="stable")].tolist())
    if len(distinct) > _MOST_GROUPS:
        return ()
    return tuple(sorted(distinct, key=lambda v: (str(type(v)), v)))


def _far_from_zero(encoding: Encoding, values: list[Array]) -> tuple[str, ...]:
    factors, pieces = encoding.covariates.factors, encoding.covariates.pieces
    names = []
    for i in sorted({i for piece in pieces for i in piece.factors if i not in piece.timed}):
        if factors[i].levels is None:
            columns = factors[i].columns(values[i], full=False)
            low, high = columns.min(axis=0), columns.max(axis=0)
            if (np.maximum(low, -high) > _SLACK * (high - low)).any():
                names.append(factors[i].variable.name)
    return tuple(names)


def _changing_columns(encoding: Encoding) -> set[str]:
    """The columns whose effect changes over a domain."""
    factors, pieces = encoding.covariates.factors, encoding.covariates.pieces
    crossed = {i for piece in pieces if piece.timed for i in piece.factors if i not in piece.timed}
    return {name for i in crossed for name in factors[i].variable.columns}


def _spans(design: Design, codes: Array) -> Array:
    """How far each group reaches. An end is infinite where it reaches the domain's own."""
    rows, count = design.rows, codes.max() + 1
    spans = np.full((count, rows.responses.shape[1], rows.domains.shape[1], 2), [-np.inf, np.inf])
    for r, d in np.ndindex(spans.shape[1:3]):
        seen, points = ~np.isnan(rows.responses[:, r]) & (codes >= 0), rows.domains[:, d]
        found = pd.Series(points[seen]).groupby(codes[seen]).agg(["min", "max", "size"])
        low, high, sizes = found.to_numpy().T
        slack = np.maximum(_SLACK * np.ptp(points), _SPACINGS * (high - low) / sizes)
        if design.encoding.axes[d].period is None:
            spans[found.index, r, d, 0] = np.where(low - slack > points.min(), low - slack, -np.inf)
            spans[found.index, r, d, 1] = np.where(
                high + slack < points.max(), high + slack, np.inf
            )
    return spans


def numbered_groups(encoding: Encoding, name: str, values: tuple[Any, ...]) -> str | None:
    """Advice, if a column enters as an amount but its `values` look like the codes of groups."""
    own = next(
        (f for f in encoding.covariates.factors if f.variable.expression.column == name), None
    )
    if own is None or own.levels is not None or own.spline or own.schedule is not None:
        return None
    codes = [set(range(first, first + len(values))) for first in (0, 1)]
    if not 2 < len(values) <= _FEW_GROUPS or set(values) not in codes:
        return None
    return (
        f"The formula takes {name} as an amount, with equal steps from {min(values):g} to "
        f"{max(values):g}. If those are groups, write C({own.variable.expression.typed})."
    )


def _read(encoding: Encoding, settings: Mapping[str, Any]) -> dict[int, Array]:
    """The value of each factor whose columns are all set."""
    for name, value in settings.items():
        _check_settable(encoding, name)
        if pd.api.types.is_list_like(value) or pd.isna(value):
            raise PfdaError(f"{name!r} must be set to one value, not {value!r}. Or use by=.")
    table, values = read_table({name: [v] for name, v in settings.items()}, list(settings)), {}
    for i, factor in enumerate(encoding.covariates.factors):
        if factor.variable.columns and set(factor.variable.columns) <= set(settings):
            inputs = factor.variable.inputs(table, quantity=factor.levels is None)
            value = factor.variable.compute(inputs, np.ones(1, bool), encoding.context)[0]
            values[i] = factor.read(value)
    return values


def incomplete_factors(encoding: Encoding, settings: Mapping[str, Any]) -> list[Factor]:
    """The factors of which some columns are set, but not all."""
    factors, given = encoding.covariates.factors, set(settings)
    return [
        f for f in factors if given & set(f.variable.columns) and set(f.variable.columns) - given
    ]


def pinned(encoding: Encoding, settings: Mapping[str, Any]) -> Encoding:
    """The encoding in which a factor that is set no longer follows the domain."""
    factors, values = list(encoding.covariates.factors), _read(encoding, settings)
    if not (scheduled := [i for i in values if factors[i].schedule is not None]):
        return encoding
    for i in scheduled:
        factors[i] = replace(factors[i], schedule=np.append(0.0, values[i])[:, None])
    return replace(encoding, covariates=replace(encoding.covariates, factors=tuple(factors)))


def settable_columns(encoding: Encoding, *, timed: bool) -> list[str]:
    """Those that the covariates read. If `timed`, also a schedule that has its own effect."""
    factors, pieces = encoding.covariates.factors, encoding.covariates.pieces
    following = {i for piece in pieces for i in piece.timed}
    if timed:
        own = {i for piece in pieces if {*piece.factors} == {*piece.timed} for i in piece.timed}
        following -= {i for i in own if factors[i].schedule is not None}
    used = sorted({i for piece in pieces for i in piece.factors} - following)
    names = [name for i in used if not factors[i].random for name in factors[i].variable.columns]
    return list(dict.fromkeys([*names, *filter(None, [encoding.formula.spread])]))


def membership_columns(encoding: Encoding) -> set[str]:
    """Those on which the shares of latent classes depend."""
    factors = (
        encoding.membership.factors if encoding.membership and not encoding.spread_levels else ()
    )
    return {name for factor in factors for name in factor.variable.columns}


def _check_settable(encoding: Encoding, name: object) -> None:
    names = settable_columns(encoding, timed=True)
    if isinstance(name, str) and name in names:
        return
    if isinstance(name, str) and name in encoding.covariates.intercepts:
        raise PfdaError(
            f"{name!r} has random intercepts. See random_effects({name!r}), or call predict() on "
            "rows that give a level."
        )
    if isinstance(name, str) and any(
        name in f.variable.columns for f in encoding.covariates.factors
    ):
        raise PfdaError(
            f"{name!r} follows {encoding.domain_names[0]!r}, and the mean curve holds its effect. "
            "Choose the times with at=."
        )
    if isinstance(name, str) and name in membership_columns(encoding):
        raise PfdaError(
            f"{name!r} bears only on the classes' shares, as odds_ratios shows. For its groups' "
            f"curves, call predict() on rows that give {name!r} and no subject."
        )
    known = f"which are {listed(names, 10)}" if names else "which has none"
    raise PfdaError(
        f"{name!r} is not among the covariates of the formula, {known}.{suggest(name, names)} "
        f"To compare groups, add a term such as s({encoding.domain_names[0]}, by=arm)."
    )
