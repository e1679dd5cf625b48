"""What the core asks of a response's distribution, given its level.

A row's *level* is its subject's curve plus the covariates' effects, without any error. Methods that
take a mean and a variance answer for a level that is normal with those moments.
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
class Outcomes:
    """One response's rows, with the values of its distribution's own parameters.

    Attributes
    ----------
    values : the observed values.
    extras : (rows, 3), each row's `OFFSET` of the level, and its `LOWER` and `UPPER` limit.
    variance : that of the errors; 1 for a discrete response.
    shape : the response's part of `Parameters.shape`.
    """

    values: Array
    extras: Array
    variance: float
    shape: Array

    @classmethod
    def bare(cls, values: Array, shape: Array) -> "Outcomes":
        """Discrete rows, for levels that hold their offsets."""
        return cls(values, np.zeros((1, 3)), 1.0, shape)

    @property
    def offset(self) -> Array:
        return self.extras[:, OFFSET]


@dataclass(frozen=True)
class Likelihood:
    """The distribution of one response: a Gaussian `ErrorModel`, or another `Family`.

    Its *shape* is the vector of its own parameters, such as thresholds or a range.

    Attributes
    ----------
    name, link : the family as the gateway takes it, and the scale of the curves.
    discrete : whether it has no error variance.
    penalty_factor : multiplies the penalty that is chosen for the response's components.
    """

    name: ClassVar[str] = "gaussian"
    link: ClassVar[str] = "identity"
    discrete: ClassVar[bool] = False
    penalty_factor: ClassVar[float] = 1.0

    @property
    def ridge(self) -> tuple[float, ...]:
        """The precision of a weak normal prior on each number of the shape."""
        return ()

    def observe(
        self, outcomes: Outcomes, level: Array, normals: Array, rng: np.random.Generator
    ) -> Array:
        """Draw values at known levels. `normals` are the errors, for a variance of 1."""
        return level + np.sqrt(outcomes.variance) * normals

    def expected(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        """The expected value; of a censored response, before it is censored."""
        return mean

    def on_link(self, outcomes: Outcomes) -> Array:
        """Rough levels from the values alone, for plots and for placing knots."""
        return outcomes.values


@dataclass(frozen=True)
class Family(Likelihood, ABC):
    """A distribution whose rows are fitted by expectation propagation.

    `inaccuracy` bounds the numerical error of a row's `log_chance`.
    """

    discrete: ClassVar[bool] = True
    inaccuracy: ClassVar[float] = 0.0

    @classmethod
    def suited(cls, values: Array, offsets: Array) -> tuple["Family", float]:
        """The family for these rows, and their typical level."""
        return cls(), 0.0

    @abstractmethod
    def match(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The Gaussian row that moves the level's mean and variance as the real one does.

        Returns its precision, and that times its value.
        """

    def matched(self, outcomes: Outcomes, mean: Array, variance: Array) -> Matched:
        """`match`, and a call that gives `log_chance`, which may reuse its work."""
        given = outcomes, mean, variance
        return *self.match(*given), partial(self.log_chance, *given)

    @abstractmethod
    def log_chance(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        """The log of each value's probability or density."""

    @abstractmethod
    def slopes(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        """Derivatives (1 + shape, rows) of that, by the log error variance and by the shape."""

    @abstractmethod
    def tails(self, outcomes: Outcomes, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The chances of a lower value, and of a higher one."""

    def sides(self, outcomes: Outcomes) -> tuple[Array, ...]:
        """The masks of the rows at a lower limit, and at an upper one; none without limits."""
        return ()
