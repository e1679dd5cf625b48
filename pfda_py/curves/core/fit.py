"""What an estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from pfda_py.arrays import Array
from pfda_py.curves.core.information import Information
from pfda_py.curves.core.parameters import Parameters


@dataclass(frozen=True)
class Settings:
    """How an estimator runs, on the standardised scale.

    Attributes
    ----------
    tolerance, max_iterations : when it stops.
    minimum_variance : the floor of the error variances.
    tick : is called once an iteration.
    bounds_mean_penalty : whether a self-tuned mean is kept free to bend as the components do.
    leeway : how much more loosely the penalties may settle, in a fit that is only compared.
    is_start : whether the fit only starts one to more subjects, and so needs no REML.
    """

    tolerance: float = 1e-5
    max_iterations: int = 10_000
    minimum_variance: float = 1e-8
    tick: Callable[[], None] = lambda: None
    bounds_mean_penalty: bool = False
    leeway: float = 1.0
    is_start: bool = False

    def loosened(self, tolerance: float) -> "Settings":
        return replace(self, tolerance=max(self.tolerance, tolerance))

    def tightened(self, factor: float) -> "Settings":
        return replace(self, tolerance=self.tolerance * factor)

    def capped(self, iterations: int) -> "Settings":
        return replace(self, max_iterations=min(self.max_iterations, iterations))


@dataclass(frozen=True)
class Fit:
    """A model fitted with fixed numbers of components.

    Attributes
    ----------
    parameters, llf : the estimates, and the log likelihood there.
    penalties, curve_edf : a row a block, for its mean and for each level of its components.
    edf : effective degrees of freedom of all parameters.
    iterations, converged : the steps that were taken, and whether they met the tolerance.
    distance : how far the last iterate is estimated to lie from the solution.
    information : at or near `parameters`, where the estimator computed it from all subjects.
    excess : what Takeuchi's criterion adds to the degrees of freedom.
    """

    parameters: Parameters
    penalties: Array
    llf: float
    edf: float
    curve_edf: Array
    iterations: int
    distance: float
    converged: bool
    information: Information | None = None
    excess: float = 0.0
