"""Values of rows that Dask takes for columns of their own frame.

Dask joins two unrelated collections by index, which mixes up the rows that share a label. It pairs
partitions only if one is a blockwise expression of the other, so `_OfRows` is such an expression,
and becomes the two shuffles only when the graph is built. A frame may come in another order each
time it is computed, so the values find their rows by content and not by place.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import uuid4

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.dask_expr import new_collection
from dask.dataframe.dask_expr._expr import Blockwise, Expr, Head, Tail

from pfda_py.arrays import Array
from pfda_py.curves.remote.partitions import PART, Partitions, by_subject, dealt, mapped
from pfda_py.errors import DataError

_KEY, _FOUND = "__pfda_key", "__pfda_found"


def by_row(frame: Any, function: Callable[..., Any], example: Any, *others: Partitions) -> Any:
    """Values of the rows of `frame`, in its partitions and order and under its index.

    `function` takes rows with a plain index, and the partition of each of the `others` that holds
    their subjects. It returns a Series or frame like `example` for some of those rows, or None.
    """
    tables = [dd.from_delayed(each.reachable, each.meta, verify_meta=False) for each in others]
    meta = example.iloc[:0].set_axis(frame._meta.index)
    plan = _Plan(function, meta, others[0].subject, tables, uuid4().hex)
    return new_collection(_OfRows(frame.expr, plan))


@dataclass(frozen=True)
class _Plan:
    """How the values are computed.

    Attributes
    ----------
    function, meta : what gives the values, and an empty result.
    subject : the columns that name a subject.
    tables : the function's further arguments, as Dask frames that are dealt out by subject.
    token : what Dask knows the plan by.
    padded : whether a row without a value gets NaN in a partition whose labels repeat.
    """

    function: Callable[..., Any]
    meta: Any
    subject: tuple[str, ...]
    tables: list[Any]
    token: str
    padded: bool = False

    def __dask_tokenize__(self) -> tuple[str, bool]:
        return self.token, self.padded

    def values_of(self, frame: Any) -> Any:
        token, width = self.token, len(pd.DataFrame(self.meta).columns)
        keyed = mapped(_keyed, token, frame)
        rows = by_subject(keyed, self.subject, self.tables[0].npartitions, token)
        answers = mapped(partial(_answers, self.function, width), token, rows, *self.tables)
        back = dealt(answers, PART, len(frame.divisions) - 1)
        place = partial(_placed, self.meta, self.padded)
        return mapped(place, f"{token}{self.padded}", frame, back)


class _OfRows(Blockwise):
    """The values that a `plan` gives for the rows of a `frame`."""

    _parameters = ["frame", "plan"]  # noqa: RUF012

    @property
    def _meta(self) -> Any:
        return self.plan.meta

    def _lower(self) -> Any:
        return self.plan.values_of(new_collection(self.frame)).expr

    def _simplify_up(self, parent: Any, dependents: Any) -> Any:
        """Keep the values in step with the rows that they are put beside."""
        if not _is_combined(self, dependents):
            return None
        # pandas pairs rows whose labels repeat only if none is left out.
        plan = replace(self.plan, padded=True)
        if isinstance(parent, Head | Tail):
            # Dask finds the ends of a sorted frame by a short cut, which orders ties otherwise.
            return _OfRows(parent.substitute(self, self.frame), plan)
        return None if self.plan.padded else parent.substitute(self, _OfRows(self.frame, plan))


def _is_combined(expression: Any, dependents: Any) -> bool:
    """Whether its rows, or what is computed from them, are put beside other rows."""
    users = (reference() for reference in dependents.get(expression._name, ()))
    return any(
        sum(each.ndim > 0 for each in user.dependencies()) > 1 or _is_combined(user, dependents)
        for user in users
        if isinstance(user, Expr) and user.ndim
    )


def _contents(part: pd.DataFrame) -> Array:
    """A hash of each row. An index without a name is not read by any formula."""
    named = part.index.name is not None
    return pd.util.hash_pandas_object(part, index=named, categorize=False).to_numpy()


def _keyed(part: pd.DataFrame) -> pd.DataFrame:
    return part.assign(**{_KEY: _contents(part)})


def _answers(function: Callable[..., Any], width: int, part: pd.DataFrame, *others: Any) -> Any:
    plain = part.reset_index(drop=part.index.name in (None, *part.columns))
    values, found = np.full((len(part), width), np.nan), np.zeros(len(part), bool)
    if len(part) and (own := function(plain, *others)) is not None:
        values[own.index], found[own.index] = own.to_numpy(float).reshape(-1, width), True
    columns = {str(j): column for j, column in enumerate(values.T)}
    return part[[PART, _KEY]].reset_index(drop=True).assign(**columns, **{_FOUND: found})


def _placed(meta: Any, padded: bool, part: pd.DataFrame, answers: pd.DataFrame) -> Any:
    answers = answers.drop_duplicates(_KEY).set_index(_KEY)
    places = answers.index.get_indexer(pd.Index(_contents(part)))
    if (places < 0).any():
        raise DataError("The Dask frame has other rows each time it is computed. Persist it first.")
    values = answers.iloc[places].set_axis(part.index)
    found = values.pop(_FOUND).to_numpy()
    if part.index.is_unique or not padded:
        values = values[found]
    if meta.ndim == 1:
        return values.iloc[:, 0].rename(meta.name)
    return values.set_axis(meta.columns, axis=1)
