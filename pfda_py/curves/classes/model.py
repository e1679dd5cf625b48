"""What a fit keeps of its classes."""

from dataclasses import dataclass

from pfda_py.arrays import Array


@dataclass(frozen=True)
class ClassModel:
    """What is known of the classes as a whole.

    Attributes
    ----------
    shares, share_covariance : the expected share of each class, and their covariance.
    assigned, certainty : how many subjects are likeliest in each, and their mean probability.
    entropy : 1 less the subjects' mean entropy as a share of its maximum, so 1 if all are sure.
    covariances : the cluster-robust covariance of each class's fixed effects.
    n_spreads : the number of parameters by which the classes' spreads differ; 0 if they share one.
    """

    shares: Array
    share_covariance: Array
    assigned: Array
    certainty: Array
    entropy: float
    covariances: Array
    n_spreads: int = 0
