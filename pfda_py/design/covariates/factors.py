"""The columns that one covariate variable contributes: numbers, or a coding of its levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from pfda_py.arrays import Array
from pfda_py.design.columns.labels import read_labels, warn_of_lookalikes
from pfda_py.design.columns.numbers import (
    check_finite,
    is_number,
    is_text,
    likely_cause,
    mostly_numbers,
    read_numbers,
)
from pfda_py.design.columns.table import Column, Index, listed, locate, plain
from pfda_py.design.columns.variable import Variable
from pfda_py.errors import DataError, suggest, warn
from pfda_py.formula.functions import Categories

MAX_LEVELS = 1_000
_FEW_LEVELS = 10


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
    """

    variable: Variable
    names: tuple[str, ...]
    full_names: tuple[str, ...]
    levels: "pd.Index[Any] | None" = None
    contrasts: Array | None = None

    @property
    def spans_constant(self) -> bool:
        """Whether the full columns add up to a constant."""
        return self.names != self.full_names

    def read(self, value: Any) -> Array:
        """Return level codes, shape (n,), or else numbers, shape (n, len(full_names))."""
        name = self.variable.name
        if isinstance(value, Categories):
            value = value.values
        if self.levels is not None:
            return _match_levels(value, self.levels, name)
        numbers = value.to_numpy() if value.ndim == 2 else read_numbers(value, name)[:, None]
        check_finite(numbers, name, value.index)
        if numbers.shape[1] != len(self.full_names):
            raise DataError(f"{name!r} gives another number of columns than it did in the fit.")
        return np.asarray(numbers)

    def columns(self, values: Array, *, full: bool) -> Array:
        """Expand what `read` returned to the columns of `full_names` or of `names`."""
        if self.contrasts is None:
            return values if full or not self.spans_constant else values[:, 1:]
        coding = np.eye(len(self.contrasts)) if full else self.contrasts
        return np.asarray(coding[values])


def learn_factor(variable: Variable, value: Any) -> Factor:
    """Decide how to code a variable from its values in the fitted rows."""
    name = variable.name
    if isinstance(value, Categories):
        return _categorical(variable, value, _levels(value.values, name))
    if isinstance(value, pd.DataFrame):
        names = tuple(f"{name}[{label}]" for label in value.columns)
        spans = value.shape[1] > 1 and np.allclose(value.to_numpy().sum(axis=1), 1, 0, 1e-10)
        return Factor(variable, names[1:] if spans else names, names)
    if not is_text(value):
        return Factor(variable, (name,), (name,))
    levels = _levels(value, name, undeclared=not isinstance(value.dtype, pd.CategoricalDtype))
    return _categorical(variable, Categories(value), levels)


def _levels(column: Column, name: str, *, undeclared: bool = False) -> Index:
    levels = read_labels(column, name, declared_order=True).values
    if undeclared:
        _check_not_numbers(levels.tolist(), name)
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The covariate {name!r} has {len(levels):,} levels; the limit is {MAX_LEVELS:,}. "
            "Merge levels, or give it as numbers."
        )
    warn_of_lookalikes(levels, name, "levels")
    return levels


def _check_not_numbers(levels: list[Any], name: str) -> None:
    """Speak up when text that would become categories is mostly numbers."""
    if not (numeric := mostly_numbers(levels)):
        return
    others = [level for level in levels if not is_number(level)]
    cause = next(filter(None, map(likely_cause, others)), None)
    message = (
        f"The covariate {name!r} is text, but mostly looks like numbers: {listed(numeric, 3)}. "
        + (f"Not plain numbers: {listed(others, 3)}. " if others else "")
        + (cause or "For numbers, convert it with pd.to_numeric.")
        + f" For categories, write C({name})."
    )
    if len(levels) > _FEW_LEVELS:
        raise DataError(message)
    warn(f"{message} It is fitted as categories.")


def _categorical(variable: Variable, value: Categories, levels: Index) -> Factor:
    name = variable.name
    if len(levels) == 1:
        raise DataError(
            f"The covariate {name!r} is constant: every usable row has {listed(levels)}. "
            "Leave it out; the model already has an intercept."
        )
    try:
        levels = levels if value.levels is None else _in_given_order(levels, value.levels)
        labels = levels.tolist()
        contrasts = _contrasts(value.contrasts)
        matrix = np.array(contrasts.get_coding_matrix(labels), dtype=float)
        fields = contrasts.get_coding_column_names(labels)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{name!r} cannot be coded: {error} Its levels are {listed(levels, 10)}."
        ) from None
    template = contrasts.get_factor_format(labels)
    names = tuple(template.format(name=name, field=field) for field in fields)
    return Factor(variable, names, tuple(f"{name}[{label}]" for label in labels), levels, matrix)


def _in_given_order(seen: Index, given: Any) -> Index:
    ordered: Index = pd.Index(given).unique()
    if len(extra := seen[~seen.isin(ordered)]):
        raise ValueError(f"`levels` leaves out {listed(extra)}.")
    return ordered.take(np.flatnonzero(ordered.isin(seen)))


def _contrasts(given: Any) -> Contrasts:
    if given is None:
        return TreatmentContrasts()
    if callable(given):
        given = given()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def _match_levels(column: Column, levels: Index, name: str) -> Array:
    labels = read_labels(column, name)
    known = {level: code for code, level in enumerate(levels.tolist())}
    matches = [known.get(value, -1) for value in labels.values.tolist()]
    codes: Array = np.array([*matches, -1])[labels.codes]
    if (unseen := codes < 0).any():
        value = plain(column.iloc[int(unseen.argmax())])
        raise DataError(
            f"{name!r} has levels that the fit did not see, such as {value!r}, in "
            f"{locate(unseen, column.index)}. The fitted levels are {listed(levels, 10)}."
            + (suggest(value, known) if isinstance(value, str) else "")
        )
    return codes
