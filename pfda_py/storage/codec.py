"""A tree of the schema's records as JSON, with its arrays kept beside it."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pfda_py.arrays import Array
from pfda_py.formula import Expression
from pfda_py.storage import labels
from pfda_py.storage.checks import check_record, check_stated
from pfda_py.storage.legacy.upgrades import upgraded
from pfda_py.storage.scalars import read_scalar, write_scalar
from pfda_py.storage.schema import attributes, class_named, name_of


class Writer:
    """Collects `records` and `arrays`. One that is used in several places is written once."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: list[Array] = []
        self._written: dict[int, tuple[Any, dict[str, int]]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) in self._written:
            return self._written[id(value)][1]
        if isinstance(value, np.ndarray):
            return self._keep(value, "array", self.arrays, value)
        if is_dataclass(value) and (name := name_of(type(value))):
            parts = {key: self(getattr(value, own)) for key, own in attributes(name).items()}
            record = {"class": name, "fields": parts}
            return self._keep(value, "record", self.records, record)
        if isinstance(value, pd.Index | pd.DataFrame):
            return {"pandas": self(labels.flatten(value))}
        if isinstance(value, csr_array):
            return {"sparse": self((value.data, value.indices, value.indptr, value.shape))}
        if isinstance(value, tuple):
            return list(map(self, value))
        if isinstance(value, list):
            return {"list": list(map(self, value))}
        if isinstance(value, dict):
            return {"dict": {key: self(item) for key, item in value.items()}}
        return write_scalar(value)

    def _keep(self, value: Any, kind: str, store: list[Any], item: Any) -> dict[str, int]:
        store.append(item)
        # Holding the value keeps its id from being reused.
        self._written[id(value)] = value, {kind: len(store) - 1}
        return self._written[id(value)][1]


class Reader:
    """Rebuilds what a `Writer` wrote. It makes only the classes that the schema lists."""

    def __init__(
        self,
        records: list[dict[str, Any]],
        array: Callable[[int], Array],
        context: Mapping[str, Any],
        version: int,
    ) -> None:
        self._array, self._context, self._version = array, context, version
        self._records: list[Any] = []
        for record in records:
            self._records.append(self._build(record["class"], record["fields"]))

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self, value))
        if not isinstance(value, dict):
            return value
        ((kind, body),) = value.items()
        if kind == "array":
            return self._array(body)
        if kind == "record":
            return self._records[body]
        if kind == "pandas":
            return labels.restore(self(body))
        if kind == "sparse":
            *arrays, shape = self(body)
            matrix = csr_array(tuple(arrays), shape)
            matrix.check_format(full_check=True)
            return matrix
        if kind == "list":
            return list(map(self, body))
        if kind == "dict":
            return {key: self(item) for key, item in body.items()}
        return read_scalar(kind, body)

    def _build(self, name: str, written: dict[str, Any]) -> Any:
        kind = class_named(name)
        parts = upgraded(self._version, name, {key: self(value) for key, value in written.items()})
        check_stated(name, parts)
        parts = {attributes(name)[key]: value for key, value in parts.items()}
        # The caller's functions are not saved, and `load` is given them again.
        if any(field.name == "context" for field in fields(kind)):
            parts["context"] = dict(self._context)
        record = kind(**parts)
        check_record(name, record)
        if isinstance(record, Expression):
            # Parsing refuses whatever a formula may not hold.
            _ = record.syntax
        return record
