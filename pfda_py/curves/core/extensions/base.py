"""What the core asks of an extension of the curve model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from pfda_py.arrays import Array

# The precision of a weak normal prior, which keeps an effect finite if the data do not.
RIDGE = 0.02


@dataclass(frozen=True)
class Extension(ABC):
    """Its own parameters end `Parameters.shape`, and its data are `Observations.baseline`."""

    @property
    @abstractmethod
    def roughness(self) -> Array:
        """The diagonal of each self-tuned penalty: (penalties, its own parameters)."""

    @abstractmethod
    def chunk(self, structure: Any, bands: Any, subjects: Any) -> Any:
        """The kind of `Chunk` that fits it."""

    @property
    def size(self) -> int:
        return self.roughness.shape[1]
