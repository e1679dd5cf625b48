"""Subjects that are identified by one column or by several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfda_py.design.columns.labels import Labels, read_subjects
from pfda_py.design.columns.repairs import canonical
from pfda_py.design.columns.table import Index, Table, plain


def read_ids(table: Table, names: Sequence[str]) -> Labels:
    """Read each row's subject. Several columns give text ids such as ``A:7``, in their order."""
    parts = [read_subjects(table[name], name) for name in names]
    if len(parts) == 1:
        return parts[0]
    rows = np.flatnonzero(np.logical_and.reduce([part.codes >= 0 for part in parts]))
    joint = np.zeros(len(rows), np.int64)
    for part in parts:
        joint = pd.factorize(joint * len(part.values) + part.codes[rows], sort=True)[0]
    examples = np.empty(joint.max(initial=-1) + 1, np.intp)
    examples[joint] = rows
    texts = [np.array(list(map(_spelt, p.values.tolist())), object) for p in parts]
    pieces = [text[part.codes[examples]] for text, part in zip(texts, parts, strict=True)]
    merged, ids = pd.Index(list(map(":".join, zip(*pieces, strict=True)))).factorize()
    codes = np.full(len(table.index), -1, np.intp)
    codes[rows] = merged[joint]
    return Labels(codes, pd.Index(ids, name=":".join(names)))


def wanted_ids(subjects: Any, n_columns: int) -> Index:
    """Read an id or a list of ids. With several columns, an id may be a tuple of their values."""
    one = not pd.api.types.is_list_like(subjects)
    if n_columns == 1:
        return pd.Index(list(map(canonical, [subjects] if one else subjects)))
    if isinstance(subjects, tuple) and len(subjects) == n_columns:
        one = not all(isinstance(each, tuple) or ":" in str(each) for each in subjects)
    return pd.Index([_joined(each) for each in ([subjects] if one else subjects)])


def _joined(id_: Any) -> Any:
    return ":".join(map(_spelt, id_)) if isinstance(id_, tuple | list) else canonical(id_)


def _spelt(value: Any) -> str:
    """One part of a joint id as text: 7.0 becomes 7, and text with a colon is quoted."""
    value = canonical(plain(value))
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return repr(text) if ":" in text else text
