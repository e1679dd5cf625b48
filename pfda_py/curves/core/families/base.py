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
from pfda_py.curves.core.families.links import LINKS, Link

OFFSET, LOWER, UPPER = range(3)

Matched = tuple[Array, Array, Callable[[], Array]]
# By name: a positive value, the slopes by the shape of its log (of its log odds if it has an upper
# bound), and that bound.
OwnParameters = dict[str, tuple[float, Array, float]]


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

    @property
    def unit_variance(self) -> float:
        """The scale of its levels, as a variance, which the weak ridges allow for."""
        return 1.0

    def own_parameters(self, shape: Array, levels: tuple[object, ...]) -> OwnParameters:
        """Those that `family_params` shows. `levels` are the names of any categories."""
        return {}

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

    `inaccuracy` bounds the numerical error of a row's `log_chance`. Unless its log probability
    `is_concave` in the level, a row may have a negative precision.
    """

    discrete: ClassVar[bool] = True
    inaccuracy: ClassVar[float] = 0.0
    is_concave: ClassVar[bool] = True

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


@dataclass(frozen=True)
class Bounded(Family):
    """Its values are categories or shares, which a level and a latent error lead to."""

    @property
    def errors(self) -> Link:
        return LINKS[self.link]

    @property
    def unit_variance(self) -> float:
        return self.errors.variance

    def thresholds(self, shape: Array) -> Array:
        """Where the latent variable passes from one category to the next."""
        return np.zeros(1)

    def chances(self, shape: Array, mean: Array, variance: Array | float = 0.0) -> Array:
        """Each category's probability, on a new last axis."""
        cuts, variance = np.r_[-np.inf, self.thresholds(shape), np.inf], np.asarray(variance)
        low, high = cuts[:-1] - mean[..., None], cuts[1:] - mean[..., None]
        return self.errors.between(low, high, variance[..., None])

    def expected(self, outcomes: Outcomes, mean: Array, variance: Array) -> Array:
        beyond = (mean + outcomes.offset - cut for cut in self.thresholds(outcomes.shape))
        return np.clip(
            [self.errors.average(each, variance) for each in beyond], 1e-15, 1 - 1e-15
        ).sum(axis=0)
