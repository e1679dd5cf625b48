"""The functions of a formula that make categories, and how text is matched with numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pfda_py.checks import whole_number
from pfda_py.errors import warn

MAX_LEVELS = 1_000
_TRUTHS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


@dataclass(frozen=True)
class Categories:
    """What ``C()`` returns: `values` to be read as labels, with any `contrasts` and `levels`.

    `references` are the levels that ``relevel()`` has moved to the front, one after another.
    """

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    references: tuple[Any, ...] = ()

    def arranged(self, seen: list[Any]) -> list[Any]:
        """The labels that were `seen`, in the order that the formula asks for."""
        labels = list(seen)
        if self.levels is not None:
            places = dict.fromkeys(find_level(level, seen) for level in self.levels)
            if extra := [label for i, label in enumerate(seen) if i not in places]:
                raise ValueError(f"`levels` leaves out {', '.join(map(repr, extra[:5]))}.")
            labels = [seen[i] for i in places if i is not None]
        for reference in self.references:
            labels.insert(0, labels.pop(_reference("relevel", reference, labels)))
        return labels


@dataclass(frozen=True)
class Baseline:
    """The arguments `n` and `base` of ``contr.treatment`` or ``contr.SAS``: its `name` ends so."""

    name: str
    n: Any = None
    base: Any = None

    def contrasts(self, labels: list[Any]) -> Any:
        """R's `n` counts the levels. Alone, it may also name the reference, as in formulaic."""
        call, place = f"contr.{self.name}", -1 if self.name == "SAS" else 0
        named = None if self.n is None or self.base is not None else find_level(self.n, labels)
        if named is not None:
            if self.n == len(labels) and labels[named] != labels[place]:
                _warn_of_reference(call, self.n, labels[named], labels[place])
            place = named
        elif self.n not in (None, len(labels)):
            raise ValueError(f"{self.n!r} is neither a level nor the number of levels.")
        elif self.base is not None:
            by_place = self.n is not None and _is_place(self.base, labels)
            place = int(self.base) - 1 if by_place else _reference(call, self.base, labels)
        return TRANSFORMS["Treatment"](labels[place])


def as_number(value: Any) -> Any:
    """The number or truth value that text spells; anything else as it is."""
    try:
        return float(_TRUTHS.get(value, value)) if isinstance(value, str) else value
    except ValueError:
        return value


def find_level(wanted: Any, labels: list[Any]) -> int | None:
    """The place of a level. As in R, "4" finds the number 4, and 4 the text "4"."""
    if wanted in labels:
        return labels.index(wanted)
    for place, label in enumerate(labels):
        other_kind = isinstance(label, str) != isinstance(wanted, str)
        if other_kind and as_number(label) == as_number(wanted):
            return place
    return None


def _is_place(value: Any, labels: list[Any]) -> bool:
    return not isinstance(value, bool) and value in range(1, len(labels) + 1)


def _reference(call: str, wanted: Any, labels: list[Any]) -> int:
    """The place of the level that is named or, failing that, counted as R counts it."""
    named = find_level(wanted, labels)
    counted = int(wanted) - 1 if _is_place(wanted, labels) else named
    if counted is None:
        raise ValueError(f"{wanted!r} is not a level.")
    if named is not None and named != counted:
        _warn_of_reference(call, wanted, labels[named], labels[counted])
    return counted if named is None else named


def _warn_of_reference(call: str, given: Any, ours: Any, in_r: Any) -> None:
    warn(
        f"{call}() takes {given!r} for the label of the reference level. R counts levels there, "
        f"and would compare with {in_r!r}. Say which you mean, in quotes: "
        f'relevel(..., ref="{ours}") or relevel(..., ref="{in_r}").'
    )


def counting(contrasts: Callable[..., Any]) -> Callable[..., Any]:
    """Let contrasts be given the number of levels, as in R's ``contr.sum(3)``."""

    def call(*arguments: Any, n: Any = None, **options: Any) -> Any:
        if n is None and arguments and type(arguments[0]) is int:
            n, arguments = arguments[0], arguments[1:]
        coding = contrasts(*arguments, **options)
        return coding if n is None else coding.get_coding_matrix(list(range(n))).to_numpy()

    return call


def categories(
    values: Any, contrasts: Any = None, *, levels: Any = None, base: Any = None
) -> Categories:
    """``C()``. What an inner call has settled stays, unless this one settles it again."""
    if levels is not None and not pd.api.types.is_list_like(levels):
        raise TypeError("`levels` must be a list")
    found = values if isinstance(values, Categories) else Categories(values)
    if base is not None:
        given = contrasts() if callable(contrasts) else contrasts or Baseline("treatment")
        if not isinstance(given, Baseline):
            raise TypeError("`base` goes with contr.treatment")
        contrasts = replace(given, base=base)
    if levels is not None:
        found = replace(found, levels=levels, references=())
    return found if contrasts is None else replace(found, contrasts=contrasts)


