"""What the core asks of a family. Each answer is for a *level* that is normal.

A row's level is its subject's curve plus the covariates' effects, without any error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from pfda_py.arrays import Array

OFFSET, LOWER, UPPER = range(3)

Matched = tuple[Array, Array, Callable[[], Array]]


@dataclass(frozen=True)
class Seen:
    """One response's rows, with the values of its family's own parameters.

    Attributes
    ----------
    extras : (rows, 3), each row's `OFFSET` of the level, and its `LOWER` and `UPPER` limit.
    variance : that of the errors; 1 for a discrete response.
    shape : the family's part of `Parameters.shape`.
    """

    values: Array
    extras: Array
    variance: float
    shape: Array

    @classmethod
    def bare(cls, values: Array, shape: Array) -> "Seen":
        """Discrete rows, for levels that hold their offsets."""
        return cls(values, np.zeros((1, 3)), 1.0, shape)

    @property
    def offset(self) -> Array:
        return self.extras[:, OFFSET]


@dataclass(frozen=True)
class Family(ABC):
    """A response that is not simply Gaussian.

    `name` is as the gateway takes it, and `link` names the scale of the curves. `roughness` bounds
    the error of a row's `log_chance`. `stiffening` multiplies the penalty that is chosen for its
    components, where that predicts better.
    """

    name: ClassVar[str]
    link: ClassVar[str]
    discrete: ClassVar[bool] = True
    roughness: ClassVar[float] = 0.0
    stiffening: ClassVar[float] = 1.0

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple["Family", float]:
        """The family for these rows, and their typical level."""
        return cls(), 0.0

    @property
    def ridge(self) -> tuple[float, ...]:
        """The precision of a weak prior on each number of its shape."""
        return ()

    @abstractmethod
    def match(self, seen: Seen, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The Gaussian row that moves the level's mean and variance as the real one does.

        Returns its precision, and that times its value.
        """

    def matched(self, seen: Seen, mean: Array, variance: Array) -> Matched:
        """`match`, and a call that gives `log_chance`, which may reuse its work."""
        return *self.match(seen, mean, variance), partial(self.log_chance, seen, mean, variance)

    @abstractmethod
    def log_chance(self, seen: Seen, mean: Array, variance: Array) -> Array:
        """The log of each value's probability or density."""

    @abstractmethod
    def slopes(self, seen: Seen, mean: Array, variance: Array) -> Array:
        """Derivatives (1 + shape, rows) of that, by the log error variance and by the shape."""

    @abstractmethod
    def tails(self, seen: Seen, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The chances of a lower value, and of a higher one."""

    @abstractmethod
    def observe(self, seen: Seen, level: Array, normals: Array, rng: np.random.Generator) -> Array:
        """Draw values at known levels. `normals` are standard, for a family that has errors."""

    def expected(self, seen: Seen, mean: Array, variance: Array) -> Array:
        """The expected value; of a censored response, before it is censored."""
        return mean

    def on_link(self, seen: Seen) -> Array:
        """Rough levels from the values alone, for plots and for placing knots."""
        return seen.values
