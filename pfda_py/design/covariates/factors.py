"""The columns that one covariate variable contributes: numbers, or a coding of its levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from pfda_py.arrays import Array
from pfda_py.basis import FourierBasis, TransformedBasis
from pfda_py.basis.knots import clamped
from pfda_py.basis.placement import Times
from pfda_py.design.columns.labels import find_labels, read_labels, warn_of_lookalikes
from pfda_py.design.columns.numbers import (
    check_finite,
    is_missing_mark,
    is_number,
    is_text,
    likely_cause,
    mostly_numbers,
    read_numbers,
)
from pfda_py.design.columns.repairs import canonical
from pfda_py.design.columns.table import Column, Index, listed, locate, plain
from pfda_py.design.columns.variable import Variable
from pfda_py.errors import DataError, suggest, warn
from pfda_py.formula.categories import MAX_LEVELS, Baseline, Categories, find_level

_FEW_LEVELS = 10
SPLINE_INTERVALS = 10


@dataclass(frozen=True)
class Factor:
    """A covariate variable as it was coded at the fit.

    Attributes
    ----------
    variable : Variable
    names : tuple of str
        Its columns when the model already holds a constant.
    full_names : tuple of str
        Its columns when it does not. They differ from `names` if it can itself span a constant.
    levels : pandas.Index or None
        The categories, or None for numbers.
    contrasts : ndarray or None
        A row for each level and a column for each of `names`.
    spline : TransformedBasis or None
        For ``s()``: a line, then bends whose roughness is the sum of their squared coefficients.
    schedule : ndarray or None
        If it follows a domain: some times, and below them its level or its values at each.
    random : bool
        Whether each level has a random intercept. A level that the fit did not see has code -1.
    """

    variable: Variable
    names: tuple[str, ...]
    full_names: tuple[str, ...]
    levels: "pd.Index[Any] | None" = None
    contrasts: Array | None = None
    spline: TransformedBasis | None = None
    schedule: Array | None = None
    random: bool = False

    @property
    def spans_constant(self) -> bool:
        """Whether the full columns add up to a constant."""
        return self.names != self.full_names

    @property
    def n_unpenalised(self) -> int:
        """How many of the spline's first columns are unpenalised: a line's, or none on a circle."""
        return int(self.spline is None or not isinstance(self.spline.parent, FourierBasis))

    def scheduled_at(self, points: Array) -> Array:
        """What `columns` takes, at these times. It moves linearly between those of the schedule."""
        assert self.schedule is not None
        times, values = self.schedule[0], self.schedule[1:]
        if self.levels is not None:
            values = np.eye(len(self.levels))[:, values[0].astype(int)]
        return np.column_stack([np.interp(points, times, each) for each in values])

    def read(self, value: Any) -> Array:
        """Return level codes, shape (n,), or else numbers, shape (n, len(full_names))."""
        name = self.variable.name
        if isinstance(value, Categories):
            value = value.values
        if self.levels is not None:
            return _match_levels(value, self.levels, name, self.random)
        numbers = value.to_numpy() if value.ndim == 2 else read_numbers(value, name)[:, None]
        check_finite(numbers, name, value.index)
        if self.spline is not None:
            return self.spline(numbers[:, 0])
        if numbers.shape[1] != len(self.full_names):
            raise DataError(f"{name!r} gives another number of columns than it did in the fit.")
        return np.asarray(numbers)

    def columns(self, values: Array, *, full: bool) -> Array:
        """Expand what `read` returned to the columns of `full_names` or of `names`.

        Categories may also come as each level's share, in a row for each point.
        """
        if self.random:
            return (values[:, None] == np.arange(len(self.names))) * 1.0
        if self.contrasts is None:
            return values if full or not self.spans_constant else values[:, 1:]
        coding = np.eye(len(self.contrasts)) if full else self.contrasts
        return np.asarray(coding[values] if values.ndim == 1 else values @ coding)


def learn_factor(variable: Variable, value: Any, visits: tuple[object, ...] = ()) -> Factor:
    """Decide how to code a variable from its values in the fitted rows.

    If it reads a domain that has labels, `visits` are those, and its levels take their order.
    """
    name = variable.name
    if isinstance(value, Categories):
        return _categorical(variable, value, _levels(value.values, name, visits))
    if isinstance(value, pd.DataFrame):
        names = tuple(f"{name}[{label}]" for label in value.columns)
        spans = value.shape[1] > 1 and np.allclose(value.to_numpy().sum(axis=1), 1, 0, 1e-10)
        return Factor(variable, names[1:] if spans else names, names)
    if not is_text(value):
        return Factor(variable, (name,), (name,))
    return _categorical(
        variable, Categories(value), _levels(value, name, visits, variable.expression.typed)
    )


def learn_group(variable: Variable, value: Column) -> Factor:
    """Give each level of the group in ``(1 | group)`` a column."""
    name, levels = variable.name, _levels(value, variable.name, ())
    if len(levels) == 1:
        raise DataError(
            f"(1 | {name}) needs several levels, but every usable row has {listed(levels)}. "
            "Leave it out."
        )
    if len(levels) == len(value):
        raise DataError(
            f"{name!r} has a level for every row, so (1 | {name}) cannot be told from the noise. "
            "Leave it out. For counts that vary too much, give family='negative_binomial'."
        )
    names = tuple(f"{name}[{label}]" for label in levels.tolist())
    return Factor(variable, names, names, levels, random=True)


def learn_spline(variable: Variable, value: Any, is_domain: bool, period: float | None) -> Factor:
    """Check the values of an ``s()`` term, and give it the usual spline."""
    name = variable.name
    if not isinstance(value, pd.Series) or is_text(value):
        raise DataError(f"s() needs one column of numbers, which {name!r} is not. Add it plainly.")
    points = Factor(variable, (name,), (name,)).read(value)[:, 0]
    times = Times(np.sort(points))
    if len(times.distinct) < 3 - is_domain:
        raise DataError(f"{name!r} has too few distinct values for s(). Add it plainly.")
    return spline_factor(variable, times, is_domain, period, SPLINE_INTERVALS)


def spline_factor(
    variable: Variable, times: Times, is_domain: bool, period: float | None, intervals: int
) -> Factor:
    """Build the basis of an ``s()`` term. Its columns average zero over the fitted rows."""
    if period is not None:
        return _periodic(variable, times.waves(intervals, period))
    basis = times.spline(intervals, times.lean / 2 * is_domain)
    roughness, rotation = basis.diagonal_penalty()
    bent = (roughness > 0) & (len(times.distinct) > 2)
    sample = times.ordered[:: len(times.ordered) // 20_000 + 1]
    values, sequence = basis(sample), clamped(basis.knots, basis.order)
    line = np.convolve(sequence[1:-1], np.ones(3) / 3, "valid")
    bends = rotation[:, bent] / np.sqrt(roughness[bent])
    # B-splines sum to 1, so that a constant is taken off by way of the coefficients.
    line = (line - sample.mean()) / sample.std()
    bends -= (values @ bends).mean(axis=0)
    bends -= np.outer(line, (values @ line) @ (values @ bends) / len(sample))
    bends /= np.sqrt(np.mean((values @ bends) ** 2, axis=0).sum()) or 1.0
    names = tuple(f"s({variable.name})[{j}]" for j in range(1 + bends.shape[1]))
    return Factor(variable, names, names, spline=basis.transformed(np.column_stack([line, bends])))


def _periodic(variable: Variable, basis: FourierBasis) -> Factor:
    """Waves whose roughness is the sum of their squared coefficients."""
    if basis.size < 3:
        raise DataError(f"{variable.name!r} has too few distinct values for s(). Add it plainly.")
    scales = 1 / (np.arange(2, basis.size + 1) // 2) ** 2
    names = tuple(f"s({variable.name})[{j}]" for j in range(len(scales)))
    return Factor(
        variable, names, names, spline=basis.transformed(np.eye(basis.size)[:, 1:] * scales)
    )


def _levels(
    column: Column, name: str, visits: tuple[object, ...], code: str | None = None
) -> Index:
    """The levels in use. `code` is how the formula spells a column that is not inside ``C()``."""
    levels = read_labels(column, name, declared_order=True).values
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if visits and not declared and set(levels) == set(visits):
        levels = levels.take([levels.tolist().index(visit) for visit in visits])
    if code and (not declared or _partly_labelled(levels.tolist())):
        _check_not_numbers(levels.tolist(), name, code)
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The covariate {name!r} has {len(levels):,} levels; the limit is {MAX_LEVELS:,}. "
            "Merge levels, or give it as numbers."
        )
    warn_of_lookalikes(levels, name, "levels")
    return levels


def _partly_labelled(levels: list[Any]) -> bool:
    """Whether categories are numbers of which some have a label, as Stata and SPSS files give."""
    numbers = [level for level in levels if is_number(level)]
    typed = any(not isinstance(level, str) for level in numbers)
    return len(levels) / 2 < len(numbers) < len(levels) and (typed or len(levels) > _FEW_LEVELS)


def _check_not_numbers(levels: list[Any], name: str, code: str) -> None:
    """Warn if text that would become categories is mostly numbers; refuse many such levels."""
    if not (numeric := mostly_numbers(levels)):
        return
    others = [level for level in levels if not is_number(level)]
    cause = next(filter(None, map(likely_cause, others)), None)
    message = (
        f"The covariate {name!r} is text, but mostly looks like numbers: {listed(numeric, 3)}. "
        + (f"Not plain numbers: {listed(others, 3)}. " if others else "")
        + (cause or _to_numbers(others, code))
        + f" For categories, write C({code})."
    )
    if len(levels) > _FEW_LEVELS:
        raise DataError(message)
    warn(f"{message} It is fitted as categories.")


def _to_numbers(others: list[Any], code: str) -> str:
    if all(map(is_missing_mark, others)):
        return f"For numbers, write as.numeric({code})."
    return (
        "For numbers, replace those, or make them missing with "
        'pd.to_numeric(column, errors="coerce").'
    )


def _categorical(variable: Variable, value: Categories, levels: Index) -> Factor:
    name = variable.name
    if len(levels) == 1:
        raise DataError(
            f"The covariate {name!r} is constant: every usable row has {listed(levels)}. "
            "Leave it out; the model already has an intercept."
        )
    try:
        labels = value.arranged(seen := levels.tolist())
        levels = levels if labels == seen else levels.take(list(map(seen.index, labels)))
        contrasts = _contrasts(value.contrasts, labels)
        matrix = np.array(contrasts.get_coding_matrix(labels), dtype=float)
        fields = contrasts.get_coding_column_names(labels)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{name!r} cannot be coded: {error} Its levels are {listed(levels, 10)}."
        ) from None
    template = contrasts.get_factor_format(labels)
    names = tuple(template.format(name=name, field=field) for field in fields)
    return Factor(variable, names, tuple(f"{name}[{label}]" for label in labels), levels, matrix)


def _contrasts(given: Any, labels: list[Any]) -> Contrasts:
    given = given() if callable(given) else given
    if given is None:
        return TreatmentContrasts()
    if isinstance(given, Baseline):
        given = given.contrasts(labels)
    if isinstance(given, TreatmentContrasts):
        place = find_level(given.base, labels)
        return given if place is None else type(given)(labels[place])
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def _match_levels(column: Column, levels: Index, name: str, takes_unseen: bool) -> Array:
    labels = read_labels(column, name)
    known = {canonical(level): code for code, level in enumerate(levels.tolist())}
    matches = [known.get(value, -1) for value in labels.values.tolist()]
    codes: Array = np.array([*matches, -1])[labels.codes]
    if takes_unseen:
        find_labels(levels, labels.values.rename(name))  # This warns of "7" given for 7.
    elif (unseen := codes < 0).any():
        value = plain(column.iloc[int(unseen.argmax())])
        raise DataError(
            f"{name!r} has levels that the fit did not see, such as {value!r}, in "
            f"{locate(unseen, column.index)}. The fitted levels are {listed(levels, 10)}."
            + (suggest(value, known) if isinstance(value, str) else "")
        )
    return codes
