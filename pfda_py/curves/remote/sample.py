"""A sample whose chunks stay on Dask's workers."""

import pickle
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import add, attrgetter
from typing import Any

import dask
import pandas as pd

from pfda_py.curves.core.chunks import Chunk
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.sample import Sample
from pfda_py.curves.core.structure import Structure
from pfda_py.curves.model import CurveModel
from pfda_py.curves.remote.partitions import tasks
from pfda_py.design import Design
from pfda_py.design.curves.build import reread

OfChunk = Callable[[Chunk], Any]


@dataclass(frozen=True)
class Shard:
    """One partition's `sample`, and what the last change to it `returned`."""

    sample: Sample
    returned: tuple[Any, ...] = ()

    @classmethod
    def of(cls, model: CurveModel, frame: pd.DataFrame) -> "Shard":
        design = reread(model.encoding, model.driver, frame)
        assert design is not None
        return cls(Sample(model.structure, model.fitted_observations(design)))

    def changed(self, function: OfChunk) -> "Shard":
        """A copy, so that Dask can replay the changes if a worker is lost."""
        sample = copy(self.sample)
        sample.chunks = [chunk.copy() for chunk in sample.chunks]
        return Shard(sample, tuple(sample.each(function)))

    def __sizeof__(self) -> int:
        """The bytes of its arrays, by which Dask decides when to spill to disk."""
        sizes: list[int] = []
        pickle.dumps(
            self.sample.chunks, 5, buffer_callback=lambda buffer: sizes.append(buffer.raw().nbytes)
        )
        return sum(sizes)


class RemoteSample(Sample):
    """`observations` are the client's share; `shards` are lazy, and are computed here."""

    is_whole = False

    def __init__(self, structure: Structure, observations: Observations, shards: list[Any]) -> None:
        self._begin(structure, observations, 1)
        self._shards = list(dask.persist(*shards))
        totals = self._gather(attrgetter("sample.counted", "sample.weighted"))
        self.counted, self.weighted = (reduce(add, each) for each in zip(*totals, strict=True))

    @classmethod
    def of(cls, frames: list[Any], share: Design, model: CurveModel) -> "RemoteSample":
        """From lazy partitions that have usable rows, and the share that the client holds."""
        shards = tasks(partial(Shard.of, model), frames)
        return cls(model.structure, model.fitted_observations(share), shards)

    def each(self, function: OfChunk) -> Iterator[Any]:
        for shard in tasks(lambda shard: list(shard.sample.each(function)), self._shards):
            yield from shard.compute()

    def total(self, function: OfChunk) -> Any:
        return reduce(add, self._gather(lambda shard: shard.sample.total(function)))

    def change(self, function: OfChunk) -> list[Any]:
        # In place, because views of this sample share the list.
        self._shards[:] = dask.persist(*tasks(lambda shard: shard.changed(function), self._shards))
        return list(chain(*self._gather(attrgetter("returned"))))

    def derived(self, structure: Structure, response: int | None = None) -> Sample:
        shards = tasks(lambda shard: Shard(shard.sample.derived(structure, response)), self._shards)
        rows = self.observations if response is None else self.observations.alone(response)
        return RemoteSample(structure, rows, shards)

    def _gather(self, function: Callable[[Shard], Any]) -> tuple[Any, ...]:
        return dask.compute(*tasks(function, self._shards))
