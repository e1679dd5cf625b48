"""What the core asks of a likelihood term."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pfda_py.arrays import Array
from pfda_py.curves.core.errors.robust import TailCounts
from pfda_py.curves.core.estep import Conditioned
from pfda_py.curves.core.information import Projections
from pfda_py.curves.core.observations import Observations
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.products import Band, LocalRows, Products
from pfda_py.curves.core.structure import Structure


@dataclass(frozen=True)
class Rounding:
    """What limits the precision of a log likelihood.

    Attributes
    ----------
    unsettled : the error of each row that iteration or quadrature leaves.
    least_noise : the smallest variance of a row, as a share of its response's.
    cancelled : the size of the terms that cancel in the sums.
    """

    unsettled: float = 0.0
    least_noise: float = 1.0
    cancelled: float = 0.0

    def __add__(self, other: "Rounding") -> "Rounding":
        return Rounding(
            max(self.unsettled, other.unsettled),
            min(self.least_noise, other.least_noise),
            self.cancelled + other.cancelled,
        )


@dataclass(eq=False)
class Term(ABC):
    """One response's rows in a chunk of subjects.

    A term takes part in the E-step as the Gaussian rows that `products` gives. That yields its
    share of the scores' system, and of the gradient by the means and loadings. It adds only what
    concerns its own parameters. A term replaces its attributes and never writes into them, so a
    shallow copy keeps its state.

    Attributes
    ----------
    response, band, subjects : the response's place, its basis, and the chunk's observations.
    plain : the cross-products of the rows as they were observed.
    """

    response: int
    band: Band
    subjects: Observations
    plain: Products = field(init=False)
    _rows: LocalRows | None = field(init=False, default=None)

    def local_rows(self) -> LocalRows:
        return self._rows or self.subjects.local_rows(self.band, self.response)

    def keep_rows(self) -> None:
        """Spend the memory on `local_rows`, as every step will read them."""
        self._rows = self.local_rows()

    def products(self, structure: Structure, parameters: Parameters) -> tuple[Products, float]:
        """Those of the Gaussian rows, and what their log likelihood lacks of the term's."""
        return self.plain, 0.0

    def gaussian_rows(self, given: Conditioned) -> LocalRows:
        """The rows behind the last `products`."""
        return self.local_rows()

    def whiten(self, columns: Array) -> Array:
        """Columns (m, rows) transformed so that those rows have independent, equal errors."""
        return columns

    def amend(self, given: Conditioned, gradient: Array) -> None:
        """Put the slopes by the term's own parameters into the Gaussian rows' `gradient`."""
        return None

    def restrict(self, given: Conditioned, root: Array, leverage: Array, gradient: Array) -> None:
        """Put the slopes by the shape into the `gradient` of `restriction_gradient`."""
        return None

    @abstractmethod
    def level_slopes(self, given: Conditioned) -> Array:
        """The slope of the log likelihood by each row's level. For Gaussian rows it is V^-1 e."""

    @abstractmethod
    def subject_gradients(self, given: Conditioned) -> Array:
        """Each subject's slopes by the term's log error variance and shape."""

    @abstractmethod
    def subject_heights(self, given: Conditioned) -> Array:
        """The log likelihood of each subject's rows, as Gaussian ones, at its scores' mean."""

    def border(self, given: Conditioned, projections: Projections, information: Array) -> None:
        """Fill in the rows and columns of the shape in the `information` matrix."""
        return None

    @abstractmethod
    def left_out(self, given: Conditioned) -> Array:
        """(4, rows), with each row predicted from its subject's others.

        These are its residual as a standard normal value, its weight in the fit, and for a discrete
        or censored value the chances of a lower and of a higher one.
        """

    def reweigh(self, given: Conditioned) -> TailCounts:
        """Take one step in any weights that depend on the residuals."""
        return TailCounts()

    def remodel(self, likelihood: Any, efficiency: float = 1.0) -> None:
        """Take a new estimate of what `reweigh` counts, or multiply its weights."""
        return None

    def rounding(self, tolerance: float) -> Rounding:
        return Rounding()

    def censored(self) -> tuple[Array, ...]:
        """The masks of the rows at a lower limit, and at an upper one; none if it has no limits."""
        return ()
