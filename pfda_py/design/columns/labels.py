"""Columns of labels: subject ids and the levels of a category."""

import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pfda_py.arrays import Array
from pfda_py.design.columns.repairs import canonical, distinct
from pfda_py.design.columns.table import Column, Index, listed
from pfda_py.errors import DataError, warn

_OVERLOOKED = re.compile(
    r"""\x1b\[[\d;]*m | </?(?:b|i|u|p|br|em|strong|span|div)\b[^<>]*> | &nbsp;
      | [\x00-\x08\x7f\xad\u200b-\u200f\u2060\ufeff] | (?<!\d)\s | \s(?!\d)""",
    re.VERBOSE,
)
_EMPHASIS = re.compile(r"([*_`]{1,3})([^\W_].*?)\1")
_DIGITS = re.compile(r"(?<![^:])\s*0*(\d+?)(\.0*)?\s*(?![^:])")


@dataclass(frozen=True)
class Labels:
    """A column of labels. `codes` has each row's position in `values`, or -1 if it is missing."""

    codes: Array
    values: Index

    def take(self, rows: Array) -> "Labels":
        """Keep the rows of a boolean mask, and the values that they still use."""
        if rows.all():
            return self
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.values) + 1)[1:]
        return Labels(codes, self.values).select(np.flatnonzero(used))

    def select(self, positions: Array) -> "Labels":
        """Keep these values in this order. Rows with any other become missing."""
        recoded = np.full(len(self.values) + 1, -1, dtype=np.intp)
        recoded[positions] = np.arange(len(positions))
        return Labels(recoded[self.codes], self.values[positions])


def factorize(column: Column, name: str) -> tuple[Array, Index]:
    """Return codes, and the distinct values in a plain index."""
    try:
        codes, found = distinct(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} must hold one value in each row, not lists or arrays. "
            "DataFrame.explode gives each value a row."
        ) from None
    values: Index = pd.Index(found, dtype=found.dtype)
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind == "O":
        values = pd.Index(values.tolist(), tupleize_cols=False)
    return codes.astype(np.intp, copy=False), values


def read_labels(column: Column, name: str, *, declared_order: bool = False) -> Labels:
    """Read labels, sorted or in a categorical's declared order. Blank text is missing."""
    labels = Labels(*factorize(column, name))
    values = labels.values
    order = np.arange(len(values))
    if declared_order and isinstance(column.dtype, pd.CategoricalDtype):
        order = column.dtype.categories.get_indexer(values).argsort()
    elif not values.is_monotonic_increasing:
        with suppress(TypeError):
            mixed = values.inferred_type.startswith("mixed")
            order = values.astype(str).argsort() if mixed else values.argsort()
    absent: Array = np.asarray(values.isna())
    if values.dtype.kind == "O":
        absent = absent | np.array([not str(value).strip() for value in values.tolist()], bool)
    if absent.any() or (np.diff(order) < 0).any():
        return labels.select(order[~absent[order]])
    return labels


def read_subjects(column: Column, name: str) -> Labels:
    """Read subject ids, sorted and named after their column."""
    labels = read_labels(column, name)
    _warn_of_rounding(labels.values, name)
    return Labels(labels.codes, labels.values.rename(name))


def locate_labels(known: Index, wanted: Index) -> Array:
    """The position in `known` of each of `wanted`, or -1 if it is not there."""
    places = known.get_indexer(wanted)
    if known.dtype.kind == "O" and (places < 0).any():
        # A saved fit may hold labels that were not decoded or composed.
        composed = pd.Index(list(map(canonical, known.tolist())), tupleize_cols=False)
        places = composed.get_indexer(wanted) if composed.is_unique else places
    return places


def find_labels(known: Index, wanted: Index) -> Array:
    """Like `locate_labels`, but warn of a new label that matches a known one except in type."""
    places = locate_labels(known, wanted)
    if (places < 0).any() and "O" in (known.dtype.kind, wanted.dtype.kind):
        _warn_of_other_type(known, wanted[places < 0][:100])
    return places


def fold(label: object) -> str:
    """Return a label without its letter case and outer spaces."""
    return str(canonical(label)).strip().casefold()


def warn_of_lookalikes(values: Index, name: str, noun: str) -> None:
    """Warn of labels that are probably one label typed in two ways."""
    if values.dtype.kind != "O" or not (sets := lookalikes(values.tolist())):
        return
    alike = [value for group in sets for value in group]
    cure = '.astype("string").str.strip().str.lower()'
    if len({str(value).strip().lower() for value in alike}) > len(sets):
        swaps = [(v, min(g, key=lambda v: len(ascii(v)))) for g in sets for v in g]
        cure = f".map(lambda v: {dict([(a, b) for a, b in swaps if a != b][:6])}.get(v, v))"
    warn(
        f"{name!r} has {noun} that differ only by case, outer spaces, type or stray marks: "
        f"{listed(alike, 6)}. They are kept apart. To merge them, use {cure}."
    )


def lookalikes(labels: list[object]) -> list[list[object]]:
    """The groups of labels that differ only in case, spacing, markup or a trailing note."""
    forms = list(map(_normalised, labels))
    known = set(forms)
    for i, label in enumerate(labels):
        if isinstance(label, str) and not label.isprintable():
            head = _normalised(re.split(r"[\t\r\n]", label)[0])
            forms[i] = head if head in known else forms[i]
    if len(set(forms)) == len(labels):
        return []
    groups = defaultdict(list)
    for form, label in zip(forms, labels, strict=True):
        groups[form].append(label)
    return [group for group in groups.values() if len(group) > 1]


def _normalised(label: object) -> str:
    """A label without its case, invisible characters, markup, spaces and final punctuation."""
    text = str(label)
    if text.isascii() and text.isalnum():
        return text.lower()
    bare = _OVERLOOKED.sub("", unicodedata.normalize("NFKC", text))
    if emphasised := _EMPHASIS.fullmatch(bare):
        bare = emphasised[2]
    return bare.rstrip(".,;").casefold() or text


def _warn_of_other_type(known: Index, unknown: Index) -> None:
    """Warn of a new label that is a known one in another type, such as 7 for "7" or "007"."""
    keys = {_DIGITS.sub(r"\1", str(value)): value for value in unknown.tolist()}
    for label in known.tolist() if any(key[-1:].isdigit() for key in keys) else ():
        value = keys.get(_DIGITS.sub(r"\1", str(label)))
        if value is not None and (
            isinstance(value, str) != isinstance(label, str) or ":" in str(value)
        ):
            warn(
                f"{unknown.name} {value!r} is taken for a new subject or group, though a known "
                f"one is written the same: {label!r}. One is text, the other a number: give both "
                "one type, as by reading each file with dtype=str for that column."
            )
            return


def _warn_of_rounding(ids: Index, name: str) -> None:
    if ids.dtype.kind != "f" or not len(ids):
        return
    bits, largest = np.finfo(ids.to_numpy().dtype).nmant + 1, float(np.abs(ids.to_numpy()).max())
    if 2.0**bits <= largest < np.inf:
        warn(
            f"{name!r} holds floats as large as {largest:.0f}. Above 2**{bits} floats skip whole "
            "numbers, so different ids may have merged. Read them as text, as in "
            f"pd.read_csv(file, dtype={{{name!r}: str}})."
        )
