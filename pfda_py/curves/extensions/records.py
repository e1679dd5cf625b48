"""What a fit keeps of its event time or its classes."""

from dataclasses import dataclass

from pfda_py.arrays import Array
from pfda_py.curves.core.parameters import Parameters
from pfda_py.curves.core.structure import Block


@dataclass(frozen=True)
class EventModel:
    """The form of the hazard.

    Attributes
    ----------
    causes, counts, log_rates : each cause's name, its number of events and its crude rate.
    baseline, grid : the spline of the baseline hazard, and the times at which it was fitted.
    centres, selection : as in `Hazard`.
    n_unseen : the number of subjects without a visit.
    """

    causes: tuple[str, ...]
    counts: Array
    log_rates: Array
    baseline: Block
    grid: Array
    centres: Array
    selection: Array
    n_unseen: int


@dataclass(frozen=True)
class ClassModel:
    """What is known of the classes as a whole.

    Attributes
    ----------
    shares, share_covariance : the expected share of each class, and their covariance.
    assigned, certainty : how many subjects are likeliest in each, and their mean probability.
    entropy : 1 less the subjects' mean entropy as a share of its maximum, so 1 if all are sure.
    covariances : the cluster-robust covariance of each class's fixed effects.
    """

    shares: Array
    share_covariance: Array
    assigned: Array
    certainty: Array
    entropy: float
    covariances: Array


@dataclass(frozen=True)
class Extended:
    """The whole of a fit with an extension, in white coordinates.

    Attributes
    ----------
    parameters : all of them.
    covariance, robust : theirs under the model, and by the sandwich.
    units : what takes the extension's own to the coefficients that it adds to `params`.
    """

    parameters: Parameters
    covariance: Array
    robust: Array
    units: Array

    @property
    def coefficients(self) -> Array:
        shape = self.parameters.shape
        return self.units @ shape[len(shape) - self.units.shape[1] :]