def factor(values: Any, levels: Any = None, labels: Any = None) -> Categories:
    """R's ``factor()``. `labels` rename the `levels`."""
    found = categories(values, levels=levels)
    if labels is None:
        return found
    if levels is None or len(levels) != len(labels):
        raise ValueError(
            "`labels` needs as many `levels`, as in levels=c(0, 1), labels=c('a', 'b')"
        )
    return Categories(np.array(labels, object)[_places(found.values, list(levels))], None, labels)


def relevel(values: Any, ref: Any) -> Categories:
    """R's ``relevel()``, which also returns to treatment contrasts."""
    found = categories(values)
    return replace(found, contrasts=None, references=(*found.references, ref))


def cells(*columns: Any) -> Categories:
    """R's ``interaction()``: a level for each combination, named like "B:m"."""
    parts = [pd.Series(categories(each).values) for each in columns]
    labels = [
        part.map(lambda v: f"{v:g}" if isinstance(v, float) else str(v).strip()) for part in parts
    ]
    return Categories(pd.Series(list(map(":".join, zip(*labels, strict=True))), parts[0].index))


def as_integer(values: Any, _state: Any = None) -> Any:
    """R's ``as.integer()``: the place of each category among the levels; numbers rounded to 0."""
    found = categories(values)
    column = pd.Series(found.values)
    if not _state:
        _state["levels"] = None
        if found is values or isinstance(column.dtype, pd.CategoricalDtype):
            coded = column.astype("category")
            coded = coded.cat.remove_unused_categories() if found is values else coded
            seen, given = (
                coded.cat.categories.tolist(),
                () if found.levels is None else found.levels,
            )
            seen += [each for each in given if find_level(each, seen) is None]
            _state["levels"] = found.arranged(seen)
    if _state["levels"] is None:
        return np.trunc(column.astype(float))
    return _places(column, _state["levels"]) + 1.0


def _places(values: Any, levels: list[Any]) -> Any:
    codes, seen = pd.factorize(pd.Series(values))
    places = [find_level(label, levels) for label in seen.tolist()]
    if None in places:
        raise ValueError(f"{seen.tolist()[places.index(None)]!r} is not among the levels")
    return np.array(places, dtype=int)[codes]


def cut(
    values: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    _state: Any = None,
) -> Any:
    """R's ``cut()``. A value outside the breaks is refused, where R would lose its row."""
    values = np.asarray(values, dtype=float)
    if "breaks" not in _state:
        _state["breaks"] = _breaks(values, breaks)
    ends = _state["breaks"]
    codes = np.searchsorted(ends, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == ends[0 if right else -1]] = 0 if right else len(ends) - 2
    if (outside := (codes < 0) | (codes > len(ends) - 2)).any():
        at_end = np.isin(values[outside], ends).all()
        raise ValueError(
            f"{outside.sum()} value(s), such as {values[outside][0]:g}, lie in no interval. "
            + ("Add include.lowest=TRUE." if at_end else "Let the breaks run from -Inf to Inf.")
        )
    if labels is False:
        return codes + 1.0
    names = _intervals(ends, include_lowest, right, dig_lab) if labels is None else list(labels)
    if len(names) != len(ends) - 1:
        raise ValueError(f"there are {len(ends) - 1} intervals, but {len(names)} labels")
    return Categories(np.array(names, dtype=object)[codes], None, names)


def _breaks(values: Any, breaks: Any) -> list[float]:
    """A count gives equal intervals, whose outer ends move out by a thousandth of the range."""
    if np.size(breaks) > 1:
        ends = np.sort(np.asarray(breaks, dtype=float))
    else:
        count = whole_number("breaks", np.ravel(breaks)[0].item(), 2, MAX_LEVELS)
        ends = np.linspace(values.min(), values.max(), count + 1)
        ends[[0, -1]] += np.ptp(values) * np.array([-1e-3, 1e-3])
    if not (np.diff(ends) > 0).all():
        raise ValueError("the breaks must differ from each other")
    return list(ends.tolist())


def _intervals(ends: list[float], include_lowest: bool, right: bool, digits: int) -> list[str]:
    """Names such as "(20,40]", with as many digits as tell the ends apart."""
    while len(set(texts := [f"{end:.{digits}g}".replace("inf", "Inf") for end in ends])) < len(
        ends
    ):
        digits += 1
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if include_lowest:
        closed = 0 if right else -1
        names[closed] = f"[{names[closed][1:-1]}]"
    return names
